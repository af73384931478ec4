//! Logging that never blocks the thread that logs.
//!
//! [`events`] turns `tracing` events into the fields of a log line, [`mod@debug`] adds rate-limited debug lines, and
//! [`writer`] writes finished lines from a separate thread.

pub mod debug;
pub mod events;
pub mod line_counter;
pub mod writer;
