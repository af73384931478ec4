//! What an HTTP/2 client says about priorities outside its headers (RFC 9218 §2.1, §7.1).

use std::collections::BTreeSet;

use crate::protocols::requests::MAX_STREAMS;
use crate::protocols::scheduler::{Priority, Update};

const SETTINGS_NO_RFC7540_PRIORITIES: u16 = 9;
const EXCLUSIVE: u8 = 0x80;
/// Chromium tells of a picture that has come into view only by the PRIORITY frame of RFC 7540: an exclusive one, with
/// a weight for each urgency.
const CHROMIUMS_WEIGHTS: [u8; 6] = [255, 219, 182, 146, 109, 73];

#[derive(Default)]
pub struct PrioritySignals {
    has_sent_dependency: bool,
    /// The client has said that its signals in the manner of RFC 7540 mean nothing.
    no_rfc7540_priorities: bool,
    highest_request: u32,
    /// The streams that have had an update and no request yet.
    idle_streams: BTreeSet<u32>,
    /// Resets since the last check. Their requests may not have ended yet.
    recent_resets: usize,
    has_broken_rule: bool,
}

/// Without the reserved bit.
pub fn stream_id(bytes: [u8; 4]) -> u32 {
    u32::from_be_bytes(bytes) & 0x7fff_ffff
}

impl PrioritySignals {
    /// Whether the client makes each request depend on another, as RFC 7540 had it.
    pub fn chains_requests(&self) -> bool {
        self.has_sent_dependency && !self.no_rfc7540_priorities
    }

    /// Whether the connection must now close with PROTOCOL_ERROR. It says so once.
    pub fn take_error(&mut self, requests_in_flight: usize) -> bool {
        let active_streams = requests_in_flight.saturating_sub(std::mem::take(&mut self.recent_resets));
        if !self.idle_streams.is_empty() && self.idle_streams.len() + active_streams > MAX_STREAMS as usize {
            self.idle_streams.clear();
            self.has_broken_rule = true;
        }
        std::mem::take(&mut self.has_broken_rule)
    }

    pub(super) fn note_setting(&mut self, setting: [u8; 6]) {
        let [high, low, value @ ..] = setting;
        if u16::from_be_bytes([high, low]) == SETTINGS_NO_RFC7540_PRIORITIES {
            let value = u32::from_be_bytes(value);
            self.no_rfc7540_priorities = value == 1;
            self.has_broken_rule |= value > 1;
        }
    }

    pub(super) fn note_request(&mut self, stream: u32, has_dependency: bool) {
        self.has_sent_dependency |= has_dependency;
        self.highest_request = self.highest_request.max(stream);
        // A request closes the idle streams below its own.
        while self.idle_streams.first().is_some_and(|&idle| idle <= stream) {
            self.idle_streams.pop_first();
        }
    }

    pub(super) fn note_reset(&mut self) {
        self.recent_resets += 1;
    }

    /// A PRIORITY frame on `stream`. The result names the stream that it is about.
    pub(super) fn read_priority(&self, stream: u32, payload: &[u8]) -> Option<(u32, Update)> {
        let [flags, _, _, _, weight] = *payload else { return None };
        if flags & EXCLUSIVE == 0 || self.no_rfc7540_priorities {
            return None;
        }
        let urgency = CHROMIUMS_WEIGHTS.iter().position(|&known| known == weight)?;
        Some((stream, Update::Urgency(urgency as u8)))
    }

    /// A PRIORITY_UPDATE frame on `stream`. The result names the stream that it is about.
    pub(super) fn read_priority_update(&mut self, stream: u32, payload: &[u8]) -> Option<(u32, Update)> {
        let parts = payload.split_first_chunk().map(|(id, field)| (stream_id(*id), field));
        // Even streams would be pushed ones.
        let Some((subject, field)) = parts.filter(|(subject, _)| stream == 0 && subject % 2 == 1) else {
            self.has_broken_rule = true;
            return None;
        };
        // One more than the limit is enough to show that it is broken.
        if subject > self.highest_request && self.idle_streams.len() <= MAX_STREAMS as usize {
            self.idle_streams.insert(subject);
        }
        Some((subject, Update::Whole(Priority::parse(field)?)))
    }
}
