//! Watches bytes on their way into and out of h2 for what it does not tell us. Input may be split anywhere.

use super::priority_signals::{PrioritySignals, stream_id};
use crate::protocols::scheduler::{Priority, Update};

const HEADERS: u8 = 1;
const PRIORITY: u8 = 2;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const CONTINUATION: u8 = 9;
const PRIORITY_UPDATE: u8 = 0x10;

/// Follows the HTTP/2 frames that we send. h2 resets a malformed request's stream without telling us.
#[derive(Clone, Copy, Default)]
pub struct H2Resets {
    /// A frame's header, and the four bytes of an RST_STREAM's payload.
    frame: [u8; 13],
    filled: usize,
    payload_left: usize,
}

impl H2Resets {
    /// Returns how many streams these bytes reset with PROTOCOL_ERROR.
    pub fn feed(&mut self, mut bytes: &[u8]) -> usize {
        let mut count = 0;
        while !bytes.is_empty() {
            let skipped = self.payload_left.min(bytes.len());
            let wanted = if self.filled < 9 { 9 } else { self.frame.len() };
            let copied = (wanted - self.filled).min(bytes.len() - skipped);
            self.frame[self.filled..][..copied].copy_from_slice(&bytes[skipped..][..copied]);
            (self.payload_left, self.filled) = (self.payload_left - skipped, self.filled + copied);
            bytes = &bytes[skipped + copied..];
            match (self.filled, self.frame) {
                (9, [a, b, c, kind, ..]) if kind != RST_STREAM => {
                    (self.payload_left, self.filled) = (u32::from_be_bytes([0, a, b, c]) as usize, 0);
                }
                (13, [.., code]) => (count, self.filled) = (count + usize::from(code == 1), 0),
                _ => {}
            }
        }
        count
    }
}

/// Follows the HTTP/2 frames that we receive, to know when a header block has begun and not ended, and for
/// those about priorities, which h2 drops.
pub struct H2Frames {
    header: [u8; 9],
    filled: usize,
    payload_left: usize,
    in_block: bool,
    block_ends_with_frame: bool,
    /// The start of the payload, while in a frame that bears on priorities. In SETTINGS, the start of one setting.
    payload: Option<Vec<u8>>,
    pub has_sent_empty_block: bool,
    pub signals: PrioritySignals,
}

impl Default for H2Frames {
    fn default() -> Self {
        const PREFACE_LENGTH: usize = 24;
        Self {
            header: [0; 9],
            filled: 0,
            payload_left: PREFACE_LENGTH,
            in_block: false,
            block_ends_with_frame: false,
            payload: None,
            has_sent_empty_block: false,
            signals: PrioritySignals::default(),
        }
    }
}

impl H2Frames {
    pub fn feed(&mut self, mut bytes: &[u8], mut apply: impl FnMut(u64, Update)) {
        while !bytes.is_empty() {
            let taken = if self.payload_left > 0 { self.take_payload(bytes) } else { self.take_header(bytes) };
            bytes = &bytes[taken..];
            let Some(payload) = self.payload.take_if(|_| self.payload_left == 0) else { continue };
            let [_, _, _, kind, _, stream @ ..] = self.header;
            let update = match kind {
                PRIORITY => self.signals.read_priority(stream_id(stream), &payload),
                PRIORITY_UPDATE => self.signals.read_priority_update(stream_id(stream), &payload),
                _ => None,
            };
            if let Some((stream, update)) = update {
                apply(stream.into(), update);
            }
        }
    }

    pub fn in_header_block(&self) -> bool {
        self.in_block && (self.payload_left > 0 || !self.block_ends_with_frame)
    }

    #[cfg(feature = "testing")]
    pub fn is_between_frames(&self) -> bool {
        (self.filled, self.payload_left) == (0, 0)
    }

    fn take_payload(&mut self, bytes: &[u8]) -> usize {
        let taken = self.payload_left.min(bytes.len());
        self.payload_left -= taken;
        let [_, _, _, kind, ..] = self.header;
        match &mut self.payload {
            Some(setting) if kind == SETTINGS => {
                for &byte in &bytes[..taken] {
                    setting.push(byte);
                    if let Ok(whole) = setting[..].try_into() {
                        self.signals.note_setting(whole);
                        setting.clear();
                    }
                }
            }
            // The stream's id, and one byte more than a field may have.
            Some(payload) => payload.extend(bytes[..taken].iter().take(4 + Priority::MAX_FIELD + 1 - payload.len())),
            None => {}
        }
        taken
    }

    fn take_header(&mut self, bytes: &[u8]) -> usize {
        const END_HEADERS: u8 = 4;
        const HAS_PRIORITY: u8 = 0x20;
        let taken = (self.header.len() - self.filled).min(bytes.len());
        self.header[self.filled..][..taken].copy_from_slice(&bytes[..taken]);
        self.filled += taken;
        if self.filled == self.header.len() {
            let [a, b, c, kind, flags, stream @ ..] = self.header;
            self.in_block = matches!(kind, HEADERS | CONTINUATION);
            self.has_sent_empty_block |= [a, b, c, kind] == [0, 0, 0, HEADERS];
            match kind {
                HEADERS => self.signals.note_request(stream_id(stream), flags & HAS_PRIORITY != 0),
                RST_STREAM => self.signals.note_reset(),
                _ => {}
            }
            self.block_ends_with_frame = flags & END_HEADERS != 0;
            self.payload = matches!(kind, PRIORITY | PRIORITY_UPDATE | SETTINGS).then(Vec::new);
            (self.payload_left, self.filled) = (u32::from_be_bytes([0, a, b, c]) as usize, 0);
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn only_resets_for_a_protocol_error_are_counted(frames in prop::collection::vec((0_u8..5, 0_u8..3), 0..9), piece in 1_usize..30) {
            let stream: Vec<u8> = frames.iter().flat_map(|&(kind, code)| [0, 0, 4, kind, 0, 0, 0, 0, 1, 0, 0, 0, code]).collect();
            let mut resets = H2Resets::default();
            let counted: usize = stream.chunks(piece).map(|bytes| resets.feed(bytes)).sum();
            prop_assert_eq!(counted, frames.iter().filter(|frame| **frame == (3, 1)).count());
        }

        #[test]
        fn a_header_block_is_open_until_its_last_byte(lengths in prop::collection::vec(0_u8..20, 1..4), piece in 1_usize..30) {
            let mut stream = vec![0; 24];
            for (index, &length) in lengths.iter().enumerate() {
                stream.extend([0, 0, length, if index == 0 { 1 } else { 9 }, if index + 1 == lengths.len() { 4 } else { 0 }, 0, 0, 0, 1]);
                stream.extend(vec![1; length.into()]);
            }
            let (mut frames, mut fed) = (H2Frames::default(), 0);
            for bytes in stream.chunks(piece) {
                frames.feed(bytes, |_, _| ());
                fed += bytes.len();
                prop_assert_eq!(frames.in_header_block(), (33..stream.len()).contains(&fed));
            }
        }
    }
}
