//! Logging that never holds serving up.

pub(crate) mod access;
pub mod events;
pub(crate) mod line;
pub mod writer;
