//! Finds the server name in a TLS ClientHello. The pool's worker checks everything else.

use std::borrow::Cow;
use std::net::IpAddr;

use crate::net::Parsed;

/// A post-quantum hello with a session ticket is under 3 KiB.
pub const MAX_HELLO: usize = 16 * 1024;

/// In lower case, without a final dot. None if the client sent no name.
pub type Sni = Option<String>;

/// Reads fields off the front of some bytes.
pub(super) struct Fields<'a>(pub &'a [u8]);

/// For the start of a TCP stream. Also returns how many bytes the hello's records take.
pub fn in_records(stream: &[u8]) -> Parsed<(Sni, usize)> {
    const HANDSHAKE: u8 = 22;
    let (mut records, mut message) = (Fields(stream), Cow::Borrowed(&[][..]));
    loop {
        match records.take(1) {
            Some([HANDSHAKE]) => {}
            Some(_) => return Parsed::Invalid,
            None => return Parsed::Incomplete,
        }
        match records.take(2).and_then(|_version| records.vector(2)) {
            Some(Fields([])) => return Parsed::Invalid,
            Some(fragment) if message.is_empty() => message = fragment.0.into(),
            Some(fragment) => message.to_mut().extend_from_slice(fragment.0),
            None => return Parsed::Incomplete,
        }
        match in_message(&message) {
            Parsed::Complete(sni) => return Parsed::Complete((sni, stream.len() - records.0.len())),
            Parsed::Invalid => return Parsed::Invalid,
            Parsed::Incomplete => {}
        }
    }
}

/// For the start of the handshake's own bytes, as QUIC carries them.
pub fn in_message(message: &[u8]) -> Parsed<Sni> {
    const CLIENT_HELLO: u8 = 1;
    let Some((&[kind, a, b, c], rest)) = message.split_first_chunk() else { return Parsed::Incomplete };
    let length = u32::from_be_bytes([0, a, b, c]) as usize;
    match rest.get(..length) {
        _ if kind != CLIENT_HELLO || 4 + length > MAX_HELLO => Parsed::Invalid,
        Some(body) => server_name(Fields(body)).map_or(Parsed::Invalid, Parsed::Complete),
        None => Parsed::Incomplete,
    }
}

/// RFC 8446 §4.1.2 and RFC 6066 §3.
fn server_name(mut hello: Fields) -> Option<Sni> {
    let (_version_and_random, _session, _suites, _compression) =
        (hello.take(34)?, hello.vector(1)?, hello.vector(2)?, hello.vector(1)?);
    // A hello this old gets its alert from a worker.
    let mut extensions = hello.vector(2).unwrap_or(Fields(&[]));
    while !extensions.0.is_empty() {
        let (kind, mut data) = (extensions.take(2)?, extensions.vector(2)?);
        if kind == [0, 0] {
            let mut names = data.vector(2)?;
            let name = std::str::from_utf8(names.take(1).and_then(|_kind| names.vector(2))?.0)
                .ok()
                .filter(|name| name.len() < 256)?;
            // Some clients send an address, which rustls treats as no name.
            return Some(
                name.parse::<IpAddr>().is_err().then(|| name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase()),
            );
        }
    }
    Some(None)
}

impl<'a> Fields<'a> {
    pub fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    /// Bytes behind a big-endian length of `width` bytes.
    pub fn vector(&mut self, width: usize) -> Option<Self> {
        let length = self.take(width)?.iter().fold(0, |length, &byte| length << 8 | usize::from(byte));
        self.take(length).map(Fields)
    }
}

#[cfg(test)]
pub(super) mod tests {
    use std::sync::Arc;

    use proptest::prelude::*;

    use super::*;

    /// A real hello, from rustls's client.
    pub fn hello_for(name: &str) -> Vec<u8> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder =
            rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
        let config = builder.with_root_certificates(rustls::RootCertStore::empty()).with_no_client_auth();
        let mut client = rustls::ClientConnection::new(Arc::new(config), name.to_owned().try_into().unwrap()).unwrap();
        let mut record = Vec::new();
        client.write_tls(&mut record).unwrap();
        record.split_off(5)
    }

    #[test]
    fn a_hello_without_a_name_and_one_too_large_are_told_apart() {
        assert_eq!(in_message(&hello_for("127.0.0.1")), Parsed::Complete(None));
        assert_eq!(in_message(&[1, 0, 0x40, 0]), Parsed::Invalid);
        assert_eq!(in_records(b"GET / HTTP/1.1"), Parsed::Invalid);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_name_is_found_however_the_records_are_cut(name in "[a-zA-Z]{1,20}\\.example", size in 1_usize..2000, cut: prop::sample::Index) {
            let record = |piece: &[u8]| [&[22, 3, 1], &(piece.len() as u16).to_be_bytes()[..], piece].concat();
            let stream: Vec<u8> = hello_for(&name).chunks(size).flat_map(record).collect();
            prop_assert_eq!(in_records(&stream), Parsed::Complete((Some(name.to_lowercase()), stream.len())));
            prop_assert_eq!(in_records(&stream[..cut.index(stream.len())]), Parsed::Incomplete);
        }

        #[test]
        fn a_damaged_hello_of_the_right_length_gets_a_verdict(damage in prop::collection::vec((4_usize..300, any::<u8>()), 1..8)) {
            let mut hello = hello_for("a.example");
            damage.into_iter().for_each(|(at, byte)| hello[at] = byte);
            prop_assert_ne!(in_message(&hello), Parsed::Incomplete);
        }
    }
}
