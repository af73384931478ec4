//! Reads the fields of TLS and QUIC messages from untrusted bytes.

use crate::net::quic::varint::Varint;

/// Consumes a slice from the front. Each `read_` method returns None if too few bytes are left, and it may then have
/// consumed some of them. All integers are big-endian.
pub struct ByteReader<'a> {
    remaining: &'a [u8],
}

impl<'a> ByteReader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { remaining: bytes }
    }

    /// Returns the bytes that have not been read yet.
    pub fn remaining(&self) -> &'a [u8] {
        self.remaining
    }

    pub fn is_empty(&self) -> bool {
        self.remaining.is_empty()
    }

    pub fn read_bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.remaining.split_off(..count)
    }

    pub fn read_u8(&mut self) -> Option<u8> {
        self.read_array().map(u8::from_be_bytes)
    }

    pub fn read_u16(&mut self) -> Option<u16> {
        self.read_array().map(u16::from_be_bytes)
    }

    pub fn read_u32(&mut self) -> Option<u32> {
        self.read_array().map(u32::from_be_bytes)
    }

    /// Reads a QUIC variable-length integer (RFC 9000 §16).
    pub fn read_varint(&mut self) -> Option<u64> {
        let mut varint = Varint::default();
        loop {
            if let Some(value) = varint.push(self.read_u8()?) {
                return Some(value);
            }
        }
    }

    /// Reads a length of one byte, and then that many bytes.
    pub fn read_u8_prefixed(&mut self) -> Option<&'a [u8]> {
        let length = self.read_u8()?;
        self.read_bytes(length.into())
    }

    /// Reads a length of two bytes, and then that many bytes.
    pub fn read_u16_prefixed(&mut self) -> Option<&'a [u8]> {
        let length = self.read_u16()?;
        self.read_bytes(length.into())
    }

    /// Reads a length that is a QUIC variable-length integer, and then that many bytes.
    pub fn read_varint_prefixed(&mut self) -> Option<&'a [u8]> {
        let length = usize::try_from(self.read_varint()?).ok()?;
        self.read_bytes(length)
    }

    fn read_array<const LENGTH: usize>(&mut self) -> Option<[u8; LENGTH]> {
        self.read_bytes(LENGTH)?.try_into().ok()
    }
}
