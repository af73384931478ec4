//! Answers one HTTP/2 request that the h2 crate has parsed.

use std::pin::pin;
use std::rc::Rc;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, header};

use super::delivery::send_body;
use super::session::Session;
use crate::http::body::{Body, MAX_CHUNK_SIZE};
use crate::http::exchange::Exchange;
use crate::http::fields::CONTENT_DIGEST;
use crate::net::connections::InFlightRequest;
use crate::net::lazy_timeout;
use crate::protocols::requests::{self, MAX_DISCARDED_BODY_BYTES};
use crate::protocols::scheduler::MAX_UNSCHEDULED_BODY_BYTES;

/// Discards the request's body, and sends the response.
///
/// Returns None if the response was not sent in full. The caller need not act on that: h2 resets a stream whose handles
/// are dropped before its response has ended.
pub async fn answer(
    session: Rc<Session>,
    request: Request<RecvStream>,
    mut responder: SendResponse<Bytes>,
    mut in_flight: InFlightRequest,
) -> Option<()> {
    let (request_head, mut request_body) = request.into_parts();
    if is_malformed(&request_head) {
        responder.send_reset(Reason::PROTOCOL_ERROR);
        return None;
    }
    let mut exchange = Exchange::new(session.http_context, Rc::clone(&session.client), request_head);

    let mut has_timed_out = false;
    if !request_body.is_end_stream() && !requests::should_skip_body(&exchange.request) {
        let timeout = session.http_context.settings.timeouts.read;
        let discard = discard_body(&session, &mut request_body, &mut responder);
        // Few requests have a body. The box keeps this future's state out of all the others.
        match Box::pin(lazy_timeout::with_timeout(timeout, discard)).await {
            Some(Ok(())) => {}
            Some(Err(_)) => return None,
            None => has_timed_out = true,
        }
    }
    in_flight.mark_received();

    let response = if has_timed_out {
        exchange.refuse(StatusCode::REQUEST_TIMEOUT)
    } else {
        // The work on the response stops if the client resets the stream.
        lazy_timeout::unless_cancelled(pin!(exchange.respond()), |context| responder.poll_reset(context).is_ready())
            .await?
    };
    if !response.early_hints.is_empty() {
        responder.send_informational(early_hints_response(&response.early_hints)).ok()?;
    }
    let (response_head, mut body) = response.into_parts();
    let mut stream = responder.send_response(response_head, is_end_of_stream(&body)).ok()?;

    if can_bypass_scheduler(&session, &body) {
        let chunk = body.next_chunk(MAX_CHUNK_SIZE).await.ok()?;
        exchange.bytes_sent += chunk.len() as u64;
        stream.send_data(chunk, is_end_of_stream(&body)).ok()?;
    }
    if body.remaining() > 0 {
        Box::pin(send_body(&session, &mut exchange, &mut body, &mut stream)).await?;
    }
    if let Some(digest) = body.take_trailer() {
        stream.send_trailers(HeaderMap::from_iter([(CONTENT_DIGEST, digest)])).ok()?;
    }
    Some(())
}

/// Makes the checks that h2 leaves out (RFC 9113 §8.2.1, §8.3.1). h2 has already rejected the forbidden header names.
fn is_malformed(request_head: &Parts) -> bool {
    let has_invalid_value = request_head.headers.values().any(|value| requests::has_outer_whitespace(value.as_bytes()));
    let lacks_path = request_head.uri.path_and_query().is_none() && request_head.method != Method::CONNECT;
    has_invalid_value || lacks_path
}

/// Reads the request's body and trailers, and drops them. It stops early, without an error, if the body is too long.
async fn discard_body(
    session: &Session,
    body: &mut RecvStream,
    responder: &mut SendResponse<Bytes>,
) -> Result<(), h2::Error> {
    let mut discarded_bytes = 0;
    while let Some(data) = body.data().await.transpose()? {
        body.flow_control().release_capacity(data.len())?;
        discarded_bytes += data.len() as u64;
        if discarded_bytes > MAX_DISCARDED_BODY_BYTES {
            return Ok(());
        }
    }
    // A pseudo-header in trailers makes the request malformed (RFC 9113 §8.1), but h2 drops it silently. That can be
    // detected in one case: the trailers are empty, although the client has never sent an empty HEADERS frame.
    let are_trailers_empty = body.trailers().await?.is_some_and(|trailers| trailers.is_empty());
    if are_trailers_empty && !session.frame_scanner.borrow().has_seen_empty_headers_frame {
        responder.send_reset(Reason::PROTOCOL_ERROR);
        return Err(Reason::PROTOCOL_ERROR.into());
    }
    Ok(())
}

/// Returns a 103 response with these Link values.
fn early_hints_response(links: &[HeaderValue]) -> http::Response<()> {
    let mut response = http::Response::new(());
    *response.status_mut() = StatusCode::EARLY_HINTS;
    *response.headers_mut() = links.iter().map(|link| (header::LINK, link.clone())).collect();
    response
}

/// Returns whether the body is sent at once, together with its head.
///
/// While the worker drains (finishes its requests in order to exit), every body goes through [`send_body`], which then
/// keeps the body and its trailer in separate TLS records.
fn can_bypass_scheduler(session: &Session, body: &Body) -> bool {
    (1..=MAX_UNSCHEDULED_BODY_BYTES).contains(&body.remaining())
        && body.is_in_memory()
        && session.connections.current_drain().is_none()
}

/// Returns whether neither data nor a trailer is left to send.
fn is_end_of_stream(body: &Body) -> bool {
    body.remaining() == 0 && !body.has_trailer()
}
