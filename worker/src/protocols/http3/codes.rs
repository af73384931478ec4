//! The numbers that identify HTTP/3's frames, streams and errors (RFC 9114 §11.2, RFC 9204 §8, RFC 9218 §7.2).

use h3::error::Code;
use quinn::VarInt;

pub mod frame_type {
    pub const DATA: u64 = 0x00;
    pub const HEADERS: u64 = 0x01;
    pub const CANCEL_PUSH: u64 = 0x03;
    pub const SETTINGS: u64 = 0x04;
    pub const PUSH_PROMISE: u64 = 0x05;
    pub const GOAWAY: u64 = 0x07;
    pub const MAX_PUSH_ID: u64 = 0x0d;
    /// A PRIORITY_UPDATE frame about a request.
    pub const REQUEST_PRIORITY_UPDATE: u64 = 0xf0700;
    /// A PRIORITY_UPDATE frame about a server push.
    pub const PUSH_PRIORITY_UPDATE: u64 = 0xf0701;

    // These types exist only in HTTP/2. HTTP/3 reserves their numbers, and nobody may send them (RFC 9114 §7.2.8).
    const HTTP2_PRIORITY: u64 = 0x02;
    const HTTP2_PING: u64 = 0x06;
    const HTTP2_WINDOW_UPDATE: u64 = 0x08;
    const HTTP2_CONTINUATION: u64 = 0x09;

    /// Returns whether a client must not send this type of frame on any stream.
    pub fn is_forbidden_to_clients(frame_type: u64) -> bool {
        matches!(frame_type, PUSH_PROMISE | HTTP2_PRIORITY | HTTP2_PING | HTTP2_WINDOW_UPDATE | HTTP2_CONTINUATION)
    }

    /// Returns whether this type of frame is allowed only on the control stream.
    pub fn is_control_frame(frame_type: u64) -> bool {
        matches!(
            frame_type,
            CANCEL_PUSH | SETTINGS | GOAWAY | MAX_PUSH_ID | REQUEST_PRIORITY_UPDATE | PUSH_PRIORITY_UPDATE
        )
    }
}

/// A unidirectional stream begins with one of these numbers (RFC 9114 §6.2).
pub mod stream_type {
    pub const CONTROL: u64 = 0x00;
    pub const PUSH: u64 = 0x01;
    pub const QPACK_ENCODER: u64 = 0x02;
    pub const QPACK_DECODER: u64 = 0x03;
}

/// The ids of request streams are the multiples of this number (RFC 9000 §2.1).
pub const REQUEST_ID_STEP: u64 = 4;

/// Converts an error code of the h3 crate to the form that quinn takes.
pub fn to_quic_code(code: Code) -> VarInt {
    // Every code that HTTP/3 defines fits in a varint, so the fallback is never used.
    VarInt::from_u64(code.value()).unwrap_or(VarInt::MAX)
}
