//! Times in the ACME code are whole seconds since 1970, and durations are seconds.
//!
//! They come from the wall clock, because they are stored on disk and compared with the dates in certificates.

use jiff::Timestamp;

pub const MINUTE: i64 = 60;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;

/// As the time at which something is due, this means that it is due already.
pub const AT_ONCE: i64 = 0;
/// As the time at which something is due, this means that it is never due.
pub const NEVER: i64 = i64::MAX;

pub fn now() -> i64 {
    Timestamp::now().as_second()
}
