//! QUIC Initial packets (RFC 9000 §17.2.2), whose keys anyone can derive, and the ClientHello inside them.

use rustls::Side;
use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;
use rustls::quic::{Keys, Version};

use super::hello::{self, Fields, MAX_HELLO, Sni};
use crate::net::Parsed;
use crate::net::quic::endpoint::VERSION;
use crate::net::quic::varint::Varint;

/// RFC 9000 §14.1. Nothing is answered for less, so that we amplify nothing.
pub const MIN_DATAGRAM: usize = 1200;
const SAMPLE: usize = 16;
const MAX_NUMBER: usize = 4;

pub struct LongHeader<'a> {
    datagram: &'a [u8],
    pub version: u32,
    pub destination: &'a [u8],
    source: &'a [u8],
    rest: &'a [u8],
}

/// A ClientHello being put together from CRYPTO frames, which may come in any order and overlap.
#[derive(Default)]
pub struct Assembly {
    bytes: Vec<u8>,
    present: Vec<bool>,
}

impl<'a> LongHeader<'a> {
    /// The part that every version shares (RFC 8999).
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let mut fields = Fields(datagram);
        let version =
            fields.take(5).filter(|start| start[0] & 0x80 != 0)?.last_chunk().copied().map(u32::from_be_bytes)?;
        Some(Self { datagram, version, destination: fields.vector(1)?.0, source: fields.vector(1)?.0, rest: fields.0 })
    }

    pub fn is_initial(&self) -> bool {
        self.version == VERSION
            && self.datagram[0] & 0x30 == 0
            && (8..=20).contains(&self.destination.len())
            && self.source.len() <= 20
    }

    /// Decrypts the datagram's Initial packets, and gives `frames` the payload of each.
    pub fn open(&self, mut frames: impl FnMut(&[u8]) -> Option<()>) -> Option<()> {
        let keys = keys(self.destination, Side::Server)?;
        let mut rest = self.datagram;
        while let Some(header) = LongHeader::parse(rest).filter(LongHeader::is_initial) {
            let mut fields = Fields(header.rest);
            let _token = fields.counted()?;
            let protected = fields.counted()?;
            let mut packet = rest[..rest.len() - fields.0.len()].to_vec();
            rest = fields.0;

            let number_at = packet.len() - protected.len();
            let (head, tail) = packet.split_at_mut(number_at);
            let (number, sample) = tail.split_at_mut_checked(MAX_NUMBER)?;
            keys.remote.header.decrypt_in_place(sample.get(..SAMPLE)?, &mut head[0], number).ok()?;
            let number_length = usize::from(head[0] & 3) + 1;
            let number = number[..number_length].iter().fold(0, |value, &byte| value << 8 | u64::from(byte));
            let (head, payload) = packet.split_at_mut(number_at + number_length);
            frames(keys.remote.packet.decrypt_in_place(number, head, payload).ok()?)?;
        }
        Some(())
    }

    /// Closes the connection with TLS's `unrecognized_name` alert.
    pub fn refusal(&self) -> Option<Vec<u8>> {
        const CONNECTION_CLOSE: [u8; 5] = [0x1c, 0x41, 112, 0, 0];
        seal(&keys(self.destination, Side::Server)?, self.source, self.destination, 0, &CONNECTION_CLOSE)
    }

    /// RFC 9000 §17.2.1.
    pub fn version_negotiation(&self) -> Vec<u8> {
        [&long_header(0, self.source, self.destination)[..], &VERSION.to_be_bytes()].concat()
    }
}

impl Assembly {
    /// Takes the CRYPTO frames of one packet. None if it holds anything that a first flight may not.
    pub fn add_frames(&mut self, payload: &[u8]) -> Option<()> {
        const PADDING: u64 = 0;
        const PING: u64 = 1;
        const CRYPTO: u64 = 6;
        let mut frames = Fields(payload);
        while !frames.0.is_empty() {
            match frames.varint()? {
                PADDING | PING => {}
                CRYPTO => {
                    let (start, data) = (usize::try_from(frames.varint()?).ok()?, frames.counted()?);
                    let end = start.checked_add(data.len()).filter(|&end| end <= MAX_HELLO)?;
                    self.bytes.resize(end.max(self.bytes.len()), 0);
                    self.present.resize(self.bytes.len(), false);
                    self.bytes[start..end].copy_from_slice(data);
                    self.present[start..end].fill(true);
                }
                _ => return None,
            }
        }
        Some(())
    }

