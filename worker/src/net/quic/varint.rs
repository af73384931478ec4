//! QUIC's variable-length integers (RFC 9000 §16).

/// One that is being read a byte at a time.
#[derive(Default)]
pub struct Varint {
    value: u64,
    missing: u8,
}

impl Varint {
    /// The value, if `byte` was its last.
    pub fn push(&mut self, byte: u8) -> Option<u64> {
        (self.value, self.missing) = match self.missing {
            0 => (u64::from(byte & 0x3f), (1 << (byte >> 6)) - 1),
            missing => (self.value << 8 | u64::from(byte), missing - 1),
        };
        (self.missing == 0).then_some(self.value)
    }

    /// The one that `bytes` starts with, and the rest.
    pub fn split(bytes: &[u8]) -> Option<(u64, &[u8])> {
        let mut varint = Self::default();
        bytes.iter().enumerate().find_map(|(index, &byte)| Some((varint.push(byte)?, &bytes[index + 1..])))
    }

    pub fn write(value: u64, out: &mut Vec<u8>) {
        let size_class: u64 = [1 << 6, 1 << 14, 1 << 30].into_iter().map(|limit| u64::from(value >= limit)).sum();
        let length = 1 << size_class;
        out.extend_from_slice(&(value | size_class << (8 * length - 2)).to_be_bytes()[8 - length..]);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn varints_round_trip(value in 0_u64..1 << 62, shift in 0_u32..62) {
            let (mut bytes, mut varint) = (Vec::new(), Varint::default());
            Varint::write(value >> shift, &mut bytes);
            prop_assert_eq!(bytes.iter().filter_map(|&byte| varint.push(byte)).collect::<Vec<_>>(), [value >> shift]);
        }
    }
}
