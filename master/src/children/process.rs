//! One child.

use std::io::{self, ErrorKind};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::WaitStatus;
use nix::unistd::Pid;
use taberna_ipc::channel::Channel;
use taberna_ipc::message::{Layers, ToChild};
use taberna_ipc::report::Connections;

use crate::faults::Faults;
use crate::ids::GroupId;
use crate::rollout::Death;

pub struct Process {
    pub pid: Pid,
    pub group: GroupId,
    /// None once the child has closed it or broken its rules.
    pub channel: Option<Channel>,
    /// None until it is ready.
    pub layers: Option<Layers>,
    pub connections: Connections,
    pub faults: Faults,
    killed_because: Option<&'static str>,
}

/// A message to it was lost, so it no longer does as it is told.
pub struct Unreachable;

impl Process {
    pub fn new(pid: Pid, group: GroupId, channel: Channel, layers: Option<Layers>) -> Self {
        let (connections, faults) = Default::default();
        Self { pid, group, channel: Some(channel), layers, connections, faults, killed_because: None }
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
        _ = kill(self.pid, Signal::SIGKILL);
    }

    pub fn into_death(self, status: WaitStatus) -> Death {
        let how =
            self.killed_because.map_or_else(|| describe_end(status), |reason| format!("was killed because {reason}"));
        Death { pid: self.pid.as_raw(), how, is_clean: matches!(status, WaitStatus::Exited(_, 0)), faults: self.faults }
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

/// How a process ended, in words that follow its name.
pub fn describe_end(status: WaitStatus) -> String {
    match status {
        WaitStatus::Exited(_, code) => format!("exited with status {code}"),
        WaitStatus::Signaled(_, Signal::SIGSYS, _) => {
            "was killed by SIGSYS, for a system call that the sandbox forbids".into()
        }
        WaitStatus::Signaled(_, Signal::SIGABRT, _) => {
            "was killed by SIGABRT, for want of memory or after a panic".into()
        }
        WaitStatus::Signaled(_, signal, _) => format!("was killed by {signal}"),
        _ => "ended".into(),
    }
}
