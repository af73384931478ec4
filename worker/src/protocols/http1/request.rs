//! Answers one HTTP/1.1 request that hyper has parsed.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;

use http::header::{self, HeaderValue};
use http::request::Parts;
use http::{Request, StatusCode};
use hyper::body::{Body as _, Incoming};

use super::raw_responses::send_early_hints;
use super::response_body::ResponseBody;
use super::session::Session;
use crate::http::exchange::Exchange;
use crate::net::lazy_timeout;
use crate::protocols::requests::{self, MAX_DISCARDED_BODY_BYTES};

/// The result of reading a request's body. The connection can carry a further request only after `Complete`.
enum RequestBodyOutcome {
    /// There was no body, or all of it has been read.
    Complete,
    /// The body was not read to its end. The request still gets its normal response.
    Skipped,
    /// The body is badly framed, or took too long. The request gets an error response with this status.
    Failed(StatusCode),
}

/// Discards the request's body, and returns the response for hyper to send.
pub async fn answer(
    session: Rc<Session>,
    request: Request<Incoming>,
) -> Result<http::Response<ResponseBody>, Infallible> {
    let mut in_flight = session.activity.begin_request();
    session.are_all_responses_flushed.set(false);
    let (request_head, request_body) = request.into_parts();
    let mut exchange = Exchange::new(session.http_context, Rc::clone(&session.client), request_head);
    let request_index = session.request_count.get();
    session.request_count.set(request_index + 1);

    // A request with both Content-Length and Transfer-Encoding may be request smuggling (RFC 9112 §6.3).
    let has_ambiguous_length = session.scanner.borrow().first_ambiguous_request == Some(request_index);
    let body_outcome = if has_ambiguous_length {
        RequestBodyOutcome::Failed(StatusCode::BAD_REQUEST)
    } else if request_body.is_end_stream() {
        RequestBodyOutcome::Complete
    } else {
        // Few requests have a body. The box keeps this future's state out of all the others.
        Box::pin(discard_body(&session, &exchange.request, request_body)).await
    };
    // The start of a pipelined request may have arrived together with this request.
    session.has_next_head_begun.set(session.scanner.borrow().is_in_head());
    in_flight.mark_received();

    let mut response = match body_outcome {
        RequestBodyOutcome::Failed(status) => exchange.refuse(status),
        RequestBodyOutcome::Complete | RequestBodyOutcome::Skipped => exchange.respond().await,
    };
    // A draining worker is about to exit, and must close its connections. Closing an idle connection races with the
    // client's next request, but closing after a response that announces it does not.
    if !matches!(body_outcome, RequestBodyOutcome::Complete) || session.connections.current_drain().is_some() {
        response.set_header(header::CONNECTION, const { HeaderValue::from_static("close") });
        session.has_server_announced_close.set(true);
    }
    if !response.early_hints.is_empty() {
        send_early_hints(&session, &response.early_hints).await;
    }
    let (response_head, body) = response.into_parts();
    Ok(response_head.map(|()| ResponseBody::new(body, exchange, session, in_flight)))
}

/// Reads the request's body and drops it, within the configured read timeout.
async fn discard_body(session: &Session, request_head: &Parts, mut body: Incoming) -> RequestBodyOutcome {
    if requests::should_skip_body(request_head) {
        return RequestBodyOutcome::Skipped;
    }
    let read_to_end = async {
        let mut discarded_bytes = 0;
        while discarded_bytes <= MAX_DISCARDED_BODY_BYTES {
            match poll_fn(|context| Pin::new(&mut body).poll_frame(context)).await {
                Some(Ok(frame)) => discarded_bytes += frame.data_ref().map_or(0, |data| data.len() as u64),
                Some(Err(_)) => return RequestBodyOutcome::Failed(StatusCode::BAD_REQUEST),
                None => return RequestBodyOutcome::Complete,
            }
        }
        RequestBodyOutcome::Skipped
    };
    let timeout = session.http_context.settings.timeouts.read;
    lazy_timeout::with_timeout(timeout, read_to_end)
        .await
        .unwrap_or(RequestBodyOutcome::Failed(StatusCode::REQUEST_TIMEOUT))
}
