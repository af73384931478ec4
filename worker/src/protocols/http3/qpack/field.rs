//! Parses and validates one field of an HTTP/3 request: a header, a trailer or a pseudo-header (RFC 9114 §4.2, §4.3.1).

use bytes::Bytes;
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderName, HeaderValue, Method};

use crate::http::host;
use crate::protocols::requests::has_outer_whitespace;

/// What a field counts for besides its name and its value, both in the size of the dynamic table (RFC 9204 §3.2.1) and
/// in the size of a field section (RFC 9114 §4.2.2).
pub const FIELD_OVERHEAD_BYTES: usize = 32;

/// A parsed field with its size. It is a line of a field section, or an entry of a QPACK table.
#[derive(Clone, Debug)]
pub struct FieldLine {
    pub field: Field,
    /// The length of the name and of the value, plus [`FIELD_OVERHEAD_BYTES`].
    pub size: usize,
    name_length: usize,
}

/// One of the four pseudo-headers of a request, or any other field.
#[derive(Clone, Debug, PartialEq)]
pub enum Field {
    Method(Method),
    Scheme(Scheme),
    Authority(Authority),
    Path(PathAndQuery),
    Header(HeaderName, HeaderValue),
    /// The name or the value is invalid, so a request with this field is malformed. Such a field is not an error in a
    /// table, because a request can combine the entry's name with another value.
    Malformed(FieldName),
}

/// The name of a [`Field`], without a value.
#[derive(Clone, Debug, PartialEq)]
pub enum FieldName {
    Method,
    Scheme,
    Authority,
    Path,
    Header(HeaderName),
    /// The name is neither a token in lower case nor a pseudo-header of requests.
    Invalid,
}

impl FieldLine {
    pub fn new(name: &[u8], value: Bytes) -> Self {
        Self::from_parsed_name(FieldName::parse(name), name.len(), value)
    }

    /// Returns a line with the same name and another value. The name is not parsed again.
    pub fn with_value(&self, value: Bytes) -> Self {
        Self::from_parsed_name(self.field.name(), self.name_length, value)
    }

    fn from_parsed_name(name: FieldName, name_length: usize, value: Bytes) -> Self {
        let size = name_length + value.len() + FIELD_OVERHEAD_BYTES;
        let field = Field::parse(&name, value).unwrap_or(Field::Malformed(name));
        Self { field, size, name_length }
    }
}

impl FieldName {
    fn parse(name: &[u8]) -> Self {
        match name {
            b":method" => Self::Method,
            b":scheme" => Self::Scheme,
            b":authority" => Self::Authority,
            b":path" => Self::Path,
            // HTTP/3 forbids upper case, but the http crate would convert it to lower case.
            _ if name.iter().any(u8::is_ascii_uppercase) => Self::Invalid,
            _ => HeaderName::from_bytes(name).map_or(Self::Invalid, Self::Header),
        }
    }
}

impl Field {
    /// Returns None if a request must not have this field.
    fn parse(name: &FieldName, value: Bytes) -> Option<Self> {
        match name {
            FieldName::Method => Method::from_bytes(&value).ok().map(Self::Method),
            FieldName::Scheme => parse_scheme(&value).map(Self::Scheme),
            FieldName::Authority => parse_authority(value).map(Self::Authority),
            FieldName::Path => parse_path(value).map(Self::Path),
            FieldName::Header(name) => {
                if is_connection_specific(name, &value) || has_outer_whitespace(&value) {
                    return None;
                }
                let value = HeaderValue::from_maybe_shared(value).ok()?;
                Some(Self::Header(name.clone(), value))
            }
            FieldName::Invalid => None,
        }
    }

    fn name(&self) -> FieldName {
        match self {
            Self::Method(_) => FieldName::Method,
            Self::Scheme(_) => FieldName::Scheme,
            Self::Authority(_) => FieldName::Authority,
            Self::Path(_) => FieldName::Path,
            Self::Header(name, _) => FieldName::Header(name.clone()),
            Self::Malformed(name) => name.clone(),
        }
    }
}

/// Parses the value of a Host header by the same rules as `:authority`.
pub fn parse_host_header(host: &HeaderValue) -> Option<Authority> {
    parse_authority(Bytes::copy_from_slice(host.as_bytes()))
}

/// Returns whether this is one of the headers about an HTTP/1.1 connection, which HTTP/3 forbids (RFC 9114 §4.2).
fn is_connection_specific(name: &HeaderName, value: &[u8]) -> bool {
    match name.as_str() {
        "connection" | "keep-alive" | "proxy-connection" | "transfer-encoding" | "upgrade" => true,
        "te" => !value.eq_ignore_ascii_case(b"trailers"),
        _ => false,
    }
}

fn parse_scheme(value: &[u8]) -> Option<Scheme> {
    // The http crate accepts more than RFC 3986 §3.1 allows.
    let is_valid = value.first().is_some_and(u8::is_ascii_alphabetic)
        && value.iter().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte));
    if !is_valid {
        return None;
    }
    Scheme::try_from(value).ok()
}

fn parse_authority(value: Bytes) -> Option<Authority> {
    let authority = Authority::from_maybe_shared(value).ok()?;
    // The http crate also accepts `user@host`, and any text as a port. The server's own parser of hosts does not.
    let is_valid = host::normalize(authority.as_str()).is_ok();
    is_valid.then_some(authority)
}

fn parse_path(value: Bytes) -> Option<PathAndQuery> {
    // A path must not have a fragment, but the http crate would drop one silently.
    let is_valid = &value[..] == b"*" || (value.starts_with(b"/") && !value.contains(&b'#'));
    if !is_valid {
        return None;
    }
    PathAndQuery::from_maybe_shared(value).ok()
}
