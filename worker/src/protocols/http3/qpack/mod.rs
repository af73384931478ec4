//! QPACK (RFC 9204), without I/O.
//!
//! Requests may use a small dynamic table. Its entries are parsed once, when they are inserted, so a browser's usual
//! headers cost little after its first request. Responses use only the static table.

mod decoder;
mod decoder_stream;
mod dynamic_table;
mod encoder;
mod field;
mod primitives;
mod static_table;

pub use self::decoder::{Section, Undecodable};
pub use self::decoder_stream::{ClientDecoderStream, Feedback};
pub use self::dynamic_table::{DynamicTable, MAX_CAPACITY};
pub use self::encoder::encode;
pub use self::field::Field;
