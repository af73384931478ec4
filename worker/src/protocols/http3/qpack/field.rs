//! A request's field line, parsed and checked (RFC 9114 §4.2, §4.3.1).

use bytes::Bytes;
use http::uri::{Authority, PathAndQuery, Scheme};
use http::{HeaderName, HeaderValue, Method};

use crate::http::host;
use crate::protocols::requests::has_outer_whitespace;

/// What a field costs besides its name and value, both in the table and in the size of a section.
pub const FIELD_OVERHEAD: usize = 32;

/// A field line, from the wire or from a table. Its name can be used again with another value.
#[derive(Clone, Debug)]
pub struct Line {
    pub field: Field,
    pub size: usize,
    name_length: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Field {
    Method(Method),
    Scheme(Scheme),
    Authority(Authority),
    Path(PathAndQuery),
    Header(HeaderName, HeaderValue),
    /// A request that has it is malformed. It is no error in the table, where it may be wanted only for its name.
    Malformed(Name),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Name {
    Method,
    Scheme,
    Authority,
    Path,
    Header(HeaderName),
    /// Not a token in lower case, nor a pseudo-header of requests.
    Invalid,
}

impl Line {
    pub fn new(name: &[u8], value: Bytes) -> Self {
        Self::named(Name::parse(name), name.len(), value)
    }

    pub fn with_value(&self, value: Bytes) -> Self {
        Self::named(self.field.name(), self.name_length, value)
    }

    fn named(name: Name, name_length: usize, value: Bytes) -> Self {
        let size = name_length + value.len() + FIELD_OVERHEAD;
        let field = Field::parse(&name, value).unwrap_or(Field::Malformed(name));
        Self { field, size, name_length }
    }
}

impl Name {
    fn parse(name: &[u8]) -> Self {
        match name {
            b":method" => Self::Method,
            b":scheme" => Self::Scheme,
            b":authority" => Self::Authority,
            b":path" => Self::Path,
            _ if name.iter().any(u8::is_ascii_uppercase) => Self::Invalid,
            _ => HeaderName::from_bytes(name).map_or(Self::Invalid, Self::Header),
        }
    }
}

impl Field {
    fn parse(name: &Name, value: Bytes) -> Option<Self> {
        match name {
            Name::Method => Method::from_bytes(&value).ok().map(Self::Method),
            Name::Scheme if is_scheme(&value) => Scheme::try_from(&value[..]).ok().map(Self::Scheme),
            Name::Authority => parse_authority(value).map(Self::Authority),
            Name::Path if is_path(&value) => PathAndQuery::from_maybe_shared(value).ok().map(Self::Path),
            Name::Header(name) if !is_connection_specific(name, &value) && !has_outer_whitespace(&value) => {
                Some(Self::Header(name.clone(), HeaderValue::from_maybe_shared(value).ok()?))
            }
            _ => None,
        }
    }

    fn name(&self) -> Name {
        match self {
            Self::Method(_) => Name::Method,
            Self::Scheme(_) => Name::Scheme,
            Self::Authority(_) => Name::Authority,
            Self::Path(_) => Name::Path,
            Self::Header(name, _) => Name::Header(name.clone()),
            Self::Malformed(name) => name.clone(),
        }
    }

    /// The value of a Host header, as an authority.
    pub fn authority_of(host: &HeaderValue) -> Option<Authority> {
        parse_authority(Bytes::copy_from_slice(host.as_bytes()))
    }
}

fn is_connection_specific(name: &HeaderName, value: &[u8]) -> bool {
    match name.as_str() {
        "connection" | "keep-alive" | "proxy-connection" | "transfer-encoding" | "upgrade" => true,
        "te" => !value.eq_ignore_ascii_case(b"trailers"),
        _ => false,
    }
}

/// The http crate would drop a fragment unseen.
fn is_path(value: &[u8]) -> bool {
    value == b"*" || value.starts_with(b"/") && !value.contains(&b'#')
}

/// RFC 3986 §3.1. The http crate takes more.
fn is_scheme(value: &[u8]) -> bool {
    value.first().is_some_and(u8::is_ascii_alphabetic)
        && value.iter().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte))
}

fn parse_authority(value: Bytes) -> Option<Authority> {
    // The http crate takes userinfo too, and any text for a port.
    Authority::from_maybe_shared(value).ok().filter(|authority| host::normalize(authority.as_str()).is_ok())
}
