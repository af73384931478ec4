//! The timeout of a QUIC handshake.
//!
//! A handshake gets the configured `read_header_timeout`. Each lost packet doubles the wait before the next
//! retransmission, so a handshake on a lossy link can need longer. The timeout is therefore restarted a few times,
//! unless the worker has many unfinished handshakes or is draining (finishing its connections in order to exit).

use std::task::{Context, Poll, ready};

use crate::net::connections::{Phase, Watchdog, WatchdogEvent};
use crate::net::quic::endpoint::{MAX_PENDING_HANDSHAKES, PendingHandshake};

/// How many times one handshake's timeout may be restarted.
const MAX_RESTARTS: u8 = 3;
/// While the worker has at least this many unfinished handshakes, no timeout is restarted.
const MIN_HANDSHAKES_FOR_OVERLOAD: usize = MAX_PENDING_HANDSHAKES / 4;

/// Counts the restarts of one handshake's timeout. The timer itself belongs to the connection's [`Watchdog`].
pub struct HandshakeTimeout {
    restarts_left: u8,
}

impl HandshakeTimeout {
    pub fn new() -> Self {
        Self { restarts_left: MAX_RESTARTS }
    }

    /// Returns `Ready` when the handshake must be given up, because its time is over or the connection has been
    /// evicted.
    pub fn poll(&mut self, watchdog: &mut Watchdog, context: &mut Context) -> Poll<WatchdogEvent> {
        // The watchdog asks for this count only while responses are being sent.
        let delivered_bytes = || 0;
        loop {
            let event = ready!(watchdog.poll(context, Phase::ReadingHead, delivered_bytes));
            let is_overloaded = PendingHandshake::count() >= MIN_HANDSHAKES_FOR_OVERLOAD;
            let may_restart = self.restarts_left > 0 && !is_overloaded && watchdog.current_drain().is_none();
            if event != WatchdogEvent::Abort || !may_restart {
                watchdog.record_close_reason();
                return Poll::Ready(event);
            }
            self.restarts_left -= 1;
            watchdog.restart_timeout();
        }
    }
}
