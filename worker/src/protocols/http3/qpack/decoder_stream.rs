//! The two decoder streams (RFC 9204 §4.4): what we tell the client's encoder, and what the client may tell ours.

use h3::error::Code;

use super::primitives::{ReadError, read_integer, write_integer};

const SECTION_ACKNOWLEDGMENT: u8 = 0b1000_0000;
const STREAM_CANCELLATION: u8 = 0b0100_0000;
const INSERT_COUNT_INCREMENT: u8 = 0;

/// Instructions for our decoder stream. They tell the client which entries it may use, and which it may evict.
#[derive(Default)]
pub struct Feedback {
    instructions: Vec<u8>,
    /// How many inserts the client will know us to have, once it has read the instructions.
    known_received_count: u64,
}

/// Checks the client's decoder stream. We insert nothing, so it can have nothing to acknowledge.
#[derive(Default)]
pub struct ClientDecoderStream {
    /// The start of a Stream Cancellation.
    unfinished: Vec<u8>,
}

impl Feedback {
    /// For a section that has been read whole.
    pub fn acknowledge(&mut self, stream: u64, required_insert_count: u64) {
        if required_insert_count > 0 {
            write_integer(&mut self.instructions, SECTION_ACKNOWLEDGMENT, 7, stream);
            self.known_received_count = self.known_received_count.max(required_insert_count);
        }
    }

    /// For a stream that may have sections which will never be read.
    pub fn cancel(&mut self, stream: u64) {
        write_integer(&mut self.instructions, STREAM_CANCELLATION, 6, stream);
    }

    /// Moves all that there is to say into `out`.
    pub fn take(&mut self, insert_count: u64, out: &mut Vec<u8>) {
        out.append(&mut self.instructions);
        if insert_count > self.known_received_count {
            write_integer(out, INSERT_COUNT_INCREMENT, 6, insert_count - self.known_received_count);
            self.known_received_count = insert_count;
        }
    }
}

impl ClientDecoderStream {
    /// Takes the stream's next bytes, which may be split anywhere.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<(), Code> {
        for &byte in bytes {
            self.unfinished.push(byte);
            let is_cancellation = self.unfinished[0] & 0b1100_0000 == STREAM_CANCELLATION;
            match read_integer(&mut &self.unfinished[..], 6) {
                Ok(_) if is_cancellation => self.unfinished.clear(),
                Err(ReadError::Incomplete) if is_cancellation => {}
                _ => return Err(Code::QPACK_DECODER_STREAM_ERROR),
            }
        }
        Ok(())
    }
}
