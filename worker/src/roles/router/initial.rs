//! Reads and writes QUIC Initial packets (RFC 9000 §17.2.2), and reassembles the ClientHello that they carry.
//!
//! Initial packets are encrypted, but anyone can derive their keys from the connection id, so the router needs no
//! secret. It follows that a packet is untrusted even if it decrypts.

use std::ops::RangeInclusive;

use rustls::Side;
use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;
use rustls::quic::{Keys, Version};

use super::byte_reader::ByteReader;
use super::hello::{self, MAX_HELLO_SIZE, Sni, UNRECOGNIZED_NAME_ALERT};
use crate::net::Parsed;
use crate::net::quic::endpoint::QUIC_VERSION;
use crate::net::quic::varint::Varint;

/// A client's first datagram must be at least this large (RFC 9000 §14.1). A smaller one gets no answer, so that the
/// server cannot be used to amplify traffic to a forged address.
pub const MIN_INITIAL_DATAGRAM_SIZE: usize = 1200;
/// The version field of a Version Negotiation packet (RFC 9000 §17.2.1).
pub const VERSION_NEGOTIATION: u32 = 0;

// The parts of the first byte of a long header (RFC 9000 §17.2).
const LONG_HEADER_BIT: u8 = 0x80;
const FIXED_BIT: u8 = 0x40;
const PACKET_TYPE_MASK: u8 = 0x30;
const PACKET_TYPE_INITIAL: u8 = 0x00;
/// These bits hold the length of the packet number, minus one.
const PACKET_NUMBER_LENGTH_MASK: u8 = 0x03;

const MAX_CONNECTION_ID_LENGTH: usize = 20;
/// The allowed lengths of the destination connection id in a client's first packet (RFC 9000 §7.2).
const FIRST_DESTINATION_ID_LENGTHS: RangeInclusive<usize> = 8..=MAX_CONNECTION_ID_LENGTH;

/// Header protection uses a sample of the ciphertext. The sample starts [`MAX_PACKET_NUMBER_LENGTH`] bytes after the
/// start of the packet number (RFC 9001 §5.4.2).
const SAMPLE_LENGTH: usize = 16;
const MAX_PACKET_NUMBER_LENGTH: usize = 4;
/// The packet numbers that the router writes have one byte.
const SENT_PACKET_NUMBER_LENGTH: usize = 1;

// Frame types (RFC 9000 §19).
const FRAME_PADDING: u64 = 0x00;
const FRAME_PING: u64 = 0x01;
const FRAME_CRYPTO: u64 = 0x06;

/// A CONNECTION_CLOSE frame (RFC 9000 §19.19) that carries TLS's `unrecognized_name` alert.
#[rustfmt::skip]
const UNRECOGNIZED_NAME_CLOSE_FRAME: [u8; 5] = [
    0x1c,                          // Frame type.
    0x41, UNRECOGNIZED_NAME_ALERT, // Error code: 0x100 plus the alert (RFC 9001 §4.8), as a varint of two bytes.
    0,                             // Type of the frame that caused the error: unknown.
    0,                             // Length of the reason phrase.
];

/// The fields of a long header that all QUIC versions have in common (RFC 8999 §5.1).
pub struct LongHeader<'a> {
    /// All bytes from the start of this header to the end of the datagram.
    bytes: &'a [u8],
    pub version: u32,
    pub destination_id: &'a [u8],
    source_id: &'a [u8],
    /// All bytes from the end of `source_id` to the end of the datagram.
    after_ids: &'a [u8],
}

/// Reassembles a ClientHello from CRYPTO frames, which may arrive in any order and may overlap.
#[derive(Default)]
pub struct HelloReassembler {
    bytes: Vec<u8>,
    /// For each item of `bytes`, this says whether a frame has supplied it.
    is_received: Vec<bool>,
}

