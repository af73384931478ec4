//! Encoding a response's field section, with the static table and plain literals (RFC 9204 §4.5).

use http::{HeaderName, HeaderValue, StatusCode};

use super::primitives::{write_integer, write_literal};
use super::static_table::ENTRIES;

/// The first bits of the three kinds of line that we write.
const INDEXED: u8 = 0b1100_0000;
const WITH_NAME_REFERENCE: u8 = 0b0101_0000;
const WITH_LITERAL_NAME: u8 = 0b0010_0000;

/// Appends a field section; without a status, it is a trailer section.
pub fn encode<'a>(
    status: Option<StatusCode>,
    fields: impl IntoIterator<Item = (&'a HeaderName, &'a HeaderValue)>,
    out: &mut Vec<u8>,
) {
    const NO_DYNAMIC_TABLE: [u8; 2] = [0, 0];
    const STATUS_200: u64 = 25;
    out.extend(NO_DYNAMIC_TABLE);
    match status {
        Some(StatusCode::OK) => write_integer(out, INDEXED, 6, STATUS_200),
        Some(status) => write_field(out, ":status", status.as_str().as_bytes()),
        None => {}
    }
    for (name, value) in fields {
        write_field(out, name.as_str(), value.as_bytes());
    }
}

fn write_field(out: &mut Vec<u8>, name: &str, value: &[u8]) {
    match static_index(name) {
        Some(index) if ENTRIES[index].1.as_bytes() == value => return write_integer(out, INDEXED, 6, index as u64),
        Some(index) => write_integer(out, WITH_NAME_REFERENCE, 4, index as u64),
        None => write_literal(out, WITH_LITERAL_NAME, 3, name.as_bytes()),
    }
    write_literal(out, 0, 7, value);
}

/// Of several entries with the name, the one whose value we send most.
fn static_index(name: &str) -> Option<usize> {
    Some(match name {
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
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_index_is_of_an_entry_with_that_name() {
        for (name, _) in ENTRIES {
            assert!(static_index(name).is_none_or(|index| ENTRIES[index].0 == name), "{name}");
        }
    }
}
