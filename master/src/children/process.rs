//! What the master knows of one running child, and the channel to it. No call here blocks.

use std::io::{self, ErrorKind};

use taberna_ipc::channel::Channel;
use taberna_ipc::message::{SandboxLayers, ToChild};
use taberna_ipc::report::ConnectionCounts;

use crate::faults::Faults;
use crate::ids::{GroupId, PoolId};
use crate::rollout::ChildExit;
use crate::spawning::{Child, Exit};

/// One child, from its start until it is reaped.
pub struct Process {
    child: Child,
    pub group: GroupId,
    pub kind: ChildKind,
    /// None once the child has closed the channel, or has sent a malformed or forbidden message.
    pub channel: Option<Channel>,
    /// The sandbox that is in force in the child. It is None until the child reports that it is ready.
    pub sandbox_layers: Option<SandboxLayers>,
    /// The child's open connections, as of its last heartbeat.
    pub connections: ConnectionCounts,
    /// The child's faults (problems to report to the operator) that the rollout state machine has not got yet. They are
    /// passed on when the child becomes ready, and when the child exits.
    pub faults: Faults,
    /// Why the master has killed the child, if it has.
    kill_reason: Option<&'static str>,
}

/// Which member of its group a child is.
#[derive(Clone, Copy, PartialEq)]
pub enum ChildKind {
    /// A child that does its pool's job: a worker, the router or the metrics child.
    Regular {
        /// The child's index in its group. It is None if the previous binary started the child, before an upgrade.
        index: Option<usize>,
    },
    /// The child that holds the private keys of the group's workers, and signs for them.
    Keeper,
}

/// A message to a child was lost. The master can no longer rely on the child's state, so it must kill the child.
pub struct MessageLost;

impl Process {
    /// `layers` is None for a new child. A child of the previous binary is ready already, and has a value.
    pub fn new(child: Child, group: GroupId, kind: ChildKind, channel: Channel, layers: Option<SandboxLayers>) -> Self {
        Self {
            child,
            group,
            kind,
            channel: Some(channel),
            sandbox_layers: layers,
            connections: ConnectionCounts::default(),
            faults: Faults::default(),
            kill_reason: None,
        }
    }

    pub fn pid(&self) -> i32 {
        self.child.pid.as_raw()
    }

    pub fn is_keeper(&self) -> bool {
        self.kind == ChildKind::Keeper
    }

    /// Returns the name of the child's role, for logs and `status`. `pool` is the child's pool.
    pub fn role(&self, pool: &PoolId) -> &'static str {
        if self.is_keeper() { "keeper" } else { pool.role() }
    }

    /// Sends a message, or queues it for [`Self::flush`]. It does nothing if the channel is closed.
    pub fn send(&mut self, message: &ToChild) -> Result<(), MessageLost> {
        let Some(channel) = &mut self.channel else { return Ok(()) };
        let result = channel.send(message);
        self.check_send_result(result)
    }

    /// Sends as much of the queued messages as the socket takes.
    pub fn flush(&mut self) -> Result<(), MessageLost> {
        let Some(channel) = &mut self.channel else { return Ok(()) };
        let result = channel.flush();
        self.check_send_result(result)
    }

    /// Sends SIGKILL. `reason` completes the sentence "it was killed because ...".
    pub fn kill(&mut self, reason: &'static str) {
        self.kill_reason = Some(reason);
        self.child.kill();
    }

    /// Describes the child's exit, after it has been reaped.
    pub fn into_child_exit(self, exit: Exit) -> ChildExit {
        let description = match self.kill_reason {
            Some(reason) => format!("was killed because {reason}"),
            None => exit.to_string(),
        };
        ChildExit {
            pid: self.pid(),
            description,
            is_clean: exit.is_clean(),
            is_keeper: self.is_keeper(),
            faults: self.faults,
        }
    }

    fn check_send_result(&mut self, result: io::Result<()>) -> Result<(), MessageLost> {
        let Err(error) = result else { return Ok(()) };
        // These two errors mean that the child is exiting anyway.
        if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) {
            return Ok(());
        }
        self.faults.push(format!("cannot send to a child: {error}"));
        Err(MessageLost)
    }
}
