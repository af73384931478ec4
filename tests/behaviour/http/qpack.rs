//! RFC 9204: the dynamic table that requests may use, and what a client must not do with it.

use h3::error::Code;
use quinn::RecvStream;
use taberna_tests::client::block_on;
use taberna_tests::client::raw_h2::{prefixed_integer, request_fields};
use taberna_tests::client::raw_h3::StreamOutcome::{Closed, Reset, Status};
use taberna_tests::client::raw_h3::*;
use taberna_tests::*;

/// `:method: GET`, `:scheme: https` and `:path: /` from the static table.
const GET_HOME: &[u8] = &[0xd1, 0xd7, 0xc1];
/// Inserts `:authority: localhost`, which takes 51 bytes of the table.
const INSERT_AUTHORITY: &[u8] = b"\xc0\x09localhost";
/// The line for the entry just below the base.
const NEWEST_ENTRY: &[u8] = &[0x80];

fn set_capacity(capacity: usize) -> Vec<u8> {
    prefixed_integer(0x20, 5, capacity)
}

fn insert(name: &str, value: &str) -> Vec<u8> {
    [prefixed_integer(0x40, 5, name.len()), name.into(), prefixed_integer(0, 7, value.len()), value.into()].concat()
}

/// A HEADERS frame whose base is its Required Insert Count.
fn section(required_insert_count: u8, lines: &[&[u8]]) -> Vec<u8> {
    let encoded = if required_insert_count == 0 { 0 } else { required_insert_count + 1 };
    frame(HEADERS, &[&[encoded, 0][..], &lines.concat()].concat())
}

/// The server's control stream must stay open too.
struct ServerStreams {
    _control: RecvStream,
    decoder: RecvStream,
}

impl ServerStreams {
    fn accept(client: &RawH3) -> Self {
        let [control, decoder] = [(); 2].map(|()| block_on(client.connection.accept_uni()).unwrap());
        let mut streams = Self { _control: control, decoder };
        streams.expect(&[DECODER_STREAM]);
        streams
    }

    #[track_caller]
    fn expect(&mut self, instructions: &[u8]) {
        let mut received = vec![0; instructions.len()];
        block_on(self.decoder.read_exact(&mut received)).unwrap();
        assert_eq!(received, instructions);
    }
}

#[test]
fn inserts_and_sections_are_acknowledged_and_abandoned_streams_are_cancelled() {
    let server = Setup::new().start();
    let client = RawH3::connect(&server.target());
    let mut feedback = ServerStreams::accept(&client);
    let mut encoder = client.open_uni(&[&[ENCODER_STREAM], &set_capacity(4096)[..], INSERT_AUTHORITY].concat());
    feedback.expect(&[1]);
    assert_eq!(client.exchange(&section(1, &[GET_HOME, NEWEST_ENTRY]), true), Status(200));
    feedback.expect(&[0x80]);

    block_on(encoder.write_all(&[insert("a", "b"), insert("Upper-Case", "c")].concat())).unwrap();
    feedback.expect(&[2]);
    let with_trailers = [section(1, &[GET_HOME, NEWEST_ENTRY]), section(2, &[NEWEST_ENTRY])].concat();
    assert_eq!(client.exchange(&with_trailers, true), Status(200));
    feedback.expect(&[0x84, 0x84]);
    let malformed = section(3, &[GET_HOME, &[0x82], NEWEST_ENTRY]);
    assert_eq!(client.exchange(&malformed, true), Reset(Code::H3_MESSAGE_ERROR));
    feedback.expect(&[0x48]);

    let (mut send, _receive) = block_on(client.connection.open_bi()).unwrap();
    send.reset(0x10c_u16.into()).unwrap();
    feedback.expect(&[0x4c]);
}

#[test]
fn no_request_may_wait_for_its_entries() {
    let server = Setup::new().start();
    let client = RawH3::connect(&server.target());
    let mut control = block_on(client.connection.accept_uni()).unwrap();
    let start = block_on(control.read_chunk(usize::MAX, true)).unwrap().unwrap().bytes;
    assert_eq!(parse_settings(&start).unwrap()[&QPACK_BLOCKED_STREAMS], 0);
    assert_eq!(client.exchange(&section(1, &[GET_HOME, NEWEST_ENTRY]), true), Closed(Code::QPACK_DECOMPRESSION_FAILED));
}

#[test]
fn a_few_bytes_that_stand_for_a_huge_head_get_431() {
    let server = Setup::new().start();
    let client = RawH3::connect(&server.target());
    let mut feedback = ServerStreams::accept(&client);
    let large = insert("a", &"x".repeat(3900));
    let _encoder = client.open_uni(&[&[ENCODER_STREAM], &set_capacity(4096)[..], INSERT_AUTHORITY, &large].concat());
    feedback.expect(&[2]);
    for (copies, status) in [(10, 200), (20, 431), (100_000, 431)] {
        let request = section(2, &[GET_HOME, &[0x81], &NEWEST_ENTRY.repeat(copies)]);
        assert_eq!(client.exchange(&request, true), Status(status), "{copies}");
    }
    // Nothing is read after a large head, so each stream is cancelled. The third head was not decoded to its end.
    feedback.expect(&[0x80, 0x40, 0x84, 0x44, 0x48]);
}

