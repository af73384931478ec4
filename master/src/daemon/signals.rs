//! The signals that the master acts on.

use std::os::fd::{AsFd, BorrowedFd};

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::rollout::Event;

pub struct Signals {
    queue: SignalFd,
    has_had_stop: bool,
}

pub enum Signalled {
    Event(Event),
    ReopenLogs,
    ChildEnded,
}

impl Signals {
    /// Call it first of all, so that no signal is fatal during the start, and threads inherit the mask.
    pub fn take_over() -> nix::Result<Self> {
        use Signal::{SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2};
        let signals = SigSet::from_iter([SIGTERM, SIGINT, SIGHUP, SIGUSR1, SIGUSR2, SIGCHLD]);
        signals.thread_set_mask()?;
        let queue = SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
        Ok(Self { queue, has_had_stop: false })
    }

    pub fn next(&mut self) -> Option<Signalled> {
        Some(match Signal::try_from(self.queue.read_signal().ok()??.ssi_signo as i32) {
            Ok(Signal::SIGTERM | Signal::SIGINT) => match std::mem::replace(&mut self.has_had_stop, true) {
                false => Signalled::Event(Event::Stop(None)),
                true => Signalled::Event(Event::StopNow),
            },
            Ok(Signal::SIGHUP) => Signalled::Event(Event::Reload(None)),
            Ok(Signal::SIGUSR2) => Signalled::Event(Event::Upgrade(None)),
            Ok(Signal::SIGUSR1) => Signalled::ReopenLogs,
            _ => Signalled::ChildEnded,
        })
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.queue.as_fd()
    }
}