    pub fn server_name(&self) -> Parsed<Sni> {
        hello::in_message(&self.bytes[..self.present.iter().take_while(|&&present| present).count()])
    }

    /// The memory it holds.
    pub fn size(&self) -> usize {
        self.bytes.capacity() + self.present.capacity()
    }
}

impl<'a> Fields<'a> {
    fn varint(&mut self) -> Option<u64> {
        let mut varint = Varint::default();
        loop {
            if let Some(value) = varint.push(self.take(1)?[0]) {
                return Some(value);
            }
        }
    }

    /// Bytes behind a varint length.
    fn counted(&mut self) -> Option<&'a [u8]> {
        let length = usize::try_from(self.varint()?).ok()?;
        self.take(length)
    }
}

/// RFC 9001 §5.2.
fn keys(first_destination: &[u8], side: Side) -> Option<Keys> {
    Some(TLS13_AES_128_GCM_SHA256.tls13()?.quic_suite()?.keys(first_destination, side, Version::V1))
}

fn long_header(version: u32, destination: &[u8], source: &[u8]) -> Vec<u8> {
    [&[0xc0][..], &version.to_be_bytes(), &[destination.len() as u8], destination, &[source.len() as u8], source]
        .concat()
}

/// An Initial packet with a one-byte number. `frames` must be three bytes or more, for the header's sample.
fn seal(keys: &Keys, destination: &[u8], source: &[u8], number: u8, frames: &[u8]) -> Option<Vec<u8>> {
    let mut head = long_header(VERSION, destination, source);
    let no_token = 0;
    head.push(no_token);
    Varint::write((1 + frames.len() + keys.local.packet.tag_len()) as u64, &mut head);
    head.push(number);
    let mut payload = frames.to_vec();
    let tag = keys.local.packet.encrypt_in_place(number.into(), &head, &mut payload).ok()?;
    payload.extend_from_slice(tag.as_ref());
    let (first, rest) = head.split_first_mut()?;
    let number_at = rest.len() - 1;
    keys.local
        .header
        .encrypt_in_place(payload.get(MAX_NUMBER - 1..)?.get(..SAMPLE)?, first, &mut rest[number_at..])
        .ok()?;
    Some([head, payload].concat())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::hello::tests::hello_for;
    use super::*;

    const ID: &[u8] = b"12345678";

    fn crypto_packet(number: usize, offset: usize, data: &[u8]) -> Vec<u8> {
        let mut frames = vec![1, 0, 6];
        [offset, data.len()].into_iter().for_each(|value| Varint::write(value as u64, &mut frames));
        seal(&keys(ID, Side::Client).unwrap(), ID, b"", number as u8, &[&frames, data, &[0; 9]].concat()).unwrap()
    }

    fn add(assembly: &mut Assembly, datagram: &[u8]) -> Option<()> {
        LongHeader::parse(datagram).filter(LongHeader::is_initial)?.open(|frames| assembly.add_frames(frames))
    }

    #[test]
    fn data_beyond_the_largest_hello_is_refused() {
        assert_eq!(add(&mut Assembly::default(), &crypto_packet(0, MAX_HELLO, b"x")), None);
    }

    proptest! {
        #![proptest_config(proptest::test_runner::Config { cases: 64, ..crate::seeded() })]

        #[test]
        fn a_shuffled_hello_is_complete_with_its_last_piece(order in Just((0..8).collect::<Vec<usize>>()).prop_shuffle()) {
            let hello = hello_for("a.example");
            let size = hello.len().div_ceil(8);
            let packets: Vec<Vec<u8>> = order.iter().map(|&n| crypto_packet(n, n * size, hello.chunks(size).nth(n).unwrap())).collect();
            let mut assembly = Assembly::default();
            for coalesced in packets.chunks(2) {
                prop_assert_eq!(assembly.server_name(), Parsed::Incomplete);
                prop_assert!(add(&mut assembly, &coalesced.concat()).is_some());
            }
            prop_assert_eq!(assembly.server_name(), Parsed::Complete(Some("a.example".into())));
        }

        #[test]
        fn a_damaged_packet_adds_nothing(at: prop::sample::Index, flip in 1_u8..) {
            let mut packet = crypto_packet(0, 0, &[1; 50]);
            *at.get_mut(&mut packet) ^= flip;
            let mut assembly = Assembly::default();
            prop_assert_eq!((add(&mut assembly, &packet), assembly.size()), (None, 0));
        }
    }
}
