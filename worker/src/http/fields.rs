//! Header names that the http crate lacks, and small helpers for header values.

use bytes::Bytes;
use http::header::{AsHeaderName, HeaderMap, HeaderName, HeaderValue};

pub const AVAILABLE_DICTIONARY: HeaderName = HeaderName::from_static("available-dictionary");
pub const PRIORITY: HeaderName = HeaderName::from_static("priority");
pub const CONTENT_DIGEST: HeaderName = HeaderName::from_static("content-digest");
pub const DICTIONARY_ID: HeaderName = HeaderName::from_static("dictionary-id");
pub const REPR_DIGEST: HeaderName = HeaderName::from_static("repr-digest");
pub const SEC_FETCH_MODE: HeaderName = HeaderName::from_static("sec-fetch-mode");
pub const SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");
pub const USE_AS_DICTIONARY: HeaderName = HeaderName::from_static("use-as-dictionary");
pub const WANT_REPR_DIGEST: HeaderName = HeaderName::from_static("want-repr-digest");
pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// The most fields in a request. On HTTP/1.1, where cookies share one line, hyper stops at 100.
pub const MAX_FIELDS: usize = 256;

/// A connection may have any number of heads of up to this size in memory. Larger ones are not kept waiting.
pub const ORDINARY_HEAD: usize = 8 * 1024;

/// Measured as HTTP/1.1 would send it, so that a limit means the same on every protocol.
pub fn head_size(request: &http::request::Parts) -> usize {
    let target = request.uri.path_and_query().map_or(0, |target| target.as_str().len());
    target + request.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4).sum::<usize>()
}

/// For text that we made. Should it hold a control character after all, the value is empty.
pub fn header_value(text: impl Into<Bytes>) -> HeaderValue {
    HeaderValue::from_maybe_shared(text.into()).unwrap_or(HeaderValue::from_static(""))
}

/// A value from the settings. It is never freed, which makes cloning it free.
pub fn lasting_value(text: &str) -> HeaderValue {
    header_value(Bytes::from_static(String::leak(text.to_owned()).as_bytes()))
}

/// The elements of a comma-separated field, over all its lines.
pub fn elements(headers: &HeaderMap, name: impl AsHeaderName) -> impl DoubleEndedIterator<Item = &[u8]> {
    let pieces = headers.get_all(name).into_iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    pieces.map(<[u8]>::trim_ascii).filter(|element| !element.is_empty())
}

/// The field's value, if it has exactly one line.
pub fn single(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&[u8]> {
    let mut lines = headers.get_all(name).into_iter();
    lines.next().filter(|_| lines.next().is_none()).map(HeaderValue::as_bytes)
}

pub fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = bytes.iter().position(|&byte| byte == separator)?;
    Some((&bytes[..at], &bytes[at + 1..]))
}

#[cfg(test)]
pub fn headers(lines: &[(&'static str, &str)]) -> HeaderMap {
    lines.iter().map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap())).collect()
}
