//! Sending one HTTP/3 response, its body in turn with the connection's others.

use std::io;
use std::pin::pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderName, HeaderValue, StatusCode, header};
use quinn::SendStream;

use super::codes::frame_type::{DATA, HEADERS};
use super::qpack;
use super::session::Session;
use crate::http::body::CHUNK;
use crate::http::exchange::Exchange;
use crate::http::fields::CONTENT_DIGEST;
use crate::http::response::{Plan, Response};
use crate::net::quic::varint::Varint;
use crate::protocols::scheduler::{Candidate, Priority, ReadAhead, SMALL_BODY, Sink, Turn};

/// The payload of a response's one DATA frame.
struct Payload<'a> {
    session: &'a Session,
    stream: &'a mut SendStream,
    bytes_sent: &'a mut u64,
}

pub async fn deliver(
    session: &Session,
    exchange: &mut Exchange,
    response: Response,
    send: &mut SendStream,
) -> Option<()> {
    let Plan { status, headers, early_hints, mut body } = response.into_plan();
    let mut head = Vec::with_capacity(768);
    if !early_hints.is_empty() {
        push_headers(&mut head, Some(StatusCode::EARLY_HINTS), early_hints.iter().map(|link| (&header::LINK, link)));
    }
    push_headers(&mut head, Some(status), &headers);
    drop(headers);
    if body.remaining() > 0 {
        // One frame for the whole body.
        Varint::write(DATA, &mut head);
        Varint::write(body.remaining(), &mut head);
    }

    let is_small = (1..=SMALL_BODY).contains(&body.remaining());
    let small = if is_small { body.chunk(CHUNK).await.ok()? } else { Bytes::new() };
    let (length, small_length) = (head.len() + small.len(), small.len());
    send.write_all_chunks(&mut [head.into(), small]).await.ok()?;
    session.scheduler.room.note_written(length);
    exchange.bytes_sent += small_length as u64;
    if body.remaining() > 0 {
        let priority = Priority::of_request(&exchange.request.headers);
        let candidate = Candidate { stream: send.id().into(), priority, length: body.remaining(), head_start: 0 };
        let mut payload = Payload { session, stream: send, bytes_sent: &mut exchange.bytes_sent };
        session.scheduler.send(candidate, &mut body, &mut payload).await.ok()?;
    }
    if let Some(digest) = body.take_trailer() {
        let mut trailer = Vec::new();
        push_headers(&mut trailer, None, [(&CONTENT_DIGEST, &digest)]);
        send.write_chunk(trailer.into()).await.ok()?;
    }
    send.finish().ok()
}

impl Sink for Payload<'_> {
    fn poll_send(&mut self, context: &mut Context, body: &mut ReadAhead, turn: Turn) -> Poll<io::Result<usize>> {
        let chunk = ready!(body.poll_peek(context, turn.limit.min(CHUNK)))?;
        self.stream.set_priority(quinn_priority(turn.queue_position))?;
        if let Some(window) = self.session.scheduler.room.new_send_window() {
            self.session.connection.set_send_window(window);
        }
        let written = ready!(pin!(self.stream.write_chunks(&mut [chunk])).poll(context))?.bytes;
        *self.bytes_sent += written as u64;
        if *self.bytes_sent > CHUNK as u64 {
            self.session.note_download(written as u64);
        }
        Poll::Ready(Ok(written))
    }

    /// The request watches for that itself, as its head can wait too.
    fn is_cancelled(&mut self, _: &mut Context) -> bool {
        false
    }
}

/// quinn sends the highest first. Heads are at 0, so they come before all bodies.
fn quinn_priority(queue_position: u64) -> i32 {
    // The range lasts for 8 TiB, after which quinn takes the bodies in rotation.
    const BYTES_PER_STEP: u64 = 4096;
    -1 - i32::try_from(queue_position / BYTES_PER_STEP).unwrap_or(i32::MAX)
}

fn push_headers<'a>(
    out: &mut Vec<u8>,
    status: Option<StatusCode>,
    fields: impl IntoIterator<Item = (&'a HeaderName, &'a HeaderValue)>,
) {
    // The length is not known yet, so it gets a four-byte varint.
    out.extend([HEADERS as u8, 0, 0, 0, 0]);
    let start = out.len();
    qpack::encode(status, fields, out);
    let length = (out.len() - start) as u32 | 0x8000_0000;
    out[start - 4..start].copy_from_slice(&length.to_be_bytes());
}
