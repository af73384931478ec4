//! HTTP/3 frame by frame, for what a well-behaved client cannot send, and for load.

use std::collections::BTreeMap;

use anyhow::Result;
use h3::error::Code;
use quinn::{ConnectionError, ReadError, ReadToEndError, SendStream};
use taberna_worker::testing::Varint;

use super::raw_h2::prefixed_integer;
use super::{Target, block_on};

pub const DATA: u64 = 0;
pub const HEADERS: u64 = 1;
pub const SETTINGS: u64 = 4;

pub const CONTROL_STREAM: u8 = 0;
pub const PUSH_STREAM: u8 = 1;
pub const ENCODER_STREAM: u8 = 2;
pub const DECODER_STREAM: u8 = 3;

pub const QPACK_MAX_TABLE_CAPACITY: u64 = 1;
pub const QPACK_BLOCKED_STREAMS: u64 = 7;

pub struct RawH3 {
    pub connection: quinn::Connection,
    /// Its SETTINGS have been sent.
    pub control: SendStream,
}

/// What the server made of a stream.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Status(u16),
    Reset(Code),
    Closed(Code),
}

pub fn frame_head(kind: u64, length: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    [kind, length].into_iter().for_each(|value| Varint::write(value, &mut bytes));
    bytes
}

pub fn frame(kind: u64, payload: &[u8]) -> Vec<u8> {
    [&frame_head(kind, payload.len() as u64), payload].concat()
}

/// A HEADERS frame of QPACK literals.
pub fn headers(fields: &[(&str, &str)]) -> Vec<u8> {
    let line = |(name, value): &(&str, &str)| {
        [prefixed_integer(0x20, 3, name.len()), (*name).into(), prefixed_integer(0, 7, value.len()), (*value).into()]
            .concat()
    };
    frame(HEADERS, &[vec![0, 0], fields.iter().flat_map(line).collect()].concat())
}

/// The status in a response's first frame, and all that follows that frame.
pub fn parse_head(stream: &[u8]) -> Option<(u16, &[u8])> {
    let (length, rest) = varint(stream.strip_prefix(&[HEADERS as u8])?)?;
    let (section, rest) = rest.split_at_checked(length as usize)?;
    // `:status` from the static table: with the value 200, or by name and with three plain digits.
    match section.get(2..)? {
        [0xd9, ..] => Some((200, rest)),
        [0x5f, 0x09, 3, digits @ ..] => Some((std::str::from_utf8(digits.get(..3)?).ok()?.parse().ok()?, rest)),
        _ => None,
    }
}

/// From the start of a control stream, if the whole frame is there.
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

pub fn varint(bytes: &[u8]) -> Option<(u64, &[u8])> {
    Varint::split(bytes)
}

impl RawH3 {
    pub fn connect(target: &Target) -> Self {
        block_on(async { Self::over(target.start_quic()?.1.await?).await }).unwrap()
    }

    /// For a client with other windows than quinn's own.
    pub fn connect_with(target: &Target, transport: quinn::TransportConfig) -> Self {
        block_on(async { Self::over(target.start_quic_with(transport)?.1.await?).await }).unwrap()
    }

    pub async fn over(connection: quinn::Connection) -> Result<Self> {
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

    /// Sends `bytes` on a new request stream, which is ended if `finish`.
    pub fn exchange(&self, bytes: &[u8], finish: bool) -> Verdict {
        block_on(async {
            let (mut send, mut receive) = self.connection.open_bi().await.unwrap();
            if send.write_all(bytes).await.is_ok() && finish {
                _ = send.finish();
            }
            match receive.read_to_end(1 << 20).await {
                Ok(response) => Verdict::Status(parse_head(&response).expect("a response").0),
                Err(ReadToEndError::Read(ReadError::Reset(code))) => Verdict::Reset(code.into_inner().into()),
                Err(_) => self.closing().await,
            }
        })
    }

    pub async fn closing(&self) -> Verdict {
        match self.connection.closed().await {
            ConnectionError::ApplicationClosed(close) => Verdict::Closed(close.error_code.into_inner().into()),
            error => panic!("the connection ended without an HTTP/3 code: {error}"),
        }
    }
}
