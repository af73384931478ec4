//! QPACK's prefixed integers and string literals (RFC 9204 §4.1, RFC 7541 §5).
//!
//! An integer begins in the low `prefix_bits` bits of a byte, which are its *prefix*. The high bits of that byte hold a
//! type and flags. If all bits of the prefix are set, further bytes follow, and each adds seven bits.
//!
//! The functions that read remove the bytes that they have read from the front of `input`, even if they then fail.

use bytes::Bytes;

/// A decoder must accept integers of up to 62 bits (RFC 9204 §4.1.1). This one accepts no larger ones.
const MAX_INTEGER_BITS: u32 = 62;
const MAX_INTEGER: u64 = (1 << MAX_INTEGER_BITS) - 1;
/// In a byte after the prefix, this bit means that a further byte follows.
const CONTINUATION_BIT: u8 = 0x80;
const VALUE_BITS_PER_BYTE: usize = 7;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReadError {
    /// The input ends too soon. With more input, the read may succeed.
    Incomplete,
    Invalid,
}

/// A string literal as it was sent, before any Huffman decoding.
pub struct Literal<'a> {
    bytes: &'a [u8],
    is_huffman_coded: bool,
}

/// Returns whether the first byte of `input` has the bit set that is just above its prefix. It consumes nothing, and
/// returns false for an empty input.
pub fn has_flag_above_prefix(input: &[u8], prefix_bits: u32) -> bool {
    input.first().is_some_and(|first_byte| first_byte & (1 << prefix_bits) != 0)
}

pub fn read_integer(input: &mut &[u8], prefix_bits: u32) -> Result<u64, ReadError> {
    let prefix_mask = (1 << prefix_bits) - 1;
    let mut value = u64::from(read_byte(input)?) & prefix_mask;
    if value < prefix_mask {
        return Ok(value);
    }
    for shift in (0..MAX_INTEGER_BITS).step_by(VALUE_BITS_PER_BYTE) {
        let byte = read_byte(input)?;
        value += u64::from(byte & !CONTINUATION_BIT) << shift;
        if byte & CONTINUATION_BIT == 0 {
            return if value <= MAX_INTEGER { Ok(value) } else { Err(ReadError::Invalid) };
        }
    }
    Err(ReadError::Invalid)
}

fn read_byte(input: &mut &[u8]) -> Result<u8, ReadError> {
    input.split_off_first().copied().ok_or(ReadError::Incomplete)
}

/// Reads a string's length, which has a prefix of `prefix_bits`, and then its bytes. `max_length` limits the string as
/// it was sent.
pub fn read_literal<'a>(input: &mut &'a [u8], prefix_bits: u32, max_length: usize) -> Result<Literal<'a>, ReadError> {
    let is_huffman_coded = has_flag_above_prefix(input, prefix_bits);
    let length = read_integer(input, prefix_bits)?;
    if length > max_length as u64 {
        return Err(ReadError::Invalid);
    }
    let bytes = input.split_off(..length as usize).ok_or(ReadError::Incomplete)?;
    Ok(Literal { bytes, is_huffman_coded })
}

impl Literal<'_> {
    /// Returns the string in a buffer of its own. A view of the input would keep a whole batch of received datagrams in
    /// memory.
    pub fn decode(&self) -> Result<Bytes, ReadError> {
        if !self.is_huffman_coded {
            return Ok(Bytes::copy_from_slice(self.bytes));
        }
        let decoded = compcol::hpack::huffman::decode(self.bytes).map_err(|_| ReadError::Invalid)?;
        Ok(Bytes::from(decoded))
    }
}

/// Appends an integer to `output`. `high_bits` has the bits of the first byte that are above the prefix.
pub fn write_integer(output: &mut Vec<u8>, high_bits: u8, prefix_bits: u32, value: u64) {
    let prefix_mask = (1 << prefix_bits) - 1;
    if value < prefix_mask {
        output.push(high_bits | value as u8);
        return;
    }
    output.push(high_bits | prefix_mask as u8);
    let mut rest = value - prefix_mask;
    while rest >= u64::from(CONTINUATION_BIT) {
        output.push(rest as u8 | CONTINUATION_BIT);
        rest >>= VALUE_BITS_PER_BYTE;
    }
    output.push(rest as u8);
}

/// Appends a string's length and its bytes to `output`, without Huffman coding.
pub fn write_literal(output: &mut Vec<u8>, high_bits: u8, prefix_bits: u32, bytes: &[u8]) {
    write_integer(output, high_bits, prefix_bits, bytes.len() as u64);
    output.extend_from_slice(bytes);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn integers_of_up_to_62_bits_round_trip(random_bits: u64, shift in 0_u32..64, prefix_bits in 3_u32..=8) {
            // The shift makes short integers as likely as long ones.
            let value = random_bits >> shift;
            let mut encoded = Vec::new();
            write_integer(&mut encoded, 0, prefix_bits, value);
            let expected = if value <= MAX_INTEGER { Ok(value) } else { Err(ReadError::Invalid) };
            prop_assert_eq!(read_integer(&mut &encoded[..], prefix_bits), expected);
            prop_assert!(read_integer(&mut &encoded[..encoded.len() - 1], prefix_bits).is_err());
        }
    }
}
