//! From a request target to a path that cannot leave the root.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, PercentEncode, percent_encode};

/// All but RFC 3986's unreserved characters, so that a name can stand anywhere in a URL or in HTML.
const NAME: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// Inside an absolute path, these need no escape either.
const PATH: &AsciiSet = &NAME.remove(b'/').remove(b'+').remove(b',').remove(b':').remove(b'=').remove(b'@');
const WELL_KNOWN: &[u8] = b"/.well-known";
/// Stands for a `%2F` while a path is resolved. No other NUL gets that far.
const ENCODED_SLASH: u8 = 0;

/// Decoded bytes that start with a slash and hold no NUL and no empty, `.` or `..` segment.
/// It ends in a slash if a directory was asked for.
#[derive(Clone, Debug, PartialEq)]
pub struct SafePath(Vec<u8>);

#[derive(Debug, PartialEq)]
pub enum BadPath {
    Malformed,
    /// It has a `%2F`, which is no separator and which no file name can hold. Here it is left escaped.
    EncodedSlash(SafePath),
}

impl SafePath {
    pub fn parse(target: &str) -> Result<Self, BadPath> {
        match resolve(target).ok_or(BadPath::Malformed)? {
            path if path.contains(&ENCODED_SLASH) => {
                let pieces: Vec<&[u8]> = path.split(|&byte| byte == ENCODED_SLASH).collect();
                Err(BadPath::EncodedSlash(Self(pieces.join(&b"%2F"[..]))))
            }
            path => Ok(Self(path)),
        }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_directory(&self) -> bool {
        self.0.ends_with(b"/")
    }

    pub fn is_well_known(&self) -> bool {
        self.0.strip_prefix(WELL_KNOWN).is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
    }

    pub fn is_acme_challenge(&self) -> bool {
        self.0.starts_with(b"/.well-known/acme-challenge/") && !self.is_directory()
    }

    /// Whether any segment is a dotfile, other than a leading `/.well-known`.
    pub fn is_hidden(&self) -> bool {
        self.0[if self.is_well_known() { WELL_KNOWN.len() } else { 0 }..].windows(2).any(|pair| pair == b"/.")
    }

    pub fn encoded(&self) -> PercentEncode<'_> {
        percent_encode(&self.0, PATH)
    }
}

/// What follows the last dot of the last segment.
pub fn extension(path: &[u8]) -> Option<&[u8]> {
    let at = path.iter().rposition(|&byte| byte == b'.' || byte == b'/')?;
    (path[at] == b'.').then(|| &path[at + 1..])
}

/// A file name as a relative link.
pub fn encode_name(name: &[u8]) -> PercentEncode<'_> {
    percent_encode(name, NAME)
}

/// The one spelling of all targets that mean the same path. It is ASCII, and safe in a URL.
pub fn canonical(target: &str) -> Option<String> {
    Some(percent_encode(&resolve(target)?, PATH).to_string().replace("%00", "%2F"))
}

fn resolve(target: &str) -> Option<Vec<u8>> {
    let segments = target.as_bytes().strip_prefix(b"/")?.split(|&byte| byte == b'/');
    let mut path = Vec::with_capacity(target.len() + 16);
    let mut is_directory = true;
    for segment in segments {
        let start = path.len();
        path.push(b'/');
        decode(segment, &mut path)?;
        is_directory = true;
        match &path[start + 1..] {
            b"" | b"." => path.truncate(start),
            b".." => path.truncate(path[..start].iter().rposition(|&byte| byte == b'/').unwrap_or(0)),
            _ => is_directory = false,
        }
    }
    if is_directory {
        path.push(b'/');
    }
    Some(path)
}

fn decode(mut segment: &[u8], out: &mut Vec<u8>) -> Option<()> {
    while let Some(at) = segment.iter().position(|&byte| byte == b'%' || byte == 0) {
        let [b'%', high, low, ref rest @ ..] = segment[at..] else { return None };
        let digit = |byte: u8| char::from(byte).to_digit(16);
        out.extend_from_slice(&segment[..at]);
        match (digit(high)? << 4 | digit(low)?) as u8 {
            0 => return None,
            b'/' => out.push(ENCODED_SLASH),
            byte => out.push(byte),
        }
        segment = rest;
    }
    out.extend_from_slice(segment);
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
        assert_eq!(canonical("//é/./%61%2f%2500").unwrap(), "/%C3%A9/a%2F%2500");
    }

    #[test]
    fn only_a_leading_well_known_is_not_hidden() {
        let hidden = |target| SafePath::parse(target).unwrap().is_hidden();
        assert!(!hidden("/.well-known") && !hidden("/.well-known/a") && !hidden("/a.b/c."));
        assert!(hidden("/.git/x") && hidden("/.well-known/.x") && hidden("/a/.well-known/") && hidden("/.well-knownx"));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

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
