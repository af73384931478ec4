//! The two parts of QPACK (RFC 9204) that we do ourselves, both without the dynamic table: checking the layout of
//! a request's fields, which h3 does not, and encoding responses, at which it is slow.

use http::{HeaderName, HeaderValue, StatusCode};

use crate::http::fields::MAX_FIELDS;

/// What is wrong with a request's field section.
#[derive(Debug, PartialEq)]
pub enum Flaw {
    Undecodable,
    /// RFC 9114 §4.3: a pseudo-header is unknown, repeated, late, empty or missing.
    Malformed,
    TooManyFields,
}

const AUTHORITY: u8 = 1;
const PATH: u8 = 2;
const METHOD: u8 = 4;
const SCHEME: u8 = 8;
const OTHER_PSEUDO: u8 = 16;

/// Each request pseudo-header's name, plain and in the Huffman code of RFC 7541.
const PSEUDO_NAMES: [(u8, &[u8], &[u8]); 4] = [
    (AUTHORITY, b":authority", &[0xb8, 0x3b, 0x53, 0x39, 0xec, 0x32, 0x7d, 0x7f]),
    (PATH, b":path", &[0xb9, 0x58, 0xd3, 0x3f]),
    (METHOD, b":method", &[0xb9, 0x49, 0x53, 0x39, 0xe4]),
    (SCHEME, b":scheme", &[0xb8, 0x82, 0x4e, 0x5a, 0x4b]),
];
/// The seven bits of a colon.
const HUFFMAN_COLON: u8 = 0x5c;

pub fn check_request(section: &[u8]) -> Result<(), Flaw> {
    let seen = pseudo_headers(section)?;
    // The second form is CONNECT's.
    let is_complete = seen | AUTHORITY == AUTHORITY | PATH | METHOD | SCHEME || seen == METHOD | AUTHORITY;
    if is_complete { Ok(()) } else { Err(Flaw::Malformed) }
}

pub fn check_trailers(section: &[u8]) -> Result<(), Flaw> {
    if pseudo_headers(section)? == 0 { Ok(()) } else { Err(Flaw::Malformed) }
}

/// Which of them the section has.
fn pseudo_headers(mut section: &[u8]) -> Result<u8, Flaw> {
    let input = &mut section;
    if read_integer(input, 8)? != 0 {
        return Err(Flaw::Undecodable);
    }
    read_integer(input, 7)?;
    let (mut seen, mut regular) = (0, 0);
    while let Some(&first) = input.first() {
        // §4.5.2, §4.5.4 and §4.5.6. The other forms need a dynamic table.
        let (pseudo, is_empty) = match first {
            0xc0.. => read_integer(input, 6).map(|index| (static_pseudo(index), index == 0))?,
            0x50..=0x5f | 0x70..=0x7f => (static_pseudo(read_integer(input, 4)?), read_string(input, 7)?.is_empty()),
            0x20..=0x3f => {
                (literal_pseudo(read_string(input, 3)?, first & 0x08 != 0), read_string(input, 7)?.is_empty())
            }
            _ => return Err(Flaw::Undecodable),
        };
        if pseudo != 0 && (pseudo == OTHER_PSEUDO || seen & pseudo != 0 || regular > 0 || is_empty) {
            return Err(Flaw::Malformed);
        }
        seen |= pseudo;
        regular += usize::from(pseudo == 0);
        if regular > MAX_FIELDS {
            return Err(Flaw::TooManyFields);
        }
    }
    Ok(seen)
}

fn static_pseudo(index: u64) -> u8 {
    match index {
        0 => AUTHORITY,
        1 => PATH,
        15..=21 => METHOD,
        22 | 23 => SCHEME,
        24..=28 | 63..=71 => OTHER_PSEUDO,
        _ => 0,
    }
}

fn literal_pseudo(name: &[u8], huffman: bool) -> u8 {
    if !name.first().is_some_and(|&first| if huffman { first >> 1 == HUFFMAN_COLON } else { first == b':' }) {
        return 0;
    }
    let known = PSEUDO_NAMES.iter().find(|(_, plain, coded)| name == if huffman { *coded } else { *plain });
    known.map_or(OTHER_PSEUDO, |known| known.0)
}

/// RFC 7541 §5.1, in the low `bits` of the first byte.
fn read_integer(input: &mut &[u8], bits: u32) -> Result<u64, Flaw> {
    let mut next = || input.split_off_first().map(|&byte| u64::from(byte)).ok_or(Flaw::Undecodable);
    let limit = (1 << bits) - 1;
    let mut value = next()? & limit;
    if value < limit {
        return Ok(value);
    }
    for shift in [0, 7, 14, 21] {
        let byte = next()?;
        value += (byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(value);
        }
    }
    Err(Flaw::Undecodable)
}

