//! From a field section to a request's head, or to the verdict that it is malformed (RFC 9114 §4.1.2, §4.3, §4.4).

use http::header::HOST;
use http::request::Parts;
use http::uri::{self, Authority};
use http::{HeaderMap, Method, Request, Uri, Version};

use super::qpack::{DynamicTable, Field, Section, Undecodable};
use crate::http::fields::MAX_FIELDS;

/// Room for a browser's headers without growing.
const USUAL_HEADERS: usize = 24;

/// What is wrong with a field section.
#[derive(Debug, PartialEq)]
pub enum SectionError {
    Undecodable,
    Malformed,
    TooLarge,
}

/// A field section, decoded.
pub struct Fields {
    method: Option<Method>,
    uri: uri::Parts,
    headers: HeaderMap,
}

impl Fields {
    /// `table` must have had the inserts that `section` requires.
    pub fn decode(mut section: Section, table: &DynamicTable, max_size: usize) -> Result<Self, SectionError> {
        let mut fields =
            Self { method: None, uri: uri::Parts::default(), headers: HeaderMap::with_capacity(USUAL_HEADERS) };
        let mut size = 0;
        let mut header_count = 0;
        while let Some(line) = section.next_line(table)? {
            size += line.size;
            if size > max_size || header_count > MAX_FIELDS {
                return Err(SectionError::TooLarge);
            }
            let is_repeated = match line.into_owned().field {
                Field::Header(name, value) => {
                    // It fails only for names that were chosen to collide.
                    fields.headers.try_append(name, value).map_err(|_| SectionError::TooLarge)?;
                    header_count += 1;
                    false
                }
                Field::Malformed(_) => return Err(SectionError::Malformed),
                // Pseudo-headers come first.
                _ if header_count > 0 => return Err(SectionError::Malformed),
                Field::Method(method) => fields.method.replace(method).is_some(),
                Field::Scheme(scheme) => fields.uri.scheme.replace(scheme).is_some(),
                Field::Authority(authority) => fields.uri.authority.replace(authority).is_some(),
                Field::Path(path) => fields.uri.path_and_query.replace(path).is_some(),
            };
            if is_repeated {
                return Err(SectionError::Malformed);
            }
        }
        Ok(fields)
    }

    /// None if they are not those of a request.
    pub fn into_head(self) -> Option<Parts> {
        let Self { method, mut uri, headers } = self;
        let method = method?;
        let is_complete = if method == Method::CONNECT {
            let has_port = uri.authority.as_ref().and_then(Authority::port).is_some();
            has_port && uri.scheme.is_none() && uri.path_and_query.is_none()
        } else {
            let is_about_server = uri.path_and_query.as_ref()?.as_str() == "*";
            uri.scheme.is_some() && (!is_about_server || method == Method::OPTIONS)
        };
        if uri.authority.is_none() {
            uri.authority = Field::authority_of(headers.get(HOST)?);
        }
        let authority = uri.authority.as_ref()?.as_str();
        if !is_complete || headers.get_all(HOST).iter().any(|host| host != authority) {
            return None;
        }
        let mut head = Request::new(()).into_parts().0;
        head.method = method;
        head.uri = Uri::from_parts(uri).ok()?;
        head.version = Version::HTTP_3;
        head.headers = headers;
        Some(head)
    }

    /// Trailers may have none.
    pub fn has_pseudo_headers(&self) -> bool {
        let uri = &self.uri;
        self.method.is_some() || uri.scheme.is_some() || uri.authority.is_some() || uri.path_and_query.is_some()
    }
}

impl From<Undecodable> for SectionError {
    fn from(_: Undecodable) -> Self {
        Self::Undecodable
    }
}

#[cfg(test)]
mod tests {
    use compcol::hpack::HeaderField;
    use compcol::qpack::QpackEncoder;
    use proptest::prelude::*;

    use super::*;

    const FIELDS: [(&str, &str); 7] = [
        (":method", "GET"),
        (":scheme", "https"),
        (":path", "/a"),
        (":authority", "a.test"),
        (":status", "200"),
        ("host", "a.test"),
        ("x-other", "b"),
    ];

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, ..crate::seeded() })]

        #[test]
        fn only_a_whole_set_of_leading_pseudo_headers_makes_a_head(
            leading in prop::sample::subsequence(&FIELDS[..4], 2..=4).prop_shuffle(),
            rest in prop::collection::vec(prop::sample::select(&FIELDS[..]), 0..3),
        ) {
            let fields = [leading, rest].concat();
            let lines: Vec<_> = fields.iter().map(|(name, value)| HeaderField::new(name.as_bytes(), value.as_bytes())).collect();
            let section = QpackEncoder::new().encode_field_section(&lines);
            let table = DynamicTable::default();
            let head = Fields::decode(Section::new(&section, &table).unwrap(), &table, 1000).ok().and_then(Fields::into_head);

            let names: Vec<&str> = fields.iter().map(|field| field.0).collect();
            let mut pseudo: Vec<&str> = names.iter().copied().take_while(|name| name.starts_with(':')).collect();
            let none_is_late = names[pseudo.len()..].iter().all(|name| !name.starts_with(':'));
            pseudo.sort();
            let is_whole = match &*pseudo.concat() {
                ":authority:method:path:scheme" => true,
                ":method:path:scheme" => names.contains(&"host"),
                _ => false,
            };
            prop_assert_eq!(head.map(|head| head.uri.to_string()), (none_is_late && is_whole).then(|| "https://a.test/a".into()));
        }
    }
}
