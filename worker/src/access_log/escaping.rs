//! Escapes and truncates text from a client, so that it cannot forge a field or a line of the access log.

use std::io::Write;

/// This is the first byte after the printable ASCII characters.
const ASCII_DELETE: u8 = 0x7f;
const HEX_ESCAPE_LENGTH: usize = r"\xHH".len();
const LINE_SEPARATOR: char = '\u{2028}';
const PARAGRAPH_SEPARATOR: char = '\u{2029}';

/// How [`append_hex_escaped`] treats spaces.
#[derive(Clone, Copy)]
pub enum Spaces {
    Keep,
    Escape,
}

/// Appends at most `limit` bytes for `value`, escaped as nginx does it.
///
/// An empty value becomes `-`. Double quotes, backslashes, and bytes that are not printable ASCII become `\xHH`.
pub fn append_hex_escaped(out: &mut Vec<u8>, value: &[u8], limit: usize, spaces: Spaces) {
    let lowest_plain_byte = match spaces {
        Spaces::Keep => b' ',
        Spaces::Escape => b' ' + 1,
    };
    let value = if value.is_empty() { b"-" } else { value };
    let max_length = out.len().saturating_add(limit);
    for &byte in value {
        let is_plain = (lowest_plain_byte..ASCII_DELETE).contains(&byte) && byte != b'"' && byte != b'\\';
        if is_plain && out.len() < max_length {
            out.push(byte);
        } else if !is_plain && out.len() + HEX_ESCAPE_LENGTH <= max_length {
            // Writing to a `Vec` cannot fail.
            _ = write!(out, "\\x{byte:02X}");
        } else {
            break;
        }
    }
}

/// Appends `value` as a JSON string, with at most `limit` bytes between the quotes.
///
/// Bytes that are not valid UTF-8 become U+FFFD.
pub fn append_json_string(out: &mut Vec<u8>, value: &[u8], limit: usize) {
    // This check uses `&` and has no early exit, so that the compiler can vectorize it. Most values pass it.
    let is_plain = |byte: u8| (b' '..ASCII_DELETE).contains(&byte) & (byte != b'"') & (byte != b'\\');
    let is_all_plain = value.iter().fold(true, |is_all_plain, &byte| is_all_plain & is_plain(byte));

    out.push(b'"');
    if is_all_plain {
        out.extend_from_slice(&value[..value.len().min(limit)]);
    } else {
        append_json_escaped(out, value, limit);
    }
    out.push(b'"');
}

/// Appends as many whole characters of `value` as fit in `limit` bytes once they are escaped.
fn append_json_escaped(out: &mut Vec<u8>, value: &[u8], limit: usize) {
    let value_start = out.len();
    for character in String::from_utf8_lossy(value).chars() {
        let character_start = out.len();
        // Writing to a `Vec` cannot fail.
        _ = match character {
            '"' | '\\' => write!(out, "\\{character}"),
            // JSON allows some of these unescaped, but terminals and some programs that split lines act on them.
            _ if character.is_control() || matches!(character, LINE_SEPARATOR | PARAGRAPH_SEPARATOR) => {
                write!(out, "\\u{:04x}", character as u32)
            }
            _ => write!(out, "{character}"),
        };
        if out.len() - value_start > limit {
            out.truncate(character_start);
            break;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn any_bytes_become_one_json_string(value: Vec<u8>) {
            let mut out = Vec::new();
            append_json_string(&mut out, &value, usize::MAX);
            prop_assert!(!out.contains(&b'\n'));
            prop_assert_eq!(serde_json::from_slice::<String>(&out).unwrap(), String::from_utf8_lossy(&value));
        }
    }
}
