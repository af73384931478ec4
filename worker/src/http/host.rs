//! Finds the host that a request names, and brings it into the form by which vhosts are looked up.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv6Addr};

use http::Version;
use http::header::HOST;
use http::request::Parts;

/// The host is missing where it is required, is ambiguous, or has invalid syntax.
#[derive(Debug, PartialEq)]
pub struct InvalidHost;

/// Returns the request's host in normalized form. A host in the request target (or `:authority`) takes precedence over
/// the `Host` field.
///
/// Only an HTTP/1.0 request may have no host (RFC 9112 §3.2, RFC 9113 §8.3.1).
pub fn from_request(request: &Parts) -> Result<Option<Cow<'_, str>>, InvalidHost> {
    let mut host_lines = request.headers.get_all(HOST).into_iter();
    let field_host = match host_lines.next() {
        Some(line) => Some(normalize(line.to_str().map_err(|_| InvalidHost)?)?),
        None => None,
    };
    let target_host = match request.uri.authority() {
        Some(authority) => Some(normalize(authority.as_str())?),
        None => None,
    };
    if host_lines.next().is_some() {
        return Err(InvalidHost);
    }
    let is_valid = match request.version {
        Version::HTTP_10 => true,
        Version::HTTP_11 => field_host.is_some(),
        // If the request names the host twice, both must agree.
        Version::HTTP_2 | Version::HTTP_3 if target_host.is_some() && field_host.is_some() => target_host == field_host,
        _ => target_host.is_some() || field_host.is_some(),
    };
    if is_valid { Ok(target_host.or(field_host)) } else { Err(InvalidHost) }
}

/// Returns the host of `authority` in lower case, without a port, without the brackets of an IPv6 address, and without
/// a final dot. The result holds no character that needs escaping in a URL.
pub fn normalize(authority: &str) -> Result<Cow<'_, str>, InvalidHost> {
    if let Some(after_bracket) = authority.strip_prefix('[') {
        return normalize_ipv6_literal(after_bracket).map(Cow::Owned);
    }
    let name_length = authority.bytes().position(|byte| !is_name_byte(byte)).unwrap_or(authority.len());
    let (name, after_name) = authority.split_at(name_length);
    let name = name.strip_suffix('.').unwrap_or(name);
    if name.is_empty() || !is_optional_port(after_name) {
        return Err(InvalidHost);
    }
    if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        Ok(Cow::Owned(name.to_ascii_lowercase()))
    } else {
        Ok(Cow::Borrowed(name))
    }
}

/// `after_bracket` is the part of an authority that follows the `[`.
fn normalize_ipv6_literal(after_bracket: &str) -> Result<String, InvalidHost> {
    let (address, after_address) = after_bracket.split_once(']').ok_or(InvalidHost)?;
    if !is_optional_port(after_address) {
        return Err(InvalidHost);
    }
    let address: Ipv6Addr = address.parse().map_err(|_| InvalidHost)?;
    Ok(address.to_string())
}

fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_' | b'~')
}

/// Returns true if `text` is empty, or is a colon and any number of digits.
fn is_optional_port(text: &str) -> bool {
    match text.strip_prefix(':') {
        Some(port) => port.bytes().all(|byte| byte.is_ascii_digit()),
        None => text.is_empty(),
    }
}

/// Returns true if a response for this host may have `Strict-Transport-Security`.
///
/// HSTS on `localhost` would break every other local service, and it has no effect on an IP address (RFC 6797 §8.1.1).
pub fn allows_hsts(host: &str) -> bool {
    if host == "localhost" || host.ends_with(".localhost") {
        return false;
    }
    // The last character rules out most names, which saves parsing them.
    let may_be_address = host.ends_with(|last: char| last.is_ascii_hexdigit() || last == ':');
    let is_address = may_be_address && host.parse::<IpAddr>().is_ok();
    !is_address
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn hosts_lose_case_port_brackets_and_final_dot() {
        for (authority, expected) in
            [("Example.COM.:443", "example.com"), ("a:", "a"), ("[0::1]:8", "::1"), ("10.0.0.1", "10.0.0.1")]
        {
            assert_eq!(normalize(authority).unwrap(), expected);
        }
        for authority in ["", ".", ":80", "a b", "a/b", "u@a", "a:x", "a:1:2", "[::1", "[a]", "[::1]x", "é"] {
            assert_eq!(normalize(authority), Err(InvalidHost), "{authority}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn a_host_can_be_put_in_a_url_as_it_is(authority in "[aZ0.:\\[\\]/@é -]{0,8}") {
            if let Ok(host) = normalize(&authority) {
                prop_assert!(host.bytes().all(|byte| b"az0.-:".contains(&byte)));
            }
        }
    }
}
