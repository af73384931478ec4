//! Interprets what an HTTP/2 client says about priorities outside the `priority` header: its PRIORITY_UPDATE frames
//! (RFC 9218 §7.1), and the older signals of RFC 7540, which a client can turn off with a setting (RFC 9218 §2.1).
//!
//! The frame scanner in `frame_scanner.rs` reports the frames. After h2 has read some input and the new requests have
//! started, the connection's task must call [`PrioritySignals::take_protocol_error`].

use std::collections::BTreeSet;

use super::frame::parse_stream_id;
use crate::protocols::requests::MAX_CONCURRENT_STREAMS;
use crate::protocols::scheduler::{Priority, PriorityChange};

/// A setting has an identifier of two bytes and a value of four (RFC 9113 §6.5.1).
const SETTING_LENGTH: usize = 6;
const SETTINGS_NO_RFC7540_PRIORITIES: u16 = 0x09;
/// The bit in the first byte of a PRIORITY frame that makes the dependency exclusive (RFC 9113 §6.3).
const EXCLUSIVE_BIT: u8 = 0x80;
/// The weight byte that Chromium sends for each urgency, from urgency 0 on.
///
/// When an image scrolls into view, Chromium raises its priority only with a PRIORITY frame of RFC 7540. That frame is
/// exclusive, and has one of these weights.
const CHROMIUM_WEIGHTS_BY_URGENCY: [u8; 6] = [255, 219, 182, 146, 109, 73];

/// What one client has signalled so far.
#[derive(Default)]
pub struct PrioritySignals {
    /// Whether a HEADERS frame has had a stream dependency, as RFC 7540 defined it.
    has_seen_dependency: bool,
    /// Whether the client has said, with SETTINGS_NO_RFC7540_PRIORITIES, that its RFC 7540 signals mean nothing.
    ignores_rfc7540_signals: bool,
    highest_request_id: u32,
    /// The ids of the streams that have had a PRIORITY_UPDATE, but no request yet.
    prioritized_idle_streams: BTreeSet<u32>,
    /// The number of RST_STREAM frames since the last call of `take_protocol_error`. The requests of those streams may
    /// still be in flight, but the client rightly counts the streams as closed.
    recent_reset_count: usize,
    has_protocol_error: bool,
}

/// A frame's demand to change the priority of a stream.
pub(super) struct PrioritySignal {
    pub stream_id: u32,
    pub change: PriorityChange,
}

impl PrioritySignals {
    /// Returns whether the client makes its requests depend on each other, as RFC 7540 §5.3 defined it.
    pub fn uses_stream_dependencies(&self) -> bool {
        self.has_seen_dependency && !self.ignores_rfc7540_signals
    }

    /// Returns whether the client has broken a rule of RFC 9218, so that the connection must close with PROTOCOL_ERROR.
    /// Each error is returned only once.
    pub fn take_protocol_error(&mut self, requests_in_flight: usize) -> bool {
        let active_streams = requests_in_flight.saturating_sub(self.recent_reset_count);
        self.recent_reset_count = 0;
        // Prioritized idle streams count against the limit on concurrent streams (RFC 9218 §7.1).
        let idle_streams = self.prioritized_idle_streams.len();
        if idle_streams > 0 && idle_streams + active_streams > MAX_CONCURRENT_STREAMS as usize {
            self.prioritized_idle_streams.clear();
            self.has_protocol_error = true;
        }
        std::mem::take(&mut self.has_protocol_error)
    }

    pub(super) fn record_setting(&mut self, setting: [u8; SETTING_LENGTH]) {
        let [identifier_high, identifier_low, value @ ..] = setting;
        if u16::from_be_bytes([identifier_high, identifier_low]) != SETTINGS_NO_RFC7540_PRIORITIES {
            return;
        }
        let value = u32::from_be_bytes(value);
        self.ignores_rfc7540_signals = value == 1;
        if value > 1 {
            self.has_protocol_error = true;
        }
    }

    /// Records that a HEADERS frame has had a stream dependency.
    pub(super) fn record_dependency(&mut self) {
        self.has_seen_dependency = true;
    }

    /// Records a HEADERS frame on this stream. The frame may hold a request's headers or its trailers.
    pub(super) fn record_headers_frame(&mut self, stream_id: u32) {
        self.highest_request_id = self.highest_request_id.max(stream_id);
        // A request opens its own stream, and closes all idle streams with lower ids (RFC 9113 §5.1.1).
        while self.prioritized_idle_streams.first().is_some_and(|&idle_id| idle_id <= stream_id) {
            self.prioritized_idle_streams.pop_first();
        }
    }

    /// Records an RST_STREAM frame from the client.
    pub(super) fn record_reset(&mut self) {
        self.recent_reset_count += 1;
    }

    /// Reads a PRIORITY frame that arrived on this stream. Returns None unless it has the form that Chromium uses.
    pub(super) fn read_priority_frame(&self, stream_id: u32, payload: &[u8]) -> Option<PrioritySignal> {
        // The first four bytes have the exclusive bit and the id of the stream that this stream depends on.
        let [first_byte, _, _, _, weight] = *payload else { return None };
        if first_byte & EXCLUSIVE_BIT == 0 || self.ignores_rfc7540_signals {
            return None;
        }
        let urgency = CHROMIUM_WEIGHTS_BY_URGENCY.iter().position(|&chromium_weight| chromium_weight == weight)?;
        Some(PrioritySignal { stream_id, change: PriorityChange::SetUrgency(urgency as u8) })
    }

    /// Reads a PRIORITY_UPDATE frame that arrived on the stream `frame_stream_id`. Its payload names the stream whose
    /// priority changes. Returns None if the frame is a protocol error, or if its field value cannot be parsed.
    pub(super) fn read_priority_update_frame(
        &mut self,
        frame_stream_id: u32,
        payload: &[u8],
    ) -> Option<PrioritySignal> {
        let Some((id_bytes, field_value)) = payload.split_first_chunk() else {
            self.has_protocol_error = true;
            return None;
        };
        let stream_id = parse_stream_id(*id_bytes);
        // The frame must arrive on stream 0. Requests have odd ids, and the server never pushes a stream.
        if frame_stream_id != 0 || stream_id.is_multiple_of(2) {
            self.has_protocol_error = true;
            return None;
        }
        // The set stops growing at one more than the limit, which is enough to show that the limit is exceeded.
        let is_idle = stream_id > self.highest_request_id;
        if is_idle && self.prioritized_idle_streams.len() <= MAX_CONCURRENT_STREAMS as usize {
            self.prioritized_idle_streams.insert(stream_id);
        }
        let priority = Priority::parse(field_value)?;
        Some(PrioritySignal { stream_id, change: PriorityChange::Replace(priority) })
    }
}
