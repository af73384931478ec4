//! Encodes a response's headers or trailers as a QPACK field section (RFC 9204 §4.5).
//!
//! The encoder uses only the static table, and strings without Huffman coding. So it has no state.

use http::{HeaderName, HeaderValue, StatusCode};

use super::prefix_bits;
use super::primitives::{write_integer, write_literal};
use super::static_table::ENTRIES;

/// The high bits of an Indexed Field Line that refers to the static table (§4.5.2).
const INDEXED_LINE: u8 = 0b1100_0000;
/// The high bits of a Literal Field Line with Name Reference that refers to the static table (§4.5.4).
const LINE_WITH_NAME_REFERENCE: u8 = 0b0101_0000;
/// The high bits of a Literal Field Line with Literal Name (§4.5.6).
const LINE_WITH_LITERAL_NAME: u8 = 0b0010_0000;
/// The high bit of the length of a value that is not Huffman-coded (§4.1.2).
const PLAIN_VALUE: u8 = 0b0000_0000;
/// The start of a section that uses no dynamic table: its Required Insert Count and its Base are both 0 (§4.5.1).
const SECTION_PREFIX: [u8; 2] = [0, 0];
/// The index of `:status: 200` in the static table.
const STATUS_200_INDEX: u64 = 25;

/// Appends a field section to `output`. Without a status, the section holds trailers.
pub fn encode_section<'a>(
    status: Option<StatusCode>,
    fields: impl IntoIterator<Item = (&'a HeaderName, &'a HeaderValue)>,
    output: &mut Vec<u8>,
) {
    output.extend(SECTION_PREFIX);
    match status {
        Some(StatusCode::OK) => write_integer(output, INDEXED_LINE, prefix_bits::INDEXED_LINE, STATUS_200_INDEX),
        Some(status) => write_field(output, ":status", status.as_str().as_bytes()),
        None => {}
    }
    for (name, value) in fields {
        write_field(output, name.as_str(), value.as_bytes());
    }
}

fn write_field(output: &mut Vec<u8>, name: &str, value: &[u8]) {
    match static_index(name) {
        Some(index) if ENTRIES[index].value.as_bytes() == value => {
            write_integer(output, INDEXED_LINE, prefix_bits::INDEXED_LINE, index as u64);
        }
        Some(index) => {
            write_integer(output, LINE_WITH_NAME_REFERENCE, prefix_bits::LINE_WITH_NAME_REFERENCE, index as u64);
            write_literal(output, PLAIN_VALUE, prefix_bits::VALUE_LENGTH, value);
        }
        None => {
            write_literal(output, LINE_WITH_LITERAL_NAME, prefix_bits::LINE_WITH_LITERAL_NAME, name.as_bytes());
            write_literal(output, PLAIN_VALUE, prefix_bits::VALUE_LENGTH, value);
        }
    }
}

/// Returns the index of an entry of the static table that has this name. Only the names that the server commonly sends
/// are listed. Of several entries with one name, the list has just one. A field with another value then uses only the
/// name of that entry.
fn static_index(name: &str) -> Option<usize> {
    let index = match name {
        "content-length" => 4,
        "date" => 6,
        "etag" => 7,
        "last-modified" => 10,
        "link" => 11,
        "location" => 12,
        ":status" => 24,
        "accept-ranges" => 32,
        "access-control-allow-origin" => 35,
        "cache-control" => 40,
        "content-encoding" => 42,
        "content-type" => 52,
        "strict-transport-security" => 56,
        "vary" => 59,
        "x-content-type-options" => 61,
        "content-security-policy" => 85,
        "x-frame-options" => 97,
        _ => return None,
    };
    Some(index)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_index_is_of_an_entry_with_that_name() {
        for entry in ENTRIES {
            let name = entry.name;
            assert!(static_index(name).is_none_or(|index| ENTRIES[index].name == name), "{name}");
        }
    }
}
