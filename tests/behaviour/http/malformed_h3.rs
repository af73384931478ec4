//! HTTP/3 requests and frames that RFC 9114 says to refuse.

use h3::error::Code;
use taberna_tests::client::block_on;
use taberna_tests::client::raw_h2::request_fields;
use taberna_tests::client::raw_h3::Verdict::{Closed, Reset, Status};
use taberna_tests::client::raw_h3::*;
use taberna_tests::*;

#[test]
fn a_malformed_request_is_reset_and_the_connection_goes_on() {
    let server = Setup::new().start();
    let (client, sound) = (RawH3::connect(&server.target()), request_fields("/"));
    let mut requests = super::malformed_h2::malformed_requests();
    requests.push([&sound[..], &[("host", "a.test")]].concat());
    requests.push(sound.iter().copied().filter(|field| field.0 != ":authority").collect());
    for fields in requests {
        assert_eq!(client.exchange(&headers(&fields), true), Reset(Code::H3_MESSAGE_ERROR), "{fields:?}");
    }
    let too_much = [headers(&[&sound[..], &[("content-length", "1")]].concat()), frame(DATA, b"ab")].concat();
    assert_eq!(client.exchange(&too_much, true), Reset(Code::H3_MESSAGE_ERROR));
    let pseudo_trailer = [headers(&sound), headers(&[(":method", "GET"), ("a", "b")])].concat();
    assert_eq!(client.exchange(&pseudo_trailer, true), Reset(Code::H3_MESSAGE_ERROR));
    assert_eq!(client.exchange(&[], true), Reset(Code::H3_REQUEST_INCOMPLETE));
    let unusual =
        [frame(0x21, b"grease"), headers(&sound), frame(DATA, b"body"), headers(&[("a", "b")]), frame(0x21, b"")]
            .concat();
    assert_eq!(client.exchange(&unusual, true), Status(200));
}

#[test]
fn frames_out_of_place_close_the_connection() {
    let server = Setup::new().start();
    let request = headers(&request_fields("/"));
    for (bytes, code) in [
        (frame(DATA, b"a"), Code::H3_FRAME_UNEXPECTED),
        (frame(SETTINGS, &[]), Code::H3_FRAME_UNEXPECTED),
        (frame(0x06, &[]), Code::H3_FRAME_UNEXPECTED),
        ([request.clone(), headers(&[("a", "b")]), frame(DATA, b"a")].concat(), Code::H3_FRAME_UNEXPECTED),
        (request[..request.len() - 1].to_vec(), Code::H3_FRAME_ERROR),
        (frame(HEADERS, &[5, 0, 0x80]), Code::QPACK_DECOMPRESSION_FAILED),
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
        // h3 would take this unknown type for WebTransport's, which has no length.
        ([frame(0x41, &[0x21, 0xc0, 0, 0, 1, 0, 0, 0, 0]), frame(DATA, b"")].concat(), Code::H3_FRAME_UNEXPECTED),
        (Vec::new(), Code::H3_CLOSED_CRITICAL_STREAM),
    ] {
        let mut client = RawH3::connect(&server.target());
        block_on(client.control.write_all(&bytes)).unwrap();
        if bytes.is_empty() {
            client.control.finish().unwrap();
        }
        assert_eq!(block_on(client.closing()), Closed(code), "{bytes:?} on the control stream");
    }
}
