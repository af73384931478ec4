//! QUIC's variable-length integers, or *varints* (RFC 9000 §16).
//!
//! A varint has 1, 2, 4 or 8 bytes. The two high bits of its first byte are the base-2 logarithm of that length. All
//! other bits hold the value, in big-endian order.

/// How many bits of the first byte belong to the value.
const FIRST_BYTE_VALUE_BITS: u32 = 6;
const FIRST_BYTE_VALUE_MASK: u8 = 0x3f;
/// How many bits of the first byte give the length.
const LENGTH_BITS: usize = 2;

const MAX_IN_ONE_BYTE: u64 = (1 << 6) - 1;
const MAX_IN_TWO_BYTES: u64 = (1 << 14) - 1;
const MAX_IN_FOUR_BYTES: u64 = (1 << 30) - 1;

/// A decoder that takes a varint one byte at a time. After the last byte, it is ready for the next varint.
///
/// The associated functions decode and encode whole varints.
#[derive(Default)]
pub struct Varint {
    /// The value of the bytes that have been decoded so far.
    value: u64,
    /// How many more bytes the current varint has. It is 0 between two varints.
    remaining_bytes: u8,
}

impl Varint {
    /// Decodes one more byte. Returns the value if `byte` was the varint's last.
    pub fn push(&mut self, byte: u8) -> Option<u64> {
        if self.remaining_bytes == 0 {
            let length = 1 << (byte >> FIRST_BYTE_VALUE_BITS);
            self.value = u64::from(byte & FIRST_BYTE_VALUE_MASK);
            self.remaining_bytes = length - 1;
        } else {
            self.value = (self.value << 8) | u64::from(byte);
            self.remaining_bytes -= 1;
        }
        (self.remaining_bytes == 0).then_some(self.value)
    }

    /// Decodes the varint at the start of `bytes`. Returns its value and the bytes after it, or None if it is
    /// incomplete.
    pub fn decode_prefix(bytes: &[u8]) -> Option<(u64, &[u8])> {
        let mut decoder = Self::default();
        for (index, &byte) in bytes.iter().enumerate() {
            if let Some(value) = decoder.push(byte) {
                return Some((value, &bytes[index + 1..]));
            }
        }
        None
    }

    /// Appends the shortest encoding of `value` to `output`. The value must be less than 2^62.
    pub fn write(value: u64, output: &mut Vec<u8>) {
        let length_log2: u64 = if value <= MAX_IN_ONE_BYTE {
            0
        } else if value <= MAX_IN_TWO_BYTES {
            1
        } else if value <= MAX_IN_FOUR_BYTES {
            2
        } else {
            3
        };
        let length: usize = 1 << length_log2;
        let value_bits = 8 * length - LENGTH_BITS;
        let encoded = ((length_log2 << value_bits) | value).to_be_bytes();
        output.extend_from_slice(&encoded[encoded.len() - length..]);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn varints_round_trip(random_bits in 0_u64..1 << 62, shift in 0_u32..62) {
            // Without the shift, nearly every value would need eight bytes.
            let value = random_bits >> shift;
            let mut encoded = Vec::new();
            Varint::write(value, &mut encoded);

            let mut decoder = Varint::default();
            let mut decoded = Vec::new();
            for byte in encoded {
                if let Some(complete) = decoder.push(byte) {
                    decoded.push(complete);
                }
            }
            prop_assert_eq!(decoded, [value]);
        }
    }
}
