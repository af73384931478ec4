//! How much an HTTP/2 connection may queue. What the kernel has cannot be reordered, so it gets only what the link
//! takes in a moment: little on a slow one, much on a fast one.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;

use crate::net::tcp::depth::REFILLS_PER_SECOND;
use crate::net::tcp::stream::Stream;
use crate::protocols::scheduler::Room;
use crate::send_memory;

const LEAST: u64 = 8 * 1024;
const MOST: u64 = 1024 * 1024;
/// About what a new connection may send at once.
const FIRST: usize = 16 * 1024;
/// How many chunks of files h2 may hold, whatever windows the client announces.
const MAX_UNWRITTEN_CHUNKS: usize = 4;
/// A client may narrow its windows after chunks have been queued. This many of those do not count, so that other streams
/// can go on.
const MAX_BLOCKED_CHUNKS: usize = 12;

pub struct Allowance {
    left: Cell<usize>,
    /// Each chunk of a file that h2 holds has a clone of this.
    unwritten_chunks: Arc<()>,
    /// How many of those h2 has kept although the socket had room.
    blocked_chunks: Cell<usize>,
    waiting: RefCell<Option<Waker>>,
}

struct Attached<T> {
    bytes: Bytes,
    _attachment: T,
}

impl Allowance {
    pub fn new() -> Self {
        Self {
            left: Cell::new(FIRST),
            unwritten_chunks: Arc::new(()),
            blocked_chunks: Cell::new(0),
            waiting: RefCell::new(None),
        }
    }

    /// For a chunk that has a buffer of its own.
    pub fn count_until_written(&self, chunk: Bytes) -> Bytes {
        attach(chunk, Arc::clone(&self.unwritten_chunks))
    }

    /// For the connection's task, once h2 has written what it can.
    pub fn refill(&self, stream: &mut Stream, context: &mut Context) {
        if self.left.get() == 0 && stream.poll_send(context).is_ready() {
            self.left.set(socket_room(stream, context));
        }
        let unwritten = self.unwritten_chunks();
        let is_blocked = unwritten >= MAX_UNWRITTEN_CHUNKS && !stream.is_behind();
        self.blocked_chunks.update(|before| unwritten.min(if is_blocked { MAX_BLOCKED_CHUNKS } else { before }));
        if self.has_room()
            && let Some(task) = self.waiting.take()
        {
            task.wake();
        }
    }

    fn has_room(&self) -> bool {
        self.left.get() > 0 && self.unwritten_chunks() < MAX_UNWRITTEN_CHUNKS + self.blocked_chunks.get()
    }

    fn unwritten_chunks(&self) -> usize {
        Arc::strong_count(&self.unwritten_chunks) - 1
    }
}

/// How much more the kernel should get now. If that is nothing, the task is woken when the socket's queue is short.
fn socket_room(stream: &mut Stream, context: &mut Context) -> usize {
    // A socket that has failed is found by whoever writes to it next.
    let (unsent, bytes_per_second) = stream.socket.backlog().unwrap_or((0, u64::MAX));
    let depth = stream.depth();
    let target = (bytes_per_second / REFILLS_PER_SECOND).clamp(LEAST, MOST.max(depth));
    stream.socket.limit_backlog(target.min(depth));
    if unsent < target / 2 || stream.socket.poll_short_backlog(context).is_ready() {
        (target - unsent.min(target / 2)) as usize
    } else {
        0
    }
}

impl Room for Allowance {
    fn poll_room(&self, context: &mut Context) -> Poll<usize> {
        if self.has_room() {
            return Poll::Ready(send_memory::piece_size(self.left.get()));
        }
        self.waiting.replace(Some(context.waker().clone()));
        Poll::Pending
    }

    fn take(&self, bytes: usize) {
        self.left.update(|left| send_memory::piece_size(left).saturating_sub(bytes));
    }
}

/// Keeps `attachment` alive for as long as anything holds the bytes.
pub fn attach(bytes: Bytes, attachment: impl Send + 'static) -> Bytes {
    Bytes::from_owner(Attached { bytes, _attachment: attachment })
}

impl<T> AsRef<[u8]> for Attached<T> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
