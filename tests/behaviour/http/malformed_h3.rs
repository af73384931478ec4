//! HTTP/3 requests, frames and streams that RFC 9114 and RFC 9218 say to refuse, and the like that they say to allow.

use h3::error::Code;
use taberna_tests::client::block_on;
use taberna_tests::client::raw_h2::request_fields;
use taberna_tests::client::raw_h3::StreamOutcome::{Closed, Reset, Status};
use taberna_tests::client::raw_h3::*;
use taberna_tests::*;

const CANCEL_PUSH: u64 = 0x03;
const PUSH_PROMISE: u64 = 0x05;
const GOAWAY: u64 = 0x07;
const MAX_PUSH_ID: u64 = 0x0d;
const PRIORITY_UPDATE: u64 = 0xf0700;
const PUSH_PRIORITY_UPDATE: u64 = 0xf0701;
const RESERVED: u64 = 0x21;

/// A sound request, but for one field's value.
fn request_with<'a>(name: &str, value: &'a str) -> Vec<(&'a str, &'a str)> {
    request_fields("/").into_iter().map(|field| if field.0 == name { (field.0, value) } else { field }).collect()
}

#[test]
fn a_malformed_request_is_reset_and_the_connection_goes_on() {
    let server = Setup::new().start();
    let client = RawH3::connect(&server.target());
    let sound = request_fields("/");
    let mut requests = super::malformed_h2::malformed_requests();
    requests.push([&sound[..], &[("host", "a.test")]].concat());
    requests.push(sound.iter().copied().filter(|field| field.0 != ":authority").collect());
    requests.push([&sound[..], &[("host", "localhost"), ("host", "a.test")]].concat());
    requests.push([&sound[..], &[("a\"b", "x")]].concat());
    requests.push([&sound[..], &[(":protocol", "websocket")]].concat());
    for (name, value) in [
        (":authority", ""),
        (":authority", "ann@localhost"),
        (":method", ""),
        (":method", "G T"),
        (":method", "CONNECT"),
        (":scheme", ""),
        (":scheme", "1"),
        (":path", "index.html"),
        (":path", "?a"),
        (":path", "*"),
        (":path", "/#a"),
        (":path", "/?a#\0"),
        (":authority", "localhost:abc"),
        (":authority", ":443"),
    ] {
        requests.push(request_with(name, value));
    }
    requests.push(vec![(":method", "GET"), (":scheme", "https"), (":path", "/"), ("host", "")]);
    requests.push(vec![(":method", "GET"), (":authority", "localhost:443")]);
    requests.push(vec![(":method", "CONNECT"), (":authority", "localhost")]);
    for fields in requests {
        assert_eq!(client.exchange(&headers(&fields), true), Reset(Code::H3_MESSAGE_ERROR), "{fields:?}");
    }
    let too_much = [headers(&[&sound[..], &[("content-length", "1")]].concat()), frame(DATA, b"ab")].concat();
    assert_eq!(client.exchange(&too_much, true), Reset(Code::H3_MESSAGE_ERROR));
    let long = "x".repeat(5000);
    for trailer in [(":method", "GET"), ("Upper-Case", "x"), ("connection", "close"), ("a", "nul\0")] {
        let request = [headers(&sound), headers(&[trailer, ("b", &long)])].concat();
        assert_eq!(client.exchange(&request, true), Reset(Code::H3_MESSAGE_ERROR), "{trailer:?}");
    }
    assert_eq!(client.exchange(&[], true), Reset(Code::H3_REQUEST_INCOMPLETE));
    let unusual =
        [frame(0x21, b"grease"), headers(&sound), frame(DATA, b"body"), headers(&[("a", "b")]), frame(0x21, b"")]
            .concat();
    assert_eq!(client.exchange(&unusual, true), Status(200));
    for (fields, status) in [
        (vec![(":method", "GET"), (":scheme", "https"), (":path", "/"), ("host", "localhost")], 200),
        (vec![(":method", "OPTIONS"), (":scheme", "https"), (":path", "*"), (":authority", "localhost")], 204),
        (vec![(":method", "CONNECT"), (":authority", "localhost:443")], 405),
    ] {
        assert_eq!(client.exchange(&headers(&fields), true), Status(status), "{fields:?}");
    }
}

