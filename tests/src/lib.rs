//! The harness: it starts the real binary, with the sandbox on, and talks to it over all three protocols.

pub mod client;
#[cfg(target_arch = "x86_64")]
pub mod debugger;
mod failure;
pub mod fuzz;
mod guards;
pub mod link;
pub mod load;
pub mod pki;
pub mod process;
pub mod server;
pub mod slow_disk;
mod sys;
pub mod tools;

use std::time::{Duration, Instant};

use base64::Engine;
use sha2::{Digest, Sha256};

pub use self::client::Protocol::{self, H1, H2, H3};
pub use self::client::{ALL, Connection, Request, Response, Target};
pub use self::server::{Server, Setup};

/// For anything to happen that should. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(40);

/// Polls until `probe` gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Bytes that do not compress, and are the same for the same seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let (mut state, mut bytes) = (seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1, vec![0; length.next_multiple_of(8)]);
    for word in bytes.as_chunks_mut().0 {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        *word = state.to_le_bytes();
    }
    bytes.truncate(length);
    bytes
}

/// A SHA-256 hash as a structured field's byte sequence.
pub fn hash_field(bytes: &[u8]) -> String {
    format!(":{}:", base64::engine::general_purpose::STANDARD.encode(Sha256::digest(bytes)))
}

pub fn digest_field(bytes: &[u8]) -> String {
    format!("sha-256={}", hash_field(bytes))
}

#[track_caller]
pub fn assert_contains(text: impl AsRef<str>, expected: impl AsRef<str>) {
    let (text, expected) = (text.as_ref(), expected.as_ref());
    assert!(text.contains(expected), "expected {expected:?} in:\n{text}");
}

/// A line of a password file.
pub fn password_line(user: &str, password: &str, cost: u32) -> String {
    format!("{user}:{}\n", bcrypt::hash(password, cost).unwrap())
}
