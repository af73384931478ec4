//! One HTTP/3 request, from its first frame to its last.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;
use std::task::Context;

use bytes::Bytes;
use h3::error::{Code, StreamError};
use h3::proto::frame::Frame;
use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode, Version, header};
use quinn::{RecvStream, SendStream};

use super::backend::Decoder;
use super::frames::{DATA, Fault, FrameReader, HEADERS};
use super::numbers::code;
use super::qpack::{self, Flaw};
use super::session::Session;
use crate::http::body::CHUNK;
use crate::http::exchange::Exchange;
use crate::http::fields::{CONTENT_DIGEST, ORDINARY_HEAD};
use crate::http::response::Response;
use crate::net::connections::InFlight;
use crate::net::quic::endpoint::{MAX_SEND_WINDOW, MIN_SEND_WINDOW};
use crate::net::quic::varint::Varint;
use crate::net::waiting::{unless, within};
use crate::protocols::requests;

/// A stream cannot ask how much the client will take, so it reads ahead. A connection's streams share this much.
const READ_AHEAD: usize = 512 * 1024;
const MIN_CHUNK: usize = 2 * 1024;
/// For all of a connection's larger heads that are still arriving.
const LARGE_HEAD_BYTES: usize = 1024 * 1024;

/// Adds to a count for as long as it lives.
struct Charge<'a>(&'a Cell<usize>, usize);

pub(super) async fn answer(
    session: Rc<Session>,
    decoder: Decoder,
    mut send: SendStream,
    receive: RecvStream,
    mut in_flight: InFlight,
) -> Option<()> {
    let mut reader = FrameReader::new(receive);
    let outcome = match prepare(&session, decoder, &mut reader, &send, &mut in_flight).await {
        Ok((mut exchange, response)) => {
            deliver(&session, &mut exchange, response, &mut send).await.ok_or(Fault::Stream(Code::H3_INTERNAL_ERROR))
        }
        Err(fault) => Err(fault),
    };
    match outcome {
        Ok(()) => {
            reader.stop(Code::H3_NO_ERROR);
            session.unacknowledged.borrow_mut().push_back(send);
        }
        // Merely dropping the stream would end it as if complete.
        Err(Fault::Stream(error)) => {
            if error == Code::H3_MESSAGE_ERROR {
                Exchange::log_malformed(session.core, Rc::clone(&session.client), Version::HTTP_3);
            }
            reader.stop(error);
            _ = send.reset(code(error));
        }
        Err(Fault::Connection(error)) => session.connection.close(code(error), b""),
    }
    outcome.ok()
}

async fn prepare(
    session: &Session,
    decoder: Decoder,
    reader: &mut FrameReader,
    send: &SendStream,
    in_flight: &mut InFlight,
) -> Result<(Exchange, Response), Fault> {
    let (core, client) = (session.core, Rc::clone(&session.client));
    let timeouts = &core.settings.timeouts;
    let head = within(timeouts.read_header, read_head(session, decoder, reader))
        .await
        .ok_or(Fault::Stream(Code::H3_REQUEST_INCOMPLETE))??;
    let (mut exchange, refusal) = match head {
        None => {
            (Exchange::unparsed(core, client, Version::HTTP_3, b""), Some(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE))
        }
        Some(head) => {
            let declared = requests::declared_length(&head.headers);
            if declared == Some(None) || requests::has_forbidden_fields(&head.headers) {
                return Err(Fault::Stream(Code::H3_MESSAGE_ERROR));
            }
            let skip = requests::should_skip_body(&head);
            let in_time =
                skip || within(timeouts.read, reader.discard_body(declared.flatten())).await.transpose()?.is_some();
            (Exchange::new(core, client, head), (!in_time).then_some(StatusCode::REQUEST_TIMEOUT))
        }
    };
    if !*session.established.borrow() && !exchange.is_safe_in_early_data() {
        Box::pin(await_handshake(session)).await?;
    }
    in_flight.arrived();
    let response = match refusal {
        Some(status) => exchange.refuse(status),
        None => {
            let mut stopped = None;
            let is_stopped = |context: &mut Context| {
                stopped.get_or_insert_with(|| Box::pin(send.stopped())).as_mut().poll(context).is_ready()
            };
            unless(pin!(exchange.respond()), is_stopped).await.ok_or(Fault::Stream(Code::H3_REQUEST_CANCELLED))?
        }
    };
    Ok((exchange, response))
}

