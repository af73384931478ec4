//! The frames of a request stream (RFC 9114 §4.1, §7), read without trusting any declared length.

use bytes::{Buf, Bytes};
use h3::error::Code;
use quinn::RecvStream;

use super::codes::frame_type::{self, DATA, HEADERS};
use super::codes::to_quic;
use crate::net::quic::varint::Varint;
use crate::protocols::requests::MAX_DISCARDED_BODY;

/// Why a request is not answered.
#[derive(Clone, Copy)]
pub enum RequestError {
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
    body_length: u64,
    has_trailers: bool,
}

/// Where the discarding of a body has stopped.
pub enum BodyEnd {
    EndOfStream,
    /// The payload of their HEADERS frame comes next.
    Trailers {
        length: u64,
    },
    /// The body is too long to read.
    TooLong,
}

impl FrameReader {
    pub fn new(stream: RecvStream) -> Self {
        Self { stream, buffered: Bytes::new(), ended: false, skipped: 0, body_length: 0, has_trailers: false }
    }

    /// Reads up to the first HEADERS frame, and returns its length.
    pub async fn head_length(&mut self) -> Result<u64, RequestError> {
        loop {
            match self.frame().await?.ok_or(RequestError::Stream(Code::H3_REQUEST_INCOMPLETE))? {
                (HEADERS, length) => return Ok(length),
                (DATA, _) => return Err(RequestError::Connection(Code::H3_FRAME_UNEXPECTED)),
                (_, length) if self.skip(length).await? => {}
                _ => return Err(RequestError::Stream(Code::H3_EXCESSIVE_LOAD)),
            }
        }
    }

    /// The payload, if all of it is here already.
    pub fn take_buffered(&mut self, length: usize) -> Option<Bytes> {
        (self.buffered.len() >= length).then(|| self.buffered.split_to(length))
    }

    pub async fn take(&mut self, length: usize) -> Result<Bytes, RequestError> {
        let mut payload = Vec::new();
        while payload.len() < length {
            payload.extend_from_slice(&self.piece((length - payload.len()) as u64).await?);
        }
        Ok(payload.into())
    }

    /// Reads up to the trailers or the end of the request, and drops what it has read.
    pub async fn discard_body(&mut self) -> Result<BodyEnd, RequestError> {
        loop {
            let length = match self.frame().await? {
                None => return Ok(BodyEnd::EndOfStream),
                Some((DATA | HEADERS, _)) if self.has_trailers => {
                    return Err(RequestError::Connection(Code::H3_FRAME_UNEXPECTED));
                }
                Some((HEADERS, length)) => {
                    self.has_trailers = true;
                    return Ok(BodyEnd::Trailers { length });
                }
                Some((DATA, length)) => {
                    self.body_length = self.body_length.saturating_add(length);
                    length
                }
                Some((_, length)) => length,
            };
            if !self.skip(length).await? {
                return Ok(BodyEnd::TooLong);
            }
        }
    }

    /// The bytes in the DATA frames so far.
    pub fn body_length(&self) -> u64 {
        self.body_length
    }

    pub fn id(&self) -> u64 {
        self.stream.id().into()
    }

    /// Whether the stream has been read to its end.
    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// Tells a client that is still sending to stop.
    pub fn stop(mut self, code: Code) {
        // It fails only if the client has reset the stream already.
        _ = self.stream.stop(to_quic(code));
    }

    /// The next frame's type and length; None at the end of the stream.
    async fn frame(&mut self) -> Result<Option<(u64, u64)>, RequestError> {
        if !self.fill().await? {
            return Ok(None);
        }
        match self.varint().await? {
            kind if frame_type::is_control(kind) || frame_type::is_forbidden_to_clients(kind) => {
                Err(RequestError::Connection(Code::H3_FRAME_UNEXPECTED))
            }
            kind => Ok(Some((kind, self.varint().await?))),
        }
    }

    /// False if the payload is over the limit, and was left unread.
    async fn skip(&mut self, mut length: u64) -> Result<bool, RequestError> {
        self.skipped = self.skipped.saturating_add(length + 2);
        while length > 0 && self.skipped <= MAX_DISCARDED_BODY {
            length -= self.piece(length).await?.len() as u64;
        }
        Ok(self.skipped <= MAX_DISCARDED_BODY)
    }

    async fn varint(&mut self) -> Result<u64, RequestError> {
        let mut varint = Varint::default();
        loop {
            self.require().await?;
            if let Some(value) = varint.push(self.buffered.get_u8()) {
                return Ok(value);
            }
        }
    }

    async fn piece(&mut self, limit: u64) -> Result<Bytes, RequestError> {
        self.require().await?;
        Ok(self.buffered.split_to(limit.min(self.buffered.len() as u64) as usize))
    }

    async fn require(&mut self) -> Result<(), RequestError> {
        if self.fill().await? { Ok(()) } else { Err(RequestError::Connection(Code::H3_FRAME_ERROR)) }
    }

    /// False at the end of the stream.
    async fn fill(&mut self) -> Result<bool, RequestError> {
        while self.buffered.is_empty() && !self.ended {
            match self.stream.read_chunk(usize::MAX, true).await {
                Ok(Some(chunk)) => self.buffered = chunk.bytes,
                Ok(None) => self.ended = true,
                Err(_) => return Err(RequestError::Stream(Code::H3_REQUEST_CANCELLED)),
            }
        }
        Ok(!self.buffered.is_empty())
    }
}
