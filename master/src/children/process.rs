//! One child.

use std::io::{self, ErrorKind};

use taberna_ipc::channel::Channel;
use taberna_ipc::message::{SandboxLayers, ToChild};
use taberna_ipc::report::ConnectionCounts;

use crate::faults::Faults;
use crate::ids::{GroupId, PoolId};
use crate::rollout::ChildExit;
use crate::spawning::{Child, Exit};

pub struct Process {
    child: Child,
    pub group: GroupId,
    pub duty: ChildKind,
    /// None once the child has closed it or broken its rules.
    pub channel: Option<Channel>,
    /// None until it is ready.
    pub layers: Option<SandboxLayers>,
    pub connections: ConnectionCounts,
    pub faults: Faults,
    killed_because: Option<&'static str>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ChildKind {
    /// What its pool is for; with its index in the group, unless the previous binary started it.
    Own(Option<usize>),
    Keeper,
}

/// A message to it was lost, so it no longer does as it is told.
pub struct Unreachable;

impl Process {
    pub fn new(child: Child, group: GroupId, duty: ChildKind, channel: Channel, layers: Option<SandboxLayers>) -> Self {
        let (connections, faults) = Default::default();
        Self { child, group, duty, channel: Some(channel), layers, connections, faults, killed_because: None }
    }

    pub fn pid(&self) -> i32 {
        self.child.pid.as_raw()
    }

    pub fn role(&self, pool: &PoolId) -> &'static str {
        if self.duty == ChildKind::Keeper { "keeper" } else { pool.role() }
    }

    pub fn send(&mut self, message: &ToChild) -> Result<(), Unreachable> {
        let sent = self.channel.as_mut().map_or(Ok(()), |channel| channel.send(message));
        self.judge(sent)
    }

    pub fn flush(&mut self) -> Result<(), Unreachable> {
        let sent = self.channel.as_mut().map_or(Ok(()), Channel::flush);
        self.judge(sent)
    }

    pub fn kill(&mut self, reason: &'static str) {
        self.killed_because = Some(reason);
        self.child.kill();
    }

    pub fn into_death(self, exit: Exit) -> ChildExit {
        let how = self.killed_because.map_or_else(|| exit.to_string(), |reason| format!("was killed because {reason}"));
        ChildExit {
            pid: self.pid(),
            how,
            is_clean: exit.is_clean(),
            is_keeper: self.duty == ChildKind::Keeper,
            faults: self.faults,
        }
    }

    fn judge(&mut self, sent: io::Result<()>) -> Result<(), Unreachable> {
        match sent {
            // Otherwise the child is on its way out.
            Err(error) if !matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) => {
                self.faults.push(format!("cannot send to a child: {error}"));
                Err(Unreachable)
            }
            _ => Ok(()),
        }
    }
}