fn read_string<'a>(input: &mut &'a [u8], bits: u32) -> Result<&'a [u8], Flaw> {
    let length = read_integer(input, bits)? as usize;
    input.split_off(..length).ok_or(Flaw::Undecodable)
}

/// Appends a field section; without a status, it is a trailer section.
pub fn encode<'a>(
    status: Option<StatusCode>,
    fields: impl IntoIterator<Item = (&'a HeaderName, &'a HeaderValue)>,
    out: &mut Vec<u8>,
) {
    const NO_DYNAMIC_TABLE: [u8; 2] = [0, 0];
    out.extend(NO_DYNAMIC_TABLE);
    match status {
        Some(StatusCode::OK) => write_integer(out, 0xc0, 6, 25),
        Some(status) => write_field(out, ":status", status.as_str().as_bytes()),
        None => {}
    }
    for (name, value) in fields {
        write_field(out, name.as_str(), value.as_bytes());
    }
}

fn write_field(out: &mut Vec<u8>, name: &str, value: &[u8]) {
    // The entries of the static table (Appendix A) that we have use for, and the value where it is one we send.
    let (index, whole): (usize, Option<&[u8]>) = match name {
        "content-length" => (4, None),
        "date" => (6, None),
        "etag" => (7, None),
        "last-modified" => (10, None),
        "link" => (11, None),
        "location" => (12, None),
        ":status" => (24, None),
        "accept-ranges" => (32, Some(b"bytes")),
        "access-control-allow-origin" => (35, Some(b"*")),
        "cache-control" => (40, Some(b"no-store")),
        "content-encoding" => (42, Some(b"br")),
        "content-type" => (52, Some(b"text/html; charset=utf-8")),
        "strict-transport-security" => (56, None),
        "vary" => (59, None),
        "x-content-type-options" => (61, Some(b"nosniff")),
        "content-security-policy" => (85, None),
        "x-frame-options" => (97, None),
        _ => {
            write_string(out, 0x20, 3, name.as_bytes());
            return write_string(out, 0, 7, value);
        }
    };
    if whole == Some(value) {
        write_integer(out, 0xc0, 6, index);
    } else {
        write_integer(out, 0x50, 4, index);
        write_string(out, 0, 7, value);
    }
}

fn write_string(out: &mut Vec<u8>, flags: u8, bits: u32, bytes: &[u8]) {
    write_integer(out, flags, bits, bytes.len());
    out.extend_from_slice(bytes);
}

fn write_integer(out: &mut Vec<u8>, flags: u8, bits: u32, value: usize) {
    let limit = (1 << bits) - 1;
    out.push(flags | value.min(limit) as u8);
    let Some(mut rest) = value.checked_sub(limit) else { return };
    while rest >= 0x80 {
        out.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    out.push(rest as u8);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const NAMES: [&str; 7] = [":method", ":scheme", ":path", ":authority", ":status", "date", "x-other"];

    proptest! {
        #![proptest_config(proptest::test_runner::Config { cases: 2000, ..crate::seeded() })]

        #[test]
        fn only_a_whole_set_of_leading_pseudo_headers_passes(
            leading in prop::sample::subsequence(&NAMES[..4], 2..=4).prop_shuffle(),
            rest in prop::collection::vec(prop::sample::select(&NAMES[..]), 0..3),
            value in "[a-z]{1,200}",
        ) {
            let names = [leading, rest].concat();
            let mut section = vec![0, 0];
            names.iter().for_each(|name| write_field(&mut section, name, value.as_bytes()));
            let mut pseudo: Vec<&str> = names.iter().copied().take_while(|name| name.starts_with(':')).collect();
            let none_late = names[pseudo.len()..].iter().all(|name| !name.starts_with(':'));
            pseudo.sort();
            let whole = [":authority:method:path:scheme", ":method:path:scheme", ":authority:method"].contains(&&*pseudo.concat());
            prop_assert_eq!(check_request(&section).is_ok(), none_late && whole);
            prop_assert!(check_request(&section[..section.len() - 1]).is_err());
        }

        #[test]
        fn integers_round_trip(value in 0_usize..1 << 28, shift in 0_u32..28, bits in 3_u32..8) {
            let mut bytes = Vec::new();
            write_integer(&mut bytes, 0x80, bits, value >> shift);
            prop_assert_eq!(read_integer(&mut &bytes[..], bits), Ok((value >> shift) as u64));
        }
    }
}
