//! Decides which of a group's log lines reach the error log. A child may be hostile, or provoked by a client.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use taberna_ipc::log::events::Fields;

const LINES_PER_PERIOD: u32 = 50;
const PERIOD: Duration = Duration::from_secs(60);
const MAX_FIELDS: usize = 8;
const MAX_REMEMBERED: usize = 1024;
/// The master fills these in.
const RESERVED_KEYS: [&str; 5] = ["time", "level", "pid", "role", "tenant"];

#[derive(Default)]
pub struct Relay {
    period_start: Option<Instant>,
    /// Written or not.
    lines_this_period: u32,
    /// Who first said each line: all of a pool's workers find the same broken sidecar.
    said_by: HashMap<u64, i32>,
}

impl Relay {
    /// The fields to write, if any.
    pub fn admit(&mut self, pid: i32, mut fields: Fields, now: Instant) -> Option<Fields> {
        let is_key = |key: &str| {
            (1..32).contains(&key.len()) && key.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_')
        };
        fields.retain(|(key, _)| is_key(key) && !RESERVED_KEYS.contains(&key.as_str()));
        fields.truncate(MAX_FIELDS);

        if self.said_by.len() == MAX_REMEMBERED {
            self.said_by.clear();
        }
        if *self.said_by.entry(self.said_by.hasher().hash_one(&fields)).or_insert(pid) != pid {
            return None;
        }
        if self.period_start.is_none_or(|start| now >= start + PERIOD) {
            (self.period_start, self.lines_this_period) = (Some(now), 0);
        }
        self.lines_this_period = self.lines_this_period.saturating_add(1);
        match self.lines_this_period {
            ..LINES_PER_PERIOD => Some(fields),
            LINES_PER_PERIOD => {
                Some(vec![("msg".into(), "too many messages; dropping the rest for up to a minute".into())])
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(text: impl ToString) -> Fields {
        vec![("msg".into(), text.to_string())]
    }

    #[test]
    fn a_child_cannot_flood_the_log_or_speak_for_another() {
        let (mut relay, now) = (Relay::default(), Instant::now());
        let forged = [message("x"), vec![("tenant".into(), "red".into()), ("a=b c".into(), "d".into())]].concat();
        assert_eq!(relay.admit(1, forged, now), Some(message("x")));
        assert_eq!(relay.admit(2, message("x"), now), None);
        assert_eq!((0..10_000).filter_map(|n| relay.admit(1, message(n), now)).count(), LINES_PER_PERIOD as usize - 1);
        assert_eq!(relay.admit(1, message("x"), now + PERIOD), Some(message("x")));
    }
}
