//! `[[vhost.headers]]`: response headers by path.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use globset::{Glob, GlobBuilder, GlobMatcher};
use http::StatusCode;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use taberna_ipc::settings::HeaderRule;

use super::fields::lasting_value;

/// Headers that frame the message or vouch for its bytes. A rule cannot set or remove them.
pub const PROTECTED: [&str; 17] = [
    "accept-ranges",
    "connection",
    "content-digest",
    "content-encoding",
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

pub(crate) struct Rules {
    source: &'static [HeaderRule],
    /// On first use, so that thousands of vhosts start quickly.
    compiled: OnceCell<Vec<Rule>>,
}

struct Rule {
    matcher: GlobMatcher,
    set: Vec<(HeaderName, HeaderValue)>,
}

/// `*` stays within a segment, and `**` spans them.
pub fn parse_glob(pattern: &str) -> Result<Glob, globset::Error> {
    GlobBuilder::new(pattern).literal_separator(true).build()
}

impl Rules {
    pub fn new(source: &'static [HeaderRule]) -> Self {
        Self { source, compiled: OnceCell::new() }
    }

    /// What the rules that match any of `paths` set, the last word on each header only. Empty values remove.
    pub fn matching(&self, paths: &[&[u8]]) -> Vec<&(HeaderName, HeaderValue)> {
        let mut settings: Vec<&(HeaderName, HeaderValue)> = Vec::new();
        let matches = |rule: &&Rule| paths.iter().any(|path| rule.matcher.is_match(OsStr::from_bytes(path)));
        for setting in self.compiled().iter().filter(matches).flat_map(|rule| &rule.set) {
            settings.retain(|earlier| earlier.0 != setting.0);
            settings.push(setting);
        }
        settings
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

pub(crate) fn apply(settings: &[&(HeaderName, HeaderValue)], status: StatusCode, headers: &mut HeaderMap) {
    let success = status.is_success() || status == StatusCode::NOT_MODIFIED;
    for (name, value) in settings {
        let is_multipart = status == StatusCode::PARTIAL_CONTENT && !headers.contains_key(header::CONTENT_RANGE);
        if !success && ONLY_ON_SUCCESS.contains(name) || is_multipart && name == header::CONTENT_TYPE {
            continue;
        }
        match (name, value.is_empty()) {
            // Caches depend on our own Vary, so a rule can only add to it.
            (&header::VARY, true) => {}
            (&header::VARY | &header::LINK, false) => _ = headers.append(name, value.clone()),
            (_, true) => _ = headers.remove(name),
            (_, false) => _ = headers.insert(name, value.clone()),
        }
    }
}
