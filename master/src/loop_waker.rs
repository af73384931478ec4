//! Lets one thread wake another that waits in `poll`.
//!
//! The waiting thread must call [`LoopWaker::take_wakeup`] before it checks the state that the other thread changes.
//! In the opposite order, it could miss a change that comes between the two steps.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use nix::sys::eventfd::{EfdFlags, EventFd};

/// A non-blocking eventfd. All clones share it.
#[derive(Clone)]
pub struct LoopWaker(Arc<EventFd>);

impl LoopWaker {
    pub fn new() -> io::Result<Self> {
        let event_fd = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self(Arc::new(event_fd)))
    }

    /// Wakes the thread that polls this waker. It never blocks.
    pub fn wake(&self) {
        // The write fails only if the counter is full, and then a wakeup is pending anyway.
        _ = self.0.write(1);
    }

    /// Returns whether [`Self::wake`] has been called since the last call of this method, and clears that wakeup.
    pub fn take_wakeup(&self) -> bool {
        self.0.read().is_ok()
    }
}

/// The descriptor is readable while a wakeup is pending.
impl AsFd for LoopWaker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
