//! Turns the path of a request into a path that cannot leave the document root, and encodes such paths for URLs.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, percent_encode};

/// The bytes that are percent-encoded in a file name: all but the unreserved characters of RFC 3986 §2.3. An encoded
/// name is therefore safe anywhere in a URL or in HTML.
const ESCAPED_IN_NAME: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// The bytes that are percent-encoded in an absolute path, where a few more characters are safe.
const ESCAPED_IN_PATH: &AsciiSet =
    &ESCAPED_IN_NAME.remove(b'/').remove(b'+').remove(b',').remove(b':').remove(b'=').remove(b'@');

const WELL_KNOWN_DIRECTORY: &[u8] = b"/.well-known";
/// The directory from which a CA fetches an http-01 challenge (RFC 8555 §8.3).
pub const ACME_CHALLENGE_PREFIX: &str = "/.well-known/acme-challenge/";

/// This byte stands for a `%2F` in a decoded path, which keeps it apart from a real slash. A NUL can serve for this,
/// because [`decode_segment`] rejects every NUL in its input.
const ENCODED_SLASH_MARKER: u8 = 0;

/// A percent-decoded path. It starts with a slash, holds no NUL, and has no empty, `.` or `..` segment. It ends with a
/// slash if the client has asked for a directory. It need not be UTF-8.
#[derive(Clone, Debug, PartialEq)]
pub struct SafePath(Vec<u8>);

/// The reason why a request's path cannot name a file.
#[derive(Debug, PartialEq)]
pub enum BadPath {
    /// The path does not start with a slash, or it has a NUL or a broken percent escape.
    Malformed,
    /// The path has a `%2F`, which is not a separator, and which no file name can hold. In the enclosed path, each
    /// `%2F` is left as it is, and everything else is decoded.
    EncodedSlash(SafePath),
}

impl SafePath {
    /// `encoded_path` is the path of a request's target, without the query.
    pub fn parse(encoded_path: &str) -> Result<Self, BadPath> {
        let path = decode_and_normalize(encoded_path).ok_or(BadPath::Malformed)?;
        if path.contains(&ENCODED_SLASH_MARKER) {
            let parts: Vec<&[u8]> = path.split(|&byte| byte == ENCODED_SLASH_MARKER).collect();
            return Err(BadPath::EncodedSlash(Self(parts.join(b"%2F".as_slice()))));
        }
        Ok(Self(path))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Returns true if the path asks for a directory. It does not check the file system.
    pub fn ends_with_slash(&self) -> bool {
        self.0.ends_with(b"/")
    }

    /// Returns true for `/.well-known` and for everything under it (RFC 8615).
    pub fn is_well_known(&self) -> bool {
        self.0.strip_prefix(WELL_KNOWN_DIRECTORY).is_some_and(|rest| rest.is_empty() || rest.starts_with(b"/"))
    }

    pub fn is_acme_challenge(&self) -> bool {
        self.0.starts_with(ACME_CHALLENGE_PREFIX.as_bytes()) && !self.ends_with_slash()
    }

    /// Returns true if any segment starts with a dot. A leading `/.well-known` does not count.
    pub fn is_hidden(&self) -> bool {
        let start = if self.is_well_known() { WELL_KNOWN_DIRECTORY.len() } else { 0 };
        self.0[start..].windows(2).any(|pair| pair == b"/.")
    }

    /// Percent-encodes the path for use in a URL.
    pub fn encoded(&self) -> PercentEncode<'_> {
        percent_encode(&self.0, ESCAPED_IN_PATH)
    }
}

/// Returns what follows the last dot of the last segment, or None if that segment has no dot.
pub fn extension(path: &[u8]) -> Option<&[u8]> {
    let index = path.iter().rposition(|&byte| byte == b'.' || byte == b'/')?;
    (path[index] == b'.').then(|| &path[index + 1..])
}

/// Percent-encodes a file name for use as a relative link.
pub fn encode_file_name(name: &[u8]) -> PercentEncode<'_> {
    percent_encode(name, ESCAPED_IN_NAME)
}

/// Returns the canonical spelling of a percent-encoded path, or None if the path is malformed. All spellings of one
/// path give the same result, which is ASCII and is safe in a URL.
pub fn canonicalize_url_path(encoded_path: &str) -> Option<String> {
    let path = decode_and_normalize(encoded_path)?;
    let encoded_again = percent_encode(&path, ESCAPED_IN_PATH).to_string();
    // Each `%00` is an `ENCODED_SLASH_MARKER`.
    Some(encoded_again.replace("%00", "%2F"))
}

