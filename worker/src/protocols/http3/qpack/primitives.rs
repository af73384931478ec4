//! Prefixed integers and string literals (RFC 9204 §4.1). Each reader takes what it has read off the front of its input.

use bytes::Bytes;

const MAX_INTEGER: u64 = (1 << 62) - 1;
/// Set in each byte of a long integer but its last.
const CONTINUES: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReadError {
    /// The input ends too soon.
    Incomplete,
    Invalid,
}

/// A string literal as it was sent.
pub struct Literal<'a> {
    bytes: &'a [u8],
    is_huffman_coded: bool,
}

/// An integer that begins in the low `bits` of the first byte.
pub fn read_integer(input: &mut &[u8], bits: u32) -> Result<u64, ReadError> {
    let mut next_byte = || input.split_off_first().copied().ok_or(ReadError::Incomplete);
    let prefix_mask = (1 << bits) - 1;
    let mut value = u64::from(next_byte()?) & prefix_mask;
    if value < prefix_mask {
        return Ok(value);
    }
    for shift in (0..62).step_by(7) {
        let byte = next_byte()?;
        value += u64::from(byte & !CONTINUES) << shift;
        if byte & CONTINUES == 0 {
            return if value <= MAX_INTEGER { Ok(value) } else { Err(ReadError::Invalid) };
        }
    }
    Err(ReadError::Invalid)
}

/// A literal whose length begins in the low `bits` of the first byte. The bit above those says whether it is Huffman-coded.
pub fn read_literal<'a>(input: &mut &'a [u8], bits: u32, max_length: usize) -> Result<Literal<'a>, ReadError> {
    let is_huffman_coded = input.first().is_some_and(|first| first & (1 << bits) != 0);
    let length = read_integer(input, bits)?;
    if length > max_length as u64 {
        return Err(ReadError::Invalid);
    }
    let bytes = input.split_off(..length as usize).ok_or(ReadError::Incomplete)?;
    Ok(Literal { bytes, is_huffman_coded })
}

impl Literal<'_> {
    /// It is a copy, since a view would keep a whole run of datagrams in memory.
    pub fn decode(&self) -> Result<Bytes, ReadError> {
        if !self.is_huffman_coded {
            return Ok(Bytes::copy_from_slice(self.bytes));
        }
        compcol::hpack::huffman::decode(self.bytes).map(Bytes::from).map_err(|_| ReadError::Invalid)
    }
}

/// `flags` fills the bits of the first byte above the low `bits`.
pub fn write_integer(out: &mut Vec<u8>, flags: u8, bits: u32, value: u64) {
    let prefix_mask = (1 << bits) - 1;
    out.push(flags | value.min(prefix_mask) as u8);
    let Some(mut rest) = value.checked_sub(prefix_mask) else { return };
    while rest >= CONTINUES.into() {
        out.push(rest as u8 | CONTINUES);
        rest >>= 7;
    }
    out.push(rest as u8);
}

/// Without Huffman coding.
pub fn write_literal(out: &mut Vec<u8>, flags: u8, bits: u32, bytes: &[u8]) {
    write_integer(out, flags, bits, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn integers_of_up_to_62_bits_round_trip(value: u64, shift in 0_u32..64, bits in 3_u32..=8) {
            let value = value >> shift;
            let mut bytes = Vec::new();
            write_integer(&mut bytes, 0, bits, value);
            let expected = if value <= MAX_INTEGER { Ok(value) } else { Err(ReadError::Invalid) };
            prop_assert_eq!(read_integer(&mut &bytes[..], bits), expected);
            prop_assert!(read_integer(&mut &bytes[..bytes.len() - 1], bits).is_err());
        }
    }
}
