//! Watches bytes on their way into hyper, h2 and h3 for what those do not tell us. Input may be split anywhere.

/// Counts HTTP/1.1 Content-Length lines. hyper hides one that comes with Transfer-Encoding.
#[derive(Clone, Copy, Default)]
pub struct LengthLine {
    matched: usize,
    pub seen: usize,
}

impl LengthLine {
    const NAME: &[u8] = b"\ncontent-length:";

    pub fn with_one_accounted_for(self) -> Self {
        Self { seen: self.seen.saturating_sub(1), ..self }
    }

    pub fn feed(&mut self, mut bytes: &[u8]) {
        loop {
            if self.matched == 0 {
                bytes = &bytes[memchr::memchr(b'\n', bytes).unwrap_or(bytes.len())..];
            }
            let Some((byte, rest)) = bytes.split_first() else { return };
            if byte.to_ascii_lowercase() == Self::NAME[self.matched] {
                bytes = rest;
                self.matched = (self.matched + 1) % Self::NAME.len();
                self.seen += usize::from(self.matched == 0);
            } else {
                self.matched = 0;
            }
        }
    }
}

/// Follows HTTP/2 frames, to know when a header block has begun and not ended.
#[derive(Clone, Copy)]
pub struct H2Frames {
    header: [u8; 9],
    filled: usize,
    payload_left: usize,
    in_block: bool,
    block_ends_with_frame: bool,
    pub has_sent_empty_block: bool,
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
            has_sent_empty_block: false,
        }
    }
}

impl H2Frames {
    pub fn feed(&mut self, mut bytes: &[u8]) {
        const HEADERS: u8 = 1;
        const CONTINUATION: u8 = 9;
        const END_HEADERS: u8 = 4;
        while !bytes.is_empty() {
            let skipped = self.payload_left.min(bytes.len());
            let copied = (self.header.len() - self.filled).min(bytes.len() - skipped);
            self.header[self.filled..][..copied].copy_from_slice(&bytes[skipped..][..copied]);
            (self.payload_left, self.filled, bytes) =
                (self.payload_left - skipped, self.filled + copied, &bytes[skipped + copied..]);
            if self.filled == self.header.len() {
                let [a, b, c, kind, flags, ..] = self.header;
                self.in_block = matches!(kind, HEADERS | CONTINUATION);
                self.has_sent_empty_block |= [a, b, c, kind] == [0, 0, 0, HEADERS];
                self.block_ends_with_frame = flags & END_HEADERS != 0;
                (self.payload_left, self.filled) = (u32::from_be_bytes([0, a, b, c]) as usize, 0);
            }
        }
    }

    pub fn in_header_block(&self) -> bool {
        self.in_block && (self.payload_left > 0 || !self.block_ends_with_frame)
    }
}

/// Follows an HTTP/3 unidirectional stream. h3 buffers a control frame whole, however long it claims to be.
#[derive(Default)]
pub struct H3Control {
    expecting: H3Part,
    varint: Varint,
}

#[derive(Clone, Copy, Default)]
enum H3Part {
    #[default]
    StreamType,
    FrameType,
    FrameLength,
    Payload(u64),
    NotControl,
}

impl H3Control {
    pub const MAX_FRAME: u64 = 16 * 1024;

    /// False if a frame declares more than [`MAX_FRAME`](Self::MAX_FRAME).
    pub fn feed(&mut self, bytes: &[u8]) -> bool {
        for &byte in bytes {
            self.expecting = match self.expecting {
                H3Part::NotControl => break,
                H3Part::Payload(1) => H3Part::FrameType,
                H3Part::Payload(left) => H3Part::Payload(left - 1),
                part => match (part, self.varint.push(byte)) {
                    (_, None) => part,
                    (H3Part::StreamType | H3Part::FrameLength, Some(0)) => H3Part::FrameType,
                    (H3Part::StreamType, _) => H3Part::NotControl,
                    (H3Part::FrameLength, Some(length @ ..=Self::MAX_FRAME)) => H3Part::Payload(length),
                    (H3Part::FrameLength, _) => return false,
                    _ => H3Part::FrameLength,
                },
            };
        }
        true
    }
}

/// A QUIC variable-length integer (RFC 9000 §16), read a byte at a time.
#[derive(Default)]
pub struct Varint {
    value: u64,
    missing: u8,
}

impl Varint {
    /// The value, if `byte` was its last.
    pub fn push(&mut self, byte: u8) -> Option<u64> {
        (self.value, self.missing) = match self.missing {
            0 => (u64::from(byte & 0x3f), (1 << (byte >> 6)) - 1),
            missing => (self.value << 8 | u64::from(byte), missing - 1),
        };
        (self.missing == 0).then_some(self.value)
    }

    pub fn write(value: u64, out: &mut Vec<u8>) {
        let size_class: u64 = [1 << 6, 1 << 14, 1 << 30].into_iter().map(|limit| u64::from(value >= limit)).sum();
        let length = 1 << size_class;
        out.extend_from_slice(&(value | size_class << (8 * length - 2)).to_be_bytes()[8 - length..]);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_length_line_is_found_however_it_is_split(text in "(\n|\nContent-|length:|LENGTH:|x){0,8}", piece in 1_usize..9) {
            let mut scanner = LengthLine::default();
            text.as_bytes().chunks(piece).for_each(|bytes| scanner.feed(bytes));
            prop_assert_eq!(scanner.seen, text.to_lowercase().matches("\ncontent-length:").count());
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
                frames.feed(bytes);
                fed += bytes.len();
                prop_assert_eq!(frames.in_header_block(), (33..stream.len()).contains(&fed));
            }
        }

        #[test]
        fn only_an_oversized_control_frame_is_refused(stream_type in 0_u64..2, lengths in prop::collection::vec(prop_oneof![0_u64..99, 16_380_u64..16_390], 0..4)) {
            let mut stream = vec![stream_type as u8];
            for &length in &lengths {
                [0x21_0000, length].into_iter().for_each(|value| Varint::write(value, &mut stream));
                stream.extend(vec![0xff; length as usize]);
            }
            let mut control = H3Control::default();
            let accepted = stream.chunks(7).all(|bytes| control.feed(bytes));
            prop_assert_eq!(accepted, stream_type != 0 || lengths.iter().all(|&length| length <= H3Control::MAX_FRAME));
        }

        #[test]
        fn varints_round_trip(value in 0_u64..1 << 62, shift in 0_u32..62) {
            let (mut bytes, mut varint) = (Vec::new(), Varint::default());
            Varint::write(value >> shift, &mut bytes);
            prop_assert_eq!(bytes.iter().filter_map(|&byte| varint.push(byte)).collect::<Vec<_>>(), [value >> shift]);
        }
    }
}
