//! Header rules (`[[vhost.headers]]` in the configuration). A rule sets or removes response headers for the paths that
//! match its glob pattern. Every rule that matches applies, and a later rule overrides an earlier one.
//!
//! The master validates each rule with [`check_path_pattern`] and [`parse_rule_header`], and workers rely on that.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use globset::{Glob, GlobBuilder, GlobMatcher};
use http::StatusCode;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use taberna_ipc::settings::HeaderRule;

use super::fields::{HeaderField, parse_configured_headers};
use super::path::extension;
use crate::files::sidecars::Coding;

/// These headers frame the message or identify its bytes. A rule cannot set or remove them.
const PROTECTED_HEADERS: [&str; 16] = [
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

/// These headers describe the requested file, and would be wrong on an error or a redirect.
const SUCCESS_ONLY_HEADERS: [HeaderName; 5] = [
    header::CACHE_CONTROL,
    header::EXPIRES,
    header::CONTENT_TYPE,
    header::CONTENT_DISPOSITION,
    header::CONTENT_LANGUAGE,
];

/// These headers describe the bytes of a file, and would be wrong on a page that is sent in place of that file.
const FILE_CONTENT_HEADERS: [HeaderName; 4] =
    [header::CONTENT_ENCODING, header::CONTENT_TYPE, header::CONTENT_DISPOSITION, header::CONTENT_LANGUAGE];

/// A rule may give one of these codings as `Content-Encoding`, to say that the files are stored in compressed form.
const STORED_CODINGS: [Coding; 3] = [Coding::Gzip, Coding::Brotli, Coding::Zstd];

/// All header rules of one vhost.
pub struct HeaderRules {
    configured: &'static [HeaderRule],
    /// The rules are compiled on first use, so that a worker with thousands of vhosts starts quickly.
    compiled: OnceCell<Vec<CompiledRule>>,
}

struct CompiledRule {
    path_matcher: GlobMatcher,
    /// A field with an empty value means that the rule removes that header.
    fields: Vec<HeaderField>,
}

/// The combined effect of the rules that match one request.
pub struct MatchedRules<'a> {
    /// For each header name, this holds only the field of the last rule that has it. An empty value removes the header.
    fields: Vec<&'a HeaderField>,
}

/// Validates a rule's glob pattern. The error is for the operator, and says what to write instead.
pub fn check_path_pattern(pattern: &str) -> Result<(), String> {
    if !pattern.starts_with('/') && !pattern.starts_with("**") {
        return Err(format!(
            "{pattern:?} can match no path, since paths start with a slash; write \"/{pattern}\" or \"**/{pattern}\""
        ));
    }
    match parse_glob(pattern) {
        Ok(_) => Ok(()),
        Err(error) => Err(format!("{pattern:?} is not a pattern: {}", error.kind())),
    }
}

/// Validates one header of a rule, and returns its name and its value in normalized form. The error is for the
/// operator.
pub fn parse_rule_header(name: &str, value: String) -> Result<(String, String), String> {
    let name: HeaderName = name.parse().map_err(|_| "is not a header name; use letters, digits and dashes")?;
    if PROTECTED_HEADERS.contains(&name.as_str()) {
        return Err("frames or identifies the response, so a rule cannot change it; remove it".into());
    }
    if name != header::CONTENT_ENCODING || value.is_empty() {
        return Ok((name.to_string(), value));
    }
    let coding = STORED_CODINGS.iter().find(|coding| value.eq_ignore_ascii_case(coding.name()));
    let coding = coding.ok_or("must be \"gzip\", \"br\" or \"zstd\", whichever the files are stored in")?;
    Ok((name.to_string(), coding.name().into()))
}

/// In a pattern, `*` matches within one path segment, and `**` matches across segments.
fn parse_glob(pattern: &str) -> Result<Glob, globset::Error> {
    GlobBuilder::new(pattern).literal_separator(true).build()
}

impl HeaderRules {
    pub fn new(configured: &'static [HeaderRule]) -> Self {
        Self { configured, compiled: OnceCell::new() }
    }

