//! The state of one HTTP/3 connection that its tasks share.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use h3::error::Code;
use quinn::ConnectionError;
use quinn::SendStream;
use tokio::sync::watch;

use super::codes::to_quic_code;
use super::qpack_decoder::QpackDecoder;
use super::request_frames::FrameReader;
use crate::http::context::HttpContext;
use crate::http::exchange::Client;
use crate::net::connections::ConnectionActivity;
use crate::net::connections::close_log::CLOSED_BY_CLIENT;
use crate::net::quic::send_room::SendRoomEstimator;
use crate::protocols::requests::max_field_section_size;
use crate::protocols::scheduler::{Scheduler, SendBudget};

/// The speed at which a slow client is assumed to read.
///
/// A QUIC client acknowledges data before its application has read it, up to the size of its receive window. It may
/// lose that data if the server closes the connection. The server cannot see when the data has been read, so it keeps
/// an idle connection open for as long as reading at this speed would take.
const SLOW_READER_BYTES_PER_SECOND: u32 = 16 * 1024;
/// The most data that curl and browsers hold unread.
const MAX_CLIENT_WINDOW_BYTES: u64 = 16 * 1024 * 1024;

/// The state that the connection's task shares with its requests, and with the tasks that read unidirectional streams.
pub struct Session {
    pub http_context: &'static HttpContext,
    pub client: Rc<Client>,
    pub connection: quinn::Connection,
    pub activity: Rc<ConnectionActivity>,
    /// This becomes true when the handshake is complete and the connection is within the limits on connections. Until
    /// then, a request may be a replay of 0-RTT data, and the client's address may be forged.
    pub is_established: watch::Sender<bool>,
    /// The id of the first request stream that has not been accepted yet.
    pub next_request_id: Cell<u64>,
    pub qpack_decoder: QpackDecoder,
    /// The total length of the field sections (payloads of HEADERS frames) that are being received, and are not decoded
    /// yet. Only sections that are longer than `MAX_ORDINARY_HEAD_SIZE` count.
    pub large_section_bytes: Cell<usize>,
    pub scheduler: Scheduler<SendRoomEstimator>,
    /// When a client that reads at [`SLOW_READER_BYTES_PER_SECOND`] will have read all downloads so far. A *download*
    /// is a response body that is longer than `MAX_CHUNK_SIZE`.
    pub slow_reader_finish_time: Cell<Option<Instant>>,
    /// This is set from the User-Agent of the first request. A connection from Firefox must be closed sooner after a
    /// GOAWAY.
    pub is_firefox: OnceCell<bool>,
    /// The streams whose responses are finished, but may not have reached the client. The oldest is at the front.
    pub unacknowledged_streams: RefCell<VecDeque<SendStream>>,
}

impl Session {
    pub fn new(
        http_context: &'static HttpContext,
        client: Rc<Client>,
        connection: quinn::Connection,
        activity: Rc<ConnectionActivity>,
        send_room: SendRoomEstimator,
    ) -> Self {
        Self {
            http_context,
            client,
            connection,
            activity,
            is_established: watch::Sender::new(false),
            next_request_id: Cell::new(0),
            qpack_decoder: QpackDecoder::default(),
            large_section_bytes: Cell::new(0),
            scheduler: Scheduler::new(send_room),
            slow_reader_finish_time: Cell::new(None),
            is_firefox: OnceCell::new(),
            unacknowledged_streams: RefCell::default(),
        }
    }

    /// Returns the limit on a request's headers or trailers that the server has announced in its SETTINGS.
    pub fn max_section_size(&self) -> usize {
        max_field_section_size(self.http_context.settings.limits.max_header_bytes)
    }

    /// Closes the connection, unless it is closed already. So only the first code reaches the client.
    pub fn close(&self, code: Code) {
        let close_log = &self.activity.close_log;
        match self.connection.close_reason() {
            Some(ConnectionError::ApplicationClosed(close)) => {
                close_log.record_close(format_args!(
                    "{CLOSED_BY_CLIENT}, with {}",
                    Code::from(close.error_code.into_inner())
                ));
            }
            Some(error) => close_log.record_close(error),
            None => {
                close_log.record_close(format_args!("we have closed it with {code}"));
                self.connection.close(to_quic_code(code), b"");
            }
        }
    }

    /// Tells the client, and its QPACK encoder, that a request stream will not be read to its end.
    pub fn stop_reading(&self, reader: FrameReader, code: Code) {
        self.qpack_decoder.cancel_stream(reader.stream_id());
        reader.stop(code);
    }

    /// Moves `slow_reader_finish_time` later, by the time that a slow client needs for these further bytes. The finish
    /// time is never further away than reading [`MAX_CLIENT_WINDOW_BYTES`] would take.
    pub fn record_download_bytes(&self, bytes: u64) {
        let now = Instant::now();
        let start = match self.slow_reader_finish_time.get() {
            Some(earlier_finish) => earlier_finish.max(now),
            None => now,
        };
        let finish = start + slow_reading_time(bytes);
        let latest_finish = now + slow_reading_time(MAX_CLIENT_WINDOW_BYTES);
        self.slow_reader_finish_time.set(Some(finish.min(latest_finish)));
    }
}

fn slow_reading_time(bytes: u64) -> Duration {
    Duration::from_secs(bytes) / SLOW_READER_BYTES_PER_SECOND
}

/// On QUIC, the scheduler's budget follows the connection's congestion window.
impl SendBudget for SendRoomEstimator {
    fn poll_available(&self, context: &mut Context) -> Poll<usize> {
        self.poll_room(context)
    }

    fn spend(&self, bytes: usize) {
        self.record_written(bytes);
    }
}