impl<'a> LongHeader<'a> {
    /// Parses the header at the start of `bytes`. It returns None for a short header, or if `bytes` ends too early.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = ByteReader::new(bytes);
        let first_byte = reader.read_u8()?;
        if first_byte & LONG_HEADER_BIT == 0 {
            return None;
        }
        let version = reader.read_u32()?;
        let destination_id = reader.read_u8_prefixed()?;
        let source_id = reader.read_u8_prefixed()?;
        Some(Self { bytes, version, destination_id, source_id, after_ids: reader.remaining() })
    }

    /// Returns true for an Initial packet of the supported version, whose connection ids have valid lengths.
    pub fn is_initial(&self) -> bool {
        self.version == QUIC_VERSION
            && self.bytes[0] & PACKET_TYPE_MASK == PACKET_TYPE_INITIAL
            && FIRST_DESTINATION_ID_LENGTHS.contains(&self.destination_id.len())
            && self.source_id.len() <= MAX_CONNECTION_ID_LENGTH
    }

    /// Decrypts the Initial packets at the start of the datagram, and calls `on_payload` with the frames of each one.
    ///
    /// It stops and returns None if a packet is malformed or cannot be decrypted, or if `on_payload` returns None.
    pub fn decrypt_initial_packets(&self, mut on_payload: impl FnMut(&[u8]) -> Option<()>) -> Option<()> {
        let keys = initial_keys(self.destination_id, Side::Server)?;
        let mut unread = self.bytes;
        while let Some(header) = LongHeader::parse(unread)
            && header.is_initial()
        {
            let mut reader = ByteReader::new(header.after_ids);
            let _token = reader.read_varint_prefixed()?;
            let number_and_payload = reader.read_varint_prefixed()?;
            let packet_length = unread.len() - reader.remaining().len();
            let packet_number_offset = packet_length - number_and_payload.len();

            let mut packet = unread[..packet_length].to_vec();
            on_payload(decrypt_packet(&keys, &mut packet, packet_number_offset)?)?;
            unread = reader.remaining();
        }
        Some(())
    }

    /// Builds the reply that closes the client's connection because no pool serves the name that it has asked for.
    pub fn unrecognized_name_reply(&self) -> Option<Vec<u8>> {
        let keys = initial_keys(self.destination_id, Side::Server)?;
        let packet_number = 0;
        // In a reply, the client's two connection ids change places.
        build_initial_packet(&keys, self.source_id, self.destination_id, packet_number, &UNRECOGNIZED_NAME_CLOSE_FRAME)
    }

    /// Builds the Version Negotiation packet that names the one supported version (RFC 9000 §17.2.1).
    pub fn version_negotiation_reply(&self) -> Vec<u8> {
        let header = build_long_header(VERSION_NEGOTIATION, self.source_id, self.destination_id);
        [header.as_slice(), &QUIC_VERSION.to_be_bytes()].concat()
    }
}

impl HelloReassembler {
    /// Adds the CRYPTO frames in the decrypted payload of one packet.
    ///
    /// It returns None if a frame is malformed, lies beyond the largest accepted ClientHello, or has a type that a
    /// client does not send before the server has answered.
    pub fn add_frames(&mut self, payload: &[u8]) -> Option<()> {
        let mut reader = ByteReader::new(payload);
        while !reader.is_empty() {
            match reader.read_varint()? {
                FRAME_PADDING | FRAME_PING => {}
                FRAME_CRYPTO => {
                    let offset = usize::try_from(reader.read_varint()?).ok()?;
                    let data = reader.read_varint_prefixed()?;
                    self.add_crypto_data(offset, data)?;
                }
                _ => return None,
            }
        }
        Some(())
    }

    fn add_crypto_data(&mut self, offset: usize, data: &[u8]) -> Option<()> {
        let end = offset.checked_add(data.len())?;
        if end > MAX_HELLO_SIZE {
            return None;
        }
        if end > self.bytes.len() {
            self.bytes.resize(end, 0);
            self.is_received.resize(end, false);
        }
        self.bytes[offset..end].copy_from_slice(data);
        self.is_received[offset..end].fill(true);
        Some(())
    }

    /// Parses the bytes up to the first gap, and returns the SNI if they hold a whole ClientHello.
    pub fn server_name(&self) -> Parsed<Sni> {
        let contiguous_length = self.is_received.iter().take_while(|&&is_received| is_received).count();
        hello::parse_message(&self.bytes[..contiguous_length])
    }

    /// Returns the number of bytes that the reassembler has allocated.
    pub fn memory_size(&self) -> usize {
        self.bytes.capacity() + self.is_received.capacity()
    }
}

/// Derives the Initial keys from the destination connection id of the client's first packet (RFC 9001 §5.2).
fn initial_keys(client_destination_id: &[u8], side: Side) -> Option<Keys> {
    let suite = TLS13_AES_128_GCM_SHA256.tls13()?.quic_suite()?;
    Some(suite.keys(client_destination_id, side, Version::V1))
}

/// Removes the header protection of one packet, decrypts it in place, and returns its payload (RFC 9001 §5.3 and §5.4).
fn decrypt_packet<'a>(keys: &Keys, packet: &'a mut [u8], packet_number_offset: usize) -> Option<&'a [u8]> {
    let (before_number, from_number) = packet.split_at_mut(packet_number_offset);
    let (number_bytes, from_sample) = from_number.split_at_mut_checked(MAX_PACKET_NUMBER_LENGTH)?;
    let sample = from_sample.get(..SAMPLE_LENGTH)?;
    let first_byte = &mut before_number[0];
    keys.remote.header.decrypt_in_place(sample, first_byte, number_bytes).ok()?;

    let number_length = usize::from(*first_byte & PACKET_NUMBER_LENGTH_MASK) + 1;
    let mut packet_number = 0;
    for &byte in &number_bytes[..number_length] {
        packet_number = packet_number << 8 | u64::from(byte);
    }
    let (header, payload) = packet.split_at_mut(packet_number_offset + number_length);
    keys.remote.packet.decrypt_in_place(packet_number, header, payload).ok()
}

