//! The logins that have succeeded, in memory that a pool's workers share, so that each costs one bcrypt.
//!
//! A login is only a keyed hash. There is no lock: one that is lost to a race is checked again.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::sys;

/// A login may lie in any of this many neighbouring cells.
const WAYS: usize = 8;

#[derive(Default)]
pub struct Logins(&'static [AtomicU64]);

/// A keyed hash of the user, the password and where they came from.
#[derive(Clone, Copy, PartialEq)]
pub struct Login {
    pub place: u64,
    pub mark: u64,
}

impl Logins {
    pub fn new(memory: BorrowedFd) -> io::Result<Self> {
        sys::map_shared(memory).map(Self)
    }

    pub fn contain(&self, login: Login) -> bool {
        login.mark != 0 && self.cells(login).iter().any(|cell| cell.load(Relaxed) == login.mark)
    }

    pub fn add(&self, login: Login) {
        let cells = self.cells(login);
        let free = cells.iter().find(|cell| cell.load(Relaxed) == 0);
        if let Some(cell) = free.or(cells.get(login.mark as usize % WAYS)) {
            cell.store(login.mark, Relaxed);
        }
    }

    fn cells(&self, login: Login) -> &[AtomicU64] {
        let groups = self.0.as_chunks::<WAYS>().0;
        (login.place as usize).checked_rem(groups.len()).map_or(&[], |index| &groups[index])
    }
}
