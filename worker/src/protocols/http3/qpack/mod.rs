//! QPACK (RFC 9204), the header compression of HTTP/3. This module does no I/O.
//!
//! Requests may use a small dynamic table. Each entry is parsed and validated once, when it is inserted, so a browser's
//! usual headers cost little after its first request. Responses use only the static table.

mod decoder_stream;
mod dynamic_table;
mod encoder;
mod field;
mod prefix_bits;
mod primitives;
mod section;
mod static_table;

pub use self::decoder_stream::{DecoderInstructions, DecoderStreamValidator};
pub use self::dynamic_table::{DynamicTable, MAX_TABLE_CAPACITY};
pub use self::encoder::encode_section;
pub use self::field::{Field, parse_host_header};
pub use self::section::{DecompressionFailed, SectionReader};
