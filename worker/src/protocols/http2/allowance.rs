//! How much an HTTP/2 connection may queue. What the kernel has cannot be reordered, so it gets only what the link
//! takes in a moment: little on a slow one, much on a fast one.

use std::cell::{Cell, RefCell};
use std::task::{Context, Poll, Waker};

use crate::meter;
use crate::net::tcp::depth::REFILLS_PER_SECOND;
use crate::net::tcp::stream::Stream;
use crate::protocols::scheduler::Room;

const LEAST: u64 = 8 * 1024;
const MOST: u64 = 1024 * 1024;
/// About what a new connection may send at once.
const FIRST: usize = 16 * 1024;

pub struct Allowance {
    left: Cell<usize>,
    waiting: RefCell<Option<Waker>>,
}

impl Allowance {
    pub fn new() -> Self {
        Self { left: Cell::new(FIRST), waiting: RefCell::new(None) }
    }

    /// For the connection's task, once h2 has written what it has.
    pub fn refill(&self, stream: &mut Stream, context: &mut Context) {
        if self.left.get() > 0 || stream.poll_send(context).is_pending() {
            return;
        }
        // A socket that has failed is found by whoever writes to it next.
        let (unsent, bytes_per_second) = stream.socket.backlog().unwrap_or((0, u64::MAX));
        let depth = stream.depth();
        let target = (bytes_per_second / REFILLS_PER_SECOND).clamp(LEAST, MOST.max(depth));
        stream.socket.limit_backlog(target.min(depth));
        if unsent < target / 2 || stream.socket.poll_short_backlog(context).is_ready() {
            self.left.set((target - unsent.min(target / 2)) as usize);
            if let Some(task) = self.waiting.take() {
                task.wake();
            }
        }
    }
}

impl Room for Allowance {
    fn poll_room(&self, context: &mut Context) -> Poll<usize> {
        if self.left.get() > 0 {
            return Poll::Ready(meter::piece_size(self.left.get()));
        }
        self.waiting.replace(Some(context.waker().clone()));
        Poll::Pending
    }

    fn take(&self, bytes: usize) {
        self.left.update(|left| meter::piece_size(left).saturating_sub(bytes));
    }
}
