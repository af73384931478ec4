//! Parses and checks sidecars, which are the files beside a file `F` that add features to it.
//!
//! | Sidecar | Content |
//! |---|---|
//! | `F.br`, `F.zst`, `F.gz` | `F`, compressed. |
//! | `F.dcb`, `F.dcz` | `F`, compressed with a dictionary that the browser already has (RFC 9842). |
//! | `F.dh` | The hash of that dictionary. |
//! | `F.dict` | The pattern of the URLs for which browsers may use `F` as a dictionary. |
//! | `F.hints` | `Link` values for a 103 response. |
//!
//! Nothing here does I/O. The input is not trusted. Errors are texts for the operator, in which "it" is the sidecar.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderValue;
use taberna_ipc::text;

use super::Digest;

/// The size limit of a `.hints`, `.dict` or `.dh` file.
pub const MAX_TEXT_SIZE: usize = 64 * 1024;
/// [`check_compressed`] needs this many bytes from the start of a compressed sidecar.
pub const COMPRESSED_PREFIX_LENGTH: usize = 64;

/// A `dcb` body starts with these bytes, followed by the dictionary's hash (RFC 9842 §4).
pub const DCB_MAGIC: &[u8] = b"\xffDCB";
/// A `dcz` body starts with these bytes, followed by the dictionary's hash (RFC 9842 §5).
pub const DCZ_MAGIC: &[u8] = &[0x5e, 0x2a, 0x4d, 0x18, 0x20, 0, 0, 0];
/// A gzip file starts with these bytes (RFC 1952 §2.3.1).
const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];
/// A Zstandard frame starts with these bytes (RFC 8878 §3.1.1).
const ZSTD_MAGIC: &[u8] = &[0x28, 0xb5, 0x2f, 0xfd];
/// Browsers refuse a larger window (RFC 9659).
const MAX_ZSTD_WINDOW_SIZE: u64 = 8 * 1024 * 1024;

// These describe the header of a Zstandard frame (RFC 8878 §3.1.1.1).
const ZSTD_SINGLE_SEGMENT_FLAG: u8 = 0x20;
const ZSTD_DICTIONARY_ID_FLAG_MASK: u8 = 0b11;
/// The length of the Dictionary_ID field, for each value of its flag.
const ZSTD_DICTIONARY_ID_LENGTHS: [usize; 4] = [0, 1, 2, 4];
const ZSTD_CONTENT_SIZE_FLAG_SHIFT: u8 = 6;
/// This is added to a Frame_Content_Size field that has two bytes.
const ZSTD_TWO_BYTE_CONTENT_SIZE_OFFSET: u64 = 256;
const ZSTD_MIN_WINDOW_LOG: u8 = 10;

/// A content coding. The variants are in our order of preference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Coding {
    /// Dictionary-Compressed Brotli.
    Dcb,
    /// Dictionary-Compressed Zstandard.
    Dcz,
    Brotli,
    Zstd,
    Gzip,
    Identity,
}

/// Identifies the dictionary that a `.dcb` or `.dcz` sidecar was compressed with. It does not hold the dictionary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Dictionary {
    pub hash: Digest,
    /// Whether the sidecar is the plain output of `zstd -D`. The `dcz` header must then be sent before the sidecar.
    pub lacks_header: bool,
}

impl Coding {
    /// All codings except `Identity`, in our order of preference. A file can have a sidecar for each.
    pub const COMPRESSED: [Self; 5] = [Self::Dcb, Self::Dcz, Self::Brotli, Self::Zstd, Self::Gzip];

    /// Returns the coding's name in `Content-Encoding`.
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

