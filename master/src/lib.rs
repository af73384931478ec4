//! The `taberna` executable: its commands, and the master that starts and supervises the sandboxed children.
//!
//! A configuration ([`config`]) becomes a `plan`, the plan a recipe for each unit (`children`), and the `daemon`
//! launches those under the `supervisor`. What is public here is public for the tests and the fuzzers.

mod accounts;
mod brotli_encoder;
pub mod certificates;
mod children;
pub mod cli;
mod commands;
pub mod config;
mod daemon;
pub mod faults;
mod listeners;
mod logs;
mod metrics;
mod parallel;
pub mod passwords;
mod paths;
mod plan;
mod supervisor;
mod sys;

/// A package build may set its own.
const VERSION: &str = match option_env!("TABERNA_VERSION") {
    Some(version) => version,
    None => env!("CARGO_PKG_VERSION"),
};

/// Property tests run on a fixed seed, so that a failure repeats.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}
