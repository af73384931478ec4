//! Logging that never holds a process up.

pub mod events;
pub mod writer;
