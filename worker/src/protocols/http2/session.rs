//! What an HTTP/2 connection shares with its requests.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use http::Version;
use tokio::sync::Notify;

use super::allowance::Allowance;
use super::scan::{H2Frames, H2Resets};
use crate::http::context::HttpContext;
use crate::http::exchange::{Client, Exchange};
use crate::net::connections::{Activity, ConnectionTable};
use crate::net::tcp::stream::{Observer, Stream};
use crate::protocols::scheduler::Scheduler;

pub struct Session {
    pub http_context: &'static HttpContext,
    pub connections: &'static ConnectionTable,
    pub client: Rc<Client>,
    pub frames: RefCell<H2Frames>,
    pub scheduler: Scheduler<Allowance>,
    pub resets: Cell<H2Resets>,
    pub activity: Rc<Activity>,
    pub record_ended: Notify,
}

impl Observer for Session {
    fn received(&self, bytes: &[u8]) {
        self.frames.borrow_mut().feed(bytes, |stream, update| self.scheduler.update(stream, update));
    }

    fn written(&self, bytes: &[u8]) {
        let mut resets = self.resets.get();
        for _ in 0..resets.feed(bytes) {
            Exchange::log_malformed(self.http_context, Rc::clone(&self.client), Version::HTTP_2);
        }
        self.resets.set(resets);
    }

    /// During a drain, this ends the TLS record, so that a trailer does not share one with its body.
    fn flushed(&self, stream: &mut Stream) {
        if self.connections.drain().is_some() {
            _ = stream.encrypt_gathered();
            self.record_ended.notify_waiters();
        }
    }
}
