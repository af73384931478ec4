//! HTTP/2 requests and frames that RFC 9113 says to refuse.

use taberna_tests::client::raw_h2::StreamOutcome::{Closed, GoAway, Reset, Status};
use taberna_tests::client::raw_h2::*;
use taberna_tests::*;

const PROTOCOL_ERROR: u32 = 1;
const FLOW_CONTROL_ERROR: u32 = 3;
const STREAM_CLOSED: u32 = 5;
const FRAME_SIZE_ERROR: u32 = 6;
const REFUSED_STREAM: u32 = 7;
const COMPRESSION_ERROR: u32 = 9;

pub type Fields = Vec<(&'static str, &'static str)>;

/// RFC 9113 §8.2 and §8.3, and RFC 9114 §4.2 and §4.3, say the same of these.
pub fn malformed_requests() -> Vec<Fields> {
    let sound = request_fields("/");
    let added = [
        ("Upper-Case", "x"),
        ("a b", "x"),
        ("", "x"),
        ("a", " leading"),
        ("a", "trailing\t"),
        ("a", "line\nbreak"),
        ("a", "nul\0"),
        ("connection", "keep-alive"),
        ("keep-alive", "1"),
        ("proxy-connection", "close"),
        ("transfer-encoding", "chunked"),
        ("upgrade", "websocket"),
        ("te", "gzip"),
        ("content-length", "1"),
        ("content-length", "x"),
        (":unknown", "x"),
        (":status", "200"),
        (":method", "GET"),
        (":scheme", "https"),
        (":path", "/"),
        (":authority", "localhost"),
    ];
    let mut requests: Vec<Fields> = added.map(|field| [&sound[..], &[field]].concat()).into();
    for missing in [":method", ":scheme", ":path"] {
        requests.push(sound.iter().copied().filter(|field| field.0 != missing).collect());
    }
    requests.push(request_fields(""));
    requests.push([&sound[..3], &[("a", "b")], &sound[3..]].concat());
    requests
}

fn get(stream: u32, flags: u8) -> Vec<u8> {
    frame(HEADERS, flags, stream, &header_block(&request_fields("/")))
}

/// §5.4: a stream error may be treated as a connection error, and PROTOCOL_ERROR may stand for any other code.
fn is_error(verdict: StreamOutcome, code: u32) -> bool {
    [Reset(code), GoAway(code), GoAway(PROTOCOL_ERROR)].contains(&verdict)
}

#[test]
fn malformed_requests_are_protocol_errors() {
    let server = Setup::new().start();
    let verdict = |bytes: &[u8]| {
        let mut client = RawH2::connect(&server.target(), &[]);
        client.send(bytes).unwrap();
        client.await_outcome(1)
    };
    assert_eq!(verdict(&get(1, END_BOTH)), Status(200));
    for fields in malformed_requests() {
        let verdict = verdict(&frame(HEADERS, END_BOTH, 1, &header_block(&fields)));
        assert!(is_error(verdict, PROTOCOL_ERROR), "{verdict:?} for {fields:?}");
    }
    let with_length =
        frame(HEADERS, END_HEADERS, 1, &header_block(&[&request_fields("/")[..], &[("content-length", "1")]].concat()));
    for (what, rest) in [
        ("too much data", frame(DATA, END_STREAM, 1, b"ab")),
        ("too little data", frame(DATA, END_STREAM, 1, b"")),
        (
            "trailers that do not end the stream",
            [frame(DATA, 0, 1, b"a"), frame(HEADERS, END_HEADERS, 1, &header_block(&[("a", "b")]))].concat(),
        ),
        (
            "a pseudo-header in trailers",
            [frame(DATA, 0, 1, b"a"), frame(HEADERS, END_BOTH, 1, &header_block(&[(":method", "GET")]))].concat(),
        ),
    ] {
        let verdict = verdict(&[&with_length[..], &rest].concat());
        assert!(is_error(verdict, PROTOCOL_ERROR), "{verdict:?} for {what}");
    }
    for trailers in [header_block(&[("a", "b")]), Vec::new()] {
        assert_eq!(verdict(&[get(1, END_HEADERS), frame(HEADERS, END_BOTH, 1, &trailers)].concat()), Status(200));
    }
    let other_host = header_block(&[&request_fields("/")[..], &[("host", "a.test")]].concat());
    assert_eq!(verdict(&frame(HEADERS, END_BOTH, 1, &other_host)), Status(400));
}

