//! Finds the server name (SNI) in a TLS ClientHello.
//!
//! The input is untrusted. This parser checks only what it needs to reach the name. The worker that gets the connection
//! checks everything else.

use std::borrow::Cow;
use std::net::IpAddr;

use super::byte_reader::ByteReader;
use crate::net::Parsed;

/// The largest ClientHello that is accepted. One with a post-quantum key share and a session ticket is under 3 KiB.
pub const MAX_HELLO_SIZE: usize = 16 * 1024;

/// The TLS alert for a server name that the server does not know (RFC 6066 §3).
pub(super) const UNRECOGNIZED_NAME_ALERT: u8 = 112;

/// The content type of a record that carries handshake messages (RFC 8446 §5.1).
const CONTENT_TYPE_HANDSHAKE: u8 = 22;
/// A handshake message starts with one byte for its type and three bytes for its length (RFC 8446 §4).
const HANDSHAKE_HEADER_LENGTH: usize = 4;
const HANDSHAKE_TYPE_CLIENT_HELLO: u8 = 1;
const CLIENT_RANDOM_LENGTH: usize = 32;
const EXTENSION_TYPE_SERVER_NAME: u16 = 0;
const MAX_SERVER_NAME_LENGTH: usize = 255;

/// The server name in lower case, without a final dot. It is None if the client has sent no name, or an IP address in
/// place of one.
pub type Sni = Option<String>;

/// Parses the TLS records at the start of a TCP stream. It returns the SNI, and the number of bytes in the records that
/// carry the ClientHello.
pub fn parse_records(stream: &[u8]) -> Parsed<(Sni, usize)> {
    let mut reader = ByteReader::new(stream);
    // The message is copied only if it spans several records.
    let mut message: Cow<[u8]> = Cow::Borrowed(&[]);
    loop {
        let Some(content_type) = reader.read_u8() else { return Parsed::Incomplete };
        if content_type != CONTENT_TYPE_HANDSHAKE {
            return Parsed::Invalid;
        }
        let Some(_legacy_version) = reader.read_u16() else { return Parsed::Incomplete };
        let Some(fragment) = reader.read_u16_prefixed() else { return Parsed::Incomplete };
        if fragment.is_empty() {
            return Parsed::Invalid;
        }
        if message.is_empty() {
            message = Cow::Borrowed(fragment);
        } else {
            message.to_mut().extend_from_slice(fragment);
        }
        match parse_message(&message) {
            Parsed::Complete(sni) => {
                let records_length = stream.len() - reader.remaining().len();
                return Parsed::Complete((sni, records_length));
            }
            Parsed::Invalid => return Parsed::Invalid,
            Parsed::Incomplete => {}
        }
    }
}

/// Parses the start of the handshake's own bytes, without TLS records around them, as QUIC carries them.
pub fn parse_message(message: &[u8]) -> Parsed<Sni> {
    let Some((header, after_header)) = message.split_first_chunk::<HANDSHAKE_HEADER_LENGTH>() else {
        return Parsed::Incomplete;
    };
    let [handshake_type, length_high, length_middle, length_low] = *header;
    let body_length = u32::from_be_bytes([0, length_high, length_middle, length_low]) as usize;
    if handshake_type != HANDSHAKE_TYPE_CLIENT_HELLO || HANDSHAKE_HEADER_LENGTH + body_length > MAX_HELLO_SIZE {
        return Parsed::Invalid;
    }
    let Some(body) = after_header.get(..body_length) else { return Parsed::Incomplete };
    match parse_hello_body(body) {
        Some(sni) => Parsed::Complete(sni),
        None => Parsed::Invalid,
    }
}

