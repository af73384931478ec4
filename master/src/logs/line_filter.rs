//! Decides which log lines of a group (a pool's children of one generation) reach the error log. A child may be
//! hostile, or a client may make it log without end.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use taberna_ipc::log::events::LogFields;
use taberna_ipc::log::line_counter::LineCounter;

const LINES_PER_PERIOD: u32 = 50;
const PERIOD: Duration = Duration::from_secs(60);
const DEBUG_LINES_PER_PERIOD: u32 = 100;
const DEBUG_PERIOD: Duration = Duration::from_secs(1);
const MAX_FIELDS: usize = 8;
const MAX_KEY_LENGTH: usize = 31;
const MAX_REMEMBERED_LINES: usize = 1024;
/// The master fills these keys in, so a child may not.
const RESERVED_KEYS: [&str; 5] = ["time", "level", "pid", "role", "tenant"];

/// Limits the rate of one group's log lines, and drops a line that another child of the group has already sent.
#[derive(Default)]
pub struct LineFilter {
    lines: LineCounter,
    /// Debug lines are counted apart, so that they cannot crowd out a warning.
    debug_lines: LineCounter,
    /// The pid that first sent each line, by the line's hash. Duplicates are common, because all of a pool's workers
    /// find the same broken file.
    first_senders: HashMap<u64, i32>,
}

impl LineFilter {
    /// Returns the fields to write, if any, for a line that is not a debug line.
    pub fn admit(&mut self, pid: i32, fields: LogFields, now: Instant) -> Option<LogFields> {
        let fields = sanitize(fields);
        if self.first_senders.len() == MAX_REMEMBERED_LINES {
            self.first_senders.clear();
        }
        let hash = self.first_senders.hasher().hash_one(&fields);
        let first_sender = *self.first_senders.entry(hash).or_insert(pid);
        if first_sender != pid {
            return None;
        }
        match self.lines.add(now, PERIOD) {
            ..LINES_PER_PERIOD => Some(fields),
            LINES_PER_PERIOD => Some(message("too many messages; dropping the rest for up to a minute")),
            _ => None,
        }
    }

    /// Returns the fields to write, if any, for a debug line.
    pub fn admit_debug(&mut self, fields: LogFields, now: Instant) -> Option<LogFields> {
        match self.debug_lines.add(now, DEBUG_PERIOD) {
            ..DEBUG_LINES_PER_PERIOD => Some(sanitize(fields)),
            DEBUG_LINES_PER_PERIOD => Some(message("too many debug lines; dropping the rest for up to a second")),
            _ => None,
        }
    }
}

/// Drops the fields that a child may not set, and those over the limit.
fn sanitize(mut fields: LogFields) -> LogFields {
    let is_valid_key = |key: &str| {
        (1..=MAX_KEY_LENGTH).contains(&key.len()) && key.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_')
    };
    fields.retain(|(key, _)| is_valid_key(key) && !RESERVED_KEYS.contains(&key.as_str()));
    fields.truncate(MAX_FIELDS);
    fields
}

fn message(text: impl ToString) -> LogFields {
    vec![("msg".into(), text.to_string())]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn debug_lines_are_bounded_and_crowd_out_no_other_line() {
        let mut relay = LineFilter::default();
        let now = Instant::now();
        let admitted = (0..10_000).filter_map(|n| relay.admit_debug(message(n), now));
        assert_eq!(admitted.count(), DEBUG_LINES_PER_PERIOD as usize);
        assert_eq!(relay.admit(1, message("x"), now), Some(message("x")));
        assert_eq!(relay.admit_debug(message("y"), now + DEBUG_PERIOD), Some(message("y")));
    }

    #[test]
    fn a_child_cannot_flood_the_log_or_speak_for_another() {
        let mut relay = LineFilter::default();
        let now = Instant::now();
        let forged = [message("x"), vec![("tenant".into(), "red".into()), ("a=b c".into(), "d".into())]].concat();
        assert_eq!(relay.admit(1, forged, now), Some(message("x")));
        assert_eq!(relay.admit(2, message("x"), now), None);
        assert_eq!((0..10_000).filter_map(|n| relay.admit(1, message(n), now)).count(), LINES_PER_PERIOD as usize - 1);
        assert_eq!(relay.admit(1, message("x"), now + PERIOD), Some(message("x")));
    }
}
