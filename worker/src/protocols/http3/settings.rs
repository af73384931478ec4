//! What our SETTINGS frame says (RFC 9114 §7.2.4, RFC 9204 §5).

use taberna_ipc::settings::ServerSettings;

use super::qpack;
use crate::net::quic::varint::Varint;
use crate::protocols::requests::max_field_section_size;

const QPACK_MAX_TABLE_CAPACITY: u64 = 0x01;
const MAX_FIELD_SECTION_SIZE: u64 = 0x06;
const QPACK_BLOCKED_STREAMS: u64 = 0x07;
/// It means nothing, and keeps clients in the habit of ignoring what they do not know.
const RESERVED: u64 = 0x21;

/// The frame's payload. A client relies on it in the early data of a later connection, so a session must resume only
/// where it is the same (RFC 9114 §7.2.4.2, RFC 9204 §3.2.3).
pub fn settings_payload(settings: &ServerSettings) -> Vec<u8> {
    let mut payload = Vec::new();
    for (identifier, value) in [
        (QPACK_MAX_TABLE_CAPACITY, qpack::MAX_CAPACITY as u64),
        (MAX_FIELD_SECTION_SIZE, max_field_section_size(settings.limits.max_header_bytes) as u64),
        // A request may use only entries that we have acknowledged. If more is allowed, curl 8.14 with OpenSSL's QUIC now
        // and then uses entries that it never sends.
        (QPACK_BLOCKED_STREAMS, 0),
        (RESERVED, 0),
    ] {
        Varint::write(identifier, &mut payload);
        Varint::write(value, &mut payload);
    }
    payload
}
