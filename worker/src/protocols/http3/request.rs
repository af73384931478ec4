//! Answers one HTTP/3 request: it reads the request's frames, sends the response, and ends the stream.
//!
//! A *field section* is the payload of a HEADERS frame. It holds the request's headers or its trailers.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;
use std::task::Context;

use h3::error::Code;
use http::header::USER_AGENT;
use http::{HeaderMap, StatusCode, Version};
use quinn::{RecvStream, SendStream};

use super::codes::to_quic_code;
use super::delivery::send_response;
use super::head::{DecodedFields, SectionError};
use super::request_frames::{BodyEnd, FrameReader, RequestError};
use super::session::Session;
use crate::http::exchange::Exchange;
use crate::http::fields::MAX_ORDINARY_HEAD_SIZE;
use crate::http::response::Response;
use crate::net::connections::InFlightRequest;
use crate::net::lazy_timeout;
use crate::protocols::requests::{self, ContentLength};

/// The limit on the total length of the large field sections that one connection is receiving at the same time. A
/// section is *large* if it is longer than [`MAX_ORDINARY_HEAD_SIZE`].
const MAX_LARGE_SECTION_BYTES: usize = 1024 * 1024;

const MALFORMED: RequestError = RequestError::Stream(Code::H3_MESSAGE_ERROR);
/// This error tells the client that the request was not processed, and may be sent again.
const REJECTED: RequestError = RequestError::Stream(Code::H3_REQUEST_REJECTED);
const CANCELLED: RequestError = RequestError::Stream(Code::H3_REQUEST_CANCELLED);
const INCOMPLETE: RequestError = RequestError::Stream(Code::H3_REQUEST_INCOMPLETE);

/// Serves the request on one bidirectional stream. On an error, it resets the stream or closes the connection.
pub(super) async fn answer(
    session: Rc<Session>,
    mut send_stream: SendStream,
    receive_stream: RecvStream,
    mut in_flight: InFlightRequest,
) {
    let mut reader = FrameReader::new(receive_stream);
    let mut is_cancelled = cancellation_check(&send_stream);
    let prepared = prepare_response(&session, &mut reader, &mut is_cancelled, &mut in_flight).await;
    if !reader.has_ended() {
        match &prepared {
            Ok(_) => session.stop_reading(reader, Code::H3_NO_ERROR),
            Err(RequestError::Stream(code)) => session.stop_reading(reader, *code),
            Err(RequestError::Connection(_)) => {}
        }
    }

    let outcome = match prepared {
        Ok((mut exchange, response)) => {
            let sending = pin!(send_response(&session, &mut exchange, response, &mut send_stream));
            match lazy_timeout::unless_cancelled(sending, is_cancelled).await {
                Some(send_result) => send_result.ok_or(RequestError::Stream(Code::H3_INTERNAL_ERROR)),
                None => Err(CANCELLED),
            }
        }
        Err(error) => Err(error),
    };
    match outcome {
        Ok(()) => session.unacknowledged_streams.borrow_mut().push_back(send_stream),
        Err(RequestError::Stream(code)) => reset_stream(&session, &mut send_stream, code),
        Err(RequestError::Connection(code)) => session.close(code),
    }
}

/// Reads the request, discards its body, and returns the response to send. The [`Exchange`] writes the request's line
/// in the access log when it is dropped, so the caller must keep it until the response is sent.
async fn prepare_response(
    session: &Session,
    reader: &mut FrameReader,
    is_cancelled: impl FnMut(&mut Context) -> bool,
    in_flight: &mut InFlightRequest,
) -> Result<(Exchange, Response), RequestError> {
    let http_context = session.http_context;
    let client = Rc::clone(&session.client);
    let timeouts = &http_context.settings.timeouts;
    let read_head = async {
        let length = reader.read_to_headers_frame().await?;
        read_section(session, reader, length).await
    };
    let fields = match lazy_timeout::with_timeout(timeouts.read_header, read_head).await {
        Some(read_result) => read_result?,
        None => return Err(INCOMPLETE),
    };

    // If this is set, the request gets an error response with this status.
    let mut error_status = None;
    let mut exchange = match fields {
        None => {
            error_status = Some(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE);
            Exchange::from_unparsed_head(http_context, client, Version::HTTP_3, b"")
        }
        Some(fields) => {
            let head = fields.into_head().ok_or(MALFORMED)?;
            session.is_firefox.get_or_init(|| is_firefox(&head.headers));
            let content_length = match ContentLength::from_headers(&head.headers) {
                ContentLength::Absent => None,
                ContentLength::Valid(length) => Some(length),
                ContentLength::Invalid => return Err(MALFORMED),
            };
            if !requests::should_skip_body(&head) {
                match lazy_timeout::with_timeout(
                    timeouts.read,
                    discard_body_and_trailers(session, reader, content_length),
                )
                .await
                {
                    Some(discard_result) => discard_result?,
                    None => error_status = Some(StatusCode::REQUEST_TIMEOUT),
                }
            }
            Exchange::new(http_context, client, head)
        }
    };
    // Before the handshake is complete, the request may be a replay of 0-RTT data, or come from a forged address.
    if !*session.is_established.borrow() && !exchange.is_safe_in_early_data() {
        Box::pin(wait_for_handshake(session)).await?;
    }
    in_flight.mark_received();

    let response = match error_status {
        Some(status) => exchange.refuse(status),
        None => lazy_timeout::unless_cancelled(pin!(exchange.respond()), is_cancelled).await.ok_or(CANCELLED)?,
    };
    Ok((exchange, response))
}

