//! A hash with a secret key, for login attempts (the credentials and the client), user names and client addresses. A
//! client cannot compute it, and so cannot choose values that collide.

use aws_lc_rs::hmac;

/// The first 128 bits of an HMAC, as two independent numbers.
#[derive(Clone, Copy, PartialEq)]
pub struct KeyedHash {
    /// These bits pick a position in a table.
    index_bits: u64,
    /// These bits identify the hashed value at that position.
    pub fingerprint: u64,
}

impl KeyedHash {
    pub fn new(key: &hmac::Key, parts: &[&[u8]]) -> Self {
        let mut context = hmac::Context::with_key(key);
        for part in parts {
            // The lengths keep ("ab", "c") apart from ("a", "bc").
            context.update(&part.len().to_le_bytes());
            context.update(part);
        }
        let tag = context.sign();
        let (words, _remainder) = tag.as_ref().as_chunks::<8>();
        Self { index_bits: u64::from_le_bytes(words[0]), fingerprint: u64::from_le_bytes(words[1]) }
    }

    /// Returns an index into a table of `length` items, or None if the table is empty.
    pub fn index_below(self, length: usize) -> Option<usize> {
        (self.index_bits as usize).checked_rem(length)
    }
}