/// Decodes each segment, and removes the empty, `.` and `..` segments. A `..` at the root is ignored.
fn decode_and_normalize(encoded_path: &str) -> Option<Vec<u8>> {
    let segments = encoded_path.as_bytes().strip_prefix(b"/")?.split(|&byte| byte == b'/');
    let mut path = Vec::with_capacity(encoded_path.len());
    let mut last_segment_is_name = false;
    for segment in segments {
        let length_before = path.len();
        path.push(b'/');
        decode_segment(segment, &mut path)?;
        last_segment_is_name = false;
        match &path[length_before + 1..] {
            b"" | b"." => path.truncate(length_before),
            b".." => {
                let parent_length = path[..length_before].iter().rposition(|&byte| byte == b'/').unwrap_or(0);
                path.truncate(parent_length);
            }
            _ => last_segment_is_name = true,
        }
    }
    if !last_segment_is_name {
        path.push(b'/');
    }
    Some(path)
}

/// Appends the percent-decoded `segment` to `output`. It returns None for a broken escape, and for a NUL, whether
/// escaped or not.
fn decode_segment(mut segment: &[u8], output: &mut Vec<u8>) -> Option<()> {
    let hex_digit = |byte: u8| char::from(byte).to_digit(16);
    while let Some(index) = segment.iter().position(|&byte| byte == b'%' || byte == 0) {
        let [b'%', high, low, ref after_escape @ ..] = segment[index..] else { return None };
        output.extend_from_slice(&segment[..index]);
        let decoded_byte = (hex_digit(high)? << 4 | hex_digit(low)?) as u8;
        match decoded_byte {
            0 => return None,
            b'/' => output.push(ENCODED_SLASH_MARKER),
            _ => output.push(decoded_byte),
        }
        segment = after_escape;
    }
    output.extend_from_slice(segment);
    Some(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn paths_are_decoded_once_and_resolved() {
        for (target, expected) in [
            ("/", &b"/"[..]),
            ("//a///b", b"/a/b"),
            ("/a/./b/../c", b"/a/c"),
            ("/../../a", b"/a"),
            ("/a/%2e%2E/b/..", b"/"),
            ("/a/b/.", b"/a/b/"),
            ("/a+b%20%ff", b"/a+b \xff"),
            ("/%252e%252e/a", b"/%2e%2e/a"),
        ] {
            assert_eq!(SafePath::parse(target).unwrap().as_bytes(), expected, "{target}");
        }
        for target in ["", "a", "*", "/%", "/%4", "/%zz", "/%+1", "/a%00", "/\0"] {
            assert_eq!(SafePath::parse(target), Err(BadPath::Malformed), "{target}");
        }
        assert_eq!(SafePath::parse("/x/../a%2f..%2fb"), Err(BadPath::EncodedSlash(SafePath(b"/a%2F..%2Fb".into()))));
        assert_eq!(canonicalize_url_path("//é/./%61%2f%2500").unwrap(), "/%C3%A9/a%2F%2500");
    }

    #[test]
    fn only_a_leading_well_known_is_not_hidden() {
        let hidden = |target| SafePath::parse(target).unwrap().is_hidden();
        assert!(!hidden("/.well-known") && !hidden("/.well-known/a") && !hidden("/a.b/c."));
        assert!(hidden("/.git/x") && hidden("/.well-known/.x") && hidden("/a/.well-known/") && hidden("/.well-knownx"));
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn a_parsed_path_is_safe_and_survives_encoding(target in r"/(/|\.|%2[eEf5]|%00|%|a|\\|\?|é){0,14}") {
            if let Ok(path) = SafePath::parse(&target) {
                let segments: Vec<&[u8]> = path.as_bytes().split(|&byte| byte == b'/').collect();
                prop_assert!(segments[0].is_empty() && !path.as_bytes().contains(&0));
                prop_assert!(segments.iter().all(|segment| *segment != b".." && *segment != b"."));
                prop_assert!(segments[1..segments.len() - 1].iter().all(|segment| !segment.is_empty()));
                prop_assert_eq!(SafePath::parse(&path.encoded().to_string()), Ok(path));
            }
        }
    }
}
