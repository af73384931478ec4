//! The client's address, as told by a trusted proxy.

use std::net::{IpAddr, SocketAddr};

use http::header::{FORWARDED, HeaderMap};
use taberna_ipc::settings::Proxies;

use super::fields::{X_FORWARDED_FOR, elements, split_once};

/// The rightmost address that is not a trusted proxy's: all to the left of it is the client's own claim.
pub fn forwarded(headers: &HeaderMap, proxies: &Proxies) -> Option<IpAddr> {
    let standard =
        headers.get_all(FORWARDED).into_iter().rev().flat_map(|line| split_from_right(line.as_bytes(), b','));
    let standard = standard.filter_map(|element| {
        let mut pairs = split_from_right(element, b';').filter_map(|pair| split_once(pair, b'='));
        pairs.find(|(key, _)| key.trim_ascii().eq_ignore_ascii_case(b"for")).map(|(_, value)| value)
    });
    first_untrusted(standard, proxies).or_else(|| first_untrusted(elements(headers, X_FORWARDED_FOR).rev(), proxies))
}

fn first_untrusted<'a>(hops: impl Iterator<Item = &'a [u8]>, proxies: &Proxies) -> Option<IpAddr> {
    let mut farthest = None;
    for address in hops.filter_map(parse_node) {
        farthest = Some(address);
        if !proxies.trusts(address) {
            break;
        }
    }
    farthest
}

/// From the right, so that a quote the client left open cannot swallow what the proxy appended.
fn split_from_right(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    text.rsplit(move |&byte| {
        quoted ^= byte == b'"';
        byte == separator && !quoted
    })
}

/// An address, perhaps quoted, bracketed or with a port (RFC 7239 §6).
fn parse_node(node: &[u8]) -> Option<IpAddr> {
    let node = std::str::from_utf8(node).ok()?.trim().trim_matches('"');
    let without_port = || match node.strip_prefix('[') {
        Some(rest) => rest.split_once(']')?.0.parse().ok(),
        None => node.split_once(":_")?.0.parse().ok(),
    };
    let address: IpAddr =
        node.parse().ok().or_else(|| node.parse().ok().map(|a: SocketAddr| a.ip())).or_else(without_port)?;
    Some(address.to_canonical())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::http::fields::headers;

    fn client(lines: &[(&'static str, &str)]) -> Option<String> {
        let proxies = Proxies { trusted: vec!["10.0.0.0/8".parse().unwrap()], proxy_protocol: false };
        forwarded(&headers(lines), &proxies).map(|address| address.to_string())
    }

    #[test]
    fn hops_are_read_from_the_right() {
        let xff = "x-forwarded-for";
        for (lines, expected) in [
            (&[(xff, "192.0.2.9, 192.0.2.1, 10.0.0.1")][..], Some("192.0.2.1")),
            (&[(xff, "192.0.2.9"), (xff, "192.0.2.1:80, junk"), (xff, "10.0.0.2")], Some("192.0.2.1")),
            (&[(xff, "10.0.0.3, 10.0.0.2")], Some("10.0.0.3")),
            (&[(xff, "::ffff:192.0.2.1")], Some("192.0.2.1")),
            (&[(xff, "<script>")], None),
            (&[(xff, "192.0.2.1"), ("forwarded", "proto=https;For=\"[2001:db8::1]:4711\"")], Some("2001:db8::1")),
            (&[("forwarded", "for=192.0.2.1;host=\"a,for=192.0.2.9\", for=10.0.0.1")], Some("192.0.2.1")),
            (&[(xff, "192.0.2.1"), ("forwarded", "for=unknown")], Some("192.0.2.1")),
        ] {
            assert_eq!(client(lines).as_deref(), expected, "{lines:?}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn nothing_a_client_sends_hides_what_the_proxy_appends(claim in r#"(for=|192\.0\.2\.9|["\\,; ]){0,10}"#) {
            let found = client(&[("forwarded", &format!("{claim}, for=192.0.2.1"))]);
            prop_assert_eq!(found.as_deref(), Some("192.0.2.1"));
        }
    }
}
