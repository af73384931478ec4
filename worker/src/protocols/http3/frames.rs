//! The frames of a request stream (RFC 9114 §4.1, §7), read without trusting any declared length.

use bytes::{Buf, Bytes};
use h3::error::Code;
use quinn::RecvStream;

use super::qpack::{self, Flaw};
use crate::net::quic::varint::Varint;
use crate::protocols::requests::MAX_DISCARDED_BODY;

pub const DATA: u64 = 0;
pub const HEADERS: u64 = 1;
/// We act on no trailers. Longer ones are skipped rather than held in memory to be checked.
const MAX_CHECKED_TRAILERS: u64 = 1024;

/// Why a request is not answered.
#[derive(Clone, Copy)]
pub enum Fault {
    /// The stream is reset with this code.
    Stream(Code),
    /// The connection is closed with this code.
    Connection(Code),
}

pub struct FrameReader {
    stream: RecvStream,
    buffered: Bytes,
    ended: bool,
    /// All but the request's head counts against one limit.
    skipped: u64,
}

impl FrameReader {
    pub fn new(stream: RecvStream) -> Self {
        Self { stream, buffered: Bytes::new(), ended: false, skipped: 0 }
    }

    /// Reads up to the first HEADERS frame, and returns its length.
    pub async fn head_length(&mut self) -> Result<u64, Fault> {
        loop {
            match self.frame().await?.ok_or(Fault::Stream(Code::H3_REQUEST_INCOMPLETE))? {
                (HEADERS, length) => return Ok(length),
                (DATA, _) => return Err(Fault::Connection(Code::H3_FRAME_UNEXPECTED)),
                (_, length) if self.skip(length).await? => {}
                _ => return Err(Fault::Stream(Code::H3_EXCESSIVE_LOAD)),
            }
        }
    }

    /// The payload, if all of it is here already.
    pub fn take_buffered(&mut self, length: usize) -> Option<Bytes> {
        (self.buffered.len() >= length).then(|| self.buffered.split_to(length))
    }

    pub async fn take(&mut self, length: usize) -> Result<Bytes, Fault> {
        let mut payload = Vec::new();
        while payload.len() < length {
            payload.extend_from_slice(&self.piece((length - payload.len()) as u64).await?);
        }
        Ok(payload.into())
    }

    /// Reads to the end of the request, unless that is too far. `declared` is its Content-Length.
    pub async fn discard_body(&mut self, declared: Option<u64>) -> Result<(), Fault> {
        let (mut received, mut after_trailers) = (0_u64, false);
        while let Some((kind, length)) = self.frame().await? {
            match kind {
                DATA | HEADERS if after_trailers => return Err(Fault::Connection(Code::H3_FRAME_UNEXPECTED)),
                DATA => received = received.saturating_add(length),
                HEADERS if length <= MAX_CHECKED_TRAILERS => {
                    match qpack::check_trailers(&self.take(length as usize).await?) {
                        Err(Flaw::Undecodable) => return Err(Fault::Connection(Code::QPACK_DECOMPRESSION_FAILED)),
                        Err(Flaw::Malformed) => return Err(Fault::Stream(Code::H3_MESSAGE_ERROR)),
                        Ok(()) | Err(Flaw::TooManyFields) => after_trailers = true,
                    }
                    continue;
                }
                HEADERS => after_trailers = true,
                _ => {}
            }
            if !self.skip(length).await? {
                return Ok(());
            }
        }
        if declared.is_none_or(|declared| declared == received) {
            Ok(())
        } else {
            Err(Fault::Stream(Code::H3_MESSAGE_ERROR))
        }
    }

    /// Tells a client that is still sending to stop.
    pub fn stop(mut self, code: Code) {
        if !self.ended {
            _ = self.stream.stop(super::numbers::code(code));
        }
    }

    /// The next frame's type and length; None at the end of the stream.
    async fn frame(&mut self) -> Result<Option<(u64, u64)>, Fault> {
        if !self.fill().await? {
            return Ok(None);
        }
        match self.varint().await? {
            // Control frames, PUSH_PROMISE, and HTTP/2's types, which are reserved.
            0x02..=0x09 | 0x0d => Err(Fault::Connection(Code::H3_FRAME_UNEXPECTED)),
            kind => Ok(Some((kind, self.varint().await?))),
        }
    }

    /// False if the payload is over the limit, and was left unread.
    async fn skip(&mut self, mut length: u64) -> Result<bool, Fault> {
        self.skipped = self.skipped.saturating_add(length + 2);
        while length > 0 && self.skipped <= MAX_DISCARDED_BODY {
            length -= self.piece(length).await?.len() as u64;
        }
        Ok(self.skipped <= MAX_DISCARDED_BODY)
    }

    async fn varint(&mut self) -> Result<u64, Fault> {
        let mut varint = Varint::default();
        loop {
            self.require().await?;
            if let Some(value) = varint.push(self.buffered.get_u8()) {
                return Ok(value);
            }
        }
    }

    async fn piece(&mut self, limit: u64) -> Result<Bytes, Fault> {
        self.require().await?;
        Ok(self.buffered.split_to(limit.min(self.buffered.len() as u64) as usize))
    }

    async fn require(&mut self) -> Result<(), Fault> {
        if self.fill().await? { Ok(()) } else { Err(Fault::Connection(Code::H3_FRAME_ERROR)) }
    }

    /// False at the end of the stream.
    async fn fill(&mut self) -> Result<bool, Fault> {
        while self.buffered.is_empty() && !self.ended {
            match self.stream.read_chunk(usize::MAX, true).await {
                Ok(Some(chunk)) => self.buffered = chunk.bytes,
                Ok(None) => self.ended = true,
                Err(_) => return Err(Fault::Stream(Code::H3_REQUEST_CANCELLED)),
            }
        }
        Ok(!self.buffered.is_empty())
    }
}
