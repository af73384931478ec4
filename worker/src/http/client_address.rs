//! The client's address, as told by a trusted proxy.

use std::net::{IpAddr, SocketAddr};

use http::header::{FORWARDED, HeaderMap};
use taberna_ipc::settings::{ForwardedHeader, Proxies};

use super::fields::{X_FORWARDED_FOR, elements, split_once};

/// Where a request comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Origin {
    /// None on the Unix socket.
    peer: Option<IpAddr>,
    /// What `Forwarded` and `X-Forwarded-For` say, where they are believed and say anything.
    claims: [Option<Claim>; 2],
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Claim {
    Address(IpAddr),
    /// A hop that is not an address hides all before it.
    Unknown,
}

impl Origin {
    pub fn of(peer: Option<IpAddr>, headers: &HeaderMap, proxies: &Proxies) -> Self {
        let is_proxy = peer.is_none_or(|peer| proxies.trusts(peer));
        let reads = |header| is_proxy && [ForwardedHeader::Either, header].contains(&proxies.forwarded_header);
        let customary = || claim(elements(headers, X_FORWARDED_FOR).rev().map(Some), proxies);
        let claims = [
            reads(ForwardedHeader::Forwarded).then(|| standard_claim(headers, proxies)).flatten(),
            reads(ForwardedHeader::XForwardedFor).then(customary).flatten(),
        ];
        Self { peer: peer.map(|peer| peer.to_canonical()), claims }
    }

    /// For the log.
    pub fn forwarded(&self) -> Option<IpAddr> {
        self.claims.iter().flatten().find_map(Claim::address)
    }

    /// Each address that the client may have, and None if it may be anyone. A proxy that writes one header passes on
    /// the other as the client wrote it, and we cannot tell which is which.
    pub fn addresses(&self) -> impl Iterator<Item = Option<IpAddr>> {
        let unclaimed = (self.claims == [None; 2]).then_some(self.peer);
        self.claims.iter().flatten().map(Claim::address).chain(unclaimed)
    }
}

impl Claim {
    fn address(&self) -> Option<IpAddr> {
        if let Self::Address(address) = self { Some(*address) } else { None }
    }
}

/// A header with no `for` at all, such as `proto=https`, says nothing of the client.
fn standard_claim(headers: &HeaderMap, proxies: &Proxies) -> Option<Claim> {
    let hops = || {
        let lines = headers.get_all(FORWARDED).into_iter().rev();
        let elements = lines.flat_map(|line| split_from_right(line.as_bytes(), b','));
        elements.filter(|element| !element.trim_ascii().is_empty()).map(|element| {
            let mut pairs = split_from_right(element, b';').filter_map(|pair| split_once(pair, b'='));
            pairs.find(|(key, _)| key.trim_ascii().eq_ignore_ascii_case(b"for")).map(|(_, value)| value)
        })
    };
    hops().any(|hop| hop.is_some()).then(|| claim(hops(), proxies))?
}

/// The rightmost hop that is not a trusted proxy: all to the left of it is the client's own word.
fn claim<'a>(hops: impl Iterator<Item = Option<&'a [u8]>>, proxies: &Proxies) -> Option<Claim> {
    let mut farthest = None;
    for hop in hops {
        let Some(address) = hop.and_then(parse_node) else { return Some(Claim::Unknown) };
        farthest = Some(Claim::Address(address));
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
        let proxies = Proxies { trusted: vec!["10.0.0.0/8".parse().unwrap()], ..Proxies::default() };
        Origin::of(None, &headers(lines), &proxies).forwarded().map(|address| address.to_string())
    }

    #[test]
    fn hops_are_read_from_the_right() {
        let xff = "x-forwarded-for";
        for (lines, expected) in [
            (&[(xff, "192.0.2.9, 192.0.2.1, 10.0.0.1")][..], Some("192.0.2.1")),
            (&[(xff, "192.0.2.9"), (xff, "junk, 192.0.2.1:80"), (xff, "10.0.0.2")], Some("192.0.2.1")),
            (&[(xff, "192.0.2.9"), (xff, "192.0.2.1:80, junk"), (xff, "10.0.0.2")], None),
            (&[("forwarded", "for=192.0.2.9, proto=https")], None),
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
