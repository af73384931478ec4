//! Counts log lines within fixed periods, for the rate limits of the children and of the master.

use std::time::{Duration, Instant};

/// Counts the lines of the current period, whether they are written or not.
#[derive(Default)]
pub struct LineCounter {
    period_start: Option<Instant>,
    count: u32,
}

impl LineCounter {
    pub const fn new() -> Self {
        Self { period_start: None, count: 0 }
    }

    /// Counts a line, and returns its number within the period, from 1. The first line after a period starts the next.
    pub fn add(&mut self, now: Instant, period: Duration) -> u32 {
        if self.period_start.is_none_or(|start| now >= start + period) {
            self.period_start = Some(now);
            self.count = 0;
        }
        self.count = self.count.saturating_add(1);
        self.count
    }
}
