//! One child.

use std::io::{self, ErrorKind};

use taberna_ipc::channel::Channel;
use taberna_ipc::message::{Layers, ToChild};
use taberna_ipc::report::Connections;

use crate::faults::Faults;
use crate::ids::{GroupId, PoolId};
use crate::rollout::Death;
use crate::spawning::{Child, Exit};

pub struct Process {
    child: Child,
    pub group: GroupId,
    pub duty: Duty,
    /// None once the child has closed it or broken its rules.
    pub channel: Option<Channel>,
    /// None until it is ready.
    pub layers: Option<Layers>,
    pub connections: Connections,
    pub faults: Faults,
    killed_because: Option<&'static str>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Duty {
    /// What its pool is for; with its index in the group, unless the previous binary started it.
    Own(Option<usize>),
    Keeper,
}

/// A message to it was lost, so it no longer does as it is told.
pub struct Unreachable;

impl Process {
    pub fn new(child: Child, group: GroupId, duty: Duty, channel: Channel, layers: Option<Layers>) -> Self {
        let (connections, faults) = Default::default();
        Self { child, group, duty, channel: Some(channel), layers, connections, faults, killed_because: None }
    }

    pub fn pid(&self) -> i32 {
        self.child.pid.as_raw()
    }

    pub fn role(&self, pool: &PoolId) -> &'static str {
        if self.duty == Duty::Keeper { "keeper" } else { pool.role() }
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

    pub fn into_death(self, exit: Exit) -> Death {
        let how = self.killed_because.map_or_else(|| exit.to_string(), |reason| format!("was killed because {reason}"));
        Death {
            pid: self.pid(),
            how,
            is_clean: exit.is_clean(),
            is_keeper: self.duty == Duty::Keeper,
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
