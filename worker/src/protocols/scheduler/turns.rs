//! Sends bodies in the turns that the order gives them.
//!
//! Nothing may wait while a stream has the turn, since all others would wait with it. So no caller is ever handed a
//! turn. It gives [`Scheduler::send`] a [`Sink`], which cannot await, and a stream whose sink is not ready steps aside.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll, Waker, ready};

use super::order::{Candidate, Order, Turn};
use super::priority::{Priority, Update};
use super::read_ahead::ReadAhead;
use crate::http::body::Body;

/// How much a transport can send soon.
pub trait Room {
    /// Only the last caller is woken.
    fn poll_room(&self, context: &mut Context) -> Poll<usize>;

    fn take(&self, bytes: usize);
}

/// Where one response's body goes.
pub trait Sink {
    /// Sends the start of what `body` has left, within the turn's limit, and returns how many bytes that was.
    fn poll_send(&mut self, context: &mut Context, body: &mut ReadAhead, turn: Turn) -> Poll<io::Result<usize>>;

    /// Whether the client has given the response up. It is asked whenever the body has to wait.
    fn is_cancelled(&mut self, context: &mut Context) -> bool;
}

pub struct Scheduler<R> {
    /// With each stream, the task that waits for its turn.
    order: RefCell<Order<Option<Waker>>>,
    /// The bytes that all streams have read ahead.
    read_ahead: Cell<usize>,
    pub room: R,
}

/// A body's place in the order, for as long as it lives.
struct Transfer<'a, R: Room> {
    scheduler: &'a Scheduler<R>,
    stream: u64,
    body: ReadAhead<'a>,
    is_aside: bool,
}

impl<R: Room> Scheduler<R> {
    pub fn new(room: R) -> Self {
        Self { order: RefCell::default(), read_ahead: Cell::new(0), room }
    }

    /// Sends all of `body`. After an error the stream must be reset.
    pub async fn send(&self, candidate: Candidate, body: &mut Body, sink: &mut impl Sink) -> io::Result<()> {
        let body = ReadAhead::new(body, &self.read_ahead);
        let mut transfer = Transfer { scheduler: self, stream: candidate.stream, body, is_aside: false };
        self.change_order(candidate.stream, |order| order.join(candidate));
        poll_fn(|context| match transfer.poll(context, sink) {
            Poll::Pending if sink.is_cancelled(context) => Poll::Ready(Err(io::ErrorKind::ConnectionReset.into())),
            progress => progress,
        })
        .await
    }

    pub fn update(&self, stream: u64, update: Update) {
        let mut order = self.order.borrow_mut();
        match (update, order.priority(stream)) {
            (Update::Whole(priority), _) => order.update(stream, priority),
            (Update::Urgency(urgency), Some(before)) => order.update(stream, Priority { urgency, ..before }),
            (Update::Urgency(_), None) => {}
        }
        wake_sender(&mut order);
    }

    /// For the task of the stream `running`, which needs no waking if the turn is its own.
    fn change_order(&self, running: u64, change: impl FnOnce(&mut Order<Option<Waker>>)) {
        let mut order = self.order.borrow_mut();
        let had_turn = order.turn().map(|turn| turn.stream);
        change(&mut order);
        let has_turn = order.turn().map(|turn| turn.stream);
        if has_turn != had_turn && has_turn != Some(running) {
            wake_sender(&mut order);
        }
    }
}

/// Has the stream whose turn it is look for room.
fn wake_sender(order: &mut Order<Option<Waker>>) {
    if let Some(task) = order.turn().and_then(|turn| order.data(turn.stream)?.take()) {
        task.wake();
    }
}

impl<R: Room> Transfer<'_, R> {
    fn poll(&mut self, context: &mut Context, sink: &mut impl Sink) -> Poll<io::Result<()>> {
        while self.body.remaining() > 0 {
            if self.body.poll_ready(context)?.is_pending() {
                self.set_aside(true);
                return Poll::Pending;
            }
            if self.is_aside {
                self.set_aside(false);
                // Streams that were woken together must be back in the order before any takes a turn.
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            let turn = ready!(self.poll_turn(context));
            let Poll::Ready(sent) = sink.poll_send(context, &mut self.body, turn)? else {
                self.set_aside(true);
                return Poll::Pending;
            };
            self.body.consume(sent);
            self.scheduler.room.take(sent);
            self.scheduler.change_order(self.stream, |order| order.note_sent(sent));
        }
        Poll::Ready(Ok(()))
    }

    fn poll_turn(&self, context: &mut Context) -> Poll<Turn> {
        let mut order = self.scheduler.order.borrow_mut();
        if let Some(turn) = order.turn().filter(|turn| turn.stream == self.stream)
            && let Poll::Ready(room) = self.scheduler.room.poll_room(context)
        {
            return Poll::Ready(Turn { limit: turn.limit.min(room), ..turn });
        }
        if let Some(task) = order.data(self.stream) {
            *task = Some(context.waker().clone());
        }
        Poll::Pending
    }

    fn set_aside(&mut self, is_aside: bool) {
        if self.is_aside != is_aside {
            self.is_aside = is_aside;
            self.scheduler.change_order(self.stream, |order| order.set_can_send(self.stream, !is_aside));
        }
    }
}

impl<R: Room> Drop for Transfer<'_, R> {
    fn drop(&mut self) {
        self.scheduler.change_order(self.stream, |order| order.leave(self.stream));
    }
}
