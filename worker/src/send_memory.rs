//! Counts the memory that is held by response data that has not been sent yet.
//!
//! A client that stops reading keeps the last chunks of its response in memory. So that many such clients cannot use up
//! the memory, responses are sent in smaller chunks while the total is high. Code that buffers response data must count
//! it in [`UNSENT_MEMORY`], and must choose the size of its chunks with [`limit_chunk_size`]. Bodies that are built
//! whole in memory, such as listings, have [`MemoryCounter`]s of their own.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

/// Memory counts as scarce when [`UNSENT_MEMORY`] is above this many bytes. Each further client that stops reading then
/// holds two small chunks instead of several large ones.
const SCARCITY_THRESHOLD: u64 = 16 * 1024 * 1024;
/// This is the most data that fits in one TLS record (RFC 8446 §5.1).
const MAX_CHUNK_SIZE_WHILE_SCARCE: usize = 16 * 1024;

/// Counts the bytes that have been read from files or encrypted, and that wait for their client to read them.
pub static UNSENT_MEMORY: MemoryCounter = MemoryCounter::new();

/// The number of bytes that are in use for one purpose. It only counts, and enforces no limit.
pub struct MemoryCounter(AtomicU64);

/// Keeps some bytes counted in a [`MemoryCounter`], until the guard is dropped.
pub struct MemoryGuard {
    bytes: u64,
    counter: &'static MemoryCounter,
}

/// A buffer whose capacity is counted for as long as the buffer exists.
struct TrackedBuffer {
    buffer: Vec<u8>,
    _guard: MemoryGuard,
}

pub fn is_memory_scarce() -> bool {
    UNSENT_MEMORY.bytes() > SCARCITY_THRESHOLD
}

/// Returns the size for the next chunk of a response: `preferred_size`, or less while memory is scarce.
pub fn limit_chunk_size(preferred_size: usize) -> usize {
    if is_memory_scarce() { preferred_size.min(MAX_CHUNK_SIZE_WHILE_SCARCE) } else { preferred_size }
}

impl MemoryCounter {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    /// Returns the number of bytes that are counted now.
    pub fn bytes(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Adds `bytes` to the count, until the guard is dropped.
    pub fn track_size(&'static self, bytes: usize) -> MemoryGuard {
        let bytes = bytes as u64;
        self.0.fetch_add(bytes, Relaxed);
        MemoryGuard { bytes, counter: self }
    }

    /// Converts `buffer` to `Bytes` without copying. Its capacity is counted until the last clone or slice of the
    /// result is dropped, which includes the time that it waits in the queue of an HTTP or QUIC library.
    pub fn track_buffer(&'static self, buffer: Vec<u8>) -> Bytes {
        let guard = self.track_size(buffer.capacity());
        Bytes::from_owner(TrackedBuffer { buffer, _guard: guard })
    }
}

impl Drop for MemoryGuard {
    fn drop(&mut self) {
        self.counter.0.fetch_sub(self.bytes, Relaxed);
    }
}

impl AsRef<[u8]> for TrackedBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.buffer
    }
}
