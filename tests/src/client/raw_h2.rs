//! HTTP/2 frame by frame, for what a well-behaved client cannot send.

use std::io::{self, Read, Write};

use super::{Target, TlsStream};

pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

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

pub const END_STREAM: u8 = 1;
pub const ACK: u8 = 1;
pub const END_HEADERS: u8 = 4;
pub const END_BOTH: u8 = END_STREAM | END_HEADERS;

pub struct RawH2(pub TlsStream);

#[derive(Debug)]
pub struct Frame {
    pub kind: u8,
    pub flags: u8,
    pub stream: u32,
    pub payload: Vec<u8>,
}

/// What the server made of a stream.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Status(u16),
    Reset(u32),
    GoAway(u32),
    Closed,
}

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

pub fn setting(id: u16, value: u32) -> Vec<u8> {
    [&id.to_be_bytes()[..], &value.to_be_bytes()].concat()
}

pub fn request_fields(path: &str) -> Vec<(&str, &str)> {
    vec![(":method", "GET"), (":scheme", "https"), (":authority", "localhost"), (":path", path)]
}

/// HPACK, as literals that are not indexed.
pub fn block(fields: &[(&str, &str)]) -> Vec<u8> {
    let string = |text: &str| [prefixed_integer(0, 7, text.len()), text.into()].concat();
    fields.iter().flat_map(|(name, value)| [vec![0], string(name), string(value)].concat()).collect()
}

/// RFC 7541 §5.1.
pub fn prefixed_integer(flags: u8, bits: u32, value: usize) -> Vec<u8> {
    let limit = (1 << bits) - 1;
    let mut bytes = vec![flags | value.min(limit) as u8];
    let mut rest = value.checked_sub(limit);
    while let Some(value) = rest {
        rest = Some(value >> 7).filter(|&higher| higher > 0);
        bytes.push(value as u8 & 0x7f | if rest.is_some() { 0x80 } else { 0 });
    }
    bytes
}

impl RawH2 {
    /// Returns when both sides' settings are acknowledged.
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
        let mut head = [0; 9];
        self.0.read_exact(&mut head)?;
        let [a, b, c, kind, flags, stream @ ..] = head;
        let mut payload = vec![0; u32::from_be_bytes([0, a, b, c]) as usize];
        self.0.read_exact(&mut payload)?;
        Ok(Frame { kind, flags, stream: u32::from_be_bytes(stream), payload })
    }

    pub fn verdict(&mut self, stream: u32) -> Verdict {
        loop {
            let frame = match self.receive() {
                Ok(frame) => frame,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => panic!("the server said nothing"),
                Err(_) => return Verdict::Closed,
            };
            let word = |at: usize| u32::from_be_bytes(*frame.payload[at..].first_chunk().unwrap());
            match frame.kind {
                GOAWAY => return Verdict::GoAway(word(4)),
                RST_STREAM if frame.stream == stream => return Verdict::Reset(word(0)),
                // The statuses of HPACK's static table; 0 for any other.
                HEADERS if frame.stream == stream => {
                    let index = usize::from(frame.payload[0]).wrapping_sub(0x88);
                    return Verdict::Status([200, 204, 206, 304, 400, 404, 500].get(index).copied().unwrap_or(0));
                }
                _ => {}
            }
        }
    }
}
