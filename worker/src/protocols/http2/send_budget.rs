//! Limits how many bytes of response bodies an HTTP/2 connection may queue for sending.
//!
//! Bytes in the kernel's send queue cannot be reordered, so an urgent response has to wait behind them. The kernel
//! therefore gets only what the network can take in a short time: little on a slow link, and much on a fast one.
//!
//! Each time the connection's task has polled h2, it must call [`TcpSendBudget::refill`].

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;

use crate::net::tcp::socket::KernelSendQueueInfo;
use crate::net::tcp::stream::Stream;
use crate::net::tcp::unsent_limit::REFILLS_PER_SECOND;
use crate::protocols::scheduler::SendBudget;
use crate::send_memory;

/// The budget of a new connection. It is about what TCP's initial congestion window lets it send at once.
const INITIAL_BUDGET_BYTES: usize = 16 * 1024;
/// The kernel's send queue is filled to at least this length, however slow the link is.
const MIN_QUEUE_TARGET_BYTES: u64 = 8 * 1024;
/// The kernel's send queue is filled to at most this length, unless the client has been reading fast enough for more.
const MAX_QUEUE_TARGET_BYTES: u64 = 1024 * 1024;
/// How many chunks that were read from files h2 may hold, however large the client's flow-control windows are.
const MAX_UNWRITTEN_CHUNKS: usize = 4;
/// A client may shrink its flow-control windows after chunks have been queued, so that h2 cannot write those chunks.
/// Up to this many of them do not count against [`MAX_UNWRITTEN_CHUNKS`], so that other streams can continue.
const MAX_BLOCKED_CHUNKS: usize = 12;

/// How much the streams of one connection may still give to h2. There is a limit on bytes, and one on chunks.
pub struct TcpSendBudget {
    remaining_bytes: Cell<usize>,
    /// Each chunk that was read from a file has a clone of this while h2 holds the chunk. So the reference count gives
    /// the number of those chunks.
    unwritten_chunk_token: Arc<()>,
    /// How many of the unwritten chunks are taken to be blocked by flow control, because h2 did not write them although
    /// the socket could take more.
    blocked_chunk_count: Cell<usize>,
    /// Wakes the HTTP/2 stream that waits for the budget to be refilled.
    waker: RefCell<Option<Waker>>,
}

impl TcpSendBudget {
    pub fn new() -> Self {
        Self {
            remaining_bytes: Cell::new(INITIAL_BUDGET_BYTES),
            unwritten_chunk_token: Arc::new(()),
            blocked_chunk_count: Cell::new(0),
            waker: RefCell::new(None),
        }
    }

    /// Returns the same bytes, which now count as an unwritten chunk until h2 drops them. This is for a chunk that has
    /// a buffer of its own, and so costs memory.
    pub fn count_until_written(&self, chunk: Bytes) -> Bytes {
        attach_guard(chunk, Arc::clone(&self.unwritten_chunk_token))
    }

    /// Renews the budget if it is spent, and wakes the HTTP/2 stream that waits for the budget. `stream` is the TCP
    /// stream. The connection's task calls this after h2 has written what it can.
    pub fn refill(&self, stream: &mut Stream, context: &mut Context) {
        // The length of the kernel's queue is meaningful only when all earlier output has reached the kernel.
        if self.remaining_bytes.get() == 0 && stream.poll_send(context).is_ready() {
            self.remaining_bytes.set(free_space_in_send_queue(stream, context));
        }
        self.update_blocked_chunk_count(stream);
        if self.is_available()
            && let Some(waker) = self.waker.take()
        {
            waker.wake();
        }
    }

    /// The count rises only when h2 holds at least [`MAX_UNWRITTEN_CHUNKS`] chunks, and the socket is not the cause.
    /// The count falls as the chunks are written.
    fn update_blocked_chunk_count(&self, stream: &Stream) {
        let unwritten = self.unwritten_chunk_count();
        let is_blocked_by_flow_control = unwritten >= MAX_UNWRITTEN_CHUNKS && !stream.is_send_blocked();
        let max_blocked = if is_blocked_by_flow_control { MAX_BLOCKED_CHUNKS } else { self.blocked_chunk_count.get() };
        self.blocked_chunk_count.set(unwritten.min(max_blocked));
    }

    fn is_available(&self) -> bool {
        self.remaining_bytes.get() > 0
            && self.unwritten_chunk_count() < MAX_UNWRITTEN_CHUNKS + self.blocked_chunk_count.get()
    }

    fn unwritten_chunk_count(&self) -> usize {
        // One of the references is this budget's own.
        Arc::strong_count(&self.unwritten_chunk_token) - 1
    }
}

/// While the worker is short of memory, both methods cap the budget at the size of a small chunk.
impl SendBudget for TcpSendBudget {
    fn poll_available(&self, context: &mut Context) -> Poll<usize> {
        if self.is_available() {
            return Poll::Ready(send_memory::limit_chunk_size(self.remaining_bytes.get()));
        }
        *self.waker.borrow_mut() = Some(context.waker().clone());
        Poll::Pending
    }

    fn spend(&self, bytes: usize) {
        let available = send_memory::limit_chunk_size(self.remaining_bytes.get());
        self.remaining_bytes.set(available.saturating_sub(bytes));
    }
}

/// Returns how many more bytes the kernel should get now. If that is 0, the task is woken when the queue is short.
///
/// The queue's target length is what the kernel sends between two refills, at its current pacing rate.
fn free_space_in_send_queue(stream: &mut Stream, context: &mut Context) -> usize {
    // A socket that has failed counts as empty and fast. The next write to it reports the error.
    let KernelSendQueueInfo { unsent_bytes, bytes_per_second } =
        stream.socket.send_queue_info().unwrap_or(KernelSendQueueInfo { unsent_bytes: 0, bytes_per_second: u64::MAX });
    // This limit follows the speed at which the client has been reading.
    let max_unsent_bytes = stream.recommended_unsent_limit();
    let max_target = MAX_QUEUE_TARGET_BYTES.max(max_unsent_bytes);
    let target = (bytes_per_second / REFILLS_PER_SECOND).clamp(MIN_QUEUE_TARGET_BYTES, max_target);
    // This sets TCP_NOTSENT_LOWAT. The socket then polls as writable when less than half of that amount is unsent.
    stream.socket.set_unsent_limit(target.min(max_unsent_bytes));

    let refill_threshold = target / 2;
    if unsent_bytes < refill_threshold || stream.socket.poll_writable(context).is_ready() {
        (target - unsent_bytes.min(refill_threshold)) as usize
    } else {
        0
    }
}

/// Returns the same bytes, without a copy. `guard` is dropped when the last reference to the result is dropped.
pub fn attach_guard(bytes: Bytes, guard: impl Send + 'static) -> Bytes {
    Bytes::from_owner(GuardedBytes { bytes, _guard: guard })
}

struct GuardedBytes<G> {
    bytes: Bytes,
    _guard: G,
}

impl<G> AsRef<[u8]> for GuardedBytes<G> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
