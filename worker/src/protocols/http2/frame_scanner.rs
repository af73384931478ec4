//! Scans the frames that the h2 crate reads from an HTTP/2 client, for facts that h2 does not report:
//!
//! - that a header block has begun and has not ended, which decides the timeout that applies;
//! - the frames and settings about priorities, which h2 drops;
//! - that the client has sent an empty HEADERS frame.
//!
//! The caller must feed the scanner every byte that h2 reads, once and in order, from the connection preface on. The
//! input may be split anywhere. The scanner sees the bytes before h2 has validated them.

use super::frame::frame_type::{CONTINUATION, HEADERS, PRIORITY, PRIORITY_UPDATE, RST_STREAM, SETTINGS};
use super::frame::{FRAME_HEADER_LENGTH, FrameHeader, STREAM_ID_LENGTH};
use super::priority_signals::PrioritySignals;
use crate::protocols::scheduler::{Priority, PriorityChange};

/// The length of the fixed text that a client sends before its first frame (RFC 9113 §3.4).
const PREFACE_LENGTH: usize = 24;
/// The flag of the HEADERS or CONTINUATION frame that ends a header block (RFC 9113 §6.2, §6.10).
const END_HEADERS_FLAG: u8 = 0x04;
/// The flag of a HEADERS frame that has a stream dependency and a weight (RFC 9113 §6.2).
const PRIORITY_FLAG: u8 = 0x20;
/// A PRIORITY_UPDATE frame has a stream id and a field value. One more byte shows that the value is too long.
const MAX_SAVED_PAYLOAD_LENGTH: usize = STREAM_ID_LENGTH + Priority::MAX_FIELD_LENGTH + 1;

/// Tracks where the frames from one client begin and end.
pub struct FrameScanner {
    /// Collects the next frame's header. While a payload is read, it still has the header of that payload's frame.
    header_bytes: [u8; FRAME_HEADER_LENGTH],
    /// How many bytes of the next frame's header have arrived.
    header_length: usize,
    /// How much of the current frame's payload is still to come. At first, this counts the connection preface.
    payload_remaining: usize,
    /// Whether the latest frame is a HEADERS or CONTINUATION frame.
    is_header_block_frame: bool,
    has_end_headers_flag: bool,
    /// The start of the payload of a PRIORITY or PRIORITY_UPDATE frame, or the start of one setting of a SETTINGS
    /// frame. It is None in other frames, and between frames.
    saved_payload: Option<Vec<u8>>,
    pub has_seen_empty_headers_frame: bool,
    pub priority_signals: PrioritySignals,
}

impl Default for FrameScanner {
    fn default() -> Self {
        Self {
            header_bytes: [0; FRAME_HEADER_LENGTH],
            header_length: 0,
            payload_remaining: PREFACE_LENGTH,
            is_header_block_frame: false,
            has_end_headers_flag: false,
            saved_payload: None,
            has_seen_empty_headers_frame: false,
            priority_signals: PrioritySignals::default(),
        }
    }
}

impl FrameScanner {
    /// Scans the next bytes. For each frame that changes a stream's priority, it calls `on_priority_change` with the id
    /// of that stream.
    pub fn feed(&mut self, mut bytes: &[u8], mut on_priority_change: impl FnMut(u64, PriorityChange)) {
        while !bytes.is_empty() {
            let consumed = if self.payload_remaining > 0 { self.read_payload(bytes) } else { self.read_header(bytes) };
            bytes = &bytes[consumed..];
            if self.payload_remaining > 0 {
                continue;
            }
            let Some(payload) = self.saved_payload.take() else { continue };
            let header = FrameHeader::from_bytes(self.header_bytes);
            let signal = match header.frame_type {
                PRIORITY => self.priority_signals.read_priority_frame(header.stream_id, &payload),
                PRIORITY_UPDATE => self.priority_signals.read_priority_update_frame(header.stream_id, &payload),
                _ => None,
            };
            if let Some(signal) = signal {
                on_priority_change(signal.stream_id.into(), signal.change);
            }
        }
    }

