//! The prefix size of each integer in QPACK's wire format (RFC 9204 §4.1.1).
//!
//! An integer begins in the low bits of a byte, which are its *prefix*. The high bits of that byte hold a type and
//! flags. For a string, the number here is the prefix size of its length, without the Huffman flag above it.

// The start of a field section (§4.5.1).
pub const REQUIRED_INSERT_COUNT: u32 = 8;
pub const DELTA_BASE: u32 = 7;

// The first integer of each kind of field line (§4.5.2 to §4.5.6).
pub const INDEXED_LINE: u32 = 6;
pub const INDEXED_LINE_WITH_POST_BASE_INDEX: u32 = 4;
pub const LINE_WITH_NAME_REFERENCE: u32 = 4;
pub const LINE_WITH_POST_BASE_NAME_REFERENCE: u32 = 3;
pub const LINE_WITH_LITERAL_NAME: u32 = 3;

// The length of a field's value, both in a field line and in an insert instruction.
pub const VALUE_LENGTH: u32 = 7;

// The first integer of each instruction on the encoder stream (§4.3).
pub const SET_CAPACITY: u32 = 5;
pub const INSERT_WITH_NAME_REFERENCE: u32 = 6;
pub const INSERT_WITH_LITERAL_NAME: u32 = 5;
pub const DUPLICATE: u32 = 5;

// The integer of each instruction on the decoder stream (§4.4).
pub const SECTION_ACKNOWLEDGMENT: u32 = 7;
pub const STREAM_CANCELLATION: u32 = 6;
pub const INSERT_COUNT_INCREMENT: u32 = 6;
