//! The one reader of text that people write: configuration, PEM, `mime.types` and text sidecars.

use std::fmt;

#[derive(Debug, PartialEq)]
pub struct NotText {
    pub line: usize,
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and turns every line ending into `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => from_utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => from_utf16(bytes, u16::from_be_bytes)?,
        _ => match std::str::from_utf8(bytes) {
            Ok(text) => text.to_owned(),
            Err(error) => return Err(NotText::after(&String::from_utf8_lossy(&bytes[..error.valid_up_to()]))),
        },
    };
    if let Some((before, _)) = text.split_once('\0') {
        return Err(NotText::after(before));
    }
    // `cat a.pem b.pem` leaves the second file's mark at the start of a line.
    let text = text.replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{feff}", "\n");
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

/// The lines that say something, trimmed and numbered from 1: not blank, and not `#` comments.
pub fn content_lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let mut text = String::with_capacity(pairs.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| NotText::after(&text))?);
    }
    if odd.is_empty() { Ok(text) } else { Err(NotText::after(&text)) }
}

impl NotText {
    fn after(valid: &str) -> Self {
        Self { line: 1 + valid.matches('\n').count() }
    }
}

impl fmt::Display for NotText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {} is neither UTF-8 nor UTF-16 text; save the file as UTF-8", self.line)
    }
}

impl std::error::Error for NotText {}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"a\nb\ncaf\xe9\n"), Err(NotText { line: 3 }));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_way_of_saving_reads_the_same(text in "[a-z#][a-zé日😀 =\n]{0,40}", crlf: bool, mark: bool) {
            let saved = format!("{}{}", if mark { "\u{feff}" } else { "" }, text.replace('\n', if crlf { "\r\n" } else { "\n" }));
            let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes(), &little, &big] {
                prop_assert_eq!(&decode(bytes).unwrap(), &text);
            }
        }
    }
}
