//! A child, held by a pidfd, so that no signal can reach a process that has since been given its pid.

use std::fmt;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::sys;

pub struct Child {
    pub pid: Pid,
    /// None where a container's filter forbids pidfds. Until the child is reaped, its pid is as good.
    handle: Option<OwnedFd>,
}

/// How a process ended. It displays as words that follow its name.
#[derive(Clone, Copy)]
pub struct Exit(ExitStatus);

impl Child {
    /// Only the thread that calls this may reap it.
    pub fn spawn(command: &mut Command) -> std::io::Result<Self> {
        Ok(Self::hold(Pid::from_raw(command.spawn()?.id() as i32)))
    }

    /// For a child of the previous binary. None if that had lost it.
    pub fn adopt(pid: Pid) -> Option<Self> {
        sys::is_child(pid).then(|| Self::hold(pid))
    }

    pub fn kill(&self) {
        match &self.handle {
            Some(handle) => sys::kill_by_pidfd(handle.as_fd()),
            None => _ = kill(self.pid, Signal::SIGKILL),
        }
    }

    /// Kills it, and waits for that. For other threads than the master's loop.
    pub fn end(self) -> Exit {
        self.kill();
        Exit(sys::reap(self.pid.as_raw(), 0).map(|(_, status)| status).unwrap_or_default())
    }

    fn hold(pid: Pid) -> Self {
        Self { pid, handle: sys::open_pidfd(pid).ok() }
    }
}

/// One of this thread's children that has ended; or, as pid 1, an orphan.
pub fn reap_any() -> Option<(Pid, Exit)> {
    sys::reap(-1, libc::WNOHANG | libc::__WNOTHREAD).map(|(pid, status)| (pid, Exit(status)))
}

impl Exit {
    pub fn is_clean(self) -> bool {
        self.0.success()
    }
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.signal().map(|number| Signal::try_from(number).map_err(|_| number)) {
            None => write!(f, "exited with status {}", self.0.code().unwrap_or_default()),
            Some(Ok(Signal::SIGSYS)) => f.write_str("was killed by SIGSYS, for a system call that the sandbox forbids"),
            Some(Ok(Signal::SIGABRT)) => f.write_str("was killed by SIGABRT, for want of memory or after a panic"),
            Some(Ok(signal)) => write!(f, "was killed by {signal}"),
            Some(Err(number)) => write!(f, "was killed by signal {number}"),
        }
    }
}
