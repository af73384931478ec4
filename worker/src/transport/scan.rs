//! Watches bytes on their way into hyper, h2 and h3 for what those do not tell us. Input may be split anywhere.

/// Follows HTTP/1.1 requests. hyper hides a Content-Length that comes with Transfer-Encoding, and the first line of a
/// head that it refuses. It alone decides where a request ends: what it would refuse, we need not get right.
#[derive(Default)]
pub struct H1Requests {
    part: H1Part,
    line: H1Line,
    length: Option<u64>,
    is_chunked: bool,
    /// The number of complete heads.
    heads: u64,
    /// The number, from 0, of the first request that has both framings.
    pub first_ambiguous: Option<u64>,
    /// A request's number and the start of its first line, if that has a character that the URI parser may refuse.
    pub odd_line: Option<(u64, Box<[u8]>)>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum H1Part {
    #[default]
    FirstLine,
    Fields,
    Body(u64),
    ChunkSize,
    /// With its line ending.
    Chunk(u64),
    Trailers,
}

#[derive(Default)]
struct H1Line {
    start: [u8; H1Requests::TRANSFER_ENCODING.len()],
    filled: usize,
    number: u64,
    number_has_ended: bool,
}

impl H1Requests {
    const CONTENT_LENGTH: &[u8] = b"content-length:";
    const TRANSFER_ENCODING: &[u8] = b"transfer-encoding:";
    const MAX_ODD_LINE: usize = 2048;

    pub fn feed(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            if let H1Part::Body(left) | H1Part::Chunk(left) = &mut self.part {
                let skipped = (*left).min(bytes.len() as u64);
                (*left, bytes) = (*left - skipped, &bytes[skipped as usize..]);
                self.part = match self.part {
                    H1Part::Body(0) => H1Part::FirstLine,
                    H1Part::Chunk(0) => H1Part::ChunkSize,
                    unfinished => unfinished,
                };
                continue;
            }
            let end = memchr::memchr(b'\n', bytes);
            self.extend_line(&bytes[..end.unwrap_or(bytes.len())]);
            let Some(end) = end else { return };
            bytes = &bytes[end + 1..];
            self.end_line();
        }
    }

    /// Whether a head has begun and not ended.
    pub fn in_head(&self) -> bool {
        self.part == H1Part::Fields || self.part == H1Part::FirstLine && !self.line.is_blank()
    }

    fn extend_line(&mut self, piece: &[u8]) {
        let line = &mut self.line;
        let (starts_here, copied) = (line.filled == 0, piece.len().min(line.start.len() - line.filled));
        line.start[line.filled..][..copied].copy_from_slice(&piece[..copied]);
        line.filled += copied;
        let radix = match self.part {
            H1Part::ChunkSize => 16,
            H1Part::Fields if line.starts_with(Self::CONTENT_LENGTH) => 10,
            H1Part::FirstLine if starts_here && piece.iter().fold(false, |odd, byte| odd | b"\"<>`".contains(byte)) => {
                self.odd_line = Some((self.heads, piece[..piece.len().min(Self::MAX_ODD_LINE)].into()));
                return;
            }
            _ => return,
        };
        for &byte in piece {
            match char::from(byte).to_digit(radix) {
                Some(digit) if !line.number_has_ended => {
                    line.number = line.number.saturating_mul(radix.into()).saturating_add(digit.into());
                }
                // A chunk's extensions follow its size.
                _ => line.number_has_ended |= radix == 16,
            }
        }
    }

    fn end_line(&mut self) {
        let line = std::mem::take(&mut self.line);
        self.part = match self.part {
            H1Part::FirstLine | H1Part::Trailers if line.is_blank() => H1Part::FirstLine,
            H1Part::FirstLine => H1Part::Fields,
            H1Part::Fields if line.is_blank() => self.end_head(),
            H1Part::Fields => {
                self.is_chunked |= line.starts_with(Self::TRANSFER_ENCODING);
                self.length = line.starts_with(Self::CONTENT_LENGTH).then_some(line.number).or(self.length);
                H1Part::Fields
            }
            H1Part::ChunkSize if line.number > 0 => H1Part::Chunk(line.number.saturating_add(2)),
            _ => H1Part::Trailers,
        };
    }

    fn end_head(&mut self) -> H1Part {
        let (is_chunked, length) = (std::mem::take(&mut self.is_chunked), self.length.take());
        if is_chunked && length.is_some() {
            self.first_ambiguous.get_or_insert(self.heads);
        }
        self.heads += 1;
        match length {
            _ if is_chunked => H1Part::ChunkSize,
            Some(length @ 1..) => H1Part::Body(length),
            _ => H1Part::FirstLine,
        }
    }
}

impl H1Line {
    fn is_blank(&self) -> bool {
        matches!(self.start[..self.filled], [] | [b'\r'])
    }

    fn starts_with(&self, name: &[u8]) -> bool {
        self.start[..name.len()].eq_ignore_ascii_case(name)
    }
}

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
        const RST_STREAM: u8 = 3;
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
        fn only_a_head_with_both_framings_is_ambiguous(
            requests in prop::collection::vec((any::<[bool; 2]>(), "(\r\n|Content-Length: 7|Transfer-Encoding: chunked|0){1,5}"), 1..5),
            piece in 1_usize..200,
        ) {
            let mut stream = String::new();
            for ([has_length, is_chunked], body) in &requests {
                stream += "\r\nPOST /content-length: HTTP/1.1\r\n";
                stream += &if *has_length { format!("content-LENGTH:\t00{}\n", body.len()) } else { String::new() };
                stream += &match (is_chunked, has_length) {
                    (true, _) => format!("Transfer-Encoding: chunked\r\n\r\n{:x};a=1\r\n{body}\r\n0\r\nContent-Length: 1\r\n\r\n", body.len()),
                    (false, true) => format!("\r\n{body}"),
                    (false, false) => "\r\n".into(),
                };
            }
            let mut scanner = H1Requests::default();
            stream.as_bytes().chunks(piece).for_each(|bytes| scanner.feed(bytes));
            let expected = requests.iter().position(|request| request.0 == [true; 2]);
            prop_assert_eq!((scanner.heads, scanner.in_head()), (requests.len() as u64, false));
            prop_assert_eq!(scanner.first_ambiguous, expected.map(|index| index as u64));
        }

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
