//! One HTTP/3 request, from its first frame to its last.

use std::pin::pin;
use std::rc::Rc;
use std::task::Context;

use h3::error::{Code, StreamError};
use h3::proto::frame::Frame;
use http::request::Parts;
use http::{StatusCode, Version};
use quinn::{RecvStream, SendStream};

use super::backend::Decoder;
use super::delivery::deliver;
use super::frames::{Fault, FrameReader};
use super::numbers::code;
use super::qpack::{self, Flaw};
use super::session::{Charge, Session};
use crate::http::exchange::Exchange;
use crate::http::fields::ORDINARY_HEAD;
use crate::http::response::Response;
use crate::net::connections::InFlight;
use crate::net::waiting::{unless, within};
use crate::protocols::requests;

/// For all of a connection's larger heads that are still arriving.
const LARGE_HEAD_BYTES: usize = 1024 * 1024;

pub(super) async fn answer(
    session: Rc<Session>,
    decoder: Decoder,
    mut send: SendStream,
    receive: RecvStream,
    mut in_flight: InFlight,
) -> Option<()> {
    let mut reader = FrameReader::new(receive);
    let mut is_stopped = is_stopped(&send);
    let outcome = match prepare(&session, decoder, &mut reader, &mut is_stopped, &mut in_flight).await {
        Ok((mut exchange, response)) => {
            match unless(pin!(deliver(&session, &mut exchange, response, &mut send)), is_stopped).await {
                Some(delivered) => delivered.ok_or(Fault::Stream(Code::H3_INTERNAL_ERROR)),
                None => Err(Fault::Stream(Code::H3_REQUEST_CANCELLED)),
            }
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
    is_stopped: impl FnMut(&mut Context) -> bool,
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
        None => unless(pin!(exchange.respond()), is_stopped).await.ok_or(Fault::Stream(Code::H3_REQUEST_CANCELLED))?,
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

/// Whether the client has cancelled the request, or the connection is gone. A write that waits would not find out.
fn is_stopped(send: &SendStream) -> impl FnMut(&mut Context) -> bool + use<> {
    let (mut unpolled, mut stopped) = (Some(send.stopped()), None);
    move |context| {
        stopped = stopped.take().or_else(|| unpolled.take().map(Box::pin));
        stopped.as_mut().is_some_and(|stopped| stopped.as_mut().poll(context).is_ready())
    }
}