    /// Returns what is added to a file's name to get the name of its sidecar in this coding.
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

/// Checks whether a compressed sidecar is usable, by its first bytes. For `dcb` and `dcz` it returns the dictionary.
///
/// `dh_file_hash` is the hash in the `.dh` sidecar, if there is one.
pub fn check_compressed(
    coding: Coding,
    head: &[u8],
    dh_file_hash: Option<Digest>,
) -> Result<Option<Dictionary>, String> {
    if head.is_empty() {
        return Err("it is empty".into());
    }
    match coding {
        Coding::Gzip if !head.starts_with(GZIP_MAGIC) => Err("it is not gzip data".into()),
        Coding::Zstd => match zstd_window_size(head) {
            None => Err("it is not zstd data".into()),
            Some(window_size) if window_size > MAX_ZSTD_WINDOW_SIZE => {
                Err("its window is over the 8 MiB that browsers take; compress without --long and --ultra".into())
            }
            Some(_) => Ok(None),
        },
        Coding::Dcb => match dictionary_from_header(head, DCB_MAGIC) {
            Some(dictionary) => Ok(Some(dictionary)),
            None => Err("it lacks the dcb header; use taberna delta".into()),
        },
        Coding::Dcz => dcz_dictionary(head, dh_file_hash).map(Some),
        // Brotli has no magic number that could be checked.
        Coding::Brotli | Coding::Gzip | Coding::Identity => Ok(None),
    }
}

/// Returns the dictionary of a `.dcz` sidecar: the one in its own header, or else the one in the `.dh` sidecar.
fn dcz_dictionary(head: &[u8], dh_file_hash: Option<Digest>) -> Result<Dictionary, String> {
    if let Some(dictionary) = dictionary_from_header(head, DCZ_MAGIC) {
        return Ok(dictionary);
    }
    if !head.starts_with(ZSTD_MAGIC) {
        return Err("it is not zstd data".into());
    }
    match dh_file_hash {
        Some(hash) => Ok(Dictionary { hash, lacks_header: true }),
        None => Err("neither its header nor a .dh file names its dictionary; use taberna delta".into()),
    }
}

/// Returns None unless `head` starts with `magic` and a whole hash.
fn dictionary_from_header(head: &[u8], magic: &[u8]) -> Option<Dictionary> {
    let hash = *head.strip_prefix(magic)?.first_chunk()?;
    Some(Dictionary { hash, lacks_header: false })
}

/// Returns the window size of the first Zstandard frame (RFC 8878 §3.1.1.1), or None if `head` has no whole frame
/// header.
fn zstd_window_size(head: &[u8]) -> Option<u64> {
    let frame = skip_skippable_frames(head)?;
    let (&header_descriptor, fields) = frame.strip_prefix(ZSTD_MAGIC)?.split_first()?;
    let is_single_segment = header_descriptor & ZSTD_SINGLE_SEGMENT_FLAG != 0;
    if !is_single_segment {
        // The Window_Descriptor has five bits of exponent, and three bits of mantissa that count eighths of the base.
        let window_descriptor = *fields.first()?;
        let exponent = window_descriptor >> 3;
        let mantissa = window_descriptor & 0b111;
        let base = 1_u64 << (ZSTD_MIN_WINDOW_LOG + exponent);
        return Some(base + base / 8 * u64::from(mantissa));
    }

    // A single-segment frame has no Window_Descriptor. Its window is as large as its content.
    let dictionary_id_flag = header_descriptor & ZSTD_DICTIONARY_ID_FLAG_MASK;
    let dictionary_id_length = ZSTD_DICTIONARY_ID_LENGTHS[usize::from(dictionary_id_flag)];
    let content_size_length = 1 << (header_descriptor >> ZSTD_CONTENT_SIZE_FLAG_SHIFT);
    let content_size_field = fields.get(dictionary_id_length..)?.get(..content_size_length)?;
    let mut little_endian = [0; size_of::<u64>()];
    little_endian[..content_size_length].copy_from_slice(content_size_field);
    let offset = if content_size_length == 2 { ZSTD_TWO_BYTE_CONTENT_SIZE_OFFSET } else { 0 };
    Some(u64::from_le_bytes(little_endian) + offset)
}

/// Returns what follows the skippable frames (RFC 8878 §3.1.2) at the start of `bytes`, or None if one is incomplete.
///
/// The output of `pzstd` starts with a short frame of this kind.
fn skip_skippable_frames(mut bytes: &[u8]) -> Option<&[u8]> {
    // Such a frame has a magic number from 0x184D2A50 to 0x184D2A5F, and then its size. Both are little-endian.
    while let [0x50..=0x5f, 0x2a, 0x4d, 0x18, after_magic @ ..] = bytes
        && let Some((size, after_size)) = after_magic.split_first_chunk()
    {
        bytes = after_size.get(u32::from_le_bytes(*size) as usize..)?;
    }
    Some(bytes)
}

/// The contents of a `.hints` sidecar.
pub struct ParsedHints {
    /// The `Link` values, one for each valid line.
    pub links: Vec<HeaderValue>,
    /// The error text for the first line that is not a `Link` value, if there is such a line.
    pub first_error: Option<String>,
}

/// Parses a `.hints` sidecar. It skips the lines that are not `Link` values, and fails only if the bytes are not text.
pub fn parse_hints_file(bytes: &[u8]) -> Result<ParsedHints, String> {
    let text = text::decode(bytes).map_err(|error| error.to_string())?;
    let mut links = Vec::new();
    let mut first_error = None;
    for (line_number, line) in text::content_lines(&text) {
        if let Some(link) = parse_link(line) {
            links.push(link);
        } else if first_error.is_none() {
            first_error =
                Some(format!("line {line_number} is not a Link value such as </app.css>; rel=preload; as=style"));
        }
    }
    Ok(ParsedHints { links, first_error })
}

fn parse_link(line: &str) -> Option<HeaderValue> {
    let has_control_character = line.chars().any(|character| character.is_control() && character != '\t');
    if !line.starts_with('<') || !line.contains('>') || has_control_character {
        return None;
    }
    HeaderValue::from_str(&percent_encode_non_ascii(line)).ok()
}

/// Parses a `.dict` sidecar, and returns the value of `Use-As-Dictionary`.
pub fn parse_use_as_dictionary(bytes: &[u8]) -> Result<HeaderValue, String> {
    let pattern = percent_encode_non_ascii(&decode_single_line(bytes)?);
    let pattern = sfv::StringRef::from_str(&pattern).map_err(|_| "the pattern holds a control character")?;
    let value = format!("match={}", sfv::ItemSerializer::new().bare_item(pattern).finish());
    HeaderValue::try_from(value).map_err(|error| error.to_string())
}

/// Parses a `.dh` sidecar, and returns the dictionary hash in it.
pub fn parse_dh_file(bytes: &[u8]) -> Result<Digest, String> {
    let line = decode_single_line(bytes)?;
    parse_hash_from_byte_sequence(line.as_bytes()).ok_or_else(|| "it does not hold a SHA-256 hash as :BASE64:".into())
}

/// Parses a hash in the form `:BASE64:`, as in `Available-Dictionary`. That is a structured field's byte sequence.
pub fn parse_hash_from_byte_sequence(field: &[u8]) -> Option<Digest> {
    let encoded = field.trim_ascii().strip_prefix(b":")?.strip_suffix(b":")?;
    let decoded = STANDARD.decode(encoded).ok()?;
    decoded.try_into().ok()
}

/// Formats a hash as `:BASE64:`.
pub fn format_hash_as_byte_sequence(hash: &Digest) -> String {
    format!(":{}:", STANDARD.encode(hash))
}

/// Decodes a text sidecar that must have exactly one line, apart from comments and blank lines.
fn decode_single_line(bytes: &[u8]) -> Result<String, String> {
    let text = text::decode(bytes).map_err(|error| error.to_string())?;
    let mut lines = text::content_lines(&text);
    let Some((_, first_line)) = lines.next() else { return Err("it is empty".into()) };
    if let Some((line_number, _)) = lines.next() {
        return Err(format!("it must hold one line, and line {line_number} is a second"));
    }
    Ok(first_line.to_owned())
}

/// Header values must be ASCII. In a URL, a percent-encoded character means the same as the character itself.
fn percent_encode_non_ascii(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, &percent_encoding::AsciiSet::EMPTY).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn zstd_windows_are_read_from_either_kind_of_header() {
        let window_size = |frame_header: &[u8]| zstd_window_size(&[ZSTD_MAGIC, frame_header].concat());
        assert_eq!(window_size(&[0x00, 13 << 3]), Some(8 << 20));
        assert_eq!(window_size(&[0x00, 13 << 3 | 1]), Some(9 << 20));
        assert_eq!(window_size(&[0x20, 200]), Some(200));
        assert_eq!(window_size(&[0x61, 7, 1, 1]), Some(257 + 256));
        assert_eq!(window_size(&[0xa0, 0, 0, 0, 1]), Some(16 << 20));
        assert_eq!(window_size(&[0xa0, 0]), None);
        let skippable_frame = [0x50, 0x2a, 0x4d, 0x18, 1, 0, 0, 0, 9];
        assert_eq!(zstd_window_size(&[&skippable_frame, ZSTD_MAGIC, &[0x20, 5]].concat()), Some(5));
    }

