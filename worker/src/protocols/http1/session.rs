//! The state of one HTTP/1.1 connection that the server keeps outside hyper.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::task::Waker;

use bytes::Bytes;

use super::request_scanner::RequestScanner;
use crate::http::context::HttpContext;
use crate::http::exchange::Client;
use crate::net::connections::{ConnectionActivity, ConnectionTable, Phase};
use crate::net::tcp::connection::Connection;
use crate::net::tcp::stream::{IoObserver, Stream};

/// The state that a connection's task shares with its requests. As the stream's [`IoObserver`], it also sees what hyper
/// reads, and when hyper flushes.
pub struct Session {
    pub http_context: &'static HttpContext,
    pub connections: &'static ConnectionTable,
    pub client: Rc<Client>,
    pub activity: Rc<ConnectionActivity>,
    /// Whether bytes have arrived beyond the end of the last complete request. It is true on a new connection too, so
    /// that the timeout for a request head applies there, and not the idle timeout.
    pub has_next_head_begun: Cell<bool>,
    /// Whether hyper has flushed since the last request ended. Only then can hyper be dropped without losing output.
    pub are_all_responses_flushed: Cell<bool>,
    /// The bytes that hyper had read but not parsed when it was last dropped. hyper gets them again before any others.
    pub unparsed_input: RefCell<Bytes>,
    pub scanner: RefCell<RequestScanner>,
    /// How many requests hyper has delivered. This is also the index of the next request.
    pub request_count: Cell<u64>,
    pub pending_early_hints: RefCell<Option<PendingEarlyHints>>,
    /// The waker of a response body that yields no further chunk until hyper has flushed the previous one.
    pub paused_body_waker: RefCell<Option<Waker>>,
    pub stream: Rc<RefCell<Stream>>,
    /// Whether the server has added `Connection: close` to a response, because the request was not read to its end or
    /// the worker is about to exit. If so, the client may still be sending.
    pub has_server_announced_close: Cell<bool>,
}

/// A 103 (Early Hints) response that waits until hyper has written all earlier responses.
pub struct PendingEarlyHints {
    pub encoded_head: Vec<u8>,
    /// Wakes the request, which holds its final response back until the 103 is written.
    pub request_waker: Waker,
}

impl Session {
    pub fn new(
        http_context: &'static HttpContext,
        connections: &'static ConnectionTable,
        tcp: &Connection,
        client: Rc<Client>,
    ) -> Self {
        Self {
            http_context,
            connections,
            client,
            activity: Rc::clone(tcp.watchdog.activity()),
            has_next_head_begun: Cell::new(true),
            are_all_responses_flushed: Cell::new(false),
            unparsed_input: RefCell::default(),
            scanner: RefCell::default(),
            request_count: Cell::new(0),
            pending_early_hints: RefCell::default(),
            paused_body_waker: RefCell::default(),
            stream: Rc::clone(&tcp.stream),
            has_server_announced_close: Cell::new(false),
        }
    }

    /// Returns what the connection is waiting for, which decides the timeout that applies.
    pub fn phase(&self) -> Phase {
        match self.activity.phase() {
            Some(phase_of_requests) => phase_of_requests,
            None if self.has_next_head_begun.get() => Phase::ReadingHead,
            None => Phase::Idle,
        }
    }

    /// Saves the bytes that were left in hyper's read buffer when hyper was dropped. They begin a pipelined request.
    pub fn save_unparsed_input(&self, input: &[u8]) {
        if input.is_empty() {
            return;
        }
        self.has_next_head_begun.set(true);
        // hyper may not have taken all the input that was saved the last time. That rest comes after `input`.
        let mut saved_input = self.unparsed_input.borrow_mut();
        *saved_input = [input, &saved_input[..]].concat().into();
    }
}

impl IoObserver for Session {
    fn on_read(&self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.has_next_head_begun.set(true);
        }
        self.scanner.borrow_mut().feed(bytes);
    }

    /// Gives hyper up to `limit` bytes of the saved input. The scanner has seen these bytes already.
    fn take_saved_input(&self, limit: usize) -> Option<Bytes> {
        let mut saved_input = self.unparsed_input.borrow_mut();
        let count = saved_input.len().min(limit);
        if count == 0 {
            None
        } else if count == saved_input.len() {
            Some(std::mem::take(&mut *saved_input))
        } else {
            Some(saved_input.split_to(count))
        }
    }

    fn on_flush(&self, stream: &mut Stream) {
        self.are_all_responses_flushed.set(self.activity.requests_in_flight() == 0);
        if let Some(early_hints) = self.pending_early_hints.take() {
            stream.write_unbounded(&early_hints.encoded_head);
            early_hints.request_waker.wake();
        }
        if let Some(body_waker) = self.paused_body_waker.take() {
            body_waker.wake();
        }
    }
}
