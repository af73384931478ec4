//! Reads the frames of an HTTP/3 request stream (RFC 9114 §4.1, §7).
//!
//! The length that a frame declares is not trusted: memory is allocated only for bytes that have arrived. Nothing here
//! has a timeout, so the caller must apply one.

use bytes::{Buf, Bytes};
use h3::error::Code;
use quinn::RecvStream;

use super::codes::frame_type::{DATA, HEADERS, is_control_frame, is_forbidden_to_clients};
use super::codes::to_quic_code;
use crate::net::quic::varint::Varint;
use crate::protocols::requests::MAX_DISCARDED_BODY_BYTES;

/// A frame's type and its length take at least one byte each.
const MIN_FRAME_HEADER_LENGTH: u64 = 2;

/// Why a request gets no response, or no complete one.
#[derive(Clone, Copy)]
pub enum RequestError {
    /// The request's stream must be reset with this code.
    Stream(Code),
    /// The whole connection must be closed with this code.
    Connection(Code),
}

/// The receiving half of one request stream.
///
/// The caller first calls [`Self::read_to_headers_frame`], and later [`Self::discard_body`]. When either has found a
/// HEADERS frame, the caller must read that frame's payload before it goes on to further frames.
pub struct FrameReader {
    stream: RecvStream,
    /// The bytes that have been received and not yet consumed.
    buffered: Bytes,
    has_ended: bool,
    /// The total size of the frames that were skipped. DATA frames and unknown frames count against the same limit.
    skipped_bytes: u64,
    body_length: u64,
    has_trailers: bool,
}

/// Where [`FrameReader::discard_body`] has stopped.
pub enum BodyEnd {
    EndOfStream,
    /// The payload of the trailers' HEADERS frame comes next, and has this length.
    Trailers {
        length: u64,
    },
    /// The DATA frames and the unknown frames together are over [`MAX_DISCARDED_BODY_BYTES`]. The rest of the stream is
    /// left unread.
    TooLong,
}

struct FrameHeader {
    frame_type: u64,
    payload_length: u64,
}

impl FrameReader {
    pub fn new(stream: RecvStream) -> Self {
        Self { stream, buffered: Bytes::new(), has_ended: false, skipped_bytes: 0, body_length: 0, has_trailers: false }
    }

    /// Reads up to the payload of the first HEADERS frame, and returns the length of that payload. Frames of unknown
    /// types before it are skipped.
    pub async fn read_to_headers_frame(&mut self) -> Result<u64, RequestError> {
        loop {
            let Some(header) = self.read_frame_header().await? else {
                return Err(RequestError::Stream(Code::H3_REQUEST_INCOMPLETE));
            };
            match header.frame_type {
                HEADERS => return Ok(header.payload_length),
                DATA => return Err(RequestError::Connection(Code::H3_FRAME_UNEXPECTED)),
                _ => {}
            }
            if !self.try_skip_payload(header.payload_length).await? {
                return Err(RequestError::Stream(Code::H3_EXCESSIVE_LOAD));
            }
        }
    }

    /// Returns the current frame's payload without a copy, if all of it is in the buffer already.
    pub fn take_payload_if_buffered(&mut self, length: usize) -> Option<Bytes> {
        if self.buffered.len() < length {
            return None;
        }
        Some(self.buffered.split_to(length))
    }

    /// Waits for all of the current frame's payload, and returns a copy. The caller must have limited `length`.
    pub async fn read_payload(&mut self, length: usize) -> Result<Bytes, RequestError> {
        let mut payload = Vec::new();
        while payload.len() < length {
            let missing_bytes = (length - payload.len()) as u64;
            let chunk = self.read_chunk(missing_bytes).await?;
            payload.extend_from_slice(&chunk);
        }
        Ok(payload.into())
    }

