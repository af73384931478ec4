//! The trust boundary between taberna's processes: what they say to each other, and how.
//!
//! Start with [`message`]. Everything a child can learn is a [`message::ToChild`], and everything it can ask
//! for is a [`message::ToMaster`]. [`log`] and [`text`] are the two tools that both sides need.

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

/// Property tests run on a fixed seed, so that a failure repeats.
#[cfg(any(test, feature = "testing"))]
pub fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
