//! Finds the IP address of a request's client. This is the peer's address, unless the peer is a trusted proxy that
//! names the client in `Forwarded` (RFC 7239) or `X-Forwarded-For`.
//!
//! Each proxy appends the address of its own peer to such a header. Each entry is called a hop. The client can write
//! any hops that it likes on the left, so the hops are read from the right.

use std::net::{IpAddr, SocketAddr};

use http::header::{FORWARDED, HeaderMap};
use taberna_ipc::settings::{ForwardedHeader, Proxies};

use super::fields::{X_FORWARDED_FOR, list_elements, split_once};

/// What is known about the address of a request's client.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ClientAddress {
    /// The address of the connection's peer. It is None on the Unix socket.
    peer: Option<IpAddr>,
    /// What the `Forwarded` header says. It is None if the header is not trusted, is absent, or names no client.
    from_forwarded: Option<ForwardedClient>,
    /// What the `X-Forwarded-For` header says. It is None in the same cases.
    from_x_forwarded_for: Option<ForwardedClient>,
}

/// The client, according to one forwarding header.
#[derive(Clone, Copy, Debug, PartialEq)]
enum ForwardedClient {
    Address(IpAddr),
    /// A hop that had to be read is not an IP address. The hops to its left cannot be trusted.
    Unknown,
}

impl ClientAddress {
    /// `peer` is None on the Unix socket, whose peer always counts as a trusted proxy.
    pub fn new(peer: Option<IpAddr>, headers: &HeaderMap, proxies: &Proxies) -> Self {
        let peer_is_proxy = peer.is_none_or(|peer| proxies.trusts(peer));
        let is_trusted = |header: ForwardedHeader| {
            peer_is_proxy && (proxies.forwarded_header == ForwardedHeader::Either || proxies.forwarded_header == header)
        };
        let from_forwarded =
            if is_trusted(ForwardedHeader::Forwarded) { read_forwarded(headers, proxies) } else { None };
        let from_x_forwarded_for =
            if is_trusted(ForwardedHeader::XForwardedFor) { read_x_forwarded_for(headers, proxies) } else { None };
        Self { peer: peer.map(|peer| peer.to_canonical()), from_forwarded, from_x_forwarded_for }
    }

    /// Returns the address that a proxy has named, for the access log. `Forwarded` wins if both headers name one.
    pub fn forwarded_address(&self) -> Option<IpAddr> {
        let forwarded_clients = [self.from_forwarded, self.from_x_forwarded_for];
        forwarded_clients.into_iter().flatten().find_map(ForwardedClient::address)
    }

    /// Returns each address that the client may have: one or two items, in which None stands for an unknown address.
    ///
    /// Access control must check all of them. A proxy that writes one header passes the other one on as the client
    /// wrote it, and the server cannot tell which header is which.
    pub fn possible_addresses(&self) -> impl Iterator<Item = Option<IpAddr>> {
        let forwarded_clients = [self.from_forwarded, self.from_x_forwarded_for];
        let peer_is_client = forwarded_clients == [None; 2];
        let forwarded_addresses = forwarded_clients.into_iter().flatten().map(ForwardedClient::address);
        forwarded_addresses.chain(peer_is_client.then_some(self.peer))
    }
}

impl ForwardedClient {
    fn address(self) -> Option<IpAddr> {
        match self {
            Self::Address(address) => Some(address),
            Self::Unknown => None,
        }
    }
}

fn read_x_forwarded_for(headers: &HeaderMap, proxies: &Proxies) -> Option<ForwardedClient> {
    let hops_from_right = list_elements(headers, X_FORWARDED_FOR).rev().map(Some);
    find_client(hops_from_right, proxies)
}

fn read_forwarded(headers: &HeaderMap, proxies: &Proxies) -> Option<ForwardedClient> {
    // A header without any `for` parameter, such as `proto=https`, says nothing about the client.
    if forwarded_hops_from_right(headers).all(|hop| hop.is_none()) {
        return None;
    }
    find_client(forwarded_hops_from_right(headers), proxies)
}

/// Returns the `for` parameter of each element of `Forwarded`, or None for an element that has no such parameter.
fn forwarded_hops_from_right(headers: &HeaderMap) -> impl Iterator<Item = Option<&[u8]>> {
    let lines = headers.get_all(FORWARDED).into_iter().rev();
    let elements = lines.flat_map(|line| split_from_right(line.as_bytes(), b','));
    elements.filter(|element| !element.trim_ascii().is_empty()).map(for_parameter)
}

fn for_parameter(element: &[u8]) -> Option<&[u8]> {
    let mut parameters = split_from_right(element, b';').filter_map(|parameter| split_once(parameter, b'='));
    let (_name, value) = parameters.find(|(name, _value)| name.trim_ascii().eq_ignore_ascii_case(b"for"))?;
    Some(value)
}

/// Returns the rightmost hop that is not a trusted proxy, since the client may have forged everything to the left of
/// it. If all hops are trusted proxies, it returns the leftmost hop. It returns None if there are no hops.
fn find_client<'a>(
    hops_from_right: impl Iterator<Item = Option<&'a [u8]>>,
    proxies: &Proxies,
) -> Option<ForwardedClient> {
    let mut client = None;
    for hop in hops_from_right {
        let Some(address) = hop.and_then(parse_node) else { return Some(ForwardedClient::Unknown) };
        client = Some(ForwardedClient::Address(address));
        if !proxies.trusts(address) {
            break;
        }
    }
    client
}

/// Splits `text` at each `separator` that is outside double quotes. It works from the right, so that a quote that the
/// client has left open cannot hide what the proxy has appended.
fn split_from_right(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut is_inside_quotes = false;
    text.rsplit(move |&byte| {
        if byte == b'"' {
            is_inside_quotes = !is_inside_quotes;
        }
        byte == separator && !is_inside_quotes
    })
}

/// Parses a node identifier (RFC 7239 §6): an IP address that may have quotes, brackets and a port.
fn parse_node(node: &[u8]) -> Option<IpAddr> {
    let node = std::str::from_utf8(node).ok()?.trim().trim_matches('"');
    if let Ok(address) = node.parse::<IpAddr>() {
        return Some(address.to_canonical());
    }
    if let Ok(socket_address) = node.parse::<SocketAddr>() {
        return Some(socket_address.ip().to_canonical());
    }
    // Two forms are left: an address in brackets, and an address with an obfuscated port, which starts with `_`.
    let (address, _port) = match node.strip_prefix('[') {
        Some(after_bracket) => after_bracket.split_once(']')?,
        None => node.split_once(":_")?,
    };
    Some(address.parse::<IpAddr>().ok()?.to_canonical())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::http::fields::header_map;

    /// Returns the forwarded address of a request with these header lines, when 10.0.0.0/8 holds the trusted proxies.
    fn client(lines: &[(&'static str, &str)]) -> Option<String> {
        let proxies = Proxies { trusted: vec!["10.0.0.0/8".parse().unwrap()], ..Proxies::default() };
        let client_address = ClientAddress::new(None, &header_map(lines), &proxies);
        client_address.forwarded_address().map(|address| address.to_string())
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
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn nothing_a_client_sends_hides_what_the_proxy_appends(forged in r#"(for=|192\.0\.2\.9|["\\,; ]){0,10}"#) {
            let address = client(&[("forwarded", &format!("{forged}, for=192.0.2.1"))]);
            prop_assert_eq!(address.as_deref(), Some("192.0.2.1"));
        }
    }
}
