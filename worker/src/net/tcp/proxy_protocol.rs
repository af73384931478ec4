//! The PROXY protocol, versions 1 and 2, as HAProxy specifies it.
//!
//! A load balancer sends this header before anything else on a connection, to tell us the client's address. Anyone can
//! write such a header, so it is read only from a peer that the configuration trusts.

use std::net::{IpAddr, SocketAddr};

use taberna_ipc::settings::Proxies;

use super::accepted::AcceptedSocket;
use crate::net::Parsed;

/// A version 1 header is a line of text that begins with this.
const V1_SIGNATURE: &[u8] = b"PROXY ";
const V1_LINE_END: &[u8] = b"\r\n";
/// The longest version 1 header, with its signature and its line end.
const MAX_V1_LENGTH: usize = 107;

/// A version 2 header is binary, and begins with this.
const V2_SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
/// The signature is followed by a byte for the command, a byte for the address family, and the payload's length.
const V2_FIXED_LENGTH: usize = V2_SIGNATURE.len() + 4;
/// The values of the command byte. Its high four bits hold the version.
const V2_COMMAND_LOCAL: u8 = 0x20;
const V2_COMMAND_PROXY: u8 = 0x21;
/// The values of the high four bits of the family byte. Its low four bits name the transport, which we ignore.
const V2_FAMILY_UNSPECIFIED: u8 = 0;
const V2_FAMILY_IPV4: u8 = 1;
const V2_FAMILY_IPV6: u8 = 2;
const V2_FAMILY_UNIX: u8 = 3;

/// For debug lines: why [`read_client_address`] has failed.
pub const NO_ADDRESS_REASON: &str = "a required PROXY header is missing or invalid, or the peer has left";

#[derive(Debug, PartialEq)]
pub struct ProxyHeader {
    /// The length of the whole header, in bytes.
    pub length: usize,
    /// This is None if the header names no IP address, as on the proxy's own connections for health checks.
    pub client: Option<SocketAddr>,
}

/// Returns the client's address, or None if the connection should be closed. The caller must apply a timeout.
///
/// If the PROXY protocol is turned on, a trusted proxy must send the header, and this removes the header from the
/// socket. From any other peer nothing is read, and the peer's own address is returned.
pub async fn read_client_address(socket: &AcceptedSocket, proxies: &Proxies) -> Option<SocketAddr> {
    let peer = socket.peer_address().ok()?;
    let expects_header = proxies.proxy_protocol && proxies.trusts(peer.ip());
    if !expects_header {
        return Some(peer);
    }
    let header = socket.peek_until(parse).await?;
    socket.discard(header.length).ok()?;
    match header.client {
        Some(client) => Some(SocketAddr::new(client.ip().to_canonical(), client.port())),
        None => Some(peer),
    }
}

/// Parses a header of either version at the start of `bytes`. Other bytes may follow the header.
pub fn parse(bytes: &[u8]) -> Parsed<ProxyHeader> {
    if bytes.starts_with(V1_SIGNATURE) {
        parse_v1(bytes)
    } else if bytes.starts_with(V2_SIGNATURE) {
        parse_v2(bytes)
    } else if V1_SIGNATURE.starts_with(bytes) || V2_SIGNATURE.starts_with(bytes) {
        Parsed::Incomplete
    } else {
        Parsed::Invalid
    }
}

/// Parses a version 1 header. `bytes` must begin with its signature.
fn parse_v1(bytes: &[u8]) -> Parsed<ProxyHeader> {
    let searched_bytes = &bytes[..bytes.len().min(MAX_V1_LENGTH)];
    let Some(line_length) = memchr::memmem::find(searched_bytes, V1_LINE_END) else {
        return if bytes.len() < MAX_V1_LENGTH { Parsed::Incomplete } else { Parsed::Invalid };
    };
    let length = line_length + V1_LINE_END.len();
    let Ok(text) = std::str::from_utf8(&bytes[V1_SIGNATURE.len()..line_length]) else { return Parsed::Invalid };
    let words: Vec<&str> = text.split(' ').collect();
    match words[..] {
        ["UNKNOWN", ..] => Parsed::Complete(ProxyHeader { length, client: None }),
        [family @ ("TCP4" | "TCP6"), source_ip, destination_ip, source_port, destination_port] => {
            let source = parse_v1_address(family, source_ip, source_port);
            // We do not use the destination, but it must be valid too.
            let destination = parse_v1_address(family, destination_ip, destination_port);
            if source.is_none() || destination.is_none() {
                return Parsed::Invalid;
            }
            Parsed::Complete(ProxyHeader { length, client: source })
        }
        _ => Parsed::Invalid,
    }
}

/// Returns None if `ip` or `port` is malformed, or if `ip` does not belong to `family`.
fn parse_v1_address(family: &str, ip: &str, port: &str) -> Option<SocketAddr> {
    let ip: IpAddr = ip.parse().ok()?;
    let expects_ipv4 = family == "TCP4";
    if ip.is_ipv4() != expects_ipv4 {
        return None;
    }
    Some(SocketAddr::new(ip, port.parse().ok()?))
}

