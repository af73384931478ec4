//! Stream ids and error codes, between h3's types and quinn's.

use h3::error::Code;
use h3::quic::StreamId;
use quinn::VarInt;

/// A GOAWAY with the highest id asks for no more requests and refuses none (RFC 9114 §5.2).
pub const HIGHEST_REQUEST: u64 = (1 << 62) - 4;

pub fn stream_id(id: u64) -> StreamId {
    StreamId::try_from(id.min(HIGHEST_REQUEST + 3)).expect("it is below 2^62")
}

pub fn code(code: Code) -> VarInt {
    VarInt::from_u64(code.value()).unwrap_or(VarInt::MAX)
}
