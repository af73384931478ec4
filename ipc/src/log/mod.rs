//! Logging that never holds a process up.

pub mod debug;
pub mod events;
pub mod writer;
