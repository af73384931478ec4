//! Sends the response bodies of one connection, in the order that [`SendOrder`] chooses.
//!
//! Only one stream may send at a time: it has the *turn*. A stream must not wait for its client or its disk while it
//! has the turn, because all other streams would wait too. So a caller never holds a turn itself. It gives
//! [`Scheduler::send`] a [`Sink`], which cannot await. A stream whose sink or disk is not ready is *blocked*, and the
//! turn goes to another stream.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll, Waker, ready};

use super::body_reader::BodyReader;
use super::order::{BodyInfo, SendOrder, Turn};
use super::priority::{Priority, PriorityChange};
use crate::http::body::Body;

/// How many more bytes the connection can send soon. All of its streams share this budget.
pub trait SendBudget {
    /// Returns how many bytes may be sent now. After `Pending`, only the task that called last is woken.
    fn poll_available(&self, context: &mut Context) -> Poll<usize>;

    /// Records that this many bytes have been sent.
    fn spend(&self, bytes: usize);
}

/// The stream that one response's body is written to.
pub trait Sink {
    /// Sends the next bytes of `body`, at most `turn.max_bytes`, and returns how many it has sent. The scheduler then
    /// removes those bytes from `body`. `Pending` gives up the turn, and must arrange for the task to be woken.
    fn poll_send(&mut self, context: &mut Context, body: &mut BodyReader, turn: Turn) -> Poll<io::Result<usize>>;

    /// Returns whether the client has cancelled the request. The scheduler asks whenever the body has to wait.
    fn is_cancelled(&mut self, context: &mut Context) -> bool;
}

/// A send order that stores, with each stream, the waker of the task that waits for that stream's turn.
type OrderWithWakers = SendOrder<Option<Waker>>;

/// The scheduler of one connection.
pub struct Scheduler<B> {
    order: RefCell<OrderWithWakers>,
    /// The total size of the buffers that the connection's [`BodyReader`]s hold.
    reserved_buffer_bytes: Cell<usize>,
    pub budget: B,
}

/// One body that is being sent. Dropping it removes the stream from the send order.
struct Transfer<'a, B: SendBudget> {
    scheduler: &'a Scheduler<B>,
    stream_id: u64,
    body: BodyReader<'a>,
    /// Whether the stream waits for its sink or its disk. A blocked stream gets no turn.
    is_blocked: bool,
}

impl<B: SendBudget> Scheduler<B> {
    pub fn new(budget: B) -> Self {
        Self { order: RefCell::default(), reserved_buffer_bytes: Cell::new(0), budget }
    }

    /// Sends all of `body` to `sink`. After an error, the caller must reset the stream.
    pub async fn send(&self, info: BodyInfo, body: &mut Body, sink: &mut impl Sink) -> io::Result<()> {
        let body = BodyReader::new(body, &self.reserved_buffer_bytes);
        let mut transfer = Transfer { scheduler: self, stream_id: info.stream_id, body, is_blocked: false };
        self.modify_order(info.stream_id, |order| order.add(info));
        poll_fn(|context| {
            let progress = transfer.poll(context, sink);
            if progress.is_pending() && sink.is_cancelled(context) {
                return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
            }
            progress
        })
        .await
    }

    /// Applies a client's change to the priority of a stream.
    pub fn change_priority(&self, stream_id: u64, change: PriorityChange) {
        let mut order = self.order.borrow_mut();
        match change {
            PriorityChange::Replace(priority) => order.set_priority(stream_id, priority),
            PriorityChange::SetUrgency(urgency) => {
                if let Some(old_priority) = order.priority(stream_id) {
                    order.set_priority(stream_id, Priority { urgency, ..old_priority });
                }
            }
        }
        wake_stream_with_turn(&mut order);
    }

    /// Calls `modify`, and wakes the stream that gets the turn as a result. The calling stream is not woken, because
    /// its task is running already.
    fn modify_order(&self, calling_stream_id: u64, modify: impl FnOnce(&mut OrderWithWakers)) {
        let mut order = self.order.borrow_mut();
        let old_sender = order.turn().map(|turn| turn.stream_id);
        modify(&mut order);
        let new_sender = order.turn().map(|turn| turn.stream_id);
        if new_sender != old_sender && new_sender != Some(calling_stream_id) {
            wake_stream_with_turn(&mut order);
        }
    }
}

/// Wakes the task of the stream that has the turn, so that it polls the send budget.
fn wake_stream_with_turn(order: &mut OrderWithWakers) {
    let Some(turn) = order.turn() else { return };
    let Some(stored_waker) = order.caller_data(turn.stream_id) else { return };
    if let Some(waker) = stored_waker.take() {
        waker.wake();
    }
}

impl<B: SendBudget> Transfer<'_, B> {
    /// Sends chunks until the body has ended, or the stream has to wait.
    fn poll(&mut self, context: &mut Context, sink: &mut impl Sink) -> Poll<io::Result<()>> {
        while self.body.remaining() > 0 {
            if self.body.poll_ready(context)?.is_pending() {
                self.set_blocked(true);
                return Poll::Pending;
            }
            if self.is_blocked {
                self.set_blocked(false);
                // The task yields once. So all streams that were woken together are unblocked before any takes a turn,
                // and their priorities decide which goes first.
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            let turn = ready!(self.poll_turn(context));
            let Poll::Ready(bytes_sent) = sink.poll_send(context, &mut self.body, turn)? else {
                self.set_blocked(true);
                return Poll::Pending;
            };
            self.body.consume(bytes_sent);
            self.scheduler.budget.spend(bytes_sent);
            self.scheduler.modify_order(self.stream_id, |order| order.end_turn(bytes_sent));
        }
        Poll::Ready(Ok(()))
    }

    /// Returns `Ready` when this stream has the turn, and the connection has some budget. The turn is limited to that
    /// budget.
    fn poll_turn(&self, context: &mut Context) -> Poll<Turn> {
        let mut order = self.scheduler.order.borrow_mut();
        if let Some(turn) = order.turn()
            && turn.stream_id == self.stream_id
            && let Poll::Ready(available_bytes) = self.scheduler.budget.poll_available(context)
        {
            return Poll::Ready(Turn { max_bytes: turn.max_bytes.min(available_bytes), ..turn });
        }
        if let Some(stored_waker) = order.caller_data(self.stream_id) {
            *stored_waker = Some(context.waker().clone());
        }
        Poll::Pending
    }

    fn set_blocked(&mut self, is_blocked: bool) {
        if self.is_blocked != is_blocked {
            self.is_blocked = is_blocked;
            self.scheduler.modify_order(self.stream_id, |order| order.set_can_send(self.stream_id, !is_blocked));
        }
    }
}

impl<B: SendBudget> Drop for Transfer<'_, B> {
    fn drop(&mut self) {
        self.scheduler.modify_order(self.stream_id, |order| order.remove(self.stream_id));
    }
}
