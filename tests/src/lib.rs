//! The test harness. It starts the real taberna binary, with the sandbox on, and sends it requests over HTTP/1.1,
//! HTTP/2 and HTTP/3.
//!
//! A test describes a configuration with [`Setup`], and starts it to get a [`Server`]. A function that does not return
//! a `Result` panics when it fails, and so fails the test.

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

/// The longest wait for something that is expected to happen. Only a failing test waits this long.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(40);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// Calls `poll` until it returns a value. After [`WAIT_TIMEOUT`] it panics, with `description` in the message.
#[track_caller]
pub fn wait_for<T>(description: &str, mut poll: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    loop {
        if let Some(value) = poll() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {description}");
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// Calls `condition` until it returns true. It times out like [`wait_for`].
#[track_caller]
pub fn wait_until(description: &str, mut condition: impl FnMut() -> bool) {
    wait_for(description, || condition().then_some(()));
}

/// Returns pseudo-random bytes, which do not compress. The same seed gives the same bytes.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    // The generator is xorshift64. The multiplication spreads the seed's bits, and the state must not be zero.
    const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
    let mut state = seed.wrapping_mul(GOLDEN_RATIO) | 1;
    let mut bytes = vec![0; length.next_multiple_of(size_of::<u64>())];
    for word in bytes.as_chunks_mut().0 {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        *word = state.to_le_bytes();
    }
    bytes.truncate(length);
    bytes
}

/// Returns the SHA-256 hash of `bytes` as a structured field's byte sequence: base64 between colons.
pub fn hash_field(bytes: &[u8]) -> String {
    format!(":{}:", base64::engine::general_purpose::STANDARD.encode(Sha256::digest(bytes)))
}

/// Returns the value of the `Content-Digest` field for a body of `bytes`.
pub fn digest_field(bytes: &[u8]) -> String {
    format!("sha-256={}", hash_field(bytes))
}

#[track_caller]
pub fn assert_contains(text: impl AsRef<str>, expected: impl AsRef<str>) {
    let text = text.as_ref();
    let expected = expected.as_ref();
    assert!(text.contains(expected), "expected {expected:?} in:\n{text}");
}

/// Returns one line of a password file, with a bcrypt hash of the given cost.
pub fn password_line(user: &str, password: &str, cost: u32) -> String {
    format!("{user}:{}\n", bcrypt::hash(password, cost).unwrap())
}
