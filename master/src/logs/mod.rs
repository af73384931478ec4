//! The master's part in logging. It opens every log file, and it writes the error log for all processes.
//!
//! Workers get descriptors of their access logs, and write those themselves. A child does not write the error log
//! itself. It sends its lines to the master, where a [`line_filter::LineFilter`] filters them.

pub mod error_log;
pub mod files;
pub mod line_filter;
