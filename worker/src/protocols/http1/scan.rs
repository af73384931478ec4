//! Watches bytes on their way into hyper for what it does not tell us. Input may be split anywhere.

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

    /// The number of requests so far, unless one is under way.
    #[cfg(feature = "testing")]
    pub fn heads_if_between_requests(&self) -> Option<u64> {
        (self.part == H1Part::FirstLine && self.line.filled == 0).then_some(self.heads)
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
    }
}
