//! A body's next bytes, read before its turn if they come from a slow disk.

use std::cell::Cell;
use std::io;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};

use crate::http::body::{Body, CHUNK};
use crate::send_memory;

/// What all of a connection's streams may have read and not sent. No stream waits for a part of it, since stalled ones
/// could keep it all. Instead, chunks get smaller as it fills, down to [`MIN_CHUNK`].
const CONNECTION_BUDGET: usize = 1024 * 1024;
const BUDGET_WHILE_SCARCE: usize = 32 * 1024;
const MIN_CHUNK: usize = 2 * 1024;

pub struct ReadAhead<'a> {
    body: &'a mut Body,
    /// Read, and not yet sent.
    buffered: Bytes,
    disk: Disk,
    /// The size of the buffer that this stream holds or is reading into. It is a part of `connection_total`.
    held: usize,
    connection_total: &'a Cell<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum Disk {
    /// The last read did not wait, so the next can be made during a turn.
    Fast,
    Reading,
    /// The last read had to wait.
    Slow,
}

impl<'a> ReadAhead<'a> {
    pub(super) fn new(body: &'a mut Body, connection_total: &'a Cell<usize>) -> Self {
        Self { body, buffered: Bytes::new(), disk: Disk::Fast, held: 0, connection_total }
    }

    pub fn remaining(&self) -> u64 {
        self.body.remaining() + self.buffered.len() as u64
    }

    pub fn is_in_memory(&self) -> bool {
        self.body.is_in_memory()
    }

    /// Ready once a turn is unlikely to find the stream waiting for the disk. Call it only while bytes remain.
    pub(super) fn poll_ready(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        match self.disk {
            Disk::Fast => Poll::Ready(Ok(())),
            Disk::Reading | Disk::Slow => self.poll_fill(context, CHUNK),
        }
    }

    /// The next 1 to `limit` bytes. They are offered again until they are consumed.
    pub fn poll_peek(&mut self, context: &mut Context, limit: usize) -> Poll<io::Result<Bytes>> {
        ready!(self.poll_fill(context, limit))?;
        Poll::Ready(Ok(self.buffered.slice(..limit.min(self.buffered.len()))))
    }

    pub(super) fn consume(&mut self, count: usize) {
        if count < self.buffered.len() {
            self.buffered.advance(count);
        } else {
            self.buffered = Bytes::new();
            self.hold(0);
        }
    }

    fn poll_fill(&mut self, context: &mut Context, mut limit: usize) -> Poll<io::Result<()>> {
        if !self.buffered.is_empty() {
            return Poll::Ready(Ok(()));
        }
        if !self.is_in_memory() && self.disk != Disk::Reading {
            limit = limit.min(self.chunk_size());
            self.hold(limit);
        }
        let Poll::Ready(chunk) = self.body.poll_chunk(context, limit) else {
            self.disk = Disk::Reading;
            return Poll::Pending;
        };
        self.disk = if self.disk == Disk::Reading { Disk::Slow } else { Disk::Fast };
        self.buffered = chunk?;
        Poll::Ready(Ok(()))
    }

    fn chunk_size(&self) -> usize {
        let budget = if send_memory::is_memory_scarce() { BUDGET_WHILE_SCARCE } else { CONNECTION_BUDGET };
        let unused = budget.saturating_sub(self.connection_total.get());
        (send_memory::piece_size(CHUNK) * unused / budget).max(MIN_CHUNK)
    }

    fn hold(&mut self, bytes: usize) {
        self.connection_total.update(|total| total - self.held + bytes);
        self.held = bytes;
    }
}

impl Drop for ReadAhead<'_> {
    fn drop(&mut self) {
        self.hold(0);
    }
}
