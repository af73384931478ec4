//! Counting the memory that responses hold, and sending in smaller pieces while that is much.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

/// Beyond this, a further client that stops reading ties up two small pieces rather than some large ones.
const PLENTY: u64 = 16 * 1024 * 1024;
/// One TLS record.
const SMALL_PIECE: usize = 16 * 1024;

/// What has been read from files or encrypted, and waits for its client.
pub static UNSENT: MemoryCounter = MemoryCounter::new();

pub struct MemoryCounter(AtomicU64);

/// It counts until it is dropped.
pub struct MemoryGuard(u64, &'static MemoryCounter);

struct Metered {
    bytes: Vec<u8>,
    _held: MemoryGuard,
}

pub fn is_memory_scarce() -> bool {
    UNSENT.bytes() > PLENTY
}

pub fn piece_size(usual: usize) -> usize {
    if is_memory_scarce() { usual.min(SMALL_PIECE) } else { usual }
}

impl MemoryCounter {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub fn bytes(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn hold(&'static self, bytes: usize) -> MemoryGuard {
        self.0.fetch_add(bytes as u64, Relaxed);
        MemoryGuard(bytes as u64, self)
    }

    /// They count until the last transport has let go of them.
    pub fn track(&'static self, bytes: Vec<u8>) -> Bytes {
        Bytes::from_owner(Metered { _held: self.hold(bytes.capacity()), bytes })
    }
}

impl AsRef<[u8]> for Metered {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for MemoryGuard {
    fn drop(&mut self) {
        self.1.0.fetch_sub(self.0, Relaxed);
    }
}
