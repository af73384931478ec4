//! The parts of a TCP or Unix connection that all HTTP versions share: the TLS handshake, the timeouts and the close.
//!
//! Callers first call [`Connection::handshake`], then run their protocol inside [`Connection::drive`], and end with
//! [`Connection::close`]. They must not keep the stream borrowed across an `.await`, because other tasks use it too.

use std::cell::RefCell;
use std::future::poll_fn;
use std::ops::ControlFlow;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use taberna_ipc::report::Counter;

use super::send_queue::PostponedSendQueue;
use super::stream::Stream;
use crate::counters;
use crate::net::connections::close_log::CloseLog;
use crate::net::connections::{Phase, Watchdog, WatchdogEvent};

/// A stream, together with the watchdog that applies its timeouts.
pub struct Connection {
    pub stream: Rc<RefCell<Stream>>,
    pub watchdog: Watchdog,
    send_queue: &'static PostponedSendQueue,
}

/// How a connection is closed.
pub enum CloseMode {
    /// The connection sends what the socket accepts without waiting, and closes.
    Abrupt,
    /// The connection sends everything, and closes.
    Orderly,
    /// The connection sends everything, shuts down its side, and waits at most this long for the client to close.
    ///
    /// If we closed while bytes from the client were unread or still on their way, the kernel would reset the
    /// connection. That would destroy what the client has not read yet (RFC 9112 §9.6).
    Linger(Duration),
}

impl Connection {
    pub fn new(stream: Stream, watchdog: Watchdog, send_queue: &'static PostponedSendQueue) -> Self {
        let stream = Rc::new(RefCell::new(stream));
        let weak_stream = Rc::downgrade(&stream);
        let check = Box::new(move || has_unacknowledged_data(&weak_stream));
        // This cannot fail, because only this line sets the check, and a watchdog belongs to one connection.
        _ = watchdog.activity().unacknowledged_data_check.set(check);
        Self { stream, watchdog, send_queue }
    }

    pub fn close_log(&self) -> &CloseLog {
        &self.watchdog.activity().close_log
    }

    /// Calls `step` each time the task is woken, until `step` returns `Break`, or the connection must close.
    ///
    /// With `Continue`, `step` reports what the connection is waiting for. This then sends what `step` has written,
    /// and applies the timeout of that phase. After `Break`, nothing is sent.
    pub async fn drive<T>(
        &mut self,
        mut step: impl FnMut(&mut Context, &Watchdog) -> ControlFlow<T, Phase>,
    ) -> Result<T, WatchdogEvent> {
        poll_fn(|context| {
            let reported_phase = match step(context, &self.watchdog) {
                ControlFlow::Break(output) => return Poll::Ready(Ok(output)),
                ControlFlow::Continue(phase) => phase,
            };
            let phase = match self.send_queue.poll_send(&self.stream, self.watchdog.activity(), context) {
                Poll::Ready(Ok(())) => reported_phase,
                Poll::Ready(Err(error)) => {
                    self.close_log().record_close(format_args!("cannot send: {error}"));
                    return Poll::Ready(Err(WatchdogEvent::Abort));
                }
                Poll::Pending => Phase::Sending,
            };
            let event = ready!(self.watchdog.poll(context, phase, || self.stream.borrow().bytes_delivered()));
            self.watchdog.record_close_reason();
            Poll::Ready(Err(event))
        })
        .await
    }

    /// Performs the TLS handshake, and returns whether it succeeded. Without TLS, it returns true at once.
    pub async fn handshake(&mut self) -> bool {
        let stream = Rc::clone(&self.stream);
        if stream.borrow().tls().is_none() {
            self.close_log().mark_established();
            return true;
        }
        let result = self
            .drive(|context, _| step_from_poll(stream.borrow_mut().poll_handshake(context), Phase::ReadingHead))
            .await;
        match &result {
            Ok(Ok(())) => self.close_log().mark_established(),
            Ok(Err(error)) => self.close_log().record_close(error),
            // `drive` has recorded the reason.
            Err(_) => {}
        }
        let has_succeeded = matches!(result, Ok(Ok(())));
        counters::increment(if has_succeeded { Counter::TcpHandshake } else { Counter::TcpHandshakeFailed });
        // The first request head is read in the same phase, but it gets the whole timeout again.
        self.watchdog.restart_timeout();
        has_succeeded
    }

    pub async fn close(mut self, mode: CloseMode) {
        let stream = Rc::clone(&self.stream);
        if let CloseMode::Abrupt = mode {
            // This tries once to send. The connection closes whatever the result is.
            _ = poll_fn(|context| Poll::Ready(stream.borrow_mut().poll_send(context))).await;
            return;
        }

        stream.borrow_mut().queue_close_notify();
        let result =
            self.drive(|context, _| step_from_poll(stream.borrow_mut().poll_send(context), Phase::Sending)).await;
        let Ok(Ok(())) = result else { return };
        let CloseMode::Linger(linger_timeout) = mode else { return };

        stream.borrow().socket.shut_down_writes();
        // The connection closes in the same way whether the client closes first or the watchdog ends the wait.
        _ = self.drive(|context, _| linger_step(&mut stream.borrow_mut(), context, linger_timeout)).await;
    }
}

/// Turns the result of a poll into the result of a step of [`Connection::drive`]. The step ends when `progress` is
/// ready, and until then the connection is in `phase`.
pub fn step_from_poll<T>(progress: Poll<T>, phase: Phase) -> ControlFlow<T, Phase> {
    match progress {
        Poll::Ready(value) => ControlFlow::Break(value),
        Poll::Pending => ControlFlow::Continue(phase),
    }
}

/// A step that ends when the client has closed its side. `linger_timeout` applies only once the client has acknowledged
/// all our data. Before that, the write timeout applies.
fn linger_step(stream: &mut Stream, context: &mut Context, linger_timeout: Duration) -> ControlFlow<(), Phase> {
    let phase = if stream.socket.has_unacknowledged_data() { Phase::Sending } else { Phase::Closing(linger_timeout) };
    step_from_poll(stream.poll_discard_until_eof(context), phase)
}

/// Asks the kernel whether the client has yet to acknowledge some data. A stream that is gone or in use counts as
/// having none.
fn has_unacknowledged_data(stream: &Weak<RefCell<Stream>>) -> bool {
    let Some(stream) = stream.upgrade() else { return false };
    let Ok(stream) = stream.try_borrow() else { return false };
    stream.socket.has_unacknowledged_data()
}
