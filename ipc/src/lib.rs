//! The messages between taberna's processes, and the channel that carries them.
//!
//! The master process may run as root. Its children read from the network, so the master does not trust them, and this
//! crate is the boundary between the two. Start with [`message`]: everything that a child can learn from the master is
//! a [`message::ToChild`], and everything that it can ask for is a [`message::ToMaster`].
//!
//! [`log`] and [`text`] are not about messages. They are here because both the master and its children need them.

pub mod acme;
pub mod certificate;
pub mod channel;
pub mod connection_id;
pub mod descriptor;
pub mod keeper;
pub mod log;
pub mod message;
pub mod names;
pub mod report;
pub mod settings;
pub mod start;
mod sys;
pub mod text;

/// Returns the configuration for property tests. It has a fixed seed, so that a failure repeats on every run.
#[cfg(any(test, feature = "testing"))]
pub fn seeded_config() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
