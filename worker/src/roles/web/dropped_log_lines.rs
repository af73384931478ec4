//! Reports the access log lines that could not be written, in the metrics and with a warning in the error log.

use std::time::{Duration, Instant};

use taberna_ipc::report::Counter;

use crate::access_log::AccessLogs;
use crate::counters;

const MIN_WARNING_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct DroppedLogLines {
    /// The number of lines that have been dropped since the last warning.
    count_since_warning: u64,
    last_warning_at: Option<Instant>,
}

impl DroppedLogLines {
    /// Adds the lines that `access_logs` has dropped since the last call to the metrics, and to the next warning.
    pub fn count_new_drops(&mut self, access_logs: &AccessLogs) {
        let count = access_logs.take_dropped_line_count();
        counters::add(Counter::LogLineDropped, count);
        self.count_since_warning += count;
    }

    /// Warns about the dropped lines, if there are any and the last warning is long enough ago.
    pub fn warn_if_due(&mut self) {
        if self.count_since_warning > 0
            && self.last_warning_at.is_none_or(|warned_at| warned_at.elapsed() > MIN_WARNING_INTERVAL)
        {
            self.warn_now();
        }
    }

    /// Warns about the dropped lines, if there are any.
    pub fn warn_now(&mut self) {
        if self.count_since_warning == 0 {
            return;
        }
        let lines = std::mem::take(&mut self.count_since_warning);
        let reason = "the disk is full or the log's reader is stalled";
        tracing::warn!(lines, reason, "dropped access log lines");
        self.last_warning_at = Some(Instant::now());
    }
}