/// Builds a long header up to the end of the source connection id. Its first byte is that of an Initial packet with a
/// packet number of one byte.
fn build_long_header(version: u32, destination_id: &[u8], source_id: &[u8]) -> Vec<u8> {
    let fields: [&[u8]; 6] = [
        &[LONG_HEADER_BIT | FIXED_BIT | PACKET_TYPE_INITIAL],
        &version.to_be_bytes(),
        &[destination_id.len() as u8],
        destination_id,
        &[source_id.len() as u8],
        source_id,
    ];
    fields.concat()
}

/// Builds and encrypts an Initial packet. `frames` must have at least three bytes, or else the ciphertext is too short
/// for the sample that header protection needs.
fn build_initial_packet(
    keys: &Keys,
    destination_id: &[u8],
    source_id: &[u8],
    packet_number: u8,
    frames: &[u8],
) -> Option<Vec<u8>> {
    let mut header = build_long_header(QUIC_VERSION, destination_id, source_id);
    let token_length = 0;
    header.push(token_length);
    let length_of_rest = SENT_PACKET_NUMBER_LENGTH + frames.len() + keys.local.packet.tag_len();
    Varint::write(length_of_rest as u64, &mut header);
    let packet_number_offset = header.len();
    header.push(packet_number);

    let mut payload = frames.to_vec();
    let tag = keys.local.packet.encrypt_in_place(packet_number.into(), &header, &mut payload).ok()?;
    payload.extend_from_slice(tag.as_ref());

    let sample_offset = MAX_PACKET_NUMBER_LENGTH - SENT_PACKET_NUMBER_LENGTH;
    let sample = payload.get(sample_offset..sample_offset + SAMPLE_LENGTH)?;
    let (before_number, number_bytes) = header.split_at_mut(packet_number_offset);
    keys.local.header.encrypt_in_place(sample, &mut before_number[0], number_bytes).ok()?;
    Some([header, payload].concat())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::hello::tests::hello_for;
    use super::*;

    const DESTINATION_ID: &[u8] = b"12345678";

    /// Builds a client's Initial packet with one CRYPTO frame, which has PING and PADDING frames around it.
    fn crypto_packet(packet_number: usize, offset: usize, data: &[u8]) -> Vec<u8> {
        let mut frames = vec![FRAME_PING as u8, FRAME_PADDING as u8, FRAME_CRYPTO as u8];
        Varint::write(offset as u64, &mut frames);
        Varint::write(data.len() as u64, &mut frames);
        frames.extend_from_slice(data);
        frames.extend_from_slice(&[FRAME_PADDING as u8; 9]);
        let keys = initial_keys(DESTINATION_ID, Side::Client).unwrap();
        build_initial_packet(&keys, DESTINATION_ID, b"", packet_number as u8, &frames).unwrap()
    }

    fn add_datagram(reassembler: &mut HelloReassembler, datagram: &[u8]) -> Option<()> {
        let header = LongHeader::parse(datagram).filter(LongHeader::is_initial)?;
        header.decrypt_initial_packets(|payload| reassembler.add_frames(payload))
    }

    #[test]
    fn data_beyond_the_largest_hello_is_refused() {
        assert_eq!(add_datagram(&mut HelloReassembler::default(), &crypto_packet(0, MAX_HELLO_SIZE, b"x")), None);
    }

    proptest! {
        #![proptest_config(proptest::test_runner::Config { cases: 64, ..crate::seeded_config() })]

        #[test]
        fn a_shuffled_hello_is_complete_with_its_last_fragment(
            order in Just((0..8).collect::<Vec<usize>>()).prop_shuffle(),
        ) {
            let hello = hello_for("a.example");
            let fragment_size = hello.len().div_ceil(8);
            let fragments: Vec<&[u8]> = hello.chunks(fragment_size).collect();
            let packets: Vec<Vec<u8>> =
                order.iter().map(|&index| crypto_packet(index, index * fragment_size, fragments[index])).collect();
            let mut reassembler = HelloReassembler::default();
            for coalesced_packets in packets.chunks(2) {
                prop_assert_eq!(reassembler.server_name(), Parsed::Incomplete);
                prop_assert!(add_datagram(&mut reassembler, &coalesced_packets.concat()).is_some());
            }
            prop_assert_eq!(reassembler.server_name(), Parsed::Complete(Some("a.example".into())));
        }

        #[test]
        fn a_damaged_packet_adds_nothing(position: prop::sample::Index, flipped_bits in 1_u8..) {
            let mut packet = crypto_packet(0, 0, &[1; 50]);
            *position.get_mut(&mut packet) ^= flipped_bits;
            let mut reassembler = HelloReassembler::default();
            prop_assert_eq!(add_datagram(&mut reassembler, &packet), None);
            prop_assert_eq!(reassembler.memory_size(), 0);
        }
    }
}
