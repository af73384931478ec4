//! A stream connection's life round its HTTP: the TLS handshake, timeouts and the close.

use std::cell::RefCell;
use std::future::poll_fn;
use std::ops::ControlFlow;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use taberna_ipc::report::Counter;

use super::send_queue::SendQueue;
use super::stream::Stream;
use crate::counters;
use crate::net::connections::{Phase, Watchdog, WatchdogEvent};

/// A stream under its watchdog.
pub struct Connection {
    pub stream: Rc<RefCell<Stream>>,
    pub watchdog: Watchdog,
    send_queue: &'static SendQueue,
}

/// How a connection ends.
pub enum Ending {
    /// Send what goes without waiting, and close.
    Abrupt,
    /// Send everything, and close.
    Orderly,
    /// Then wait this long for the client to hang up. Closing with its bytes unread, or still to come, would reset
    /// the connection and destroy what it has yet to read (RFC 9112 §9.6).
    Linger(Duration),
}

impl Connection {
    pub fn new(stream: Stream, watchdog: Watchdog, send_queue: &'static SendQueue) -> Self {
        let stream = Rc::new(RefCell::new(stream));
        let weak = Rc::downgrade(&stream);
        let unacknowledged = move || Some(weak.upgrade()?.try_borrow().ok()?.socket.unacknowledged());
        // A FIN counts as one.
        _ = watchdog.activity().has_unsent.set(Box::new(move || unacknowledged() > Some(1)));
        Self { stream, watchdog, send_queue }
    }

    /// Runs `step` whenever there is news, sends what it wrote, and times the phase that it reports.
    pub async fn drive<T>(
        &mut self,
        mut step: impl FnMut(&mut Context, &Watchdog) -> ControlFlow<T, Phase>,
    ) -> Result<T, WatchdogEvent> {
        poll_fn(|context| {
            let phase = match step(context, &self.watchdog) {
                ControlFlow::Break(done) => return Poll::Ready(Ok(done)),
                ControlFlow::Continue(phase) => phase,
            };
            let phase = match self.send_queue.poll_send(&self.stream, self.watchdog.activity(), context) {
                Poll::Ready(Err(_)) => return Poll::Ready(Err(WatchdogEvent::Abort)),
                Poll::Ready(Ok(())) => phase,
                Poll::Pending => Phase::Sending,
            };
            self.watchdog.poll(context, phase, || self.stream.borrow().delivered()).map(Err)
        })
        .await
    }

    pub async fn handshake(&mut self) -> bool {
        let stream = Rc::clone(&self.stream);
        if stream.borrow().tls().is_none() {
            return true;
        }
        let outcome = self.drive(|context, _| until(stream.borrow_mut().poll_handshake(context), Phase::Head)).await;
        let succeeded = matches!(outcome, Ok(Ok(())));
        counters::count(if succeeded { Counter::TcpHandshake } else { Counter::TcpHandshakeFailed });
        self.watchdog.restart();
        succeeded
    }

    pub async fn close(mut self, ending: Ending) {
        let stream = Rc::clone(&self.stream);
        if let Ending::Abrupt = ending {
            _ = poll_fn(|context| Poll::Ready(stream.borrow_mut().poll_send(context))).await;
            return;
        }
        stream.borrow_mut().say_goodbye();
        let sent = self.drive(|context, _| until(stream.borrow_mut().poll_send(context), Phase::Sending)).await;
        if let (Ok(Ok(())), Ending::Linger(patience)) = (sent, ending) {
            stream.borrow().socket.shut_down_writes();
            let hang_up = |context: &mut Context, _: &Watchdog| {
                let mut stream = stream.borrow_mut();
                // The FIN counts as one.
                let phase = if stream.socket.unacknowledged() > 1 { Phase::Sending } else { Phase::Closing(patience) };
                until(stream.poll_hang_up(context), phase)
            };
            _ = self.drive(hang_up).await;
        }
    }
}

/// A step for [`Connection::drive`] that is in `phase` until `poll` is ready.
pub fn until<T>(poll: Poll<T>, phase: Phase) -> ControlFlow<T, Phase> {
    match poll {
        Poll::Ready(value) => ControlFlow::Break(value),
        Poll::Pending => ControlFlow::Continue(phase),
    }
}
