//! One HTTP/3 request, from its first frame to its last.

use std::pin::pin;
use std::rc::Rc;
use std::task::Context;

use h3::error::Code;
use http::header::USER_AGENT;
use http::{HeaderMap, StatusCode, Version};
use quinn::{RecvStream, SendStream};

use super::codes::to_quic;
use super::delivery::deliver;
use super::frames::{BodyEnd, FrameReader, RequestError};
use super::head::{Fields, SectionError};
use super::session::{Charge, Session};
use crate::http::exchange::Exchange;
use crate::http::fields::ORDINARY_HEAD;
use crate::http::response::Response;
use crate::net::connections::InFlight;
use crate::net::waiting::{unless, within};
use crate::protocols::requests;

/// For all of a connection's larger field sections that are still arriving.
const LARGE_SECTION_BYTES: usize = 1024 * 1024;
const MALFORMED: RequestError = RequestError::Stream(Code::H3_MESSAGE_ERROR);
/// The client may send the request again.
const REJECTED: RequestError = RequestError::Stream(Code::H3_REQUEST_REJECTED);

pub(super) async fn answer(session: Rc<Session>, mut send: SendStream, receive: RecvStream, mut in_flight: InFlight) {
    let mut reader = FrameReader::new(receive);
    let mut is_stopped = is_stopped(&send);
    let prepared = prepare(&session, &mut reader, &mut is_stopped, &mut in_flight).await;
    match &prepared {
        _ if reader.has_ended() => {}
        Ok(_) => session.abandon(reader, Code::H3_NO_ERROR),
        Err(RequestError::Stream(error)) => session.abandon(reader, *error),
        Err(RequestError::Connection(_)) => {}
    }
    let outcome = match prepared {
        Ok((mut exchange, response)) => {
            match unless(pin!(deliver(&session, &mut exchange, response, &mut send)), is_stopped).await {
                Some(delivered) => delivered.ok_or(RequestError::Stream(Code::H3_INTERNAL_ERROR)),
                None => Err(RequestError::Stream(Code::H3_REQUEST_CANCELLED)),
            }
        }
        Err(error) => Err(error),
    };
    match outcome {
        Ok(()) => session.unacknowledged.borrow_mut().push_back(send),
        Err(RequestError::Stream(error)) => {
            if error == Code::H3_MESSAGE_ERROR {
                Exchange::log_malformed(session.http_context, Rc::clone(&session.client), Version::HTTP_3);
            }
            // Merely dropping the stream would end it as if complete. This fails only if it has ended already.
            _ = send.reset(to_quic(error));
        }
        Err(RequestError::Connection(error)) => session.close(error),
    }
}

async fn prepare(
    session: &Session,
    reader: &mut FrameReader,
    is_stopped: impl FnMut(&mut Context) -> bool,
    in_flight: &mut InFlight,
) -> Result<(Exchange, Response), RequestError> {
    let http_context = session.http_context;
    let client = Rc::clone(&session.client);
    let timeouts = &http_context.settings.timeouts;
    let read_head = async {
        let length = reader.head_length().await?;
        read_section(session, reader, length).await
    };
    let fields =
        within(timeouts.read_header, read_head).await.ok_or(RequestError::Stream(Code::H3_REQUEST_INCOMPLETE))??;
    let (mut exchange, refusal) = match fields {
        None => (
            Exchange::unparsed(http_context, client, Version::HTTP_3, b""),
            Some(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE),
        ),
        Some(fields) => {
            let head = fields.into_head().ok_or(MALFORMED)?;
            session.is_firefox.get_or_init(|| is_firefox(&head.headers));
            let declared =
                requests::declared_length(&head.headers).map(|length| length.ok_or(MALFORMED)).transpose()?;
            let in_time = requests::should_skip_body(&head)
                || within(timeouts.read, discard_rest(session, reader, declared)).await.transpose()?.is_some();
            (Exchange::new(http_context, client, head), (!in_time).then_some(StatusCode::REQUEST_TIMEOUT))
        }
    };
    if !*session.established.borrow() && !exchange.is_safe_in_early_data() {
        Box::pin(await_handshake(session)).await?;
    }
    in_flight.arrived();
    let response = match refusal {
        Some(status) => exchange.refuse(status),
        None => unless(pin!(exchange.respond()), is_stopped)
            .await
            .ok_or(RequestError::Stream(Code::H3_REQUEST_CANCELLED))?,
    };
    Ok((exchange, response))
}

/// Reads and decodes the payload of a HEADERS frame. None if it is too large, either as it was sent or once decoded.
async fn read_section(
    session: &Session,
    reader: &mut FrameReader,
    length: u64,
) -> Result<Option<Fields>, RequestError> {
    let limit = session.max_section_size();
    let Some(length) = usize::try_from(length).ok().filter(|&length| length <= limit) else { return Ok(None) };
    let charged = if length <= ORDINARY_HEAD { 0 } else { length };
    if session.section_bytes.get() + charged > LARGE_SECTION_BYTES.max(limit) {
        return Err(REJECTED);
    }
    let _charge = Charge::new(&session.section_bytes, charged);
    let bytes = match reader.take_buffered(length) {
        Some(bytes) => bytes,
        None => Box::pin(reader.take(length)).await?,
    };
    match session.decompressor.decode(reader.id(), &bytes, limit) {
        Ok(fields) => Ok(Some(fields)),
        Err(SectionError::TooLarge) => Ok(None),
        Err(SectionError::Malformed) => Err(MALFORMED),
        Err(SectionError::Undecodable) => Err(RequestError::Connection(Code::QPACK_DECOMPRESSION_FAILED)),
    }
}

/// Reads to the end of the request, unless that is too far. `declared` is its Content-Length.
async fn discard_rest(session: &Session, reader: &mut FrameReader, declared: Option<u64>) -> Result<(), RequestError> {
    loop {
        match reader.discard_body().await? {
            BodyEnd::Trailers { length } => {
                let Some(trailers) = Box::pin(read_section(session, reader, length)).await? else { return Ok(()) };
                if trailers.has_pseudo_headers() {
                    return Err(MALFORMED);
                }
            }
            BodyEnd::EndOfStream if declared.is_some_and(|length| length != reader.body_length()) => {
                return Err(MALFORMED);
            }
            BodyEnd::EndOfStream | BodyEnd::TooLong => return Ok(()),
        }
    }
}

fn is_firefox(headers: &HeaderMap) -> bool {
    headers.get(USER_AGENT).is_some_and(|agent| memchr::memmem::find(agent.as_bytes(), b" Firefox/").is_some())
}

async fn await_handshake(session: &Session) -> Result<(), RequestError> {
    let mut established = session.established.subscribe();
    tokio::select! {
        Ok(_) = established.wait_for(|&established| established) => Ok(()),
        _ = session.connection.closed() => Err(REJECTED),
    }
}

/// Whether the client has cancelled the request, or the connection is gone. A write that waits would not find out.
fn is_stopped(send: &SendStream) -> impl FnMut(&mut Context) -> bool + use<> {
    let (mut unpolled, mut stopped) = (Some(send.stopped()), None);
    move |context| {
        stopped = stopped.take().or_else(|| unpolled.take().map(Box::pin));
        stopped.as_mut().is_some_and(|stopped| stopped.as_mut().poll(context).is_ready())
    }
}