/// Reads and decodes the payload of a HEADERS frame, which has this length. Returns None if the section is too large,
/// either as it was sent or after decoding.
async fn read_section(
    session: &Session,
    reader: &mut FrameReader,
    length: u64,
) -> Result<Option<DecodedFields>, RequestError> {
    let max_size = session.max_section_size();
    if length > max_size as u64 {
        return Ok(None);
    }
    let length = length as usize;
    let counted_bytes = if length <= MAX_ORDINARY_HEAD_SIZE { 0 } else { length };
    // A section of the largest allowed size fits, if no other large section is being received.
    if session.large_section_bytes.get() + counted_bytes > MAX_LARGE_SECTION_BYTES.max(max_size) {
        return Err(REJECTED);
    }
    let _guard = CounterGuard::new(&session.large_section_bytes, counted_bytes);
    let encoded = match reader.take_payload_if_buffered(length) {
        Some(payload) => payload,
        None => Box::pin(reader.read_payload(length)).await?,
    };
    match session.qpack_decoder.decode(reader.stream_id(), &encoded, max_size) {
        Ok(fields) => Ok(Some(fields)),
        Err(SectionError::TooLarge) => Ok(None),
        Err(SectionError::Malformed) => Err(MALFORMED),
        Err(SectionError::DecompressionFailed) => Err(RequestError::Connection(Code::QPACK_DECOMPRESSION_FAILED)),
    }
}

/// Reads to the end of the request, and checks the body's length and the trailers. It stops early, without an error,
/// if the body or the trailers are too large.
async fn discard_body_and_trailers(
    session: &Session,
    reader: &mut FrameReader,
    content_length: Option<u64>,
) -> Result<(), RequestError> {
    loop {
        match reader.discard_body().await? {
            BodyEnd::Trailers { length } => {
                let Some(trailers) = Box::pin(read_section(session, reader, length)).await? else { return Ok(()) };
                if trailers.has_pseudo_headers() {
                    return Err(MALFORMED);
                }
            }
            BodyEnd::EndOfStream if content_length.is_some_and(|length| length != reader.body_length()) => {
                return Err(MALFORMED);
            }
            BodyEnd::EndOfStream | BodyEnd::TooLong => return Ok(()),
        }
    }
}

fn is_firefox(headers: &HeaderMap) -> bool {
    let Some(user_agent) = headers.get(USER_AGENT) else { return false };
    memchr::memmem::find(user_agent.as_bytes(), b" Firefox/").is_some()
}

/// Waits until the connection is established. It fails if the connection closes first.
async fn wait_for_handshake(session: &Session) -> Result<(), RequestError> {
    let mut receiver = session.is_established.subscribe();
    tokio::select! {
        Ok(_) = receiver.wait_for(|&is_established| is_established) => Ok(()),
        _close_reason = session.connection.closed() => Err(REJECTED),
    }
}

/// Ends the response with an error. Without the reset, dropping the stream would end the stream as if the response were
/// complete.
fn reset_stream(session: &Session, send_stream: &mut SendStream, code: Code) {
    if code == Code::H3_MESSAGE_ERROR {
        Exchange::log_malformed(session.http_context, Rc::clone(&session.client), Version::HTTP_3);
    }
    // The reset fails only if the stream has ended already.
    _ = send_stream.reset(to_quic_code(code));
}

/// Returns a function that says whether the client has cancelled the request, or the connection is lost. If not, the
/// function arranges for the task to be woken when that happens. A write that is waiting would not notice by itself.
fn cancellation_check(send_stream: &SendStream) -> impl FnMut(&mut Context) -> bool + use<> {
    // The future is boxed only on the first call, so a request that never waits does not allocate for it.
    let mut unboxed_stopped = Some(send_stream.stopped());
    let mut boxed_stopped = None;
    move |context| {
        if boxed_stopped.is_none() {
            boxed_stopped = unboxed_stopped.take().map(Box::pin);
        }
        match &mut boxed_stopped {
            Some(stopped) => stopped.as_mut().poll(context).is_ready(),
            None => false,
        }
    }
}

/// Adds an amount to a counter, and subtracts it again when it is dropped.
struct CounterGuard<'a> {
    counter: &'a Cell<usize>,
    amount: usize,
}

impl<'a> CounterGuard<'a> {
    fn new(counter: &'a Cell<usize>, amount: usize) -> Self {
        counter.update(|total| total + amount);
        Self { counter, amount }
    }
}

impl Drop for CounterGuard<'_> {
    fn drop(&mut self) {
        self.counter.update(|total| total - self.amount);
    }
}
