//! Turns the payload of an HTTP/3 HEADERS frame, a *field section*, into a request head. It also finds out whether the
//! request is malformed (RFC 9114 §4.1.2, §4.3, §4.4).

use http::header::HOST;
use http::request::Parts;
use http::uri::{self, Authority};
use http::{HeaderMap, Method, Request, Uri, Version};

use super::qpack::{DecompressionFailed, DynamicTable, Field, SectionReader, parse_host_header};
use crate::http::fields::MAX_REQUEST_FIELDS;

/// A header map of this capacity takes a browser's headers without growing.
const INITIAL_HEADER_CAPACITY: usize = 24;

/// Why a field section cannot be used.
#[derive(Debug, PartialEq)]
pub enum SectionError {
    /// The QPACK encoding is invalid. This is an error of the whole connection.
    DecompressionFailed,
    /// The fields break a rule of HTTP/3. This is an error of the one request.
    Malformed,
    /// The section has too many bytes or too many fields.
    TooLarge,
}

/// The fields of a request's headers or of its trailers.
pub struct DecodedFields {
    method: Option<Method>,
    /// The pseudo-headers `:scheme`, `:authority` and `:path`.
    uri: uri::Parts,
    /// All fields that are not pseudo-headers.
    headers: HeaderMap,
}

impl DecodedFields {
    /// Reads all lines of `section`. `max_size` limits their total size after decoding (RFC 9114 §4.2.2).
    ///
    /// The caller must make sure that `table` has had all the inserts that `section` requires.
    pub fn decode(mut section: SectionReader, table: &DynamicTable, max_size: usize) -> Result<Self, SectionError> {
        let headers = HeaderMap::with_capacity(INITIAL_HEADER_CAPACITY);
        let mut fields = Self { method: None, uri: uri::Parts::default(), headers };
        let mut size = 0;
        let mut header_count = 0;
        while let Some(line) = section.next_line(table)? {
            size += line.size;
            if size > max_size || header_count > MAX_REQUEST_FIELDS {
                return Err(SectionError::TooLarge);
            }
            match line.into_owned().field {
                Field::Header(name, value) => {
                    // This fails only for names that were chosen to collide in the hash table.
                    fields.headers.try_append(name, value).map_err(|_| SectionError::TooLarge)?;
                    header_count += 1;
                }
                Field::Malformed(_) => return Err(SectionError::Malformed),
                // All other fields are pseudo-headers, which must come before the first header.
                _ if header_count > 0 => return Err(SectionError::Malformed),
                Field::Method(method) => set_pseudo_header(&mut fields.method, method)?,
                Field::Scheme(scheme) => set_pseudo_header(&mut fields.uri.scheme, scheme)?,
                Field::Authority(authority) => set_pseudo_header(&mut fields.uri.authority, authority)?,
                Field::Path(path) => set_pseudo_header(&mut fields.uri.path_and_query, path)?,
            }
        }
        Ok(fields)
    }

    /// Returns the request head, or None if these fields do not make a valid request.
    pub fn into_head(self) -> Option<Parts> {
        let Self { method, mut uri, headers } = self;
        let method = method?;
        if !is_valid_target(&method, &uri) {
            return None;
        }
        // A request needs `:authority` or Host, and all that it has must be equal (RFC 9114 §4.3.1).
        if uri.authority.is_none() {
            uri.authority = parse_host_header(headers.get(HOST)?);
        }
        let authority = uri.authority.as_ref()?.as_str();
        if headers.get_all(HOST).iter().any(|host| host != authority) {
            return None;
        }

        let (mut head, ()) = Request::new(()).into_parts();
        head.method = method;
        head.uri = Uri::from_parts(uri).ok()?;
        head.version = Version::HTTP_3;
        head.headers = headers;
        Some(head)
    }

    /// Returns whether there is any pseudo-header. Trailers must not have one.
    pub fn has_pseudo_headers(&self) -> bool {
        let uri = &self.uri;
        self.method.is_some() || uri.scheme.is_some() || uri.authority.is_some() || uri.path_and_query.is_some()
    }
}

/// Stores the value of a pseudo-header. It fails if the section has had that pseudo-header already.
fn set_pseudo_header<T>(stored_value: &mut Option<T>, value: T) -> Result<(), SectionError> {
    if stored_value.is_some() {
        return Err(SectionError::Malformed);
    }
    *stored_value = Some(value);
    Ok(())
}

/// Returns whether the request has the pseudo-headers that its method needs.
fn is_valid_target(method: &Method, uri: &uri::Parts) -> bool {
    // CONNECT names only a host and a port (RFC 9114 §4.4).
    if method == Method::CONNECT {
        let has_port = uri.authority.as_ref().and_then(Authority::port).is_some();
        return has_port && uri.scheme.is_none() && uri.path_and_query.is_none();
    }
    let Some(path) = &uri.path_and_query else { return false };
    // The path `*` means the server as a whole, and only OPTIONS may ask about that (RFC 9110 §7.1).
    let is_asterisk = path.as_str() == "*";
    uri.scheme.is_some() && (!is_asterisk || method == Method::OPTIONS)
}

impl From<DecompressionFailed> for SectionError {
    fn from(_: DecompressionFailed) -> Self {
        Self::DecompressionFailed
    }
}

#[cfg(test)]
mod tests {
    use compcol::hpack::HeaderField;
    use compcol::qpack::QpackEncoder;
    use proptest::prelude::*;

    use super::*;

    /// Names and values. The first four are the pseudo-headers of a request.
    const FIELDS: [(&str, &str); 7] = [
        (":method", "GET"),
        (":scheme", "https"),
        (":path", "/a"),
        (":authority", "a.test"),
        (":status", "200"),
        ("host", "a.test"),
        ("x-other", "b"),
    ];

    /// Encodes the fields with another QPACK implementation, and returns the head that they decode to.
    fn encode_and_decode(fields: &[(&str, &str)]) -> Option<Parts> {
        let lines: Vec<_> =
            fields.iter().map(|(name, value)| HeaderField::new(name.as_bytes(), value.as_bytes())).collect();
        let encoded = QpackEncoder::new().encode_field_section(&lines);
        let table = DynamicTable::default();
        let section = SectionReader::new(&encoded, &table).unwrap();
        DecodedFields::decode(section, &table, 1000).ok()?.into_head()
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, ..crate::seeded_config() })]

        #[test]
        fn only_a_whole_set_of_leading_pseudo_headers_makes_a_head(
            leading_fields in prop::sample::subsequence(&FIELDS[..4], 2..=4).prop_shuffle(),
            other_fields in prop::collection::vec(prop::sample::select(&FIELDS[..]), 0..3),
        ) {
            let fields = [leading_fields, other_fields].concat();
            let uri = encode_and_decode(&fields).map(|head| head.uri.to_string());

            let names: Vec<&str> = fields.iter().map(|&(name, _)| name).collect();
            let mut pseudo_names: Vec<&str> = names.iter().copied().take_while(|name| name.starts_with(':')).collect();
            let has_late_pseudo_header = names[pseudo_names.len()..].iter().any(|name| name.starts_with(':'));
            pseudo_names.sort();
            let is_whole_set = match pseudo_names.concat().as_str() {
                ":authority:method:path:scheme" => true,
                ":method:path:scheme" => names.contains(&"host"),
                _ => false,
            };
            let is_valid = is_whole_set && !has_late_pseudo_header;
            prop_assert_eq!(uri.as_deref(), is_valid.then_some("https://a.test/a"));
        }
    }
}
