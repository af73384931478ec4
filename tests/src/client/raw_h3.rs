//! HTTP/3 frame by frame, for what a well-behaved client cannot send, and for load.

use anyhow::Result;
use h3::error::Code;
use quinn::{ConnectionError, ReadError, ReadToEndError, SendStream};
use taberna_worker::testing::Varint;

use super::raw_h2::prefixed_integer;
use super::{Target, block_on};

pub const DATA: u64 = 0;
pub const HEADERS: u64 = 1;
pub const SETTINGS: u64 = 4;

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

pub fn varint(bytes: &[u8]) -> Option<(u64, &[u8])> {
    Varint::split(bytes)
}

impl RawH3 {
    pub fn connect(target: &Target) -> Self {
        block_on(async { Self::over(target.start_quic()?.1.await?).await }).unwrap()
    }

    pub async fn over(connection: quinn::Connection) -> Result<Self> {
        let mut control = connection.open_uni().await?;
        control.write_all(&[&[0][..], &frame(SETTINGS, &[])].concat()).await?;
        Ok(Self { connection, control })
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