#[test]
fn frames_out_of_place_close_the_connection() {
    let server = Setup::new().start();
    let request = headers(&request_fields("/"));
    for (bytes, code) in [
        (frame(DATA, b"a"), Code::H3_FRAME_UNEXPECTED),
        (frame(SETTINGS, &[]), Code::H3_FRAME_UNEXPECTED),
        (frame(0x02, &[]), Code::H3_FRAME_UNEXPECTED),
        (frame(0x06, &[]), Code::H3_FRAME_UNEXPECTED),
        (frame(0x09, &[]), Code::H3_FRAME_UNEXPECTED),
        ([request.clone(), headers(&[("a", "b")]).repeat(2)].concat(), Code::H3_FRAME_UNEXPECTED),
        ([request.clone(), frame_head(DATA, 1)].concat(), Code::H3_FRAME_ERROR),
        ([request.clone(), frame_head(RESERVED, 1)].concat(), Code::H3_FRAME_ERROR),
        (frame(CANCEL_PUSH, &[0]), Code::H3_FRAME_UNEXPECTED),
        (frame(PUSH_PROMISE, &[0, 0, 0]), Code::H3_FRAME_UNEXPECTED),
        (frame(GOAWAY, &[0]), Code::H3_FRAME_UNEXPECTED),
        (frame(MAX_PUSH_ID, &[0]), Code::H3_FRAME_UNEXPECTED),
        ([frame(PRIORITY_UPDATE, b"\0u=1"), request.clone()].concat(), Code::H3_FRAME_UNEXPECTED),
        ([request.clone(), frame(PRIORITY_UPDATE, b"\0u=1")].concat(), Code::H3_FRAME_UNEXPECTED),
        ([request.clone(), frame(PUSH_PRIORITY_UPDATE, b"\0u=1")].concat(), Code::H3_FRAME_UNEXPECTED),
        ([request.clone(), headers(&[("a", "b")]), frame(DATA, b"a")].concat(), Code::H3_FRAME_UNEXPECTED),
        (request[..request.len() - 1].to_vec(), Code::H3_FRAME_ERROR),
        (frame(HEADERS, &[200, 0, 0x80]), Code::QPACK_DECOMPRESSION_FAILED),
        (frame(HEADERS, &[0, 0, 0xd1, 0xd7, 0xc1, 0xff, 0x7f]), Code::QPACK_DECOMPRESSION_FAILED),
    ] {
        assert_eq!(RawH3::connect(&server.target()).exchange(&bytes, true), Closed(code), "{bytes:?}");
    }
    for (bytes, code) in [
        (frame(SETTINGS, &[]), Code::H3_FRAME_UNEXPECTED),
        (frame(DATA, b"a"), Code::H3_FRAME_UNEXPECTED),
        (request, Code::H3_FRAME_UNEXPECTED),
        (vec![0x0d, 0x0a, 0, 0x21, 0xc0, 0, 0, 1, 0, 0, 0, 0], Code::H3_FRAME_ERROR),
        (frame(0x0d, &[0, 0x21]), Code::H3_FRAME_ERROR),
        (frame(0x07, &[0, 0x21]), Code::H3_FRAME_ERROR),
        (frame(0x03, &[0x40]), Code::H3_FRAME_ERROR),
        (frame(0x07, &[]), Code::H3_FRAME_ERROR),
        (frame(0xf0700, b"\x01u=1"), Code::H3_ID_ERROR),
        (frame(0xf0701, b"\0u=1"), Code::H3_ID_ERROR),
        (frame(PRIORITY_UPDATE, b"\x43\xe8u=1"), Code::H3_ID_ERROR),
        (frame(PRIORITY_UPDATE, b""), Code::H3_FRAME_ERROR),
        ([frame(MAX_PUSH_ID, &[5]), frame(MAX_PUSH_ID, &[4])].concat(), Code::H3_ID_ERROR),
        ([frame(GOAWAY, &[4]), frame(GOAWAY, &[5])].concat(), Code::H3_ID_ERROR),
        ([frame(MAX_PUSH_ID, &[5]), frame(CANCEL_PUSH, &[0])].concat(), Code::H3_ID_ERROR),
        (frame(PUSH_PROMISE, &[0, 0, 0]), Code::H3_FRAME_UNEXPECTED),
        (frame(0x08, &[]), Code::H3_FRAME_UNEXPECTED),
        // WebTransport has this type, without a length. To us it is unknown, and has one.
        ([frame(0x41, &[0x21, 0xc0, 0, 0, 1, 0, 0, 0, 0]), frame(DATA, b"")].concat(), Code::H3_FRAME_UNEXPECTED),
        (Vec::new(), Code::H3_CLOSED_CRITICAL_STREAM),
    ] {
        let mut client = RawH3::connect(&server.target());
        block_on(client.control.write_all(&bytes)).unwrap();
        if bytes.is_empty() {
            client.control.finish().unwrap();
        }
        assert_eq!(block_on(client.await_close()), Closed(code), "{bytes:?} on the control stream");
    }
}

