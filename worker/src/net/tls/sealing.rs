//! Authenticated encryption for the state of TLS sessions.
//!
//! To *seal* is to encrypt and authenticate, and to *open* is to verify and decrypt. Sealed bytes are a random nonce,
//! the ciphertext and the authentication tag, in that order.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

/// An AES-256-GCM key.
#[derive(Debug)]
pub struct SealingKey(LessSafeKey);

impl SealingKey {
    pub fn new(secret: &[u8; 32]) -> Self {
        let key = UnboundKey::new(&AES_256_GCM, secret).expect("32 bytes are an AES-256 key");
        Self(LessSafeKey::new(key))
    }

    /// Returns None only if the cryptographic library fails.
    pub fn seal(&self, plaintext: &[u8]) -> Option<Vec<u8>> {
        let mut nonce = [0; NONCE_LEN];
        aws_lc_rs::rand::fill(&mut nonce).ok()?;
        let mut ciphertext = plaintext.to_vec();
        self.0.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut ciphertext).ok()?;
        Some([&nonce[..], &ciphertext].concat())
    }

    /// Returns the plaintext, or None if `sealed` was not sealed with this key or has been changed.
    pub fn open(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, ciphertext) = sealed.split_first_chunk()?;
        let mut buffer = ciphertext.to_vec();
        let plaintext = self.0.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), &mut buffer).ok()?;
        Some(plaintext.to_vec())
    }
}
