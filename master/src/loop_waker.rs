//! How one thread wakes another that waits in `poll`.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use nix::sys::eventfd::{EfdFlags, EventFd};

#[derive(Clone)]
pub struct LoopWaker(Arc<EventFd>);

impl LoopWaker {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?)))
    }

    pub fn ring(&self) {
        _ = self.0.write(1);
    }

    /// Since the last call.
    pub fn has_rung(&self) -> bool {
        self.0.read().is_ok()
    }
}

/// Readable once it has rung.
impl AsFd for LoopWaker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
