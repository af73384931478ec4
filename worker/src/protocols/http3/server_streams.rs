//! The two unidirectional streams that the server opens on an HTTP/3 connection: its control stream and its QPACK
//! decoder stream. It needs no QPACK encoder stream, because it inserts nothing into the client's dynamic table.
//!
//! Output is only queued at first. The caller must call [`ServerStreams::poll_flush`] to send it.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use h3::error::Code;
use quinn::{Connection, SendStream};

use super::codes::{frame_type, stream_type};
use super::control_frames::write_frame;
use crate::net::quic::varint::Varint;

/// If more than this is queued for one stream, the client is not reading that stream, and the connection is closed.
const MAX_QUEUED_BYTES: usize = 64 * 1024;
/// The priority of both streams in quinn, which sends the highest first. Responses have priorities of 0 and below.
const STREAM_PRIORITY: i32 = 1;

pub struct ServerStreams {
    control_stream: QueuedStream,
    decoder_stream: QueuedStream,
}

/// A stream, and the bytes that quinn has not taken yet. A client may give no flow-control credit for a long time, for
/// example while its application has paused reading.
struct QueuedStream {
    stream: SendStream,
    queue: Vec<u8>,
}

impl ServerStreams {
    /// Opens both streams, and queues the SETTINGS frame. Returns None if the connection has closed.
    pub async fn open(connection: &Connection, settings_payload: &[u8]) -> Option<Self> {
        let mut control_stream = QueuedStream::open(connection, stream_type::CONTROL).await?;
        write_frame(frame_type::SETTINGS, settings_payload, &mut control_stream.queue);
        let decoder_stream = QueuedStream::open(connection, stream_type::QPACK_DECODER).await?;
        Some(Self { control_stream, decoder_stream })
    }

    /// Returns a future that resolves when the connection closes, or when the client asks the server to stop sending on
    /// either stream. A client must not ask that.
    pub fn stopped(&self) -> impl Future<Output = ()> + use<> {
        let control_stream_stopped = self.control_stream.stream.stopped();
        let decoder_stream_stopped = self.decoder_stream.stream.stopped();
        async {
            // The results do not matter, because the connection ends in every case.
            tokio::select! {
                _ = control_stream_stopped => {}
                _ = decoder_stream_stopped => {}
            }
        }
    }

    /// Queues a GOAWAY frame that rejects the request with this id and all later requests.
    pub fn queue_goaway(&mut self, first_rejected_id: u64) {
        let mut payload = Vec::new();
        Varint::write(first_rejected_id, &mut payload);
        write_frame(frame_type::GOAWAY, &payload, &mut self.control_stream.queue);
    }

    /// Returns the queue of the decoder stream, for the caller to append instructions to.
    pub fn decoder_stream_queue(&mut self) -> &mut Vec<u8> {
        &mut self.decoder_stream.queue
    }

    /// Returns `Ready` when quinn has taken all queued bytes. An error is the code to close the connection with.
    pub fn poll_flush(&mut self, context: &mut Context) -> Poll<Result<(), Code>> {
        let is_control_flushed = self.control_stream.poll_flush(context)?.is_ready();
        let is_decoder_flushed = self.decoder_stream.poll_flush(context)?.is_ready();
        if is_control_flushed && is_decoder_flushed { Poll::Ready(Ok(())) } else { Poll::Pending }
    }
}

impl QueuedStream {
    /// Opens a stream, and queues its type as its first bytes.
    async fn open(connection: &Connection, stream_type: u64) -> Option<Self> {
        let stream = connection.open_uni().await.ok()?;
        stream.set_priority(STREAM_PRIORITY).ok()?;
        let mut queue = Vec::new();
        Varint::write(stream_type, &mut queue);
        Some(Self { stream, queue })
    }

    fn poll_flush(&mut self, context: &mut Context) -> Poll<Result<(), Code>> {
        if self.queue.len() > MAX_QUEUED_BYTES {
            return Poll::Ready(Err(Code::H3_EXCESSIVE_LOAD));
        }
        while !self.queue.is_empty() {
            let result = ready!(Pin::new(&mut self.stream).poll_write(context, &self.queue));
            let written_bytes = result.map_err(|_| Code::H3_CLOSED_CRITICAL_STREAM)?;
            self.queue.drain(..written_bytes);
        }
        Poll::Ready(Ok(()))
    }
}