    /// Returns the rules for a request that is answered with the file that it asked for. A rule may match either path.
    /// The two differ for an index file, for example.
    pub fn for_file(&self, requested_path: &[u8], file_path: &[u8]) -> MatchedRules<'_> {
        self.find_matches(&[requested_path, file_path], None)
    }

    /// Returns the rules for a response that is sent in place of the requested file: an error, a redirect, a listing,
    /// or the site's error page or fallback page. In the last two cases, `page_path` is the path of that page.
    pub fn for_substitute(&self, requested_path: &[u8], page_path: Option<&[u8]>) -> MatchedRules<'_> {
        self.find_matches(page_path.as_slice(), Some(requested_path))
    }

    /// A rule that matches one of `sent_paths` applies in full. A rule that matches only `replaced_path` applies
    /// without its [`FILE_CONTENT_HEADERS`].
    fn find_matches(&self, sent_paths: &[&[u8]], replaced_path: Option<&[u8]>) -> MatchedRules<'_> {
        let mut fields: Vec<&HeaderField> = Vec::new();
        for rule in self.compiled_rules() {
            let matches_sent_file = sent_paths.iter().any(|path| rule.matches(path));
            if !matches_sent_file && !replaced_path.is_some_and(|path| rule.matches(path)) {
                continue;
            }
            for field in &rule.fields {
                if matches_sent_file || !FILE_CONTENT_HEADERS.contains(&field.name) {
                    fields.retain(|earlier_field| earlier_field.name != field.name);
                    fields.push(field);
                }
            }
        }
        MatchedRules { fields }
    }

    fn compiled_rules(&self) -> &[CompiledRule] {
        self.compiled.get_or_init(|| self.configured.iter().filter_map(CompiledRule::new).collect())
    }
}

impl CompiledRule {
    /// Returns None if the pattern is invalid. That does not happen, because the master has checked every pattern.
    fn new(rule: &HeaderRule) -> Option<Self> {
        let path_matcher = parse_glob(&rule.glob).ok()?.compile_matcher();
        Some(Self { path_matcher, fields: parse_configured_headers(&rule.headers) })
    }

    fn matches(&self, path: &[u8]) -> bool {
        self.path_matcher.is_match(OsStr::from_bytes(path))
    }
}

impl MatchedRules<'_> {
    pub fn sets_or_removes(&self, name: &HeaderName) -> bool {
        self.fields.iter().any(|field| field.name == name)
    }

    /// Returns the value that the rules give to a header. It is None if they remove the header or do not mention it.
    pub fn value(&self, name: &HeaderName) -> Option<&HeaderValue> {
        let field = self.fields.iter().find(|field| field.name == name)?;
        (!field.value.is_empty()).then_some(&field.value)
    }

    /// Returns the coding in which the file at `path` is stored, or None if the file is to be treated as uncompressed.
    /// An `.svgz` file is gzip unless a rule says otherwise.
    pub fn stored_coding(&self, path: &[u8]) -> Option<Coding> {
        if !self.sets_or_removes(&header::CONTENT_ENCODING) {
            let is_svgz = extension(path).is_some_and(|extension| extension.eq_ignore_ascii_case(b"svgz"));
            return is_svgz.then_some(Coding::Gzip);
        }
        let coding_name = self.value(&header::CONTENT_ENCODING)?;
        STORED_CODINGS.into_iter().find(|coding| coding_name == coding.name())
    }

    /// Changes the headers of a response with this status as the rules say, except those that [`may_change`] excludes.
    /// A rule's `Vary` or `Link` is added to the server's own values, and `Vary` is never removed.
    pub fn apply(&self, status: StatusCode, headers: &mut HeaderMap) {
        for HeaderField { name, value } in &self.fields {
            if !may_change(name, status, headers) {
                continue;
            }
            if value.is_empty() {
                // Caches depend on the server's own `Vary`, so a rule can only add to it.
                if name != header::VARY {
                    headers.remove(name);
                }
            } else if name == header::VARY || name == header::LINK {
                headers.append(name, value.clone());
            } else {
                headers.insert(name, value.clone());
            }
        }
    }
}

/// Returns true if [`MatchedRules::apply`] may change the header `name` of a response with this status and these
/// headers.
fn may_change(name: &HeaderName, status: StatusCode, headers: &HeaderMap) -> bool {
    // `Content-Encoding` is set together with the body, and only if the body holds the file's bytes.
    if name == header::CONTENT_ENCODING {
        return false;
    }
    let is_success = status.is_success() || status == StatusCode::NOT_MODIFIED;
    if !is_success && SUCCESS_ONLY_HEADERS.contains(name) {
        return false;
    }
    // The `Content-Type` of a response with several ranges names the multipart boundary.
    let is_multipart = status == StatusCode::PARTIAL_CONTENT && !headers.contains_key(header::CONTENT_RANGE);
    !(is_multipart && name == header::CONTENT_TYPE)
}
