//! Receives the signals that the master acts on, through a signalfd.

use std::os::fd::{AsFd, BorrowedFd};

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::rollout::Event;

const HANDLED_SIGNALS: [Signal; 6] =
    [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGUSR1, Signal::SIGUSR2, Signal::SIGCHLD];

pub struct Signals {
    signal_fd: SignalFd,
    /// Whether SIGTERM or SIGINT has come before. The first starts a graceful stop, and a second ends the master at
    /// once.
    has_received_stop: bool,
}

/// What a signal asks the master's loop to do.
pub enum SignalRequest {
    /// Pass this event (a reload, an upgrade or a stop) to the rollout state machine.
    Event(Event),
    ReopenLogs,
    ReapChildren,
}

impl Signals {
    /// Blocks the signals, and opens a signalfd for them.
    ///
    /// Call it before anything else, so that none of them can kill the master during its start, and so that all threads
    /// inherit the signal mask.
    pub fn block_and_listen() -> nix::Result<Self> {
        let signals = SigSet::from_iter(HANDLED_SIGNALS);
        signals.thread_set_mask()?;
        let signal_fd = SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
        Ok(Self { signal_fd, has_received_stop: false })
    }

    /// Takes one pending signal, without blocking. Returns None if there is none.
    pub fn next_request(&mut self) -> Option<SignalRequest> {
        // If the read fails, the signal stays pending, and the loop's next turn tries again.
        let Ok(Some(info)) = self.signal_fd.read_signal() else { return None };
        let request = match Signal::try_from(info.ssi_signo as i32) {
            Ok(Signal::SIGTERM | Signal::SIGINT) if self.has_received_stop => SignalRequest::Event(Event::StopNow),
            Ok(Signal::SIGTERM | Signal::SIGINT) => {
                self.has_received_stop = true;
                SignalRequest::Event(Event::Stop(None))
            }
            Ok(Signal::SIGHUP) => SignalRequest::Event(Event::Reload(None)),
            Ok(Signal::SIGUSR2) => SignalRequest::Event(Event::Upgrade(None)),
            Ok(Signal::SIGUSR1) => SignalRequest::ReopenLogs,
            // Only SIGCHLD is left.
            _ => SignalRequest::ReapChildren,
        };
        Some(request)
    }
}

/// The descriptor is readable while a signal is pending.
impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.signal_fd.as_fd()
    }
}
