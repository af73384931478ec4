//! The contents of the server's HTTP/3 SETTINGS frame (RFC 9114 §7.2.4, RFC 9204 §5).

use taberna_ipc::settings::ServerSettings;

use super::qpack;
use crate::net::quic::varint::Varint;
use crate::protocols::requests::max_field_section_size;

const SETTINGS_QPACK_MAX_TABLE_CAPACITY: u64 = 0x01;
const SETTINGS_MAX_FIELD_SECTION_SIZE: u64 = 0x06;
const SETTINGS_QPACK_BLOCKED_STREAMS: u64 = 0x07;
/// This identifier has no meaning. Sending it makes sure that clients ignore unknown settings (RFC 9114 §7.2.4.1).
const SETTINGS_RESERVED: u64 = 0x21;

/// Returns the payload of the SETTINGS frame.
///
/// A client remembers these settings, and relies on them in the 0-RTT data of a later connection. So the caller must
/// let a TLS session resume only if this payload is unchanged (RFC 9114 §7.2.4.2, RFC 9204 §3.2.3).
pub fn settings_payload(settings: &ServerSettings) -> Vec<u8> {
    let max_section_size = max_field_section_size(settings.limits.max_header_bytes);
    let mut payload = Vec::new();
    write_setting(SETTINGS_QPACK_MAX_TABLE_CAPACITY, qpack::MAX_TABLE_CAPACITY as u64, &mut payload);
    write_setting(SETTINGS_MAX_FIELD_SECTION_SIZE, max_section_size as u64, &mut payload);
    // With 0, a request may use only the QPACK table entries that the server has acknowledged. With a higher value,
    // curl 8.14 with OpenSSL's QUIC sometimes uses entries that it never sends.
    write_setting(SETTINGS_QPACK_BLOCKED_STREAMS, 0, &mut payload);
    write_setting(SETTINGS_RESERVED, 0, &mut payload);
    payload
}

fn write_setting(identifier: u64, value: u64, output: &mut Vec<u8>) {
    Varint::write(identifier, output);
    Varint::write(value, output);
}
