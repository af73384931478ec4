//! The two kinds of HTTP/1.1 response that the server writes straight to the stream, because hyper cannot send them:
//! 103 (Early Hints), and the server's own response to a request head that hyper cannot parse.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use http::header::{self, HeaderName, HeaderValue};
use http::{StatusCode, Version};

use super::session::{PendingEarlyHints, Session};
use crate::http::body::MAX_CHUNK_SIZE;
use crate::http::exchange::Exchange;
use crate::http::response::ResponseData;
use crate::net::tcp::stream::Stream;

/// Sends a 103 response with these Link values, and returns when the response is in the stream's write buffer.
///
/// The session writes the response when hyper next flushes, so that the 103 comes after all earlier responses.
pub async fn send_early_hints(session: &Session, links: &[HeaderValue]) {
    let mut unqueued_head = Some(encode_head(StatusCode::EARLY_HINTS, links.iter().map(|link| (&header::LINK, link))));
    poll_fn(|context| {
        let mut pending = session.pending_early_hints.borrow_mut();
        if let Some(encoded_head) = unqueued_head.take() {
            *pending = Some(PendingEarlyHints { encoded_head, request_waker: context.waker().clone() });
        }
        if pending.is_some() { Poll::Pending } else { Poll::Ready(()) }
    })
    .await;
}

/// Replaces hyper's response to a head that it cannot parse with the server's own response, of the same status.
///
/// hyper's response lacks the server's usual headers. The caller must call this before the stream sends again, while
/// that response is still in the stream's buffer. If it is not found there, nothing changes.
pub fn replace_parse_error_response(session: &Session, stream: &mut Stream, error: &hyper::Error) {
    // hyper writes no response to the preface of an HTTP/2 connection.
    if error.is_parse_version_h2() {
        return;
    }
    let Some(status) = remove_last_error_response(stream.write_buffer_mut()) else { return };

    let request_line = session.scanner.borrow_mut().take_suspect_request_line(session.request_count.get());
    let request_line = request_line.unwrap_or_default();
    let client = Rc::clone(&session.client);
    let mut exchange = Exchange::from_unparsed_head(session.http_context, client, Version::HTTP_11, &request_line);
    let response = exchange.refuse(status).with_header(header::CONNECTION, HeaderValue::from_static("close"));
    let ResponseData { headers, mut body, .. } = response.into_data();
    stream.write_unbounded(&encode_head(status, headers.iter()));
    // The body is a short text in memory, so one poll yields all of it.
    if let Poll::Ready(Ok(text)) = body.poll_chunk(&mut Context::from_waker(Waker::noop()), MAX_CHUNK_SIZE) {
        exchange.bytes_sent = text.len() as u64;
        stream.write_unbounded(&text);
    }
}

/// Cuts `output` off where its last 4xx response starts, and returns the status of that response.
fn remove_last_error_response(output: &mut Vec<u8>) -> Option<StatusCode> {
    const STATUS_CODE_OFFSET: usize = "HTTP/1.1 ".len();
    const STATUS_CODE_LENGTH: usize = 3;
    let response_start = memchr::memmem::rfind(output, b"HTTP/1.1 4")?;
    let code_start = response_start + STATUS_CODE_OFFSET;
    let code = output.get(code_start..code_start + STATUS_CODE_LENGTH)?;
    let status = StatusCode::from_bytes(code).ok()?;
    output.truncate(response_start);
    Some(status)
}

/// Returns the status line, the header lines and the blank line that ends them.
fn encode_head<'a>(status: StatusCode, headers: impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Vec<u8> {
    let mut head = format!("HTTP/1.1 {status}\r\n").into_bytes();
    for (name, value) in headers {
        let line = [name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat();
        head.extend(line);
    }
    head.extend(b"\r\n");
    head
}
