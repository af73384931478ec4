//! An HTTP/3 client that works frame by frame, so that a test can send what a correct client would not. The load
//! generators use its encoders too.

use std::collections::BTreeMap;

use anyhow::Result;
use h3::error::Code;
use quinn::{ConnectionError, ReadError, ReadToEndError, SendStream};
use taberna_worker::testing::Varint;

use super::raw_h2::prefixed_integer;
use super::{Target, block_on};

// These are frame types (RFC 9114 §7.2).
pub const DATA: u64 = 0;
pub const HEADERS: u64 = 1;
pub const SETTINGS: u64 = 4;

// These are the types of unidirectional streams (RFC 9114 §6.2 and RFC 9204 §4.2).
pub const CONTROL_STREAM: u8 = 0;
pub const PUSH_STREAM: u8 = 1;
pub const ENCODER_STREAM: u8 = 2;
pub const DECODER_STREAM: u8 = 3;

// These are identifiers of settings (RFC 9204 §5).
pub const QPACK_MAX_TABLE_CAPACITY: u64 = 1;
pub const QPACK_BLOCKED_STREAMS: u64 = 7;

/// The error code of a normal close (RFC 9114 §8.1).
pub const H3_NO_ERROR: u32 = 0x100;

/// The first bits of a QPACK field line with a literal name (RFC 9204 §4.5.6).
const LITERAL_NAME: u8 = 0x20;
/// A field line that refers to `:status: 200` in QPACK's static table.
const INDEXED_STATUS_200: u8 = 0xd9;
const MAX_RESPONSE_BYTES: usize = 1 << 20;

pub struct RawH3 {
    pub connection: quinn::Connection,
    /// The client's control stream, on which SETTINGS has already been sent.
    pub control: SendStream,
}

/// How the server reacted to a stream: with a response, by resetting the stream, or by closing the connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StreamOutcome {
    Status(u16),
    Reset(Code),
    Closed(Code),
}

pub fn frame_head(kind: u64, length: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    Varint::write(kind, &mut bytes);
    Varint::write(length, &mut bytes);
    bytes
}

pub fn frame(kind: u64, payload: &[u8]) -> Vec<u8> {
    [&frame_head(kind, payload.len() as u64), payload].concat()
}

/// Encodes a HEADERS frame with every field as a QPACK literal.
pub fn headers(fields: &[(&str, &str)]) -> Vec<u8> {
    let line = |(name, value): &(&str, &str)| {
        [
            prefixed_integer(LITERAL_NAME, 3, name.len()),
            (*name).into(),
            prefixed_integer(0, 7, value.len()),
            (*value).into(),
        ]
        .concat()
    };
    frame(HEADERS, &[vec![0, 0], fields.iter().flat_map(line).collect()].concat())
}

/// Returns the status in a response's first frame, and the bytes that follow that frame.
pub fn parse_head(stream: &[u8]) -> Option<(u16, &[u8])> {
    let (length, rest) = varint(stream.strip_prefix(&[HEADERS as u8])?)?;
    let (section, rest) = rest.split_at_checked(length as usize)?;
    // After the section's two-byte prefix, `:status` has one of two forms. It is the static entry for 200, or the name
    // of static entry 24 (0x5f 0x09) followed by three digits without Huffman coding.
    match section.get(2..)? {
        [INDEXED_STATUS_200, ..] => Some((200, rest)),
        [0x5f, 0x09, 3, digits @ ..] => Some((std::str::from_utf8(digits.get(..3)?).ok()?.parse().ok()?, rest)),
        _ => None,
    }
}

/// Parses the SETTINGS frame at the start of a control stream. Returns `None` if the frame is incomplete.
pub fn parse_settings(stream: &[u8]) -> Option<BTreeMap<u64, u64>> {
    let (length, rest) = varint(stream.strip_prefix(&[CONTROL_STREAM, SETTINGS as u8])?)?;
    let mut payload = rest.get(..length as usize)?;
    let mut settings = BTreeMap::new();
    while let Some((identifier, rest)) = varint(payload) {
        let (value, rest) = varint(rest)?;
        settings.insert(identifier, value);
        payload = rest;
    }
    Some(settings)
}

/// Returns the QUIC variable-length integer at the start of `bytes`, and the bytes after it.
pub fn varint(bytes: &[u8]) -> Option<(u64, &[u8])> {
    Varint::decode_prefix(bytes)
}

impl RawH3 {
    pub fn connect(target: &Target) -> Self {
        block_on(async { Self::from_connection(target.start_quic()?.1.await?).await }).unwrap()
    }

    /// Connects with the given transport settings, such as other flow control windows than quinn's defaults.
    pub fn connect_with(target: &Target, transport: quinn::TransportConfig) -> Self {
        block_on(async { Self::from_connection(target.start_quic_with(transport)?.1.await?).await }).unwrap()
    }

    /// Opens the control stream on an established QUIC connection, and sends empty SETTINGS.
    pub async fn from_connection(connection: quinn::Connection) -> Result<Self> {
        let mut control = connection.open_uni().await?;
        control.write_all(&[&[CONTROL_STREAM][..], &frame(SETTINGS, &[])].concat()).await?;
        Ok(Self { connection, control })
    }

    /// Sends `bytes` on a new unidirectional stream, which ends when the result is dropped.
    pub fn open_uni(&self, bytes: &[u8]) -> SendStream {
        block_on(async {
            let mut stream = self.connection.open_uni().await.unwrap();
            stream.write_all(bytes).await.unwrap();
            stream
        })
    }

    /// Sends `bytes` on a new request stream, ends the stream if `finish` is true, and waits for the server's reaction.
    pub fn exchange(&self, bytes: &[u8], finish: bool) -> StreamOutcome {
        block_on(async {
            let (mut send, mut receive) = self.connection.open_bi().await.unwrap();
            // Sending fails if the server has already stopped the stream. The read below then shows its reaction.
            if send.write_all(bytes).await.is_ok() && finish {
                _ = send.finish();
            }
            match receive.read_to_end(MAX_RESPONSE_BYTES).await {
                Ok(response) => StreamOutcome::Status(parse_head(&response).expect("a response").0),
                Err(ReadToEndError::Read(ReadError::Reset(code))) => StreamOutcome::Reset(code.into_inner().into()),
                Err(_) => self.await_close().await,
            }
        })
    }

    /// Waits for the server to close the connection with an HTTP/3 error code.
    pub async fn await_close(&self) -> StreamOutcome {
        match self.connection.closed().await {
            ConnectionError::ApplicationClosed(close) => StreamOutcome::Closed(close.error_code.into_inner().into()),
            error => panic!("the connection ended without an HTTP/3 code: {error}"),
        }
    }
}