    /// Reads and drops frames, up to the trailers or the end of the stream. After the trailers, a further call checks
    /// that no DATA or HEADERS frame follows them.
    pub async fn discard_body(&mut self) -> Result<BodyEnd, RequestError> {
        loop {
            let Some(header) = self.read_frame_header().await? else { return Ok(BodyEnd::EndOfStream) };
            match header.frame_type {
                DATA | HEADERS if self.has_trailers => return Err(RequestError::Connection(Code::H3_FRAME_UNEXPECTED)),
                HEADERS => {
                    self.has_trailers = true;
                    return Ok(BodyEnd::Trailers { length: header.payload_length });
                }
                DATA => self.body_length = self.body_length.saturating_add(header.payload_length),
                _ => {}
            }
            if !self.try_skip_payload(header.payload_length).await? {
                return Ok(BodyEnd::TooLong);
            }
        }
    }

    /// Returns the total payload length of the DATA frames so far.
    pub fn body_length(&self) -> u64 {
        self.body_length
    }

    pub fn stream_id(&self) -> u64 {
        self.stream.id().into()
    }

    /// Returns whether the stream has been read to its end.
    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// Asks the client to stop sending on this stream, with QUIC's STOP_SENDING frame.
    pub fn stop(mut self, code: Code) {
        // This fails only if the client has reset the stream already.
        _ = self.stream.stop(to_quic_code(code));
    }

    /// Returns None at the end of the stream. It fails for a type of frame that is not allowed on a request stream.
    async fn read_frame_header(&mut self) -> Result<Option<FrameHeader>, RequestError> {
        if !self.try_fill_buffer().await? {
            return Ok(None);
        }
        let frame_type = self.read_varint().await?;
        if is_control_frame(frame_type) || is_forbidden_to_clients(frame_type) {
            return Err(RequestError::Connection(Code::H3_FRAME_UNEXPECTED));
        }
        let payload_length = self.read_varint().await?;
        Ok(Some(FrameHeader { frame_type, payload_length }))
    }

    /// Reads and drops a payload. Returns false, and reads nothing, if that would exceed the limit on skipped bytes.
    async fn try_skip_payload(&mut self, mut remaining: u64) -> Result<bool, RequestError> {
        // The frame's header counts too, so that a client cannot send empty frames without end.
        self.skipped_bytes = self.skipped_bytes.saturating_add(remaining + MIN_FRAME_HEADER_LENGTH);
        if self.skipped_bytes > MAX_DISCARDED_BODY_BYTES {
            return Ok(false);
        }
        while remaining > 0 {
            let chunk = self.read_chunk(remaining).await?;
            remaining -= chunk.len() as u64;
        }
        Ok(true)
    }

    async fn read_varint(&mut self) -> Result<u64, RequestError> {
        let mut varint = Varint::default();
        loop {
            self.fill_buffer_inside_frame().await?;
            if let Some(value) = varint.push(self.buffered.get_u8()) {
                return Ok(value);
            }
        }
    }

    /// Returns the next 1 to `max_bytes` bytes of a payload.
    async fn read_chunk(&mut self, max_bytes: u64) -> Result<Bytes, RequestError> {
        self.fill_buffer_inside_frame().await?;
        let length = max_bytes.min(self.buffered.len() as u64) as usize;
        Ok(self.buffered.split_to(length))
    }

    /// Waits until the buffer has a byte. A stream that ends inside a frame is a connection error (RFC 9114 §7.1).
    async fn fill_buffer_inside_frame(&mut self) -> Result<(), RequestError> {
        if self.try_fill_buffer().await? { Ok(()) } else { Err(RequestError::Connection(Code::H3_FRAME_ERROR)) }
    }

    /// Waits until the buffer has a byte. Returns false if the stream ends first.
    async fn try_fill_buffer(&mut self) -> Result<bool, RequestError> {
        const IN_ORDER: bool = true;
        while self.buffered.is_empty() && !self.has_ended {
            match self.stream.read_chunk(usize::MAX, IN_ORDER).await {
                Ok(Some(chunk)) => self.buffered = chunk.bytes,
                Ok(None) => self.has_ended = true,
                // The client has reset the stream, or the connection is lost.
                Err(_) => return Err(RequestError::Stream(Code::H3_REQUEST_CANCELLED)),
            }
        }
        Ok(!self.buffered.is_empty())
    }
}
