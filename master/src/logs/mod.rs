//! The master's part in logging. It opens every log file, and it writes the error log for all processes.
//!
//! Workers get descriptors of their access logs, and write those themselves. No child can write the error log: it sends
//! its lines to the master, where they must pass a [`relay::Relay`].

pub mod error_log;
pub mod files;
pub mod relay;