/// None if the head is too large.
async fn read_head(session: &Session, decoder: Decoder, reader: &mut FrameReader) -> Result<Option<Parts>, Fault> {
    let limit = requests::library_head_limit(session.core.settings.limits.max_header_bytes);
    let Some(length) = usize::try_from(reader.head_length().await?).ok().filter(|&length| length <= limit) else {
        return Ok(None);
    };
    let section = match reader.take_buffered(length) {
        Some(section) => section,
        None if length <= ORDINARY_HEAD => reader.take(length).await?,
        None if session.head_bytes.get() + length > LARGE_HEAD_BYTES.max(limit) => {
            return Err(Fault::Stream(Code::H3_REQUEST_REJECTED));
        }
        None => {
            let _charge = Charge::new(&session.head_bytes, length);
            reader.take(length).await?
        }
    };
    match qpack::check_request(&section) {
        Ok(()) => {}
        Err(Flaw::TooManyFields) => return Ok(None),
        Err(Flaw::Malformed) => return Err(Fault::Stream(Code::H3_MESSAGE_ERROR)),
        Err(Flaw::Undecodable) => return Err(Fault::Connection(Code::QPACK_DECOMPRESSION_FAILED)),
    }
    let decoded = match decoder.accept_with_frame(Ok(Some(Frame::Headers(section)))) {
        Ok(request) => request.resolve().await,
        Err(error) => Err(error),
    };
    match decoded {
        Ok((request, _)) => Ok(Some(request.into_parts().0)),
        Err(StreamError::HeaderTooBig { .. }) => Ok(None),
        Err(StreamError::StreamError { code, .. }) => Err(Fault::Stream(code)),
        Err(_) => Err(Fault::Connection(Code::QPACK_DECOMPRESSION_FAILED)),
    }
}

async fn await_handshake(session: &Session) -> Result<(), Fault> {
    let mut established = session.established.subscribe();
    tokio::select! {
        Ok(_) = established.wait_for(|&established| established) => Ok(()),
        _ = session.connection.closed() => Err(Fault::Stream(Code::H3_REQUEST_REJECTED)),
    }
}

async fn deliver(session: &Session, exchange: &mut Exchange, response: Response, send: &mut SendStream) -> Option<()> {
    let Response { status, headers, early_hints, mut body } = response;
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

    let mut head = Bytes::from(head);
    while body.remaining() > 0 {
        let share = (READ_AHEAD.saturating_sub(session.chunk_bytes.get()) / 2)
            .min(READ_AHEAD / session.activity.requests() as usize);
        let in_memory = body.is_in_memory();
        let chunk = body.chunk(if in_memory { CHUNK } else { share.clamp(MIN_CHUNK, CHUNK) }).await.ok()?;
        let length = chunk.len();
        let _charge = Charge::new(&session.chunk_bytes, if in_memory { 0 } else { length });
        send.write_all_chunks(&mut [std::mem::take(&mut head), chunk]).await.ok()?;
        exchange.bytes_sent += length as u64;
        if body.remaining() > 0 {
            session.has_sent_download.set(true);
            session.connection.set_send_window(
                (2 * session.connection.congestion_state().window()).clamp(MIN_SEND_WINDOW, MAX_SEND_WINDOW),
            );
        }
    }
    let mut trailer = Vec::new();
    if let Some(digest) = body.take_trailer() {
        push_headers(&mut trailer, None, [(&CONTENT_DIGEST, &digest)]);
    }
    for rest in [head, trailer.into()].into_iter().filter(|rest| !rest.is_empty()) {
        send.write_chunk(rest).await.ok()?;
    }
    send.finish().ok()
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

impl<'a> Charge<'a> {
    fn new(count: &'a Cell<usize>, amount: usize) -> Self {
        count.update(|total| total + amount);
        Self(count, amount)
    }
}

impl Drop for Charge<'_> {
    fn drop(&mut self) {
        self.0.update(|total| total - self.1);
    }
}
