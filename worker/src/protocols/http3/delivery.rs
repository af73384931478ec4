//! Sending one HTTP/3 response, its body in turn with the connection's others.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, StatusCode, header};
use quinn::SendStream;

use super::frames::{DATA, HEADERS};
use super::qpack;
use super::session::{Charge, Session};
use crate::http::body::{Body, CHUNK};
use crate::http::exchange::Exchange;
use crate::http::fields::CONTENT_DIGEST;
use crate::http::response::{Plan, Response};
use crate::meter;
use crate::net::quic::varint::Varint;
use crate::protocols::scheduler::{Priority, SMALL_BODY};

/// A stream cannot ask how much the client will take, so it reads ahead. A connection's streams share this much.
const READ_AHEAD: usize = 512 * 1024;
const MIN_CHUNK: usize = 2 * 1024;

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
        Box::pin(send_in_turns(session, exchange, &mut body, send)).await?;
    }
    if let Some(digest) = body.take_trailer() {
        let mut trailer = Vec::new();
        push_headers(&mut trailer, None, [(&CONTENT_DIGEST, &digest)]);
        send.write_chunk(trailer.into()).await.ok()?;
    }
    send.finish().ok()
}

async fn send_in_turns(
    session: &Session,
    exchange: &mut Exchange,
    body: &mut Body,
    send: &mut SendStream,
) -> Option<()> {
    let id = u64::from(send.id());
    let place = session.scheduler.join(id, Priority::of_request(&exchange.request.headers));
    let mut ranked_as = None;
    while body.remaining() > 0 {
        let room = place.turn().await;
        // Not before its first turn, or its head would wait for more urgent bodies.
        if ranked_as != place.priority() {
            ranked_as = place.priority();
            _ = send.set_priority(rank(ranked_as?, id));
        }
        if let Some(window) = session.scheduler.room.new_send_window() {
            session.connection.set_send_window(window);
        }
        let share =
            (meter::piece_size(READ_AHEAD).saturating_sub(session.chunk_bytes.get()) / 2).clamp(MIN_CHUNK, CHUNK);
        let in_memory = body.is_in_memory();
        let chunk = place.read(body, room.min(if in_memory { CHUNK } else { share })).await.ok()?;
        let _charge = Charge::new(&session.chunk_bytes, if in_memory { 0 } else { chunk.len() });
        let mut rest = [chunk];
        while !rest[0].is_empty() {
            let written = place.aside(send.write_chunks(&mut rest)).await.ok()?.bytes;
            place.note_sent(written);
            exchange.bytes_sent += written as u64;
            if exchange.bytes_sent > CHUNK as u64 {
                session.note_download(written as u64);
            }
        }
    }
    Some(())
}

/// Has quinn keep our order among what it holds. Heads, at 0, come before all.
fn rank(priority: Priority, stream: u64) -> i32 {
    const IN_LINE: i32 = 1 << 27;
    let among_equals = if priority.is_incremental { IN_LINE } else { (stream / 4).min(IN_LINE as u64) as i32 };
    -1 - i32::from(priority.urgency) * (IN_LINE + 1) - among_equals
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