    #[test]
    fn a_pattern_is_escaped_as_a_structured_string() {
        assert_eq!(parse_use_as_dictionary("/é/a\"b\\*.js\r\n".as_bytes()).unwrap(), r#"match="/%C3%A9/a\"b\\*.js""#);
        assert!(parse_use_as_dictionary(b"/a\n/b\n").unwrap_err().contains("line 2"));
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn a_hint_is_always_one_printable_link(text in "[<>a/; é\r\n\t\x01\x7f#]{0,60}") {
            let links = parse_hints_file(text.as_bytes()).unwrap().links;
            for link in links {
                prop_assert!(link.to_str().unwrap().starts_with('<'));
            }
        }

        #[test]
        fn a_hash_round_trips(hash: Digest) {
            prop_assert_eq!(parse_dh_file(format!("\u{feff}{} \r\n", format_hash_as_byte_sequence(&hash)).as_bytes()), Ok(hash));
        }

        #[test]
        fn only_a_whole_header_names_a_dictionary(tail in prop::collection::vec(any::<u8>(), 0..50)) {
            let result = check_compressed(Coding::Dcz, &[DCZ_MAGIC, &tail].concat(), None);
            prop_assert_eq!(result.ok().flatten().map(|dictionary| dictionary.hash), tail.first_chunk().copied());
        }
    }
}
