//! The error log's debug lines, which `log_level = "debug"` turns on.
//!
//! tracing's own debug level is compiled out, because the libraries use it on the request path. So
//! [`debug!`](crate::debug) makes an info event with a special target. While debug lines are off, a call costs one load
//! and one branch.
//!
//! Clients can cause these lines at will, so each call site has a rate limit of its own. If one call site logs many
//! different reasons, it should name the reason as its `kind`, so that a frequent reason does not crowd out a rare one.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::line_counter::LineCounter;

/// The tracing target that marks an event as a debug line.
pub const TARGET: &str = "taberna-debug";
const LINES_PER_PERIOD: u32 = 10;
const PERIOD: Duration = Duration::from_secs(1);
/// The lines of one call site share this many limits, by the hash of their kind.
const LIMITS_FOR_KINDS: usize = 61;

static IS_ENABLED: AtomicBool = AtomicBool::new(false);

/// Logs a debug line. It takes the arguments of `tracing::info!`, and evaluates them only if the line is written. They
/// may be preceded by `kind: VALUE,`. The hash of that value then selects one of several rate limits, so that different
/// kinds seldom share a limit.
///
/// The master keeps at most eight fields of a child's line, and only keys of lower-case letters and underscores.
#[macro_export]
macro_rules! debug {
    (kind: $kind:expr, $($argument:tt)+) => {
        if $crate::log::debug::is_enabled() {
            static RATE_LIMITS: $crate::log::debug::RateLimitsByKind = $crate::log::debug::RateLimitsByKind::new();
            RATE_LIMITS.for_kind($kind).write_line(|suppressed| {
                tracing::info!(target: $crate::log::debug::TARGET, suppressed, $($argument)+);
            });
        }
    };
    ($($argument:tt)+) => {
        if $crate::log::debug::is_enabled() {
            static RATE_LIMIT: $crate::log::debug::RateLimit = $crate::log::debug::RateLimit::new();
            RATE_LIMIT.write_line(|suppressed| {
                tracing::info!(target: $crate::log::debug::TARGET, suppressed, $($argument)+);
            });
        }
    };
}

/// Turns this process's debug lines on or off.
pub fn set_enabled(is_enabled: bool) {
    IS_ENABLED.store(is_enabled, Relaxed);
}

#[inline]
pub fn is_enabled() -> bool {
    IS_ENABLED.load(Relaxed)
}

/// The rate limit of one call site of [`debug!`](crate::debug).
#[derive(Default)]
pub struct RateLimit(Mutex<LineCounts>);

/// A fixed number of rate limits. Clients can invent kinds, so there cannot be one for each.
pub struct RateLimitsByKind([RateLimit; LIMITS_FOR_KINDS]);

#[derive(Default)]
struct LineCounts {
    in_period: LineCounter,
    /// The lines that were left out since the last one that was written, in this period or in earlier ones.
    lines_suppressed: u64,
}

impl RateLimitsByKind {
    #[expect(clippy::new_without_default, reason = "it is only made for a static")]
    pub const fn new() -> Self {
        Self([const { RateLimit::new() }; LIMITS_FOR_KINDS])
    }

    pub fn for_kind(&self, kind: &str) -> &RateLimit {
        let mut hasher = DefaultHasher::new();
        kind.hash(&mut hasher);
        &self.0[hasher.finish() as usize % LIMITS_FOR_KINDS]
    }
}

impl RateLimit {
    pub const fn new() -> Self {
        Self(Mutex::new(LineCounts { in_period: LineCounter::new(), lines_suppressed: 0 }))
    }

    /// Calls `write` if the limit allows another line. Its argument is the number of lines left out before this one.
    #[cold]
    #[inline(never)]
    pub fn write_line(&self, write: impl FnOnce(Option<u64>)) {
        if let Some(suppressed) = self.admit(Instant::now()) {
            write((suppressed > 0).then_some(suppressed));
        }
    }

    /// Returns None if the line is over the limit, and otherwise the number of lines left out before it.
    fn admit(&self, now: Instant) -> Option<u64> {
        let mut counts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if counts.in_period.add(now, PERIOD) > LINES_PER_PERIOD {
            counts.lines_suppressed += 1;
            return None;
        }
        Some(std::mem::take(&mut counts.lines_suppressed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_over_the_limit_are_counted_in_the_next_line_that_is_written() {
        let limit = RateLimit::new();
        let now = Instant::now();
        let admitted: Vec<u64> = (0..1000).filter_map(|_| limit.admit(now)).collect();
        assert_eq!(admitted, [0; LINES_PER_PERIOD as usize]);
        assert_eq!(limit.admit(now + PERIOD), Some(990));
        assert_eq!(limit.admit(now + PERIOD), Some(0));
    }

    #[test]
    fn arguments_are_not_evaluated_while_debug_lines_are_off() {
        let mut evaluations = 0;
        let mut evaluate = || {
            evaluations += 1;
            evaluations
        };
        debug!(value = evaluate(), "a line");
        assert_eq!(evaluations, 0);
    }
}