#[test]
fn broken_frames_are_errors() {
    let server = Setup::new().start();
    let open = get(1, END_HEADERS);
    let unfinished = get(1, END_STREAM);
    let word = |value: u32| value.to_be_bytes();
    let after = |first: &[u8], second: Vec<u8>| [first, &second].concat();
    let request_with = |prefix: &[u8], suffix: &[u8]| {
        frame(HEADERS, END_BOTH, 1, &[prefix, &header_block(&request_fields("/")), suffix].concat())
    };
    let cases = [
        ("4.2 DATA too large", after(&open, frame(DATA, 0, 1, &[0; 16_385])), FRAME_SIZE_ERROR),
        ("4.2 HEADERS too large", frame(HEADERS, END_BOTH, 1, &[0x82; 16_385]), FRAME_SIZE_ERROR),
        ("4.3 a cut field", frame(HEADERS, END_BOTH, 1, &[0x40]), COMPRESSION_ERROR),
        ("4.3 index 0", request_with(&[], &[0x80]), COMPRESSION_ERROR),
        ("4.3 an index beyond the table", request_with(&[], &[0xc6]), COMPRESSION_ERROR),
        ("4.3 a late table size", request_with(&[], &[0x21]), COMPRESSION_ERROR),
        ("4.3 a table size over the limit", request_with(&prefixed_integer(0x20, 5, 4097), &[]), COMPRESSION_ERROR),
        ("4.3 Huffman padding of zeros", request_with(&[], &[0, 0x81, 0x18, 0]), COMPRESSION_ERROR),
        ("4.3 Huffman padding too long", request_with(&[], &[0, 0x82, 0x1f, 0xff, 0]), COMPRESSION_ERROR),
        ("4.3 PRIORITY inside a block", after(&unfinished, frame(PRIORITY, 0, 1, &[0; 5])), PROTOCOL_ERROR),
        ("4.3 another stream inside a block", after(&unfinished, get(3, END_BOTH)), PROTOCOL_ERROR),
        ("5.1 DATA on an idle stream", frame(DATA, 0, 1, b"a"), PROTOCOL_ERROR),
        ("5.1 RST_STREAM on an idle stream", frame(RST_STREAM, 0, 1, &word(8)), PROTOCOL_ERROR),
        ("5.1 WINDOW_UPDATE on an idle stream", frame(WINDOW_UPDATE, 0, 1, &word(1)), PROTOCOL_ERROR),
        ("5.1 DATA after END_STREAM", after(&get(1, END_BOTH), frame(DATA, 0, 1, b"a")), STREAM_CLOSED),
        ("5.1 HEADERS after END_STREAM", after(&get(1, END_BOTH), get(1, END_BOTH)), STREAM_CLOSED),
        (
            "5.1 DATA after RST_STREAM",
            [open.clone(), frame(RST_STREAM, 0, 1, &word(8)), frame(DATA, 0, 1, b"a")].concat(),
            STREAM_CLOSED,
        ),
        (
            "5.1 HEADERS after RST_STREAM",
            [open.clone(), frame(RST_STREAM, 0, 1, &word(8)), get(1, END_BOTH)].concat(),
            STREAM_CLOSED,
        ),
        ("5.1.1 an even stream", get(2, END_BOTH), PROTOCOL_ERROR),
        ("5.1.1 a lower stream", after(&get(5, END_HEADERS), get(1, END_BOTH)), PROTOCOL_ERROR),
        (
            "5.3 HEADERS depending on itself",
            frame(HEADERS, END_BOTH | 0x20, 1, &[&[0, 0, 0, 1, 0][..], &header_block(&request_fields("/"))].concat()),
            PROTOCOL_ERROR,
        ),
        ("5.3 PRIORITY depending on itself", frame(PRIORITY, 0, 1, &[0, 0, 0, 1, 0]), PROTOCOL_ERROR),
        ("5.5 an unknown frame inside a block", after(&unfinished, frame(0xee, 0, 1, &[])), PROTOCOL_ERROR),
        ("6.1 DATA on stream 0", frame(DATA, 0, 0, b"a"), PROTOCOL_ERROR),
        ("6.1 too much padding", after(&open, frame(DATA, 8, 1, &[6, 0])), PROTOCOL_ERROR),
        ("6.2 HEADERS on stream 0", get(0, END_BOTH), PROTOCOL_ERROR),
        ("6.2 too much padding", frame(HEADERS, END_BOTH | 8, 1, &[9, 0x82]), PROTOCOL_ERROR),
        ("6.3 PRIORITY on stream 0", frame(PRIORITY, 0, 0, &[0, 0, 0, 1, 0]), PROTOCOL_ERROR),
        ("6.3 a short PRIORITY", after(&open, frame(PRIORITY, 0, 1, &[0; 4])), FRAME_SIZE_ERROR),
        ("6.4 RST_STREAM on stream 0", frame(RST_STREAM, 0, 0, &word(8)), PROTOCOL_ERROR),
        ("6.4 a short RST_STREAM", after(&open, frame(RST_STREAM, 0, 1, &[0; 3])), FRAME_SIZE_ERROR),
        ("6.5 an acknowledgement with settings", frame(SETTINGS, ACK, 0, &[0]), FRAME_SIZE_ERROR),
        ("6.5 SETTINGS on a stream", frame(SETTINGS, 0, 1, &[]), PROTOCOL_ERROR),
        ("6.5 a cut setting", frame(SETTINGS, 0, 0, &[0; 3]), FRAME_SIZE_ERROR),
        ("6.5.2 push neither on nor off", frame(SETTINGS, 0, 0, &setting(2, 2)), PROTOCOL_ERROR),
        ("6.5.2 too large a window", frame(SETTINGS, 0, 0, &setting(4, 1 << 31)), FLOW_CONTROL_ERROR),
        ("6.5.2 too small a frame size", frame(SETTINGS, 0, 0, &setting(5, 16_383)), PROTOCOL_ERROR),
        ("6.5.2 too large a frame size", frame(SETTINGS, 0, 0, &setting(5, 1 << 24)), PROTOCOL_ERROR),
        ("6.7 PING on a stream", frame(PING, 0, 1, &[0; 8]), PROTOCOL_ERROR),
        ("6.7 a short PING", frame(PING, 0, 0, &[0; 6]), FRAME_SIZE_ERROR),
        ("6.8 GOAWAY on a stream", frame(GOAWAY, 0, 1, &[0; 8]), PROTOCOL_ERROR),
        ("6.9 no increment", frame(WINDOW_UPDATE, 0, 0, &word(0)), PROTOCOL_ERROR),
        ("6.9 no increment on a stream", after(&open, frame(WINDOW_UPDATE, 0, 1, &word(0))), PROTOCOL_ERROR),
        ("6.9 a short WINDOW_UPDATE", frame(WINDOW_UPDATE, 0, 0, &[0; 3]), FRAME_SIZE_ERROR),
        ("6.9.1 the window overflows", frame(WINDOW_UPDATE, 0, 0, &word(i32::MAX as u32)), FLOW_CONTROL_ERROR),
        (
            "6.9.1 a stream's window overflows",
            after(&open, frame(WINDOW_UPDATE, 0, 1, &word(i32::MAX as u32))),
            FLOW_CONTROL_ERROR,
        ),
        ("6.10 CONTINUATION out of the blue", frame(CONTINUATION, END_HEADERS, 1, &[0x82]), PROTOCOL_ERROR),
        ("6.10 CONTINUATION on stream 0", after(&unfinished, frame(CONTINUATION, END_HEADERS, 0, &[])), PROTOCOL_ERROR),
        ("6.10 CONTINUATION after END_HEADERS", after(&open, frame(CONTINUATION, END_HEADERS, 1, &[])), PROTOCOL_ERROR),
        (
            "8.4 PUSH_PROMISE from a client",
            after(
                &open,
                frame(PUSH_PROMISE, END_HEADERS, 1, &[&word(2)[..], &header_block(&request_fields("/"))].concat()),
            ),
            PROTOCOL_ERROR,
        ),
    ];
    let mut wrong = Vec::new();
    for (what, bytes, code) in cases {
        let mut client = RawH2::connect(&server.target(), &setting(4, 1));
        client.send(&bytes).unwrap();
        let verdict =
            std::iter::repeat_with(|| client.await_outcome(1)).find(|verdict| !matches!(verdict, Status(_))).unwrap();
        wrong.extend((!is_error(verdict, code)).then_some((what, verdict)));
    }
    assert_eq!(wrong, []);
}

#[test]
fn unknown_frames_flags_and_settings_are_ignored_and_streams_are_limited() {
    let server = Setup::new().start();
    let mut client = RawH2::connect(&server.target(), &setting(0xff, 1));
    client
        .send(&[frame(0xee, 0xff, 0, b"x"), frame(PING, 0x16, 0, b"12345678"), frame(PRIORITY, 0, 9, &[0; 5])].concat())
        .unwrap();
    assert!(
        std::iter::repeat_with(|| client.receive().unwrap())
            .any(|frame| (frame.kind, &frame.payload[..]) == (PING, b"12345678"))
    );
    client.send(&get(1 | 1 << 31, END_BOTH)).unwrap();
    assert_eq!(client.await_outcome(1), Status(200));

    client.send(&(1..=251).flat_map(|index| get(2 * index + 1, END_HEADERS)).collect::<Vec<u8>>()).unwrap();
    assert_eq!(client.await_outcome(503), Reset(REFUSED_STREAM));

    let mut stranger = RawH2(server.target().tls_stream("h2").unwrap());
    stranger.send(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    assert!([Closed, GoAway(PROTOCOL_ERROR)].contains(&stranger.await_outcome(1)));
}
