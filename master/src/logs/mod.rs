//! The master opens every log, and writes the error log for all processes.

pub mod error_log;
pub mod files;
pub mod relay;
