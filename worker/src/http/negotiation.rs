//! What the client accepts: codings (RFC 9110 §12.5.3), dictionaries (RFC 9842), JSON, trailers and digests.

use http::header::{ACCEPT, ACCEPT_ENCODING, HeaderMap, HeaderValue, ORIGIN, TE};

use super::fields::{SEC_FETCH_MODE, SEC_FETCH_SITE, WANT_REPR_DIGEST, elements, single, split_once};
use crate::files::sidecars::Coding;

/// The weights in an Accept-Encoding field, in thousandths.
#[derive(Debug, Default)]
pub struct AcceptEncoding {
    named: [Option<u16>; Coding::Identity as usize + 1],
    others: Option<u16>,
}

impl AcceptEncoding {
    pub fn of(headers: &HeaderMap) -> Self {
        let mut accepted = Self::default();
        for (name, weight) in elements(headers, ACCEPT_ENCODING).filter_map(weighted) {
            let name = if name.eq_ignore_ascii_case(b"x-gzip") { b"gzip" } else { name };
            let mut codings = Coding::OF_SIDECARS.into_iter().chain([Coding::Identity]);
            let place = match codings.find(|coding| name.eq_ignore_ascii_case(coding.name().as_bytes())) {
                Some(coding) => &mut accepted.named[coding as usize],
                None if name == b"*" => &mut accepted.others,
                None => continue,
            };
            *place = Some(place.map_or(weight, |earlier| earlier.min(weight)));
        }
        accepted
    }

    /// The best of `offered`, which is in our order of preference, and identity. None if all are forbidden.
    pub fn choose(&self, offered: impl Iterator<Item = Coding>) -> Option<Coding> {
        let mut best = (0, None);
        for coding in offered.chain([Coding::Identity]) {
            let named = self.named[coding as usize];
            let weight = match coding {
                // A delta is far smaller than anything else, so its weight only says yes or no.
                Coding::Dcb | Coding::Dcz if named > Some(0) => return Some(coding),
                Coding::Dcb | Coding::Dcz => 0,
                Coding::Identity => named.or(self.others).unwrap_or(1),
                _ => named.or(self.others).unwrap_or(0),
            };
            if weight > best.0 {
                best = (weight, Some(coding));
            }
        }
        best.1
    }
}

/// RFC 9842 §9.3.3: a delta's size tells of its content, so only a client that may read the response gets one.
pub fn may_use_dictionary(request: &HeaderMap, allow_origin: Option<&HeaderValue>) -> bool {
    let field = |name| request.get(name).map(HeaderValue::as_bytes);
    match (field(SEC_FETCH_SITE), field(SEC_FETCH_MODE)) {
        (None | Some(b"same-origin"), _) | (_, None | Some(b"navigate" | b"same-origin")) => true,
        (_, Some(b"cors")) => match (allow_origin, single(request, ORIGIN)) {
            (Some(allowed), Some(origin)) => allowed == "*" || allowed.as_bytes() == origin,
            _ => false,
        },
        _ => false,
    }
}

pub fn prefers_json(headers: &HeaderMap) -> bool {
    weight_of_type(headers, b"application/json") > weight_of_type(headers, b"text/html")
}

/// A browser names HTML when it opens a page, and not when it fetches a script or an image.
pub fn names_html(headers: &HeaderMap) -> bool {
    weight_of_type(headers, b"text/html") > 0
}

fn weight_of_type(headers: &HeaderMap, wanted: &[u8]) -> u16 {
    let mut types = elements(headers, ACCEPT).filter_map(weighted);
    types.find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map_or(0, |(_, weight)| weight)
}

pub fn accepts_trailers(headers: &HeaderMap) -> bool {
    elements(headers, TE).any(|element| element.eq_ignore_ascii_case(b"trailers"))
}

/// RFC 9530 §4. We have only SHA-256, and send it unless it is refused by name.
pub fn wants_repr_digest(headers: &HeaderMap) -> bool {
    let mut preferences = elements(headers, WANT_REPR_DIGEST).peekable();
    preferences.peek().is_some() && preferences.all(|preference| preference != b"sha-256=0")
}

/// An element's name and weight. None if the weight is no number from 0 to 1.
fn weighted(element: &[u8]) -> Option<(&[u8], u16)> {
    let mut parts = element.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
    let name = parts.next()?;
    let mut parameters = parts.filter_map(|part| split_once(part, b'='));
    let Some((_, value)) = parameters.find(|(key, _)| key.trim_ascii().eq_ignore_ascii_case(b"q")) else {
        return Some((name, 1000));
    };
    let weight = std::str::from_utf8(value.trim_ascii()).ok()?.parse::<f32>().ok()?;
    (0.0..=1.0).contains(&weight).then(|| (name, (weight * 1000.0).round() as u16))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::http::fields::headers;

    const PLAIN: [Coding; 4] = [Coding::Brotli, Coding::Zstd, Coding::Gzip, Coding::Identity];

    fn choose(field: &str, offered: &[Coding]) -> Option<Coding> {
        AcceptEncoding::of(&headers(&[("accept-encoding", field)])).choose(offered.iter().copied())
    }

    #[test]
    fn a_wildcard_never_selects_a_delta() {
        assert_eq!(choose("*", &Coding::OF_SIDECARS), Some(Coding::Brotli));
        assert_eq!(choose("br, dcz;q=0.1, dcb;q=0", &Coding::OF_SIDECARS), Some(Coding::Dcz));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_heaviest_acceptable_coding_wins(
            weights in prop::array::uniform5(prop::option::of(0_u16..3)),
            offered in prop::sample::subsequence(&PLAIN[..3], 0..=3),
        ) {
            let names = ["BR", "zstd", "x-gzip", "identity", "*"];
            let field: Vec<String> =
                names.iter().zip(weights).filter_map(|(name, q)| Some(format!("{name} ; Q={}", f32::from(q?) / 2.0))).collect();
            let weight = |coding: &Coding| {
                let stated = weights[PLAIN.iter().position(|c| c == coding).unwrap()].or(weights[4]);
                stated.map_or(u16::from(*coding == Coding::Identity), |q| q * 500)
            };
            let candidates = offered.iter().chain([&Coding::Identity]).rev().filter(|coding| weight(coding) > 0);
            prop_assert_eq!(choose(&field.join(","), &offered), candidates.max_by_key(|coding| weight(coding)).copied());
        }

        #[test]
        fn junk_selects_nothing_that_is_not_offered(field in "[ -~]{0,30}") {
            prop_assert!(matches!(choose(&field, &[]), None | Some(Coding::Identity)));
        }
    }
}
