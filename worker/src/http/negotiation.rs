//! Reads from a request's headers what the client accepts: content codings (RFC 9110 §12.5.3), compression
//! dictionaries (RFC 9842), media types, trailers and digests.

use http::header::{ACCEPT, ACCEPT_ENCODING, HeaderMap, HeaderValue, ORIGIN, TE};

use super::fields::{SEC_FETCH_MODE, SEC_FETCH_SITE, WANT_REPR_DIGEST, list_elements, single_value, split_once};
use crate::files::sidecars::Coding;

/// A quality value (RFC 9110 §12.4.2) in thousandths, so `q=0.5` is 500.
type Weight = u16;

const NOT_ACCEPTABLE: Weight = 0;
const MIN_ACCEPTABLE_WEIGHT: Weight = 1;
const MAX_WEIGHT: Weight = 1000;

/// `Identity` is the last variant of [`Coding`].
const CODING_COUNT: usize = Coding::Identity as usize + 1;

/// The weights that an `Accept-Encoding` field gives to the codings that the server knows.
#[derive(Debug, Default)]
pub struct AcceptEncoding {
    /// The weight of each coding that the field names. The index is `coding as usize`.
    named_weights: [Option<Weight>; CODING_COUNT],
    /// The weight of `*`, which stands for the codings that the field does not name.
    wildcard_weight: Option<Weight>,
}

/// One element of `Accept` or `Accept-Encoding`, such as `gzip;q=0.5`.
struct WeightedElement<'a> {
    name: &'a [u8],
    weight: Weight,
}

impl AcceptEncoding {
    /// Parses the field. If it names a coding more than once, the lowest weight counts.
    pub fn from_headers(headers: &HeaderMap) -> Self {
        let mut accepted = Self::default();
        for element in list_elements(headers, ACCEPT_ENCODING).filter_map(WeightedElement::parse) {
            let stored_weight = match coding_by_name(element.name) {
                Some(coding) => &mut accepted.named_weights[coding as usize],
                None if element.name == b"*" => &mut accepted.wildcard_weight,
                None => continue,
            };
            let earlier_weight = stored_weight.unwrap_or(MAX_WEIGHT);
            *stored_weight = Some(earlier_weight.min(element.weight));
        }
        accepted
    }

    /// Returns the coding with the highest weight, among `offered` and identity. It returns None if the client accepts
    /// none of them.
    ///
    /// An offered `dcb` or `dcz` that the client accepts by name wins regardless of the other weights.
    ///
    /// `offered` must be in the server's order of preference, which decides between equal weights.
    pub fn choose(&self, offered: impl Iterator<Item = Coding>) -> Option<Coding> {
        let mut best_coding = None;
        let mut best_weight = NOT_ACCEPTABLE;
        for coding in offered.chain([Coding::Identity]) {
            let named_weight = self.named_weights[coding as usize];
            let weight = match coding {
                // These two codings are deltas against a dictionary that the client has. A delta is far smaller than
                // anything else, so it wins with any weight above zero. The client must ask for it by name.
                Coding::Dcb | Coding::Dcz if named_weight.is_some_and(|weight| weight != NOT_ACCEPTABLE) => {
                    return Some(coding);
                }
                Coding::Dcb | Coding::Dcz => NOT_ACCEPTABLE,
                Coding::Identity => named_weight.or(self.wildcard_weight).unwrap_or(MIN_ACCEPTABLE_WEIGHT),
                _ => named_weight.or(self.wildcard_weight).unwrap_or(NOT_ACCEPTABLE),
            };
            if weight > best_weight {
                best_weight = weight;
                best_coding = Some(coding);
            }
        }
        best_coding
    }
}

fn coding_by_name(name: &[u8]) -> Option<Coding> {
    if name.eq_ignore_ascii_case(b"x-gzip") {
        return Some(Coding::Gzip);
    }
    let mut all_codings = Coding::COMPRESSED.into_iter().chain([Coding::Identity]);
    all_codings.find(|coding| name.eq_ignore_ascii_case(coding.name().as_bytes()))
}

/// Returns true if the response to this request may be compressed with a dictionary. `allow_origin` is the response's
/// `Access-Control-Allow-Origin`.
///
/// The size of such a response reveals something about its content. So only a page that may read the response may get
/// one (RFC 9842 §9.3.3).
pub fn may_use_dictionary(headers: &HeaderMap, allow_origin: Option<&HeaderValue>) -> bool {
    let fetch_site = headers.get(SEC_FETCH_SITE).map(HeaderValue::as_bytes);
    if matches!(fetch_site, None | Some(b"same-origin")) {
        return true;
    }
    match headers.get(SEC_FETCH_MODE).map(HeaderValue::as_bytes) {
        None | Some(b"navigate" | b"same-origin") => true,
        Some(b"cors") => {
            let Some(allow_origin) = allow_origin else { return false };
            let Some(origin) = single_value(headers, ORIGIN) else { return false };
            allow_origin == "*" || allow_origin.as_bytes() == origin
        }
        Some(_) => false,
    }
}

