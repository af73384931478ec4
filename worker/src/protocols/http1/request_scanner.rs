//! Scans the bytes that hyper reads from an HTTP/1.1 client, for facts that hyper does not report:
//!
//! - that a request has a Content-Length as well as a Transfer-Encoding, since hyper then hides the Content-Length;
//! - the request line of a head that hyper rejects, which the access log should show. The line is saved only if it has
//!   one of the [`SUSPECT_CHARACTERS`];
//! - that the head of a further request has begun, which decides the timeout that applies.
//!
//! The caller must feed the scanner every byte that hyper reads, once and in order. The input may be split anywhere.
//!
//! hyper alone decides where a request ends, and the scanner must agree with it on all input that hyper accepts. The
//! scanner validates nothing, and may be wrong about input that hyper rejects, because the connection then closes.

const CONTENT_LENGTH: &[u8] = b"content-length:";
const TRANSFER_ENCODING: &[u8] = b"transfer-encoding:";
/// How much of each line the scanner stores. This is enough for the longer of the two header names that it looks for.
const LINE_PREFIX_LENGTH: usize = TRANSFER_ENCODING.len();
/// The characters in a request line that hyper's URI parser may reject.
const SUSPECT_CHARACTERS: &[u8; 4] = b"\"<>`";
const MAX_SUSPECT_LINE_LENGTH: usize = 2048;
const CRLF_LENGTH: u64 = 2;

/// Tracks where the requests on one connection begin and end. A request's *index* is its position on the connection,
/// from 0.
#[derive(Default)]
pub struct RequestScanner {
    state: ScanState,
    line: CurrentLine,
    /// The Content-Length of the head that is being scanned.
    content_length: Option<u64>,
    /// Whether the head that is being scanned has a Transfer-Encoding. hyper accepts one only if it ends in `chunked`.
    has_transfer_encoding: bool,
    /// The number of complete heads so far.
    head_count: u64,
    /// The index of the first request that has both a Content-Length and a Transfer-Encoding.
    pub first_ambiguous_request: Option<u64>,
    latest_suspect_line: Option<SuspectRequestLine>,
}

/// The part of a request that the next byte belongs to.
#[derive(Clone, Copy, Default, PartialEq)]
enum ScanState {
    /// The request line, or a blank line before it.
    #[default]
    RequestLine,
    Headers,
    /// A body whose length was given by Content-Length.
    Body {
        remaining: u64,
    },
    ChunkSizeLine,
    /// The data of a chunk. `remaining` includes the CRLF that follows the data.
    ChunkData {
        remaining: u64,
    },
    Trailers,
}

/// What the scanner knows about the line that has not ended yet. Its size does not depend on the line's length.
#[derive(Default)]
struct CurrentLine {
    /// The first bytes of the line, followed by zeros.
    prefix: [u8; LINE_PREFIX_LENGTH],
    prefix_length: usize,
    /// The value of the digits so far, if this is a Content-Length line or a chunk size line.
    number: u64,
    /// Whether a chunk size line has had a byte that is not a digit. Later digits belong to the chunk's extensions.
    has_chunk_size_ended: bool,
}

/// The start of a request line that has one of the [`SUSPECT_CHARACTERS`]. Other request lines are not saved, so an
/// ordinary request costs no copy.
struct SuspectRequestLine {
    request_index: u64,
    bytes: Box<[u8]>,
}

