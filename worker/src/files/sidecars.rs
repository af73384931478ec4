//! The formats of sidecar files. Errors are worded for the operator.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderValue;

use super::Digest;
use taberna_ipc::text;

/// The most that is read of a `.hints`, `.dict` or `.dh` file.
pub const MAX_TEXT: usize = 64 * 1024;
/// Enough of a compressed sidecar's start to judge it.
pub const HEAD_LENGTH: usize = 64;

/// RFC 9842 §4 and §5. The dictionary's hash follows.
pub const DCB_MAGIC: &[u8] = b"\xffDCB";
pub const DCZ_MAGIC: &[u8] = &[0x5e, 0x2a, 0x4d, 0x18, 0x20, 0, 0, 0];
const ZSTD_MAGIC: &[u8] = &[0x28, 0xb5, 0x2f, 0xfd];
/// RFC 9659: browsers refuse more.
const MAX_ZSTD_WINDOW: u64 = 8 * 1024 * 1024;

/// A content coding, in our order of preference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Coding {
    Dcb,
    Dcz,
    Brotli,
    Zstd,
    Gzip,
    Identity,
}

/// What a dictionary-compressed sidecar was made against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Dictionary {
    pub hash: Digest,
    /// The file is plain `zstd -D` output, so the dcz header has to be sent ahead of it.
    pub lacks_header: bool,
}

impl Coding {
    pub const OF_SIDECARS: [Self; 5] = [Self::Dcb, Self::Dcz, Self::Brotli, Self::Zstd, Self::Gzip];

    /// As in Content-Encoding.
    pub fn name(self) -> &'static str {
        match self {
            Self::Dcb => "dcb",
            Self::Dcz => "dcz",
            Self::Brotli => "br",
            Self::Zstd => "zstd",
            Self::Gzip => "gzip",
            Self::Identity => "identity",
        }
    }

    pub fn suffix(self) -> &'static str {
        match self {
            Self::Dcb => ".dcb",
            Self::Dcz => ".dcz",
            Self::Brotli => ".br",
            Self::Zstd => ".zst",
            Self::Gzip => ".gz",
            Self::Identity => "",
        }
    }
}

/// Judges a compressed sidecar by its first bytes. `declared` is the hash in the `.dh` file.
pub fn check_compressed(coding: Coding, head: &[u8], declared: Option<Digest>) -> Result<Option<Dictionary>, String> {
    let own_header = |magic: &[u8]| {
        let hash = *head.strip_prefix(magic)?.first_chunk()?;
        Some(Dictionary { hash, lacks_header: false })
    };
    match coding {
        _ if head.is_empty() => Err("it is empty".into()),
        Coding::Gzip if !head.starts_with(&[0x1f, 0x8b]) => Err("it is not gzip data".into()),
        Coding::Zstd => match zstd_window(head) {
            None => Err("it is not zstd data".into()),
            Some(window) if window > MAX_ZSTD_WINDOW => {
                Err("its window is over the 8 MiB that browsers take; compress without --long and --ultra".into())
            }
            Some(_) => Ok(None),
        },
        Coding::Dcb => {
            own_header(DCB_MAGIC).map(Some).ok_or_else(|| "it lacks the dcb header; use taberna delta".into())
        }
        Coding::Dcz => match (own_header(DCZ_MAGIC), declared) {
            (Some(dictionary), _) => Ok(Some(dictionary)),
            _ if !head.starts_with(ZSTD_MAGIC) => Err("it is not zstd data".into()),
            (None, Some(hash)) => Ok(Some(Dictionary { hash, lacks_header: true })),
            (None, None) => Err("neither its header nor a .dh file names its dictionary; use taberna delta".into()),
        },
        Coding::Brotli | Coding::Gzip | Coding::Identity => Ok(None),
    }
}

/// The window of the first frame (RFC 8878 §3.1.1.1).
fn zstd_window(mut head: &[u8]) -> Option<u64> {
    // pzstd starts with a short skippable frame.
    while let [0x50..=0x5f, 0x2a, 0x4d, 0x18, a, b, c, d, rest @ ..] = head {
        head = rest.get(u32::from_le_bytes([*a, *b, *c, *d]) as usize..)?;
    }
    let (&descriptor, rest) = head.strip_prefix(ZSTD_MAGIC)?.split_first()?;
    let single_segment = descriptor & 0x20 != 0;
    if !single_segment {
        let window = *rest.first()?;
        let base = 1_u64 << (10 + (window >> 3));
        return Some(base + base / 8 * u64::from(window & 7));
    }
    let dictionary_id_length = [0, 1, 2, 4][usize::from(descriptor & 3)];
    let size_length = 1 << (descriptor >> 6);
    let size = rest.get(dictionary_id_length..)?.get(..size_length)?;
    let offset = if size_length == 2 { 256 } else { 0 };
    Some(size.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte)) + offset)
}

