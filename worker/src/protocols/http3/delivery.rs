//! Sends one HTTP/3 response. Its head goes at once. The connection's scheduler decides when each chunk of its body may
//! go, unless the body is very small.

use std::io;
use std::pin::pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use quinn::SendStream;

use super::codes::frame_type::{DATA, HEADERS};
use super::qpack;
use super::session::Session;
use crate::http::body::MAX_CHUNK_SIZE;
use crate::http::exchange::Exchange;
use crate::http::fields::CONTENT_DIGEST;
use crate::http::response::{Response, ResponseData};
use crate::net::quic::varint::Varint;
use crate::protocols::scheduler::{BodyInfo, BodyReader, MAX_UNSCHEDULED_BODY_BYTES, Priority, Sink, Turn};

/// A buffer of this capacity takes a usual response head without growing.
const INITIAL_HEAD_CAPACITY: usize = 768;

/// Writes one body's chunks, which together are the payload of the response's only DATA frame.
struct DataPayloadSink<'a> {
    session: &'a Session,
    stream: &'a mut SendStream,
    /// The count of body bytes for the access log.
    bytes_sent: &'a mut u64,
}

/// Gives the whole response to quinn, and finishes the stream.
///
/// Returns None if the body cannot be read or the stream cannot be written. The caller must then reset the stream. The
/// caller must also drop this future if the client cancels the request.
pub async fn send_response(
    session: &Session,
    exchange: &mut Exchange,
    response: Response,
    stream: &mut SendStream,
) -> Option<()> {
    let ResponseData { status, headers, early_hints, mut body } = response.into_data();
    let head = encode_head(status, &headers, &early_hints, body.remaining());
    // The headers are freed now, because sending the body can take long.
    drop(headers);

    let is_body_small = (1..=MAX_UNSCHEDULED_BODY_BYTES).contains(&body.remaining());
    let small_body = if is_body_small { body.next_chunk(MAX_CHUNK_SIZE).await.ok()? } else { Bytes::new() };
    let small_body_length = small_body.len();
    let total_length = head.len() + small_body_length;
    stream.write_all_chunks(&mut [head.into(), small_body]).await.ok()?;
    // These bytes did not wait for the scheduler, but they still count against its budget.
    session.scheduler.budget.record_written(total_length);
    exchange.bytes_sent += small_body_length as u64;

    if body.remaining() > 0 {
        let priority = Priority::from_request_headers(&exchange.request.headers);
        let info = BodyInfo { stream_id: stream.id().into(), priority, length: body.remaining(), unshared_bytes: 0 };
        let mut sink = DataPayloadSink { session, stream, bytes_sent: &mut exchange.bytes_sent };
        session.scheduler.send(info, &mut body, &mut sink).await.ok()?;
    }
    if let Some(digest) = body.take_trailer() {
        let mut trailer_frame = Vec::new();
        write_headers_frame(None, [(&CONTENT_DIGEST, &digest)], &mut trailer_frame);
        stream.write_chunk(trailer_frame.into()).await.ok()?;
    }
    stream.finish().ok()
}

/// Returns all bytes that come before the body: a 103 response if there are early hints, the HEADERS frame of the final
/// response, and the header of one DATA frame for the whole body.
fn encode_head(status: StatusCode, headers: &HeaderMap, early_hints: &[HeaderValue], body_length: u64) -> Vec<u8> {
    let mut head = Vec::with_capacity(INITIAL_HEAD_CAPACITY);
    if !early_hints.is_empty() {
        let links = early_hints.iter().map(|link| (&header::LINK, link));
        write_headers_frame(Some(StatusCode::EARLY_HINTS), links, &mut head);
    }
    write_headers_frame(Some(status), headers, &mut head);
    if body_length > 0 {
        Varint::write(DATA, &mut head);
        Varint::write(body_length, &mut head);
    }
    head
}

/// Appends a HEADERS frame to `output`. Without a status, the frame holds trailers.
fn write_headers_frame<'a>(
    status: Option<StatusCode>,
    fields: impl IntoIterator<Item = (&'a HeaderName, &'a HeaderValue)>,
    output: &mut Vec<u8>,
) {
    /// The two high bits of a varint of four bytes (RFC 9000 §16).
    const FOUR_BYTE_VARINT_MARK: u32 = 0x8000_0000;
    // The payload's length is not known yet. Four bytes are left for it, and filled in afterwards.
    output.extend([HEADERS as u8, 0, 0, 0, 0]);
    let payload_start = output.len();
    qpack::encode_section(status, fields, output);
    let payload_length = (output.len() - payload_start) as u32;
    let length_bytes = (payload_length | FOUR_BYTE_VARINT_MARK).to_be_bytes();
    output[payload_start - length_bytes.len()..payload_start].copy_from_slice(&length_bytes);
}

impl Sink for DataPayloadSink<'_> {
    fn poll_send(&mut self, context: &mut Context, body: &mut BodyReader, turn: Turn) -> Poll<io::Result<usize>> {
        let chunk = ready!(body.poll_peek(context, turn.max_bytes.min(MAX_CHUNK_SIZE)))?;
        self.stream.set_priority(quinn_priority(turn.queue_position))?;
        // quinn's limit on unacknowledged bytes has to follow the congestion window.
        if let Some(buffer_limit) = self.session.scheduler.budget.update_buffer_limit() {
            self.session.connection.set_send_window(buffer_limit);
        }
        // quinn may take only a part of the chunk. The scheduler then offers the rest again in a later turn.
        let written_bytes = ready!(pin!(self.stream.write_chunks(&mut [chunk])).poll(context))?.bytes;
        *self.bytes_sent += written_bytes as u64;
        // Only a body of more than one chunk counts as a download, which a slow client needs time to read.
        if *self.bytes_sent > MAX_CHUNK_SIZE as u64 {
            self.session.record_download_bytes(written_bytes as u64);
        }
        Poll::Ready(Ok(written_bytes))
    }

    /// Always returns false. The caller of [`send_response`] watches for cancellation itself, because the write of the
    /// head can wait too.
    fn is_cancelled(&mut self, _: &mut Context) -> bool {
        false
    }
}

/// Converts the scheduler's queue position, where the lowest goes first, to a stream priority of quinn, where the
/// highest goes first. The result is negative. Heads and very small bodies are written at quinn's default priority of
/// 0, so they go before the scheduled bodies.
fn quinn_priority(queue_position: u64) -> i32 {
    // With this step, the range of i32 lasts for 8 TiB. After that, all bodies have the same priority, and quinn sends
    // them round-robin.
    const BYTES_PER_PRIORITY_STEP: u64 = 4096;
    let steps = i32::try_from(queue_position / BYTES_PER_PRIORITY_STEP).unwrap_or(i32::MAX);
    -1 - steps
}
