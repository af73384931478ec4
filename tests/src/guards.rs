//! The guards that read beside a library, each checked against that library. Where they disagree on where something
//! ends, the guard protects nothing.

use std::cell::Cell;
use std::io::Cursor;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use hyper_util::rt::TokioIo;
use taberna_worker::testing::{H1Requests, H2Frames, Priority};
use tokio::io::AsyncReadExt;

use crate::client::raw_h2;

pub fn check(input: &[u8]) {
    assert!(Priority::parse(input).is_none_or(|priority| priority.urgency < 8));
    beside_hyper(input);
    beside_h2(input);
}

pub fn seeds() -> Vec<Vec<u8>> {
    let fields = raw_h2::request_fields("/");
    let (start, end) = (raw_h2::block(&fields[..2]), raw_h2::block(&fields[2..]));
    vec![
        b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n2;a\r\nab\r\n0\r\nA: b\r\n\r\nPUT / HTTP/1.1\nContent-Length: 1\n\na".into(),
        b"POST / HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n".into(),
        [raw_h2::frame(raw_h2::HEADERS, 0, 1, &start), raw_h2::frame(raw_h2::CONTINUATION, 4, 1, &end), raw_h2::frame(0x10, 0, 0, b"\0\0\0\x01u=1")].concat(),
    ]
}

/// If the guard sees no request under way, hyper must take the next bytes for one, or have given up.
fn beside_hyper(input: &[u8]) {
    let mut guard = H1Requests::default();
    guard.feed(input);
    let Some(heads) = guard.heads_if_between_requests() else { return };
    let (served, last_was_ours) = (Cell::new(0), Cell::new(false));
    let answer = async |request: hyper::Request<hyper::body::Incoming>| {
        let (head, body) = request.into_parts();
        served.set(served.get() + 1);
        last_was_ours.set(head.uri == "/last" && head.method == "GET");
        let is_whole = http_body_util::BodyExt::collect(body).await.is_ok();
        let goes_on = is_whole
            && head.version == http::Version::HTTP_11
            && head.method != "CONNECT"
            && !head.headers.contains_key("connection");
        if goes_on { Ok(hyper::Response::new(http_body_util::Empty::<Bytes>::new())) } else { Err("closing") }
    };
    let stream = tokio::io::join(Cursor::new([input, b"GET /last HTTP/1.1\r\n\r\n"].concat()), tokio::io::sink());
    let mut builder = hyper::server::conn::http1::Builder::new();
    let connection =
        builder.half_close(true).serve_connection(TokioIo::new(stream), hyper::service::service_fn(&answer));
    if run_until_idle(connection).is_some_and(|ending| ending.is_ok()) {
        // hyper closes after a request with both framings, so that shows whether the guard has found the same one.
        let expected = guard.first_ambiguous.map_or((heads + 1, true), |number| (number + 1, false));
        assert_eq!((served.get(), last_was_ours.get()), expected);
    }
}

/// If the guard sees no frame or header block under way, h2 must answer a ping, or have given up.
fn beside_h2(input: &[u8]) {
    let bytes = [raw_h2::PREFACE, &raw_h2::frame(raw_h2::SETTINGS, 0, 0, &[]), input].concat();
    let mut guard = H2Frames::default();
    guard.feed(&bytes, |_, _| ());
    if !guard.is_between_frames() || guard.in_header_block() {
        return;
    }
    let (silence, _open) = tokio::io::duplex(1);
    let (reader, mut written) =
        (Cursor::new([bytes, raw_h2::frame(raw_h2::PING, 0, 0, b"last one")].concat()), Vec::new());
    let serve = async {
        let mut connection =
            h2::server::handshake(tokio::io::join(AsyncReadExt::chain(reader, silence), &mut written)).await?;
        while connection.accept().await.transpose()?.is_some() {}
        Ok::<_, h2::Error>(())
    };
    if run_until_idle(serve).is_none() {
        assert!(memchr::memmem::find(&written, b"last one").is_some());
    }
}

/// All its input is in memory, so it is woken only by itself.
fn run_until_idle<T>(work: impl Future<Output = T>) -> Option<T> {
    let mut work = pin!(work);
    (0..100).find_map(|_| match work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(outcome) => Some(outcome),
        Poll::Pending => None,
    })
}
