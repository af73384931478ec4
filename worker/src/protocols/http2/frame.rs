//! The header of an HTTP/2 frame (RFC 9113 §4.1), for the scanners that read frames beside the h2 crate.

pub const FRAME_HEADER_LENGTH: usize = 9;
pub const STREAM_ID_LENGTH: usize = 4;

/// The frame types that the scanners look for (RFC 9113 §6, RFC 9218 §7.1).
pub mod frame_type {
    pub const HEADERS: u8 = 0x01;
    pub const PRIORITY: u8 = 0x02;
    pub const RST_STREAM: u8 = 0x03;
    pub const SETTINGS: u8 = 0x04;
    pub const CONTINUATION: u8 = 0x09;
    pub const PRIORITY_UPDATE: u8 = 0x10;
}

pub struct FrameHeader {
    pub payload_length: usize,
    pub frame_type: u8,
    pub flags: u8,
    pub stream_id: u32,
}

impl FrameHeader {
    pub fn from_bytes(bytes: [u8; FRAME_HEADER_LENGTH]) -> Self {
        let [length_high, length_middle, length_low, frame_type, flags, stream_id @ ..] = bytes;
        let payload_length = u32::from_be_bytes([0, length_high, length_middle, length_low]) as usize;
        Self { payload_length, frame_type, flags, stream_id: parse_stream_id(stream_id) }
    }
}

/// A stream id has 31 bits. The bit before them is reserved, and a receiver must ignore it.
pub fn parse_stream_id(bytes: [u8; STREAM_ID_LENGTH]) -> u32 {
    const RESERVED_BIT: u32 = 1 << 31;
    u32::from_be_bytes(bytes) & !RESERVED_BIT
}
