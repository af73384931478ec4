//! The order, for requests that wait for their turn.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;

use super::order::Order;
use super::priority::{Priority, Update};
use crate::http::body::{Body, CHUNK};
use crate::net::waiting::within;

/// A read that takes longer lets the less urgent go ahead.
const DISK_PATIENCE: Duration = Duration::from_millis(10);

/// How much a transport can send soon.
pub trait Room {
    /// Only the last caller is woken.
    fn poll_room(&self, context: &mut Context) -> Poll<usize>;

    fn take(&self, bytes: usize);
}

pub struct Scheduler<R> {
    order: RefCell<Order<Option<Waker>>>,
    pub room: R,
}

/// A response's place in the order, for as long as it lives.
pub struct Place<'a, R: Room> {
    scheduler: &'a Scheduler<R>,
    id: u64,
}

impl<R: Room> Scheduler<R> {
    pub fn new(room: R) -> Self {
        Self { order: RefCell::default(), room }
    }

    pub fn join(&self, id: u64, priority: Priority) -> Place<'_, R> {
        self.order.borrow_mut().join(id, priority);
        Place { scheduler: self, id }
    }

    pub fn update(&self, id: u64, update: Update) {
        self.change(|order| match (update, order.get(id).map(|stream| stream.priority)) {
            (Update::Whole(priority), _) => order.update(id, priority),
            (Update::Urgency(urgency), Some(before)) => order.update(id, Priority { urgency, ..before }),
            (Update::Urgency(_), None) => {}
        });
    }

    /// Whoever is first afterwards gets to look for room.
    fn change(&self, change: impl FnOnce(&mut Order<Option<Waker>>)) {
        let mut order = self.order.borrow_mut();
        change(&mut order);
        let first = order.first().map(|first| first.id);
        if let Some(task) = first.and_then(|id| order.get(id)?.data.take()) {
            task.wake();
        }
    }
}

impl<R: Room> Place<'_, R> {
    pub fn priority(&self) -> Option<Priority> {
        Some(self.scheduler.order.borrow_mut().get(self.id)?.priority)
    }

    pub fn give_head_start(&self, bytes: u64) {
        if let Some(stream) = self.scheduler.order.borrow_mut().get(self.id) {
            stream.head_start = bytes;
        }
    }

    /// How many bytes it may send now.
    pub async fn turn(&self) -> usize {
        poll_fn(|context| {
            let mut order = self.scheduler.order.borrow_mut();
            if order.first().is_some_and(|first| first.id == self.id)
                && let Poll::Ready(room) = self.scheduler.room.poll_room(context)
            {
                return Poll::Ready(if order.is_contended() { room.min(CHUNK) } else { room });
            }
            if let Some(stream) = order.get(self.id) {
                stream.data = Some(context.waker().clone());
            }
            Poll::Pending
        })
        .await
    }

    pub fn note_sent(&self, bytes: usize) {
        self.scheduler.room.take(bytes);
        self.scheduler.change(|order| order.note_sent(self.id, bytes));
    }

    /// Lets others go ahead while `work` waits.
    pub async fn aside<T>(&self, work: impl Future<Output = T>) -> T {
        let (mut work, mut has_waited) = (pin!(work), false);
        let outcome = poll_fn(|context| {
            let progress = work.as_mut().poll(context);
            if progress.is_pending() && !std::mem::replace(&mut has_waited, true) {
                self.set_can_send(false);
            }
            progress
        })
        .await;
        if has_waited {
            self.set_can_send(true);
            // Those that the same news has woken must be back in the order before any takes a turn.
            let mut has_yielded = false;
            poll_fn(|context| {
                if std::mem::replace(&mut has_yielded, true) {
                    return Poll::Ready(());
                }
                context.waker().wake_by_ref();
                Poll::Pending
            })
            .await;
        }
        outcome
    }

    pub async fn read(&self, body: &mut Body, limit: usize) -> io::Result<Bytes> {
        let mut read = pin!(body.chunk(limit));
        match within(DISK_PATIENCE, read.as_mut()).await {
            Some(chunk) => chunk,
            None => self.aside(read).await,
        }
    }

    fn set_can_send(&self, can_send: bool) {
        self.scheduler.change(|order| {
            if let Some(stream) = order.get(self.id) {
                stream.can_send = can_send;
            }
        });
    }
}

impl<R: Room> Drop for Place<'_, R> {
    fn drop(&mut self) {
        self.scheduler.change(|order| order.leave(self.id));
    }
}
