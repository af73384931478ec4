//! The fuzz target for the worker's guards. A guard is a scanner that reads the same bytes as hyper or h2, in order to
//! enforce rules that the library does not.
//!
//! Each guard is compared with its library. If the two disagree on where a request or a frame ends, the guard protects
//! nothing.

use std::cell::Cell;
use std::io::Cursor;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use hyper_util::rt::TokioIo;
use taberna_worker::testing::{FrameScanner, Priority, RequestScanner};
use tokio::io::AsyncReadExt;

use crate::client::raw_h2;

/// RFC 9218 §4.1 defines the urgencies 0 to 7.
const URGENCY_LEVELS: u8 = 8;
/// The type of HTTP/2's PRIORITY_UPDATE frame (RFC 9218 §7.1).
const PRIORITY_UPDATE: u8 = 0x10;
const MAX_POLLS: usize = 100;

pub fn check(input: &[u8]) {
    assert!(Priority::parse(input).is_none_or(|priority| priority.urgency < URGENCY_LEVELS));
    compare_with_hyper(input);
    compare_with_h2(input);
}

pub fn seeds() -> Vec<Vec<u8>> {
    let fields = raw_h2::request_fields("/");
    let start = raw_h2::header_block(&fields[..2]);
    let end = raw_h2::header_block(&fields[2..]);
    vec![
        b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n2;a\r\nab\r\n0\r\nA: b\r\n\r\nPUT / HTTP/1.1\nContent-Length: 1\n\na".into(),
        b"POST / HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n".into(),
        [raw_h2::frame(raw_h2::HEADERS, 0, 1, &start), raw_h2::frame(raw_h2::CONTINUATION, raw_h2::END_HEADERS, 1, &end), raw_h2::frame(PRIORITY_UPDATE, 0, 0, b"\0\0\0\x01u=1")].concat(),
    ]
}

/// Appends a marker request to `input`. If the guard says that `input` ends between requests, hyper must either read
/// the marker as a request or have closed the connection.
fn compare_with_hyper(input: &[u8]) {
    let mut guard = RequestScanner::default();
    guard.feed(input);
    let Some(heads) = guard.head_count_if_between_requests() else { return };
    let served = Cell::new(0);
    let last_was_marker = Cell::new(false);
    let answer = async |request: hyper::Request<hyper::body::Incoming>| {
        let (head, body) = request.into_parts();
        served.set(served.get() + 1);
        last_was_marker.set(head.uri == "/last" && head.method == "GET");
        let is_body_complete = http_body_util::BodyExt::collect(body).await.is_ok();
        let keeps_alive = is_body_complete
            && head.version == http::Version::HTTP_11
            && head.method != "CONNECT"
            && !head.headers.contains_key("connection");
        if keeps_alive { Ok(hyper::Response::new(http_body_util::Empty::<Bytes>::new())) } else { Err("closing") }
    };
    let stream = tokio::io::join(Cursor::new([input, b"GET /last HTTP/1.1\r\n\r\n"].concat()), tokio::io::sink());
    let mut builder = hyper::server::conn::http1::Builder::new();
    let connection =
        builder.half_close(true).serve_connection(TokioIo::new(stream), hyper::service::service_fn(&answer));
    if run_until_idle(connection).is_some_and(|ending| ending.is_ok()) {
        // hyper closes after a request that has both Content-Length and Transfer-Encoding. So the number of requests
        // served shows whether the guard has found the same request.
        let expected = guard.first_ambiguous_request.map_or((heads + 1, true), |number| (number + 1, false));
        assert_eq!((served.get(), last_was_marker.get()), expected);
    }
}

/// Appends a PING to `input`. If the guard says that `input` ends outside any frame or header block, h2 must either
/// answer the PING or have closed the connection.
fn compare_with_h2(input: &[u8]) {
    let bytes = [raw_h2::PREFACE, &raw_h2::frame(raw_h2::SETTINGS, 0, 0, &[]), input].concat();
    let mut guard = FrameScanner::default();
    guard.feed(&bytes, |_, _| ());
    if !guard.is_between_frames() || guard.is_in_header_block() {
        return;
    }
    // This stream follows the input and never ends, so that h2 waits instead of seeing the connection close.
    let (silent_stream, _open_peer) = tokio::io::duplex(1);
    let reader = Cursor::new([bytes, raw_h2::frame(raw_h2::PING, 0, 0, b"last one")].concat());
    let mut written = Vec::new();
    let serve = async {
        let mut connection =
            h2::server::handshake(tokio::io::join(AsyncReadExt::chain(reader, silent_stream), &mut written)).await?;
        while connection.accept().await.transpose()?.is_some() {}
        Ok::<_, h2::Error>(())
    };
    if run_until_idle(serve).is_none() {
        assert!(memchr::memmem::find(&written, b"last one").is_some());
    }
}

/// Polls `work` [`MAX_POLLS`] times at most, and returns `None` if it is still pending. No waker is needed, because all
/// its input is in memory.
fn run_until_idle<T>(work: impl Future<Output = T>) -> Option<T> {
    let mut work = pin!(work);
    (0..MAX_POLLS).find_map(|_| match work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(outcome) => Some(outcome),
        Poll::Pending => None,
    })
}