    /// Returns whether a header block has begun and its last byte has not arrived.
    pub fn is_in_header_block(&self) -> bool {
        self.is_header_block_frame && (self.payload_remaining > 0 || !self.has_end_headers_flag)
    }

    #[cfg(feature = "testing")]
    pub fn is_between_frames(&self) -> bool {
        self.header_length == 0 && self.payload_remaining == 0
    }

    /// Consumes bytes up to the end of the frame header, and returns how many that was.
    fn read_header(&mut self, bytes: &[u8]) -> usize {
        let count = (FRAME_HEADER_LENGTH - self.header_length).min(bytes.len());
        self.header_bytes[self.header_length..][..count].copy_from_slice(&bytes[..count]);
        self.header_length += count;
        if self.header_length == FRAME_HEADER_LENGTH {
            self.header_length = 0;
            self.begin_frame(FrameHeader::from_bytes(self.header_bytes));
        }
        count
    }

    fn begin_frame(&mut self, header: FrameHeader) {
        self.payload_remaining = header.payload_length;
        self.is_header_block_frame = matches!(header.frame_type, HEADERS | CONTINUATION);
        self.has_end_headers_flag = header.flags & END_HEADERS_FLAG != 0;
        match header.frame_type {
            HEADERS => {
                if header.payload_length == 0 {
                    self.has_seen_empty_headers_frame = true;
                }
                if header.flags & PRIORITY_FLAG != 0 {
                    self.priority_signals.record_dependency();
                }
                self.priority_signals.record_headers_frame(header.stream_id);
            }
            RST_STREAM => self.priority_signals.record_reset(),
            PRIORITY | PRIORITY_UPDATE | SETTINGS => self.saved_payload = Some(Vec::new()),
            _ => {}
        }
    }

    /// Consumes bytes up to the end of the payload, and returns how many that was.
    fn read_payload(&mut self, bytes: &[u8]) -> usize {
        let count = self.payload_remaining.min(bytes.len());
        self.payload_remaining -= count;
        let Some(saved_payload) = &mut self.saved_payload else { return count };
        if FrameHeader::from_bytes(self.header_bytes).frame_type == SETTINGS {
            for &byte in &bytes[..count] {
                saved_payload.push(byte);
                // The conversion to an array succeeds when the bytes of one setting are complete.
                if let Ok(setting) = saved_payload[..].try_into() {
                    self.priority_signals.record_setting(setting);
                    saved_payload.clear();
                }
            }
        } else {
            let saved_count = count.min(MAX_SAVED_PAYLOAD_LENGTH - saved_payload.len());
            saved_payload.extend_from_slice(&bytes[..saved_count]);
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn a_header_block_is_open_until_its_last_byte(
            payload_lengths in prop::collection::vec(0_u8..20, 1..4),
            read_size in 1_usize..30,
        ) {
            // The input is a preface of 24 bytes, a HEADERS frame (type 1), and CONTINUATION frames (type 9). The last
            // frame has END_HEADERS (flag 4).
            let mut input = vec![0; 24];
            for (index, &length) in payload_lengths.iter().enumerate() {
                let frame_type = if index == 0 { 1 } else { 9 };
                let flags = if index + 1 == payload_lengths.len() { 4 } else { 0 };
                input.extend([0, 0, length, frame_type, flags, 0, 0, 0, 1]);
                input.extend(vec![1; length.into()]);
            }
            let mut scanner = FrameScanner::default();
            let mut bytes_fed = 0;
            for bytes in input.chunks(read_size) {
                scanner.feed(bytes, |_, _| ());
                bytes_fed += bytes.len();
                // The first frame's header is complete after 33 bytes.
                prop_assert_eq!(scanner.is_in_header_block(), (33..input.len()).contains(&bytes_fed));
            }
        }
    }
}