#[test]
fn a_control_stream_must_begin_with_sound_settings() {
    let server = Setup::new().start();
    for (bytes, code) in [
        (frame(MAX_PUSH_ID, &[0]), Code::H3_MISSING_SETTINGS),
        (frame(RESERVED, &[]), Code::H3_MISSING_SETTINGS),
        (frame(SETTINGS, &[0x00, 0]), Code::H3_SETTINGS_ERROR),
        (frame(SETTINGS, &[0x02, 0]), Code::H3_SETTINGS_ERROR),
        (frame(SETTINGS, &[0x03, 0]), Code::H3_SETTINGS_ERROR),
        (frame(SETTINGS, &[0x04, 0]), Code::H3_SETTINGS_ERROR),
        (frame(SETTINGS, &[0x05, 0]), Code::H3_SETTINGS_ERROR),
        (frame(SETTINGS, &[0x06, 1, 0x06, 1]), Code::H3_SETTINGS_ERROR),
        (frame(SETTINGS, &[0x06]), Code::H3_FRAME_ERROR),
        // An unknown setting passes, so the error is that of the next frame.
        ([frame(SETTINGS, &[RESERVED as u8, 1]), frame(DATA, b"")].concat(), Code::H3_FRAME_UNEXPECTED),
    ] {
        let client = block_on(async {
            let connection = server.target().start_quic().unwrap().1.await.unwrap();
            let mut control = connection.open_uni().await.unwrap();
            control.write_all(&[&[CONTROL_STREAM][..], &bytes].concat()).await.unwrap();
            RawH3 { connection, control }
        });
        assert_eq!(block_on(client.await_close()), Closed(code), "{bytes:?}");
    }
}

#[test]
fn a_client_may_not_push_nor_open_a_critical_stream_twice() {
    let server = Setup::new().start();
    for kinds in [&[PUSH_STREAM][..], &[CONTROL_STREAM], &[ENCODER_STREAM; 2], &[DECODER_STREAM; 2]] {
        let client = RawH3::connect(&server.target());
        let _streams: Vec<_> = kinds.iter().map(|&kind| client.open_uni(&[kind])).collect();
        assert_eq!(block_on(client.await_close()), Closed(Code::H3_STREAM_CREATION_ERROR), "{kinds:?}");
    }
}

#[test]
fn a_client_may_not_end_a_critical_stream_of_either_side() {
    let server = Setup::new().start();
    for kind in [ENCODER_STREAM, DECODER_STREAM] {
        let client = RawH3::connect(&server.target());
        client.open_uni(&[kind]).finish().unwrap();
        assert_eq!(block_on(client.await_close()), Closed(Code::H3_CLOSED_CRITICAL_STREAM), "type {kind}");
    }
    let mut client = RawH3::connect(&server.target());
    assert_eq!(client.exchange(&headers(&request_fields("/")), true), Status(200));
    client.control.reset(0_u8.into()).unwrap();
    assert_eq!(block_on(client.await_close()), Closed(Code::H3_CLOSED_CRITICAL_STREAM));
    for index in 0..2 {
        let client = RawH3::connect(&server.target());
        let mut streams = [(); 2].map(|()| block_on(client.connection.accept_uni()).unwrap());
        streams[index].stop(0_u8.into()).unwrap();
        assert_eq!(
            block_on(client.await_close()),
            Closed(Code::H3_CLOSED_CRITICAL_STREAM),
            "the server's stream {index}"
        );
    }
}

#[test]
fn what_is_unknown_or_only_unusual_does_no_harm() {
    let server = Setup::new().start();
    let mut client = RawH3::connect(&server.target());
    let frames = [
        frame(RESERVED, b"abc"),
        frame(MAX_PUSH_ID, &[5]).repeat(2),
        frame(MAX_PUSH_ID, &[6]),
        frame(GOAWAY, &[5]).repeat(2),
        frame(GOAWAY, &[0]),
        frame(PRIORITY_UPDATE, b"\x43\xe4u=9, x"),
    ];
    block_on(client.control.write_all(&frames.concat())).unwrap();
    // More of them than may be open at once, so each must have been seen to.
    for _ in 0..10 {
        client.open_uni(&[]).finish().unwrap();
        client.open_uni(&[0x40]).reset(0_u8.into()).unwrap();
        let unknown = client.open_uni(&[RESERVED as u8, 1, 2, 3]);
        assert!(block_on(unknown.stopped()).unwrap().is_some());
    }
    assert_eq!(client.exchange(&headers(&request_fields("/")), true), Status(200));
}
