//! Logging that never holds serving up.

pub(crate) mod access;
pub mod events;
pub mod writer;
