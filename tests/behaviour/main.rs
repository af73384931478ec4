//! What the real binary does, one file for each behaviour.
//!
//! Tests that need more than the Rust toolchain are ignored by plain `cargo test`, and run by `tests/run`. Those that
//! need root have `as_root` in their path.

#[path = "acme/mod.rs"]
mod acme_as_root;
mod clients;
mod http;
mod limits;
mod manual;
mod operations;
mod recipes;
mod serving;
mod structure;
#[path = "tenants/mod.rs"]
mod tenants_as_root;
