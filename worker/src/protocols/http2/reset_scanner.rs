//! Scans the HTTP/2 frames that the server sends, to count malformed requests for the access log.
//!
//! The h2 crate resets the streams of most malformed requests by itself, and does not report that. The only sign is the
//! RST_STREAM frame, with the code PROTOCOL_ERROR, in h2's output. The malformed requests that `request.rs` finds get
//! the same frame, so they are counted here too.
//!
//! The caller must feed the scanner every byte that h2 writes, once and in order. The bytes may be split anywhere.

use super::frame::frame_type::RST_STREAM;
use super::frame::{FRAME_HEADER_LENGTH, FrameHeader};

/// The payload of an RST_STREAM frame is an error code of four bytes (RFC 9113 §6.4).
const RST_STREAM_FRAME_LENGTH: usize = FRAME_HEADER_LENGTH + 4;
/// The last byte of the error code PROTOCOL_ERROR. All defined codes differ in their last byte (RFC 9113 §7).
const PROTOCOL_ERROR: u8 = 0x01;

#[derive(Clone, Copy, Default)]
pub struct ResetScanner {
    /// Collects the current frame's header, and also its payload if it is an RST_STREAM frame.
    buffer: [u8; RST_STREAM_FRAME_LENGTH],
    buffered_length: usize,
    /// How much is left of the payload of a frame of another type.
    bytes_to_skip: usize,
}

impl ResetScanner {
    /// Scans the next bytes, and returns how many streams they reset with PROTOCOL_ERROR.
    pub fn feed(&mut self, mut bytes: &[u8]) -> usize {
        let mut reset_count = 0;
        while !bytes.is_empty() {
            let skipped = self.bytes_to_skip.min(bytes.len());
            self.bytes_to_skip -= skipped;
            bytes = &bytes[skipped..];

            let copied = self.fill_buffer(bytes);
            bytes = &bytes[copied..];

            let [header_bytes @ .., _, _, _, last_byte_of_code] = self.buffer;
            if self.buffered_length == FRAME_HEADER_LENGTH {
                let header = FrameHeader::from_bytes(header_bytes);
                if header.frame_type != RST_STREAM {
                    self.bytes_to_skip = header.payload_length;
                    self.buffered_length = 0;
                }
            } else if self.buffered_length == RST_STREAM_FRAME_LENGTH {
                if last_byte_of_code == PROTOCOL_ERROR {
                    reset_count += 1;
                }
                self.buffered_length = 0;
            }
        }
        reset_count
    }

    /// Copies bytes up to the end of the header or, once the header is complete, up to the end of the RST_STREAM frame.
    /// Returns how many it has copied.
    fn fill_buffer(&mut self, bytes: &[u8]) -> usize {
        let is_in_header = self.buffered_length < FRAME_HEADER_LENGTH;
        let end = if is_in_header { FRAME_HEADER_LENGTH } else { RST_STREAM_FRAME_LENGTH };
        let count = (end - self.buffered_length).min(bytes.len());
        self.buffer[self.buffered_length..][..count].copy_from_slice(&bytes[..count]);
        self.buffered_length += count;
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
        fn only_resets_for_a_protocol_error_are_counted(
            types_and_codes in prop::collection::vec((0_u8..5, 0_u8..3), 0..9),
            write_size in 1_usize..30,
        ) {
            let mut output = Vec::new();
            for &(frame_type, code) in &types_and_codes {
                // Each frame is on stream 1, and has a payload of four bytes.
                output.extend([0, 0, 4, frame_type, 0, 0, 0, 0, 1]);
                output.extend([0, 0, 0, code]);
            }
            let mut scanner = ResetScanner::default();
            let mut reset_count = 0;
            for bytes in output.chunks(write_size) {
                reset_count += scanner.feed(bytes);
            }
            prop_assert_eq!(reset_count, types_and_codes.iter().filter(|frame| **frame == (3, 1)).count());
        }
    }
}