/// Parses a version 2 header. `bytes` must begin with its signature.
fn parse_v2(bytes: &[u8]) -> Parsed<ProxyHeader> {
    let Some((fixed_fields, rest)) = bytes[V2_SIGNATURE.len()..].split_first_chunk() else { return Parsed::Incomplete };
    let [command, family_and_transport, length_high, length_low] = *fixed_fields;
    let payload_length = usize::from(u16::from_be_bytes([length_high, length_low]));
    let Some(payload) = rest.get(..payload_length) else { return Parsed::Incomplete };
    let length = V2_FIXED_LENGTH + payload_length;

    if command == V2_COMMAND_LOCAL {
        return Parsed::Complete(ProxyHeader { length, client: None });
    }
    if command != V2_COMMAND_PROXY {
        return Parsed::Invalid;
    }
    let source = match family_and_transport >> 4 {
        V2_FAMILY_IPV4 => parse_v2_source::<4>(payload),
        V2_FAMILY_IPV6 => parse_v2_source::<16>(payload),
        V2_FAMILY_UNSPECIFIED | V2_FAMILY_UNIX => return Parsed::Complete(ProxyHeader { length, client: None }),
        _ => return Parsed::Invalid,
    };
    match source {
        Some(source) => Parsed::Complete(ProxyHeader { length, client: Some(source) }),
        None => Parsed::Invalid,
    }
}

/// Returns the source address in a payload whose IP addresses have `IP_LENGTH` bytes, or None if it is too short.
///
/// The payload begins with the source IP address, the destination IP address, the source port and the destination port.
fn parse_v2_source<const IP_LENGTH: usize>(payload: &[u8]) -> Option<SocketAddr>
where
    IpAddr: From<[u8; IP_LENGTH]>,
{
    let source_ip: [u8; IP_LENGTH] = *payload.first_chunk()?;
    let ports: [u8; 4] = *payload.get(2 * IP_LENGTH..)?.first_chunk()?;
    let source_port = u16::from_be_bytes([ports[0], ports[1]]);
    Some(SocketAddr::new(IpAddr::from(source_ip), source_port))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const TCP_OVER_IPV4: u8 = 0x11;
    const TCP_OVER_IPV6: u8 = 0x21;
    const DESTINATION_PORT: u16 = 443;

    fn v1_header(ip: IpAddr, port: u16) -> Vec<u8> {
        let family = if ip.is_ipv4() { "TCP4" } else { "TCP6" };
        format!("PROXY {family} {ip} {ip} {port} {DESTINATION_PORT}\r\n").into_bytes()
    }

    /// Returns a header whose payload has `extensions` after the addresses.
    fn v2_header(ip: IpAddr, port: u16, extensions: &[u8]) -> Vec<u8> {
        let family = if ip.is_ipv4() { TCP_OVER_IPV4 } else { TCP_OVER_IPV6 };
        let source_ip = match ip {
            IpAddr::V4(ip) => ip.octets().to_vec(),
            IpAddr::V6(ip) => ip.octets().to_vec(),
        };
        let destination_ip = vec![7; source_ip.len()];
        let payload =
            [&source_ip[..], &destination_ip, &port.to_be_bytes(), &DESTINATION_PORT.to_be_bytes(), extensions]
                .concat();
        [V2_SIGNATURE, &[V2_COMMAND_PROXY, family, 0, payload.len() as u8], &payload].concat()
    }

    #[test]
    fn other_protocols_and_bad_headers_are_refused() {
        let tls_record = &b"\x16\x03\x01"[..];
        let wrong_family = b"PROXY TCP4 ::1 ::1 1 2\r\n";
        let missing_words = b"PROXY TCP4 1.2.3.4\r\n";
        let too_long_v1 = [V1_SIGNATURE, &[b'x'; 200]].concat();
        let too_short_v2 = [V2_SIGNATURE, &[V2_COMMAND_PROXY, TCP_OVER_IPV4, 0, 4, 1, 2, 3, 4]].concat();
        for bytes in [tls_record, b"GET /", wrong_family, missing_words, &too_long_v1, &too_short_v2] {
            assert_eq!(parse(bytes), Parsed::Invalid);
        }
        assert_eq!(parse(b"PROXY UNKNOWN\r\nGET"), Parsed::Complete(ProxyHeader { length: 15, client: None }));
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn both_versions_name_the_client_once_complete(
            ip: IpAddr,
            port: u16,
            extra_bytes in prop::collection::vec(any::<u8>(), 0..9),
        ) {
            for header in [v1_header(ip, port), v2_header(ip, port, &extra_bytes)] {
                let expected = ProxyHeader { length: header.len(), client: Some(SocketAddr::new(ip, port)) };
                prop_assert_eq!(parse(&[&header[..], &extra_bytes].concat()), Parsed::Complete(expected));
                prop_assert!((0..header.len()).all(|length| parse(&header[..length]) == Parsed::Incomplete));
            }
        }
    }
}
