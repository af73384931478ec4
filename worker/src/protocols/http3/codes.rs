//! The numbers that HTTP/3 gives to frames, streams and errors (RFC 9114 §11.2, RFC 9204 §8, RFC 9218 §7.2).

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
    pub const REQUEST_PRIORITY_UPDATE: u64 = 0xf0700;
    pub const PUSH_PRIORITY_UPDATE: u64 = 0xf0701;

    /// PUSH_PROMISE, and the types of HTTP/2 that HTTP/3 reserves.
    pub fn is_forbidden_to_clients(kind: u64) -> bool {
        matches!(kind, PUSH_PROMISE | 0x02 | 0x06 | 0x08 | 0x09)
    }

    pub fn is_control(kind: u64) -> bool {
        matches!(kind, CANCEL_PUSH | SETTINGS | GOAWAY | MAX_PUSH_ID | REQUEST_PRIORITY_UPDATE | PUSH_PRIORITY_UPDATE)
    }
}

pub mod stream_type {
    pub const CONTROL: u64 = 0x00;
    pub const PUSH: u64 = 0x01;
    pub const QPACK_ENCODER: u64 = 0x02;
    pub const QPACK_DECODER: u64 = 0x03;
}

/// Request streams have the ids that are multiples of this.
pub const REQUEST_ID_STEP: u64 = 4;

pub fn to_quic(code: Code) -> VarInt {
    VarInt::from_u64(code.value()).unwrap_or(VarInt::MAX)
}
