//! Header fields: the names that the http crate lacks, limits on a request's head, and functions that create and
//! split values.

use bytes::Bytes;
use http::header::{AsHeaderName, HeaderMap, HeaderName, HeaderValue};

pub const AVAILABLE_DICTIONARY: HeaderName = HeaderName::from_static("available-dictionary");
pub const CONTENT_DIGEST: HeaderName = HeaderName::from_static("content-digest");
pub const DICTIONARY_ID: HeaderName = HeaderName::from_static("dictionary-id");
pub const PRIORITY: HeaderName = HeaderName::from_static("priority");
pub const REPR_DIGEST: HeaderName = HeaderName::from_static("repr-digest");
pub const SEC_FETCH_MODE: HeaderName = HeaderName::from_static("sec-fetch-mode");
pub const SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");
pub const USE_AS_DICTIONARY: HeaderName = HeaderName::from_static("use-as-dictionary");
pub const WANT_REPR_DIGEST: HeaderName = HeaderName::from_static("want-repr-digest");
pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// The largest number of header fields in a request. On HTTP/1.1, where all cookies share one line, hyper applies its
/// own limit of 100 first.
pub const MAX_REQUEST_FIELDS: usize = 256;

/// A request head above this size is still accepted, but is not kept whole while the request's body arrives or the
/// response's body is sent. HTTP/3 also limits the total size of such heads that one connection is receiving.
pub const MAX_ORDINARY_HEAD_SIZE: usize = 8 * 1024;

/// The bytes that HTTP/1.1 adds to each field: a colon, a space, CR and LF.
const FIELD_LINE_OVERHEAD: usize = 4;

/// A response header from the configuration, ready to be sent.
pub struct HeaderField {
    pub name: HeaderName,
    pub value: HeaderValue,
}

/// Converts configured pairs of a name and a value. The values are never freed, so call it only once for each list.
pub fn parse_configured_headers(pairs: &[(String, String)]) -> Vec<HeaderField> {
    let mut fields = Vec::new();
    for (name, value) in pairs {
        // The master has checked every name, so none is skipped.
        if let Ok(name) = name.parse() {
            fields.push(HeaderField { name, value: leak_header_value(value) });
        }
    }
    fields
}

/// Returns the size of a request's target and header fields as HTTP/1.1 would send them, so that a limit on this size
/// means the same on every protocol.
pub fn head_size(request: &http::request::Parts) -> usize {
    let mut size = request.uri.path_and_query().map_or(0, |target| target.as_str().len());
    for (name, value) in &request.headers {
        size += name.as_str().len() + value.len() + FIELD_LINE_OVERHEAD;
    }
    size
}

/// Converts text that is expected to be a valid header value. If the text holds a control character after all, the
/// result is an empty value.
pub fn header_value(text: impl Into<Bytes>) -> HeaderValue {
    HeaderValue::from_maybe_shared(text.into()).unwrap_or(HeaderValue::from_static(""))
}

/// Creates a header value whose memory is never freed, so that cloning it costs nothing. Use it only for values that
/// come from the configuration.
pub fn leak_header_value(text: &str) -> HeaderValue {
    let leaked_text: &'static str = String::leak(text.to_owned());
    header_value(Bytes::from_static(leaked_text.as_bytes()))
}

/// Returns the non-empty elements of a comma-separated field (RFC 9110 §5.6.1), from all its lines. A comma inside
/// quotes separates too.
pub fn list_elements(headers: &HeaderMap, name: impl AsHeaderName) -> impl DoubleEndedIterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    let elements = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    elements.map(<[u8]>::trim_ascii).filter(|element| !element.is_empty())
}

/// Returns the field's value if the field has exactly one line.
pub fn single_value(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&[u8]> {
    let mut lines = headers.get_all(name).into_iter();
    let first_line = lines.next()?;
    if lines.next().is_some() {
        return None;
    }
    Some(first_line.as_bytes())
}

/// Does for bytes what [`str::split_once`] does for text.
pub fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let index = bytes.iter().position(|&byte| byte == separator)?;
    Some((&bytes[..index], &bytes[index + 1..]))
}

/// Builds a header map from pairs of a name and a value.
#[cfg(test)]
pub fn header_map(lines: &[(&'static str, &str)]) -> HeaderMap {
    lines.iter().map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap())).collect()
}
