//! The host that a request names, in the form that vhosts are looked up by.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv6Addr};

use http::Version;
use http::header::HOST;
use http::request::Parts;

#[derive(Debug, PartialEq)]
pub struct Malformed;

/// The request's host. Only HTTP/1.0 may go without (RFC 9112 §3.2, RFC 9113 §8.3.1).
pub fn of_request(request: &Parts) -> Result<Option<Cow<'_, str>>, Malformed> {
    let mut lines = request.headers.get_all(HOST).into_iter();
    let field = lines.next().map(|line| normalize(line.to_str().map_err(|_| Malformed)?)).transpose()?;
    let target = request.uri.authority().map(|authority| normalize(authority.as_str())).transpose()?;
    match (request.version, target, field) {
        _ if lines.next().is_some() => Err(Malformed),
        (Version::HTTP_10, target, field) => Ok(target.or(field)),
        (Version::HTTP_11, _, None) | (_, None, None) => Err(Malformed),
        (Version::HTTP_2 | Version::HTTP_3, Some(target), Some(field)) if target != field => Err(Malformed),
        (_, target, field) => Ok(target.or(field)),
    }
}

/// Lower case, without port, brackets or final dot.
pub fn normalize(authority: &str) -> Result<Cow<'_, str>, Malformed> {
    let is_port = |rest: &str| {
        rest.is_empty() || rest.strip_prefix(':').is_some_and(|port| port.bytes().all(|b| b.is_ascii_digit()))
    };
    if let Some(literal) = authority.strip_prefix('[') {
        let (address, _) = literal.split_once(']').filter(|(_, rest)| is_port(rest)).ok_or(Malformed)?;
        return Ok(address.parse::<Ipv6Addr>().map_err(|_| Malformed)?.to_string().into());
    }
    let is_name_byte = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_' | b'~');
    let (name, rest) =
        authority.split_at(authority.bytes().position(|byte| !is_name_byte(byte)).unwrap_or(authority.len()));
    let name = name.strip_suffix('.').unwrap_or(name);
    if name.is_empty() || !is_port(rest) {
        return Err(Malformed);
    }
    Ok(if name.bytes().any(|byte| byte.is_ascii_uppercase()) { name.to_ascii_lowercase().into() } else { name.into() })
}

/// HSTS on `localhost` would break every other local service, and means nothing on an address (RFC 6797 §8.1.1).
pub fn takes_hsts(host: &str) -> bool {
    let may_be_address = host.ends_with(|last: char| last.is_ascii_hexdigit() || last == ':');
    !(host == "localhost" || host.ends_with(".localhost") || may_be_address && host.parse::<IpAddr>().is_ok())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn hosts_lose_case_port_brackets_and_final_dot() {
        for (given, expected) in
            [("Example.COM.:443", "example.com"), ("a:", "a"), ("[0::1]:8", "::1"), ("10.0.0.1", "10.0.0.1")]
        {
            assert_eq!(normalize(given).unwrap(), expected);
        }
        for given in ["", ".", ":80", "a b", "a/b", "u@a", "a:x", "a:1:2", "[::1", "[a]", "[::1]x", "é"] {
            assert_eq!(normalize(given), Err(Malformed), "{given}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_host_can_be_put_in_a_url_as_it_is(given in "[aZ0.:\\[\\]/@é -]{0,8}") {
            if let Ok(host) = normalize(&given) {
                prop_assert!(host.bytes().all(|byte| b"az0.-:".contains(&byte)));
            }
        }
    }
}