#[test]
fn a_faulty_encoder_instruction_closes_the_connection() {
    let server = Setup::new().start();
    let after_capacity = |instructions: &[u8]| [&set_capacity(100), instructions].concat();
    for (what, instructions) in [
        ("a capacity over the limit", set_capacity(4097)),
        ("an insert before there is any capacity", INSERT_AUTHORITY.into()),
        ("an entry larger than the table", after_capacity(&insert("a", &"x".repeat(68)))),
        ("a literal that no table could hold", after_capacity(&prefixed_integer(0x40, 5, 1 << 30))),
        ("a name beyond the static table", after_capacity(b"\xff\x24\x01a")),
        ("a name from the empty table", after_capacity(b"\x80\x01a")),
        ("a duplicate from the empty table", after_capacity(&[0])),
        ("a duplicate of an evicted entry", after_capacity(&[INSERT_AUTHORITY, INSERT_AUTHORITY, &[1]].concat())),
        ("a duplicate after the table was emptied", after_capacity(&[INSERT_AUTHORITY, &[0x20, 0]].concat())),
        ("Huffman code with wrong padding", after_capacity(b"\xc0\x81\x00")),
        ("an integer of over 62 bits", [&[0x3f][..], &[0xff; 10]].concat()),
    ] {
        let client = RawH3::connect(&server.target());
        let _encoder = client.open_uni(&[&[ENCODER_STREAM], &instructions[..]].concat());
        assert_eq!(block_on(client.await_close()), Closed(Code::QPACK_ENCODER_STREAM_ERROR), "{what}");
    }
}

#[test]
fn resetting_the_encoder_stream_closes_the_connection() {
    let server = Setup::new().start();
    let client = RawH3::connect(&server.target());
    let mut feedback = ServerStreams::accept(&client);
    let mut encoder = client.open_uni(&[&[ENCODER_STREAM], &set_capacity(100)[..], INSERT_AUTHORITY].concat());
    feedback.expect(&[1]);
    encoder.reset(0_u8.into()).unwrap();
    assert_eq!(block_on(client.await_close()), Closed(Code::H3_CLOSED_CRITICAL_STREAM));
}

#[test]
fn a_client_has_nothing_to_acknowledge_but_may_cancel() {
    let server = Setup::new().start();
    let cancellations = [vec![DECODER_STREAM, 0x40], prefixed_integer(0x40, 6, (1 << 62) - 4)].concat();
    for (what, instruction) in [
        ("an Insert Count Increment of 0", vec![0]),
        ("an increment beyond what was inserted", vec![1]),
        ("a Section Acknowledgment", vec![0x80]),
        ("an integer of over 62 bits", [&[0x7f][..], &[0xff; 10]].concat()),
    ] {
        let client = RawH3::connect(&server.target());
        let mut decoder = client.open_uni(&cancellations);
        for _ in 0..2 {
            assert_eq!(client.exchange(&headers(&request_fields("/")), true), Status(200));
        }
        block_on(decoder.write_all(&instruction)).unwrap();
        assert_eq!(block_on(client.await_close()), Closed(Code::QPACK_DECODER_STREAM_ERROR), "{what}");
    }
}

#[test]
fn a_section_that_cannot_be_decoded_closes_the_connection() {
    let server = Setup::new().start();
    let with_prefix = |prefix: &[u8]| frame(HEADERS, &[prefix, GET_HOME, b"\x50\x09localhost"].concat());
    // The table holds only the second and the third of three entries.
    let instructions = [vec![ENCODER_STREAM], set_capacity(110), INSERT_AUTHORITY.repeat(3)].concat();
    let exchange = |request: &[u8]| {
        let client = RawH3::connect(&server.target());
        let mut feedback = ServerStreams::accept(&client);
        let _encoder = client.open_uni(&instructions);
        feedback.expect(&[3]);
        assert_eq!(client.exchange(&section(3, &[GET_HOME, NEWEST_ENTRY]), true), Status(200));
        client.exchange(request, true)
    };
    assert_eq!(exchange(&with_prefix(&[&[0][..], &prefixed_integer(0, 7, (1 << 62) - 1)].concat())), Status(200));
    for (what, request) in [
        ("no prefix", frame(HEADERS, &[])),
        ("an integer of over 62 bits", with_prefix(&[&[0, 0x7f][..], &[0xff; 10]].concat())),
        ("a negative Base", with_prefix(&[0, 0x80])),
        ("a negative Base after inserts", with_prefix(&[3, 0x82])),
        ("a Required Insert Count that no encoder could send", with_prefix(&[0xff, 0x02, 0])),
        ("a Required Insert Count that comes to 0", with_prefix(&[1, 0])),
        ("an evicted entry", section(1, &[GET_HOME, NEWEST_ENTRY])),
        ("an entry before the first", section(3, &[GET_HOME, &[0x83]])),
        ("an entry beyond the Required Insert Count", section(2, &[GET_HOME, &[0x10]])),
        ("a name beyond the Required Insert Count", section(0, &[GET_HOME, b"\x00\x01a"])),
        ("a name beyond the static table", section(0, &[GET_HOME, b"\x5f\x54\x01a"])),
        ("a literal that is cut short", section(0, &[GET_HOME, b"\x50\x09local"])),
        ("Huffman code with the end-of-string symbol", section(0, &[GET_HOME, b"\x50\x84\xff\xff\xff\xff"])),
        ("trailers with a negative Base", [with_prefix(&[0, 0]), frame(HEADERS, &[0, 0x80])].concat()),
    ] {
        assert_eq!(exchange(&request), Closed(Code::QPACK_DECOMPRESSION_FAILED), "{what}");
    }
}
