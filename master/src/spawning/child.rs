//! A handle to a child process, and the description of its exit.
//!
//! The handle holds a pidfd, so that a signal cannot reach another process that has since been given the same pid.
//! Dropping the handle neither kills nor reaps the child.

use std::fmt;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::sys;

/// The `pid` argument of `waitpid` that means any child.
const ANY_CHILD: libc::pid_t = -1;

/// A child process that has not been reaped.
pub struct Child {
    pub pid: Pid,
    /// None if no pidfd could be opened, as where a container's seccomp filter forbids it. The pid is then used. That
    /// is just as safe until the child is reaped, because the kernel does not reuse the pid before.
    pidfd: Option<OwnedFd>,
}

/// How a process ended. It displays as the rest of a sentence about the process, such as "exited with status 1".
#[derive(Clone, Copy)]
pub struct Exit(ExitStatus);

impl Child {
    /// Starts a child. Only the thread that calls this may reap it.
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        let pid = command.spawn()?.id();
        Ok(Self::from_pid(Pid::from_raw(pid as i32)))
    }

    /// Takes over a child that the previous binary started before an upgrade. Returns None if `pid` is no longer a
    /// child of this process.
    pub fn adopt(pid: Pid) -> Option<Self> {
        if sys::is_child(pid) { Some(Self::from_pid(pid)) } else { None }
    }

    /// Sends SIGKILL, and does not wait for the exit.
    pub fn kill(&self) {
        if let Some(pidfd) = &self.pidfd {
            sys::kill_by_pidfd(pidfd.as_fd());
        } else if let Err(error) = kill(self.pid, Signal::SIGKILL) {
            taberna_ipc::debug!(%error, child = self.pid.as_raw(), "cannot kill a child");
        }
    }

    /// Kills the child and reaps it. This blocks, so the master's loop must not call it.
    pub fn kill_and_wait(self) -> Exit {
        self.kill();
        match sys::reap(self.pid.as_raw(), 0) {
            Some((_, status)) => Exit(status),
            // A child that cannot be reaped counts as having exited with status 0.
            None => Exit(ExitStatus::default()),
        }
    }

    fn from_pid(pid: Pid) -> Self {
        Self { pid, pidfd: sys::open_pidfd(pid).ok() }
    }
}

/// Reaps one of this thread's children that has exited, without blocking. If the master is pid 1, as in a container,
/// the process may also be an orphan that the kernel has given to it.
pub fn reap_any() -> Option<(Pid, Exit)> {
    // `__WNOTHREAD` leaves the children of other threads to those threads.
    let (pid, status) = sys::reap(ANY_CHILD, libc::WNOHANG | libc::__WNOTHREAD)?;
    Some((pid, Exit(status)))
}

impl Exit {
    /// Returns true if the process exited with status 0.
    pub fn is_clean(self) -> bool {
        self.0.success()
    }
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(signal_number) = self.0.signal() else {
            return write!(f, "exited with status {}", self.0.code().unwrap_or_default());
        };
        match Signal::try_from(signal_number) {
            Ok(Signal::SIGSYS) => f.write_str("was killed by SIGSYS, for a system call that the sandbox forbids"),
            Ok(Signal::SIGABRT) => f.write_str("was killed by SIGABRT, for want of memory or after a panic"),
            Ok(signal) => write!(f, "was killed by {signal}"),
            // Real-time signals have no names.
            Err(_) => write!(f, "was killed by signal {signal_number}"),
        }
    }
}