/// Returns true if `Accept` gives JSON a higher weight than HTML.
pub fn prefers_json(headers: &HeaderMap) -> bool {
    media_type_weight(headers, b"application/json") > media_type_weight(headers, b"text/html")
}

/// Returns true if `Accept` names `text/html` as acceptable. A browser does so when it opens a page, but not when it
/// fetches a script or an image.
pub fn accepts_html_explicitly(headers: &HeaderMap) -> bool {
    media_type_weight(headers, b"text/html") != NOT_ACCEPTABLE
}

/// Returns the weight that `Accept` gives to `media_type` by name. Wildcards such as `*/*` are ignored.
fn media_type_weight(headers: &HeaderMap, media_type: &[u8]) -> Weight {
    let mut elements = list_elements(headers, ACCEPT).filter_map(WeightedElement::parse);
    let element = elements.find(|element| element.name.eq_ignore_ascii_case(media_type));
    element.map_or(NOT_ACCEPTABLE, |element| element.weight)
}

pub fn accepts_trailers(headers: &HeaderMap) -> bool {
    list_elements(headers, TE).any(|element| element.eq_ignore_ascii_case(b"trailers"))
}

/// Returns true if the client asks for `Repr-Digest` (RFC 9530 §4). The server has only SHA-256, and sends that unless
/// the client refuses it by name.
pub fn wants_repr_digest(headers: &HeaderMap) -> bool {
    let mut preferences = list_elements(headers, WANT_REPR_DIGEST).peekable();
    preferences.peek().is_some() && preferences.all(|preference| preference != b"sha-256=0")
}

impl<'a> WeightedElement<'a> {
    /// Returns None if the element has a `q` parameter that is not a number from 0 to 1.
    fn parse(element: &'a [u8]) -> Option<Self> {
        let mut parts = element.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
        let name = parts.next()?;
        let mut parameters = parts.filter_map(|part| split_once(part, b'='));
        let weight = match parameters.find(|(key, _value)| key.trim_ascii().eq_ignore_ascii_case(b"q")) {
            Some((_key, value)) => parse_weight(value)?,
            None => MAX_WEIGHT,
        };
        Some(Self { name, weight })
    }
}

fn parse_weight(text: &[u8]) -> Option<Weight> {
    let text = std::str::from_utf8(text.trim_ascii()).ok()?;
    let quality: f32 = text.parse().ok()?;
    if !(0.0..=1.0).contains(&quality) {
        return None;
    }
    Some((quality * f32::from(MAX_WEIGHT)).round() as Weight)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::http::fields::header_map;

    /// The codings that need no dictionary, in the server's order of preference.
    const ORDINARY_CODINGS: [Coding; 4] = [Coding::Brotli, Coding::Zstd, Coding::Gzip, Coding::Identity];

    fn choose(field: &str, offered: &[Coding]) -> Option<Coding> {
        AcceptEncoding::from_headers(&header_map(&[("accept-encoding", field)])).choose(offered.iter().copied())
    }

    #[test]
    fn a_wildcard_never_selects_a_delta() {
        assert_eq!(choose("*", &Coding::COMPRESSED), Some(Coding::Brotli));
        assert_eq!(choose("br, dcz;q=0.1, dcb;q=0", &Coding::COMPRESSED), Some(Coding::Dcz));
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn the_acceptable_coding_with_the_highest_weight_wins(
            // For each of `names`: its quality in halves (0, 0.5 or 1), or None if the field does not list it.
            halves in prop::array::uniform5(prop::option::of(0_u16..3)),
            offered in prop::sample::subsequence(&ORDINARY_CODINGS[..3], 0..=3),
        ) {
            let names = ["BR", "zstd", "x-gzip", "identity", "*"];
            let wildcard_halves = halves[4];
            let mut elements = Vec::new();
            for (name, halves) in names.iter().zip(halves) {
                if let Some(halves) = halves {
                    elements.push(format!("{name} ; Q={}", f32::from(halves) / 2.0));
                }
            }
            let weight = |coding: &Coding| {
                let index = ORDINARY_CODINGS.iter().position(|other| other == coding).unwrap();
                match halves[index].or(wildcard_halves) {
                    Some(halves) => halves * 500,
                    None if *coding == Coding::Identity => 1,
                    None => 0,
                }
            };
            // `max_by_key` returns the last of equal items, so the order of preference is reversed.
            let candidates = offered.iter().chain([&Coding::Identity]).rev().filter(|coding| weight(coding) > 0);
            let expected = candidates.max_by_key(|coding| weight(coding)).copied();
            prop_assert_eq!(choose(&elements.join(","), &offered), expected);
        }

        #[test]
        fn junk_selects_nothing_that_is_not_offered(field in "[ -~]{0,30}") {
            prop_assert!(matches!(choose(&field, &[]), None | Some(Coding::Identity)));
        }
    }
}
