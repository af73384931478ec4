//! Decodes the text files that people write, such as the configuration, PEM files, password files, `mime.types` and
//! text sidecars. A sidecar is a file that lies beside a served file and belongs to it.
//!
//! All such files must be read through [`decode`], so that they all accept the same encodings and line endings.

use std::fmt;

const BYTE_ORDER_MARK: char = '\u{feff}';

/// The error for a file that is neither UTF-8 nor UTF-16, or that contains a NUL character.
#[derive(Debug, PartialEq)]
pub struct EncodingError {
    /// The number of the first line that is not valid text, counted from 1.
    pub line: usize,
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and turns every line ending into `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, EncodingError> {
    // UTF-16 without a byte-order mark is recognized by the zero byte in its first character.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => decode_utf8(bytes)?,
    };
    if let Some((before_nul, _)) = text.split_once('\0') {
        return Err(EncodingError::from_valid_prefix(before_nul));
    }
    // `cat a.pem b.pem` leaves the second file's byte-order mark at the start of a line, so that is removed too.
    let text = text.replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{feff}", "\n");
    Ok(text.trim_start_matches(BYTE_ORDER_MARK).to_owned())
}

/// Returns the lines that are neither blank nor `#` comments. Each is trimmed, and comes with its number, from 1.
pub fn content_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let numbered_lines = (1..).zip(text.lines().map(str::trim));
    numbered_lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

fn decode_utf8(bytes: &[u8]) -> Result<String, EncodingError> {
    match std::str::from_utf8(bytes) {
        Ok(text) => Ok(text.to_owned()),
        Err(error) => {
            let valid_prefix = String::from_utf8_lossy(&bytes[..error.valid_up_to()]);
            Err(EncodingError::from_valid_prefix(&valid_prefix))
        }
    }
}

/// `to_code_unit` joins two bytes in the file's byte order.
fn decode_utf16(bytes: &[u8], to_code_unit: fn([u8; 2]) -> u16) -> Result<String, EncodingError> {
    let (byte_pairs, leftover) = bytes.as_chunks::<2>();
    let code_units = byte_pairs.iter().copied().map(to_code_unit);
    let mut text = String::with_capacity(byte_pairs.len());
    for decoded in char::decode_utf16(code_units) {
        match decoded {
            Ok(character) => text.push(character),
            Err(_) => return Err(EncodingError::from_valid_prefix(&text)),
        }
    }
    if !leftover.is_empty() {
        return Err(EncodingError::from_valid_prefix(&text));
    }
    Ok(text)
}

impl EncodingError {
    /// Makes the error for a file that is valid text up to the end of `valid_prefix`.
    fn from_valid_prefix(valid_prefix: &str) -> Self {
        Self { line: 1 + valid_prefix.matches('\n').count() }
    }
}

impl fmt::Display for EncodingError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {} is neither UTF-8 nor UTF-16 text; save the file as UTF-8", self.line)
    }
}

impl std::error::Error for EncodingError {}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"a\nb\ncaf\xe9\n"), Err(EncodingError { line: 3 }));
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn every_way_of_saving_reads_the_same(text in "[a-z#][a-zé日😀 =\n]{0,40}", uses_crlf: bool, has_mark: bool) {
            let mark = if has_mark { "\u{feff}" } else { "" };
            let line_ending = if uses_crlf { "\r\n" } else { "\n" };
            let saved = format!("{mark}{}", text.replace('\n', line_ending));
            let little_endian: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big_endian: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes(), &little_endian, &big_endian] {
                prop_assert_eq!(&decode(bytes).unwrap(), &text);
            }
        }
    }
}
