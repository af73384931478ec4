//! The state of one HTTP/2 connection that the server keeps outside the h2 crate.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use http::Version;
use tokio::sync::Notify;

use super::frame_scanner::FrameScanner;
use super::reset_scanner::ResetScanner;
use super::send_budget::TcpSendBudget;
use crate::http::context::HttpContext;
use crate::http::exchange::{Client, Exchange};
use crate::net::connections::{ConnectionActivity, ConnectionTable};
use crate::net::tcp::stream::{IoObserver, Stream};
use crate::protocols::scheduler::Scheduler;

/// The state that a connection's task shares with its requests. As the TCP stream's [`IoObserver`], the session also
/// sees what h2 reads and writes, and when h2 flushes.
pub struct Session {
    pub http_context: &'static HttpContext,
    pub connections: &'static ConnectionTable,
    pub client: Rc<Client>,
    /// Scans the frames that the client sends.
    pub frame_scanner: RefCell<FrameScanner>,
    pub scheduler: Scheduler<TcpSendBudget>,
    /// Scans the frames that h2 sends.
    reset_scanner: Cell<ResetScanner>,
    pub activity: Rc<ConnectionActivity>,
    /// This is notified when a flush has ended the current TLS record. That happens only while the worker drains, which
    /// means that it finishes its requests in order to exit.
    pub tls_record_ended: Notify,
}

impl Session {
    pub fn new(
        http_context: &'static HttpContext,
        connections: &'static ConnectionTable,
        client: Rc<Client>,
        activity: Rc<ConnectionActivity>,
    ) -> Self {
        Self {
            http_context,
            connections,
            client,
            frame_scanner: RefCell::default(),
            scheduler: Scheduler::new(TcpSendBudget::new()),
            reset_scanner: Cell::default(),
            activity,
            tls_record_ended: Notify::new(),
        }
    }
}

impl IoObserver for Session {
    fn on_read(&self, bytes: &[u8]) {
        let mut scanner = self.frame_scanner.borrow_mut();
        scanner.feed(bytes, |stream_id, change| self.scheduler.change_priority(stream_id, change));
    }

    /// Writes a line in the access log for each request whose stream these bytes reset as malformed.
    fn on_write(&self, bytes: &[u8]) {
        let mut scanner = self.reset_scanner.get();
        let malformed_requests = scanner.feed(bytes);
        for _ in 0..malformed_requests {
            Exchange::log_malformed(self.http_context, Rc::clone(&self.client), Version::HTTP_2);
        }
        self.reset_scanner.set(scanner);
    }

    /// While the worker drains, this ends the TLS record, so that a trailer does not share a record with its body.
    /// `delivery.rs` gives the reason.
    fn on_flush(&self, stream: &mut Stream) {
        if self.connections.current_drain().is_some() {
            // If this fails, the bytes stay in the stream's buffer. The next send tries again, and reports the error.
            _ = stream.end_tls_record();
            self.tls_record_ended.notify_waiters();
        }
    }
}