impl RequestScanner {
    /// Scans the next bytes of the connection.
    pub fn feed(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            if let ScanState::Body { remaining } | ScanState::ChunkData { remaining } = &mut self.state {
                let skipped = (*remaining).min(bytes.len() as u64);
                *remaining -= skipped;
                bytes = &bytes[skipped as usize..];
                self.state = match self.state {
                    ScanState::Body { remaining: 0 } => ScanState::RequestLine,
                    ScanState::ChunkData { remaining: 0 } => ScanState::ChunkSizeLine,
                    unfinished => unfinished,
                };
                continue;
            }
            let Some(line_end) = memchr::memchr(b'\n', bytes) else {
                self.extend_line(bytes);
                return;
            };
            self.extend_line(&bytes[..line_end]);
            self.end_line();
            bytes = &bytes[line_end + 1..];
        }
    }

    /// Returns whether a request head has begun and has not ended.
    pub fn is_in_head(&self) -> bool {
        match self.state {
            ScanState::RequestLine => !self.line.is_blank(),
            ScanState::Headers => true,
            _ => false,
        }
    }

    /// Returns the number of requests so far, or None if the input so far ends inside a request.
    #[cfg(feature = "testing")]
    pub fn head_count_if_between_requests(&self) -> Option<u64> {
        let is_between_requests = self.state == ScanState::RequestLine && self.line.prefix_length == 0;
        is_between_requests.then_some(self.head_count)
    }

    /// Removes the saved request line, and returns it if it belongs to the request with this index.
    pub(super) fn take_suspect_request_line(&mut self, request_index: u64) -> Option<Box<[u8]>> {
        let line = self.latest_suspect_line.take()?;
        if line.request_index == request_index { Some(line.bytes) } else { None }
    }

    /// Adds `bytes`, which hold no line feed, to the current line.
    fn extend_line(&mut self, bytes: &[u8]) {
        let is_line_start = self.line.prefix_length == 0;
        self.line.extend_prefix(bytes);
        match self.state {
            ScanState::RequestLine if is_line_start => self.save_request_line_if_suspect(bytes),
            ScanState::Headers if self.line.starts_with(CONTENT_LENGTH) => self.line.read_content_length_digits(bytes),
            ScanState::ChunkSizeLine => self.line.read_chunk_size_digits(bytes),
            _ => {}
        }
    }

    /// `line_start` is as much of the request line as arrived together with its first byte.
    fn save_request_line_if_suspect(&mut self, line_start: &[u8]) {
        // This loop has no early exit, so that the compiler can vectorize it.
        let mut is_suspect = false;
        for byte in line_start {
            is_suspect |= SUSPECT_CHARACTERS.contains(byte);
        }
        if is_suspect {
            let length = line_start.len().min(MAX_SUSPECT_LINE_LENGTH);
            let bytes = line_start[..length].into();
            self.latest_suspect_line = Some(SuspectRequestLine { request_index: self.head_count, bytes });
        }
    }

    fn end_line(&mut self) {
        let line = std::mem::take(&mut self.line);
        self.state = match self.state {
            ScanState::RequestLine | ScanState::Trailers if line.is_blank() => ScanState::RequestLine,
            ScanState::RequestLine => ScanState::Headers,
            ScanState::Headers if line.is_blank() => self.end_head(),
            ScanState::Headers => {
                self.record_header(&line);
                ScanState::Headers
            }
            ScanState::ChunkSizeLine if line.number > 0 => {
                ScanState::ChunkData { remaining: line.number.saturating_add(CRLF_LENGTH) }
            }
            // The line was a trailer, or the size line of the last chunk, which has the size 0.
            _ => ScanState::Trailers,
        };
    }

    fn record_header(&mut self, line: &CurrentLine) {
        if line.starts_with(TRANSFER_ENCODING) {
            self.has_transfer_encoding = true;
        }
        if line.starts_with(CONTENT_LENGTH) {
            self.content_length = Some(line.number);
        }
    }

    /// Counts the head that has just ended, and returns the state for what follows it (RFC 9112 §6.3).
    fn end_head(&mut self) -> ScanState {
        let has_transfer_encoding = std::mem::take(&mut self.has_transfer_encoding);
        let content_length = self.content_length.take();
        if has_transfer_encoding && content_length.is_some() && self.first_ambiguous_request.is_none() {
            self.first_ambiguous_request = Some(self.head_count);
        }
        self.head_count += 1;
        if has_transfer_encoding {
            return ScanState::ChunkSizeLine;
        }
        match content_length {
            None | Some(0) => ScanState::RequestLine,
            Some(length) => ScanState::Body { remaining: length },
        }
    }
}

impl CurrentLine {
    fn is_blank(&self) -> bool {
        matches!(self.prefix[..self.prefix_length], [] | [b'\r'])
    }

    /// The comparison ignores case.
    fn starts_with(&self, header_name: &[u8]) -> bool {
        self.prefix[..header_name.len()].eq_ignore_ascii_case(header_name)
    }

    fn extend_prefix(&mut self, bytes: &[u8]) {
        let unused = &mut self.prefix[self.prefix_length..];
        let count = bytes.len().min(unused.len());
        unused[..count].copy_from_slice(&bytes[..count]);
        self.prefix_length += count;
    }

    /// Appends the decimal digits in `bytes` to the number. Other bytes, such as the header's name, are ignored.
    fn read_content_length_digits(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            if let Some(digit) = char::from(byte).to_digit(10) {
                self.number = self.number.saturating_mul(10).saturating_add(digit.into());
            }
        }
    }

    /// Appends hexadecimal digits to the number, until the line has any other byte.
    fn read_chunk_size_digits(&mut self, bytes: &[u8]) {
        if self.has_chunk_size_ended {
            return;
        }
        for &byte in bytes {
            let Some(digit) = char::from(byte).to_digit(16) else {
                self.has_chunk_size_ended = true;
                return;
            };
            self.number = self.number.saturating_mul(16).saturating_add(digit.into());
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[derive(Debug)]
    struct TestRequest {
        has_content_length: bool,
        is_chunked: bool,
        body: String,
    }

    /// The bodies look like header lines and chunk sizes, which the scanner must not take them for.
    fn any_request() -> impl Strategy<Value = TestRequest> {
        let body = "(\r\n|Content-Length: 7|Transfer-Encoding: chunked|0){1,5}";
        (any::<[bool; 2]>(), body).prop_map(|([has_content_length, is_chunked], body)| TestRequest {
            has_content_length,
            is_chunked,
            body,
        })
    }

    fn encode(request: &TestRequest) -> String {
        let body = &request.body;
        let mut text = String::from("\r\nPOST /content-length: HTTP/1.1\r\n");
        if request.has_content_length {
            text += &format!("content-LENGTH:\t00{}\n", body.len());
        }
        if request.is_chunked {
            text += "Transfer-Encoding: chunked\r\n\r\n";
            text += &format!("{:x};a=1\r\n{body}\r\n", body.len());
            text += "0\r\nContent-Length: 1\r\n\r\n";
        } else if request.has_content_length {
            text += &format!("\r\n{body}");
        } else {
            text += "\r\n";
        }
        text
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn only_a_head_with_both_framings_is_ambiguous(
            requests in prop::collection::vec(any_request(), 1..5),
            read_size in 1_usize..200,
        ) {
            let input: String = requests.iter().map(encode).collect();
            let mut scanner = RequestScanner::default();
            for bytes in input.as_bytes().chunks(read_size) {
                scanner.feed(bytes);
            }
            let expected = requests.iter().position(|request| request.has_content_length && request.is_chunked);
            prop_assert_eq!((scanner.head_count, scanner.is_in_head()), (requests.len() as u64, false));
            prop_assert_eq!(scanner.first_ambiguous_request, expected.map(|index| index as u64));
        }
    }
}
