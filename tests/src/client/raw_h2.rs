//! An HTTP/2 client that works frame by frame, so that a test can send what a correct client would not.

use std::io::{self, Read, Write};

use super::{Target, TlsStream};

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

// These are the frame types (RFC 9113 §6).
pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const PRIORITY: u8 = 2;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PUSH_PROMISE: u8 = 5;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
pub const WINDOW_UPDATE: u8 = 8;
pub const CONTINUATION: u8 = 9;

// These are the frame flags.
pub const END_STREAM: u8 = 1;
pub const ACK: u8 = 1;
pub const END_HEADERS: u8 = 4;
pub const END_BOTH: u8 = END_STREAM | END_HEADERS;

const FRAME_HEADER_LENGTH: usize = 9;
/// The statuses in HPACK's static table, which start at index 8 (RFC 7541, appendix A).
const STATIC_TABLE_STATUSES: [u16; 7] = [200, 204, 206, 304, 400, 404, 500];
/// The byte that refers to the first of those entries.
const FIRST_INDEXED_STATUS: usize = 0x88;

pub struct RawH2(pub TlsStream);

#[derive(Debug)]
pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

/// How the server reacted to a stream.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StreamOutcome {
    /// The server responded. The status is 0 if it is not one of those in HPACK's static table.
    Status(u16),
    /// The server sent RST_STREAM with this error code.
    Reset(u32),
    /// The server sent GOAWAY with this error code.
    GoAway(u32),
    Closed,
}

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// Encodes one entry of a SETTINGS frame.
pub fn setting(id: u16, value: u32) -> Vec<u8> {
    [&id.to_be_bytes()[..], &value.to_be_bytes()].concat()
}

/// Returns the pseudo-headers of a GET for `path`.
pub fn request_fields(path: &str) -> Vec<(&str, &str)> {
    vec![(":method", "GET"), (":scheme", "https"), (":authority", "localhost"), (":path", path)]
}

/// Encodes a header block in HPACK, with every field as a literal that is not indexed.
pub fn header_block(fields: &[(&str, &str)]) -> Vec<u8> {
    let string = |text: &str| [prefixed_integer(0, 7, text.len()), text.into()].concat();
    fields.iter().flat_map(|(name, value)| [vec![0], string(name), string(value)].concat()).collect()
}

/// Encodes an HPACK integer (RFC 7541 §5.1). It starts in the low `bits` bits of a byte whose other bits are `flags`.
pub fn prefixed_integer(flags: u8, bits: u32, value: usize) -> Vec<u8> {
    let limit = (1 << bits) - 1;
    let mut bytes = vec![flags | value.min(limit) as u8];
    if value >= limit {
        let mut rest = value - limit;
        // Each further byte carries seven bits. Its high bit says that another byte follows.
        while rest >= 0x80 {
            bytes.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        bytes.push(rest as u8);
    }
    bytes
}

impl RawH2 {
    /// Connects with `settings` as the payload of its SETTINGS frame, and returns when both sides' settings are
    /// acknowledged.
    pub fn connect(target: &Target, settings: &[u8]) -> Self {
        let mut client = Self(target.tls_stream("h2").unwrap());
        client.send(&[PREFACE, &frame(SETTINGS, 0, 0, settings), &frame(SETTINGS, ACK, 0, &[])].concat()).unwrap();
        while client.receive().map(|frame| (frame.kind, frame.flags)).unwrap() != (SETTINGS, ACK) {}
        client
    }

    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all(bytes).and_then(|()| self.0.flush())
    }

    pub fn receive(&mut self) -> io::Result<Frame> {
        let mut head = [0; FRAME_HEADER_LENGTH];
        self.0.read_exact(&mut head)?;
        let [a, b, c, kind, flags, stream @ ..] = head;
        let mut payload = vec![0; u32::from_be_bytes([0, a, b, c]) as usize];
        self.0.read_exact(&mut payload)?;
        Ok(Frame { kind, flags, stream: u32::from_be_bytes(stream), payload })
    }

    /// Reads frames until the server answers or resets `stream`, or ends the connection.
    pub fn await_outcome(&mut self, stream: u32) -> StreamOutcome {
        loop {
            let frame = match self.receive() {
                Ok(frame) => frame,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => panic!("the server said nothing"),
                Err(_) => return StreamOutcome::Closed,
            };
            let u32_at = |at: usize| u32::from_be_bytes(*frame.payload[at..].first_chunk().unwrap());
            match frame.kind {
                GOAWAY => return StreamOutcome::GoAway(u32_at(4)),
                RST_STREAM if frame.stream == stream => return StreamOutcome::Reset(u32_at(0)),
                HEADERS if frame.stream == stream => {
                    let index = usize::from(frame.payload[0]).wrapping_sub(FIRST_INDEXED_STATUS);
                    return StreamOutcome::Status(STATIC_TABLE_STATUSES.get(index).copied().unwrap_or(0));
                }
                _ => {}
            }
        }
    }
}
