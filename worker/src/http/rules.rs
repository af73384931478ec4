//! `[[vhost.headers]]`: response headers by path.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use globset::{Glob, GlobBuilder, GlobMatcher};
use http::StatusCode;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use taberna_ipc::settings::HeaderRule;

use super::fields::lasting_value;
use super::path::extension;
use crate::files::sidecars::Coding;

/// Headers that frame the message or vouch for its bytes. A rule cannot set or remove them.
const PROTECTED: [&str; 16] = [
    "accept-ranges",
    "connection",
    "content-digest",
    "content-length",
    "content-range",
    "date",
    "dictionary-id",
    "etag",
    "keep-alive",
    "location",
    "proxy-connection",
    "repr-digest",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// These describe the file, and would be wrong on an error or a redirect.
const ONLY_ON_SUCCESS: [HeaderName; 5] = [
    header::CACHE_CONTROL,
    header::EXPIRES,
    header::CONTENT_TYPE,
    header::CONTENT_DISPOSITION,
    header::CONTENT_LANGUAGE,
];

/// These describe a file's bytes, and would be wrong on any other page.
const OF_THE_BYTES: [HeaderName; 4] =
    [header::CONTENT_ENCODING, header::CONTENT_TYPE, header::CONTENT_DISPOSITION, header::CONTENT_LANGUAGE];

/// What a rule may give as `Content-Encoding`.
const STORED_CODINGS: [Coding; 3] = [Coding::Gzip, Coding::Brotli, Coding::Zstd];

pub struct Rules {
    source: &'static [HeaderRule],
    /// On first use, so that thousands of vhosts start quickly.
    compiled: OnceCell<Vec<Rule>>,
}

/// What the rules that match a request set, with the last word on each header only. Empty values remove.
#[derive(Default)]
pub struct Matched<'a>(Vec<&'a (HeaderName, HeaderValue)>);

struct Rule {
    matcher: GlobMatcher,
    set: Vec<(HeaderName, HeaderValue)>,
}

/// Errors say what to write instead.
pub fn check_path_pattern(pattern: &str) -> Result<(), String> {
    if !pattern.starts_with('/') && !pattern.starts_with("**") {
        return Err(format!(
            "{pattern:?} can match no path, since paths start with a slash; write \"/{pattern}\" or \"**/{pattern}\""
        ));
    }
    parse_glob(pattern).map(drop).map_err(|error| format!("{pattern:?} is not a pattern: {}", error.kind()))
}

/// The name and the value as a rule is to have them.
pub fn check_header_rule(name: &str, value: String) -> Result<(String, String), String> {
    let name: HeaderName = name.parse().map_err(|_| "is not a header name; use letters, digits and dashes")?;
    if PROTECTED.contains(&name.as_str()) {
        return Err("frames or identifies the response, so a rule cannot change it; remove it".into());
    }
    if name != header::CONTENT_ENCODING || value.is_empty() {
        return Ok((name.to_string(), value));
    }
    let coding = STORED_CODINGS.iter().find(|coding| value.eq_ignore_ascii_case(coding.name()));
    let coding = coding.ok_or("must be \"gzip\", \"br\" or \"zstd\", whichever the files are stored in")?;
    Ok((name.to_string(), coding.name().into()))
}

/// `*` stays within a segment, and `**` spans them.
fn parse_glob(pattern: &str) -> Result<Glob, globset::Error> {
    GlobBuilder::new(pattern).literal_separator(true).build()
}

impl Rules {
    pub fn new(source: &'static [HeaderRule]) -> Self {
        Self { source, compiled: OnceCell::new() }
    }

    /// For the file that a request for `asked` leads to.
    pub fn for_file(&self, asked: &[u8], file: &[u8]) -> Matched<'_> {
        self.matching(&[asked, file], None)
    }

    /// For what is sent in place of what was asked for: an error, a redirect, a listing, or the site's own `page`.
    pub fn for_stand_in(&self, asked: &[u8], page: Option<&[u8]>) -> Matched<'_> {
        self.matching(page.as_slice(), Some(asked))
    }

    fn matching(&self, own_paths: &[&[u8]], other_path: Option<&[u8]>) -> Matched<'_> {
        let mut settings: Vec<&(HeaderName, HeaderValue)> = Vec::new();
        for rule in self.compiled() {
            let matches = |path: &[u8]| rule.matcher.is_match(OsStr::from_bytes(path));
            let is_own = own_paths.iter().any(|path| matches(path));
            if !is_own && !other_path.is_some_and(matches) {
                continue;
            }
            for setting in rule.set.iter().filter(|setting| is_own || !OF_THE_BYTES.contains(&setting.0)) {
                settings.retain(|earlier| earlier.0 != setting.0);
                settings.push(setting);
            }
        }
        Matched(settings)
    }

    fn compiled(&self) -> &[Rule] {
        // The master has checked every glob and name.
        let compile = |rule: &HeaderRule| {
            let set = rule.set.iter().filter_map(|(name, value)| Some((name.parse().ok()?, lasting_value(value))));
            Some(Rule { matcher: parse_glob(&rule.glob).ok()?.compile_matcher(), set: set.collect() })
        };
        self.compiled.get_or_init(|| self.source.iter().filter_map(compile).collect())
    }
}

impl Matched<'_> {
    /// Whether a rule sets or removes the header.
    pub fn decides(&self, name: &HeaderName) -> bool {
        self.0.iter().any(|setting| setting.0 == name)
    }

    pub fn value(&self, name: &HeaderName) -> Option<&HeaderValue> {
        self.0.iter().find(|setting| setting.0 == name).map(|setting| &setting.1).filter(|value| !value.is_empty())
    }

    /// The coding that the file at `path` is stored in.
    pub fn stored_coding(&self, path: &[u8]) -> Option<Coding> {
        if !self.decides(&header::CONTENT_ENCODING) {
            return extension(path).filter(|extension| extension.eq_ignore_ascii_case(b"svgz")).map(|_| Coding::Gzip);
        }
        let name = self.value(&header::CONTENT_ENCODING)?;
        STORED_CODINGS.into_iter().find(|coding| name == coding.name())
    }

    pub fn apply(&self, status: StatusCode, headers: &mut HeaderMap) {
        let success = status.is_success() || status == StatusCode::NOT_MODIFIED;
        for (name, value) in &self.0 {
            let is_multipart = status == StatusCode::PARTIAL_CONTENT && !headers.contains_key(header::CONTENT_RANGE);
            if !success && ONLY_ON_SUCCESS.contains(name) || is_multipart && name == header::CONTENT_TYPE {
                continue;
            }
            match (name, value.is_empty()) {
                // It goes on with the file's bytes, or not at all.
                (&header::CONTENT_ENCODING, _) => {}
                // Caches depend on our own Vary, so a rule can only add to it.
                (&header::VARY, true) => {}
                (&header::VARY | &header::LINK, false) => _ = headers.append(name, value.clone()),
                (_, true) => _ = headers.remove(name),
                (_, false) => _ = headers.insert(name, value.clone()),
            }
        }
    }
}
