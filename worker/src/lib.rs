//! Everything that reads network bytes: workers, the router and the metrics endpoint, and the sandbox round them.
//!
//! [`child::run`] is the entry point. The master also uses the few pieces that both sides must agree on, and the
//! parsers are public so that they can be fuzzed.

pub mod child;
mod connections;
pub mod files;
pub mod http;
pub mod inspection;
mod link;
pub mod log;
mod metrics;
mod roots;
pub mod router;
pub mod sandbox;
mod sys;
pub mod text;
mod tls;
pub mod transport;
mod worker;

/// Property tests run on a fixed seed, so that a failure repeats.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
