//! A cache of the logins that have succeeded. It is in memory that all workers of a pool share, so that a login costs
//! one run of bcrypt, whichever workers get its requests.
//!
//! The cache holds only keyed hashes, and no names or passwords. It has no lock. If a race between workers loses an
//! entry, that login is verified with bcrypt again.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::keyed_hash::KeyedHash;
use crate::sys;

/// The cache is set-associative: a login's hash selects a set of neighbouring cells, and any of them may hold the
/// login.
const CELLS_PER_SET: usize = 8;
const EMPTY_CELL: u64 = 0;

/// The default value has no cells, and remembers nothing.
#[derive(Default)]
pub struct LoginCache {
    /// Each cell holds the fingerprint of a login's hash, or [`EMPTY_CELL`].
    cells: &'static [AtomicU64],
}

impl LoginCache {
    /// Maps the shared memory that the master has created for the pool.
    pub fn new(shared_memory: BorrowedFd) -> io::Result<Self> {
        Ok(Self { cells: sys::map_shared_memory(shared_memory)? })
    }

    pub(super) fn contains(&self, login_hash: KeyedHash) -> bool {
        let fingerprint = login_hash.fingerprint;
        fingerprint != EMPTY_CELL && self.set_for(login_hash).iter().any(|cell| cell.load(Relaxed) == fingerprint)
    }

    /// Adds a login. If its set is full, it replaces an entry that is in effect chosen at random.
    pub(super) fn insert(&self, login_hash: KeyedHash) {
        let set = self.set_for(login_hash);
        let empty_cell = set.iter().find(|cell| cell.load(Relaxed) == EMPTY_CELL);
        let cell_to_replace = set.get(login_hash.fingerprint as usize % CELLS_PER_SET);
        if let Some(cell) = empty_cell.or(cell_to_replace) {
            cell.store(login_hash.fingerprint, Relaxed);
        }
    }

    fn set_for(&self, login_hash: KeyedHash) -> &[AtomicU64] {
        let (sets, _remainder) = self.cells.as_chunks::<CELLS_PER_SET>();
        match login_hash.index_below(sets.len()) {
            Some(index) => &sets[index],
            None => &[],
        }
    }
}
