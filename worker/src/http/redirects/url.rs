//! Splits and joins the URLs of redirects.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

/// The characters that must be percent-encoded in a URL. They include the backslash, which browsers read as a slash.
pub const UNSAFE_IN_URL: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\').add(b'`');

/// An HTTP URL or a bare path, split after its authority.
pub struct SplitUrl<'a> {
    /// The scheme and the authority, such as `https://example.com:8443`. It is empty for a bare path.
    pub origin: &'a str,
    /// The path, the query and the fragment.
    pub after_origin: &'a str,
}

impl<'a> SplitUrl<'a> {
    /// Anything that does not start with `https://` or `http://`, ignoring letter case, counts as a bare path.
    pub fn new(url: &'a str) -> Self {
        let starts_with_scheme =
            |scheme: &&str| url.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme));
        let Some(scheme) = ["https://", "http://"].into_iter().find(starts_with_scheme) else {
            return Self { origin: "", after_origin: url };
        };
        let after_scheme = &url[scheme.len()..];
        let authority_length = after_scheme.find(['/', '?', '#']).unwrap_or(after_scheme.len());
        let (origin, after_origin) = url.split_at(scheme.len() + authority_length);
        Self { origin, after_origin }
    }

    /// Returns the host and the port, or None for a bare path.
    pub fn authority(&self) -> Option<&'a str> {
        let (_scheme, authority) = self.origin.split_once("://")?;
        Some(authority)
    }
}

/// Appends a request's path and query to `base_url`, which must not end with a slash.
pub fn append_path_and_query(base_url: &str, path: &str, query: Option<&str>) -> String {
    // Without a leading slash, the path could become part of the host.
    let path = if path.starts_with('/') { path } else { "/" };
    let url = format!("{base_url}{}", utf8_percent_encode(path, UNSAFE_IN_URL));
    append_query(&url, query)
}

/// Adds a request's query to `url`. It goes after the URL's own query, if there is one, and before the fragment.
pub fn append_query(url: &str, query: Option<&str>) -> String {
    let Some(query) = query else { return url.to_owned() };
    let fragment_start = url.find('#').unwrap_or(url.len());
    let (before_fragment, fragment) = url.split_at(fragment_start);
    let separator = if before_fragment.contains('?') { '&' } else { '?' };
    format!("{before_fragment}{separator}{}{fragment}", utf8_percent_encode(query, CONTROLS))
}