/// Parses the body of a ClientHello (RFC 8446 §4.1.2). It returns None if the body is malformed, and `Some(None)` if
/// the body is well-formed but has no name, or an IP address in place of one.
fn parse_hello_body(body: &[u8]) -> Option<Sni> {
    let mut reader = ByteReader::new(body);
    let _legacy_version = reader.read_u16()?;
    let _random = reader.read_bytes(CLIENT_RANDOM_LENGTH)?;
    let _legacy_session_id = reader.read_u8_prefixed()?;
    let _cipher_suites = reader.read_u16_prefixed()?;
    let _legacy_compression_methods = reader.read_u8_prefixed()?;
    // A very old client sends no extensions. It is routed like one without a name, and the worker's TLS library then
    // refuses the handshake.
    let mut extensions = ByteReader::new(reader.read_u16_prefixed().unwrap_or_default());
    while !extensions.is_empty() {
        let extension_type = extensions.read_u16()?;
        let extension_data = extensions.read_u16_prefixed()?;
        if extension_type == EXTENSION_TYPE_SERVER_NAME {
            let name = first_server_name(extension_data)?;
            return Some(normalize_name(name));
        }
    }
    Some(None)
}

/// Returns the first name in a `server_name` extension (RFC 6066 §3), or None if the extension is malformed.
fn first_server_name(extension_data: &[u8]) -> Option<&str> {
    let name_list = ByteReader::new(extension_data).read_u16_prefixed()?;
    let mut reader = ByteReader::new(name_list);
    let _name_type = reader.read_u8()?;
    let name = std::str::from_utf8(reader.read_u16_prefixed()?).ok()?;
    (name.len() <= MAX_SERVER_NAME_LENGTH).then_some(name)
}

fn normalize_name(name: &str) -> Sni {
    // Some clients send an IP address. rustls in the worker treats that as no name, and the router must agree with it.
    if name.parse::<IpAddr>().is_ok() {
        return None;
    }
    Some(name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase())
}

#[cfg(test)]
pub(super) mod tests {
    use std::sync::Arc;

    use proptest::prelude::*;

    use super::*;

    const RECORD_HEADER_LENGTH: usize = 5;

    /// Returns a real ClientHello message from rustls's client, without the record's header.
    pub fn hello_for(name: &str) -> Vec<u8> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder =
            rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
        let config = builder.with_root_certificates(rustls::RootCertStore::empty()).with_no_client_auth();
        let mut client = rustls::ClientConnection::new(Arc::new(config), name.to_owned().try_into().unwrap()).unwrap();
        let mut record = Vec::new();
        client.write_tls(&mut record).unwrap();
        record.split_off(RECORD_HEADER_LENGTH)
    }

    fn handshake_record(fragment: &[u8]) -> Vec<u8> {
        let length = (fragment.len() as u16).to_be_bytes();
        [&[22, 3, 1], length.as_slice(), fragment].concat()
    }

    #[test]
    fn a_hello_without_a_name_is_valid_and_one_that_is_too_large_is_not() {
        assert_eq!(parse_message(&hello_for("127.0.0.1")), Parsed::Complete(None));
        assert_eq!(parse_message(&[1, 0, 0x40, 0]), Parsed::Invalid);
        assert_eq!(parse_records(b"GET / HTTP/1.1"), Parsed::Invalid);
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn the_name_is_found_however_the_records_are_cut(
            name in "[a-zA-Z]{1,20}\\.example",
            fragment_size in 1_usize..2000,
            cut: prop::sample::Index,
        ) {
            let stream: Vec<u8> = hello_for(&name).chunks(fragment_size).flat_map(handshake_record).collect();
            prop_assert_eq!(parse_records(&stream), Parsed::Complete((Some(name.to_lowercase()), stream.len())));
            prop_assert_eq!(parse_records(&stream[..cut.index(stream.len())]), Parsed::Incomplete);
        }

        #[test]
        fn a_damaged_hello_of_the_right_length_is_never_incomplete(
            damage in prop::collection::vec((4_usize..300, any::<u8>()), 1..8),
        ) {
            let mut hello = hello_for("a.example");
            for (index, byte) in damage {
                hello[index] = byte;
            }
            prop_assert_ne!(parse_message(&hello), Parsed::Incomplete);
        }
    }
}
