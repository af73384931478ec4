//! Reads a response body for the scheduler, and buffers a chunk until it is sent.
//!
//! The scheduler lets one stream send at a time, which is that stream's *turn*. A body normally reads each chunk during
//! its turn. A body on a slow disk reads ahead, before its turn, so that it does not lose the turn by waiting.

use std::cell::Cell;
use std::io;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};

use crate::http::body::{Body, MAX_CHUNK_SIZE};
use crate::send_memory;

/// How much all streams of a connection together should have read from files and not sent.
///
/// This is a soft limit. No stream ever waits for it, because stalled streams could hold all of it. Instead, chunks get
/// smaller as the total nears the limit, down to [`MIN_CHUNK_BYTES`].
const MAX_BUFFERED_BYTES: usize = 1024 * 1024;
/// Replaces [`MAX_BUFFERED_BYTES`] while the worker is short of memory.
const MAX_BUFFERED_BYTES_ON_LOW_MEMORY: usize = 32 * 1024;
const MIN_CHUNK_BYTES: usize = 2 * 1024;

/// A body, together with the chunk that has been read from it and not yet sent.
pub struct BodyReader<'a> {
    body: &'a mut Body,
    /// The bytes that have been read and not yet sent.
    buffered: Bytes,
    disk_state: DiskState,
    /// The size of the buffer that this reader holds or is reading into. It is 0 for a body that is in memory.
    reserved_bytes: usize,
    /// The sum of `reserved_bytes` over all readers of the connection.
    connection_reserved_bytes: &'a Cell<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum DiskState {
    /// The last read did not wait, so the next read can be made during a turn.
    Fast,
    /// A read is waiting for the disk now.
    Reading,
    /// The last read had to wait, so the next read is made before the turn.
    Slow,
}

impl<'a> BodyReader<'a> {
    pub(super) fn new(body: &'a mut Body, connection_reserved_bytes: &'a Cell<usize>) -> Self {
        Self { body, buffered: Bytes::new(), disk_state: DiskState::Fast, reserved_bytes: 0, connection_reserved_bytes }
    }

    /// Returns how many bytes have not been sent yet, including the buffered ones.
    pub fn remaining(&self) -> u64 {
        self.body.remaining() + self.buffered.len() as u64
    }

    /// Returns whether chunks are views of memory that is held anyway, and not new buffers with data from a file.
    pub fn is_in_memory(&self) -> bool {
        self.body.is_in_memory()
    }

    /// Reads ahead if the disk is slow. It is ready when the stream is unlikely to wait for the disk during its turn.
    /// The caller must call it only while bytes remain.
    pub(super) fn poll_ready(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        match self.disk_state {
            DiskState::Fast => Poll::Ready(Ok(())),
            DiskState::Reading | DiskState::Slow => self.poll_fill_buffer(context, MAX_CHUNK_SIZE),
        }
    }

    /// Returns the next 1 to `max_bytes` bytes. Later calls return the same bytes again, until they are consumed.
    pub fn poll_peek(&mut self, context: &mut Context, max_bytes: usize) -> Poll<io::Result<Bytes>> {
        ready!(self.poll_fill_buffer(context, max_bytes))?;
        let length = max_bytes.min(self.buffered.len());
        Poll::Ready(Ok(self.buffered.slice(..length)))
    }

    /// Removes `count` bytes that have been sent from the front of the buffer.
    pub(super) fn consume(&mut self, count: usize) {
        if count < self.buffered.len() {
            self.buffered.advance(count);
        } else {
            self.buffered = Bytes::new();
            self.set_reserved_bytes(0);
        }
    }

    /// Reads the next chunk, unless the buffer still has bytes.
    fn poll_fill_buffer(&mut self, context: &mut Context, mut max_bytes: usize) -> Poll<io::Result<()>> {
        if !self.buffered.is_empty() {
            return Poll::Ready(Ok(()));
        }
        let was_waiting = self.disk_state == DiskState::Reading;
        // A read that is already waiting made its reservation when it started.
        if !self.is_in_memory() && !was_waiting {
            max_bytes = max_bytes.min(self.max_chunk_bytes());
            self.set_reserved_bytes(max_bytes);
        }
        let Poll::Ready(result) = self.body.poll_chunk(context, max_bytes) else {
            self.disk_state = DiskState::Reading;
            return Poll::Pending;
        };
        self.disk_state = if was_waiting { DiskState::Slow } else { DiskState::Fast };
        self.buffered = result?;
        Poll::Ready(Ok(()))
    }

    /// Returns the full size of a chunk, scaled by the fraction of the connection's limit that is still unused.
    fn max_chunk_bytes(&self) -> usize {
        let limit = if send_memory::is_memory_scarce() { MAX_BUFFERED_BYTES_ON_LOW_MEMORY } else { MAX_BUFFERED_BYTES };
        let unused = limit.saturating_sub(self.connection_reserved_bytes.get());
        let full_size = send_memory::limit_chunk_size(MAX_CHUNK_SIZE);
        (full_size * unused / limit).max(MIN_CHUNK_BYTES)
    }

    fn set_reserved_bytes(&mut self, bytes: usize) {
        self.connection_reserved_bytes.update(|total| total - self.reserved_bytes + bytes);
        self.reserved_bytes = bytes;
    }
}

impl Drop for BodyReader<'_> {
    fn drop(&mut self) {
        self.set_reserved_bytes(0);
    }
}