/// The `Link` values of a `.hints` file, and a complaint about the first line that is none.
pub fn parse_hints(bytes: &[u8]) -> Result<(Vec<HeaderValue>, Option<String>), String> {
    let text = text::decode(bytes).map_err(|error| error.to_string())?;
    let (mut links, mut complaint) = (Vec::new(), None);
    for (number, line) in text::content_lines(&text) {
        let is_link = line.starts_with('<') && line.contains('>') && !line.chars().any(|c| c.is_control() && c != '\t');
        match HeaderValue::from_str(&escape_non_ascii(line)) {
            Ok(link) if is_link => links.push(link),
            _ => {
                complaint.get_or_insert_with(|| {
                    format!("line {number} is not a Link value such as </app.css>; rel=preload; as=style")
                });
            }
        }
    }
    Ok((links, complaint))
}

/// The `Use-As-Dictionary` value for a `.dict` file.
pub fn parse_dict(bytes: &[u8]) -> Result<HeaderValue, String> {
    let pattern = escape_non_ascii(&only_line(bytes)?);
    let pattern = sfv::StringRef::from_str(&pattern).map_err(|_| "the pattern holds a control character")?;
    let value = format!("match={}", sfv::ItemSerializer::new().bare_item(pattern).finish());
    HeaderValue::try_from(value).map_err(|error| error.to_string())
}

/// The hash in a `.dh` file.
pub fn parse_dh(bytes: &[u8]) -> Result<Digest, String> {
    parse_hash(only_line(bytes)?.as_bytes()).ok_or_else(|| "it does not hold a SHA-256 hash as :BASE64:".into())
}

/// A hash as a structured field's byte sequence, as in `Available-Dictionary`.
pub fn parse_hash(field: &[u8]) -> Option<Digest> {
    let encoded = field.trim_ascii().strip_prefix(b":")?.strip_suffix(b":")?;
    STANDARD.decode(encoded).ok()?.try_into().ok()
}

pub fn format_hash(hash: &Digest) -> String {
    format!(":{}:", STANDARD.encode(hash))
}

fn only_line(bytes: &[u8]) -> Result<String, String> {
    let text = text::decode(bytes).map_err(|error| error.to_string())?;
    let mut lines = text::content_lines(&text);
    match (lines.next(), lines.next()) {
        (Some((_, line)), None) => Ok(line.to_owned()),
        (None, _) => Err("it is empty".into()),
        (_, Some((number, _))) => Err(format!("it must hold one line, and line {number} is a second")),
    }
}

/// Header values are ASCII; in a URL, the escapes mean the same.
fn escape_non_ascii(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, &percent_encoding::AsciiSet::EMPTY).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn zstd_windows_are_read_from_either_kind_of_header() {
        let frame = |rest: &[u8]| zstd_window(&[ZSTD_MAGIC, rest].concat());
        assert_eq!(frame(&[0x00, 13 << 3]), Some(8 << 20));
        assert_eq!(frame(&[0x00, 13 << 3 | 1]), Some(9 << 20));
        assert_eq!(frame(&[0x20, 200]), Some(200));
        assert_eq!(frame(&[0x61, 7, 1, 1]), Some(257 + 256));
        assert_eq!(frame(&[0xa0, 0, 0, 0, 1]), Some(16 << 20));
        assert_eq!(frame(&[0xa0, 0]), None);
        let skippable = [0x50, 0x2a, 0x4d, 0x18, 1, 0, 0, 0, 9];
        assert_eq!(zstd_window(&[&skippable, ZSTD_MAGIC, &[0x20, 5]].concat()), Some(5));
    }

    #[test]
    fn a_pattern_is_escaped_as_a_structured_string() {
        assert_eq!(parse_dict("/é/a\"b\\*.js\r\n".as_bytes()).unwrap(), r#"match="/%C3%A9/a\"b\\*.js""#);
        assert!(parse_dict(b"/a\n/b\n").unwrap_err().contains("line 2"));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_hint_is_always_one_printable_link(text in "[<>a/; é\r\n\t\x01\x7f#]{0,60}") {
            for link in parse_hints(text.as_bytes()).unwrap().0 {
                prop_assert!(link.to_str().unwrap().starts_with('<'));
            }
        }

        #[test]
        fn a_hash_round_trips(hash: Digest) {
            prop_assert_eq!(parse_dh(format!("\u{feff}{} \r\n", format_hash(&hash)).as_bytes()), Ok(hash));
        }

        #[test]
        fn only_a_whole_header_names_a_dictionary(tail in prop::collection::vec(any::<u8>(), 0..50)) {
            let found = check_compressed(Coding::Dcz, &[DCZ_MAGIC, &tail].concat(), None);
            prop_assert_eq!(found.ok().flatten().map(|dictionary| dictionary.hash), tail.first_chunk().copied());
        }
    }
}
