//! What an HTTP/3 connection shares with its requests.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use h3::error::Code;
use quinn::SendStream;
use tokio::sync::watch;

use super::codes::to_quic;
use super::decompressor::Decompressor;
use super::frames::FrameReader;
use crate::http::context::HttpContext;
use crate::http::exchange::Client;
use crate::net::connections::Activity;
use crate::net::quic::send_window::SendWindow;
use crate::protocols::requests::max_field_section_size;
use crate::protocols::scheduler::{Room, Scheduler};

/// A client acknowledges what it has not read yet, as far as its window goes, and may lose that if we close. Nothing
/// tells us when it has read it, so we allow for this many bytes a second.
const SLOW_READER: u32 = 16 * 1024;
/// What curl and browsers hold at most.
const LARGEST_WINDOW: u32 = 16 * 1024 * 1024;

pub struct Session {
    pub http_context: &'static HttpContext,
    pub client: Rc<Client>,
    pub connection: quinn::Connection,
    pub activity: Rc<Activity>,
    pub established: watch::Sender<bool>,
    /// The id of the first request stream that we have not seen.
    pub next_request: Cell<u64>,
    pub decompressor: Decompressor,
    /// The bytes of large field sections that are not decoded yet.
    pub section_bytes: Cell<usize>,
    pub scheduler: Scheduler<SendWindow>,
    /// When a slow reader would be through with all that has been sent.
    pub read_by: Cell<Option<Instant>>,
    /// Set by the first request.
    pub is_firefox: OnceCell<bool>,
    /// Finished streams that may not have reached the client.
    pub unacknowledged: RefCell<VecDeque<SendStream>>,
}

/// Adds to a count for as long as it lives.
pub struct Charge<'a>(&'a Cell<usize>, usize);

impl<'a> Charge<'a> {
    pub fn new(count: &'a Cell<usize>, amount: usize) -> Self {
        count.update(|total| total + amount);
        Self(count, amount)
    }
}

impl Drop for Charge<'_> {
    fn drop(&mut self) {
        self.0.update(|total| total - self.1);
    }
}

impl Session {
    pub fn max_section_size(&self) -> usize {
        max_field_section_size(self.http_context.settings.limits.max_header_bytes)
    }

    /// Only the first reason reaches the client.
    pub fn close(&self, reason: Code) {
        if self.connection.close_reason().is_none() {
            self.connection.close(to_quic(reason), b"");
        }
    }

    /// For a request stream that will not be read to its end.
    pub fn abandon(&self, reader: FrameReader, reason: Code) {
        self.decompressor.cancel(reader.id());
        reader.stop(reason);
    }

    pub fn note_download(&self, bytes: u64) {
        let (now, time_for) = (Instant::now(), |bytes: u64| Duration::from_secs(bytes) / SLOW_READER);
        let start = self.read_by.get().map_or(now, |earlier| earlier.max(now));
        self.read_by.set(Some((start + time_for(bytes)).min(now + time_for(LARGEST_WINDOW.into()))));
    }
}

impl Room for SendWindow {
    fn poll_room(&self, context: &mut Context) -> Poll<usize> {
        Self::poll_room(self, context)
    }

    fn take(&self, bytes: usize) {
        self.note_written(bytes);
    }
}
