//! QPACK's decoder streams (RFC 9204 §4.4), on which a decoder tells the peer's encoder what it has processed.
//!
//! A connection has two. This module writes the instructions of the server's stream, and validates the client's stream.

use h3::error::Code;

use super::prefix_bits;
use super::primitives::{ReadError, read_integer, write_integer};

// The high bits of an instruction's first byte give its type.
const SECTION_ACKNOWLEDGMENT: u8 = 0b1000_0000;
const STREAM_CANCELLATION: u8 = 0b0100_0000;
const INSERT_COUNT_INCREMENT: u8 = 0b0000_0000;
/// Selects the two bits that identify a Stream Cancellation.
const STREAM_CANCELLATION_MASK: u8 = 0b1100_0000;

/// The instructions that wait to be sent on the server's decoder stream. From these, the client learns which entries of
/// the dynamic table it may use, and which it may evict.
#[derive(Default)]
pub struct DecoderInstructions {
    encoded: Vec<u8>,
    /// How many inserts the client will know to have arrived, once it has read all instructions so far (§2.1.4).
    known_received_count: u64,
}

/// Validates the client's decoder stream. The server's responses use no dynamic table, so the client has nothing to
/// acknowledge. The only valid instruction is Stream Cancellation, which needs no action.
#[derive(Default)]
pub struct DecoderStreamValidator {
    /// The start of a Stream Cancellation whose end has not arrived.
    partial_instruction: Vec<u8>,
}

impl DecoderInstructions {
    /// Acknowledges a field section that has been decoded in full. A section that needs no dynamic entry gets no
    /// acknowledgment (§4.4.1).
    pub fn acknowledge_section(&mut self, stream_id: u64, required_insert_count: u64) {
        if required_insert_count > 0 {
            write_integer(&mut self.encoded, SECTION_ACKNOWLEDGMENT, prefix_bits::SECTION_ACKNOWLEDGMENT, stream_id);
            self.known_received_count = self.known_received_count.max(required_insert_count);
        }
    }

    /// Reports that the stream may have field sections that will never be decoded (§4.4.2).
    pub fn cancel_stream(&mut self, stream_id: u64) {
        write_integer(&mut self.encoded, STREAM_CANCELLATION, prefix_bits::STREAM_CANCELLATION, stream_id);
    }

    /// Moves all waiting instructions to the end of `output`. If the dynamic table has had inserts that those do not
    /// confirm, it adds an Insert Count Increment (§4.4.3).
    pub fn drain_into(&mut self, table_insert_count: u64, output: &mut Vec<u8>) {
        output.append(&mut self.encoded);
        if table_insert_count > self.known_received_count {
            let increment = table_insert_count - self.known_received_count;
            write_integer(output, INSERT_COUNT_INCREMENT, prefix_bits::INSERT_COUNT_INCREMENT, increment);
            self.known_received_count = table_insert_count;
        }
    }
}

impl DecoderStreamValidator {
    /// Validates the next bytes of the stream, which may be split anywhere. An error is the code to close the
    /// connection with.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<(), Code> {
        for &byte in bytes {
            self.partial_instruction.push(byte);
            if self.partial_instruction[0] & STREAM_CANCELLATION_MASK != STREAM_CANCELLATION {
                return Err(Code::QPACK_DECODER_STREAM_ERROR);
            }
            match read_integer(&mut &self.partial_instruction[..], prefix_bits::STREAM_CANCELLATION) {
                Ok(_stream_id) => self.partial_instruction.clear(),
                Err(ReadError::Incomplete) => {}
                Err(ReadError::Invalid) => return Err(Code::QPACK_DECODER_STREAM_ERROR),
            }
        }
        Ok(())
    }
}
