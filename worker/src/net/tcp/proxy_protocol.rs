//! The PROXY protocol, versions 1 and 2, by which a load balancer names the client.

use std::net::{IpAddr, SocketAddr};

use taberna_ipc::settings::Proxies;

use super::accepted::AcceptedSocket;
use crate::net::Parsed;

const V1: &[u8] = b"PROXY ";
const V1_MAX_LENGTH: usize = 107;
const V2: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

#[derive(Debug, PartialEq)]
pub struct Header {
    pub length: usize,
    /// None for the proxy's own connections, such as health checks.
    pub client: Option<SocketAddr>,
}

/// The client's address. A trusted proxy must send the header; from anyone else it is never read.
pub async fn client(arrival: &AcceptedSocket, proxies: &Proxies) -> Option<SocketAddr> {
    let peer = arrival.peer().ok()?;
    if !(proxies.proxy_protocol && proxies.trusts(peer.ip())) {
        return Some(peer);
    }
    let header = arrival.peek_until(parse).await?;
    arrival.skip(header.length).ok()?;
    Some(header.client.map_or(peer, |client| SocketAddr::new(client.ip().to_canonical(), client.port())))
}

pub fn parse(bytes: &[u8]) -> Parsed<Header> {
    let (length, client) = if bytes.starts_with(V1) {
        match memchr::memmem::find(&bytes[..bytes.len().min(V1_MAX_LENGTH)], b"\r\n") {
            Some(end) => (end + 2, parse_v1(&bytes[V1.len()..end])),
            None if bytes.len() < V1_MAX_LENGTH => return Parsed::Incomplete,
            None => return Parsed::Invalid,
        }
    } else if let Some(rest) = bytes.strip_prefix(V2) {
        let Some((&[command, family, high, low], rest)) = rest.split_first_chunk() else { return Parsed::Incomplete };
        let Some(addresses) = rest.get(..u16::from_be_bytes([high, low]).into()) else { return Parsed::Incomplete };
        (V2.len() + 4 + addresses.len(), parse_v2(command, family, addresses))
    } else if V1.starts_with(bytes) || V2.starts_with(bytes) {
        return Parsed::Incomplete;
    } else {
        return Parsed::Invalid;
    };
    client.map_or(Parsed::Invalid, |client| Parsed::Complete(Header { length, client }))
}

fn parse_v1(line: &[u8]) -> Option<Option<SocketAddr>> {
    match std::str::from_utf8(line).ok()?.split(' ').collect::<Vec<_>>()[..] {
        ["UNKNOWN", ..] => Some(None),
        [family @ ("TCP4" | "TCP6"), source, destination, source_port, destination_port] => {
            let endpoint = |address: &str, port: &str| {
                let address =
                    address.parse::<IpAddr>().ok().filter(|address| address.is_ipv4() == (family == "TCP4"))?;
                Some(SocketAddr::new(address, port.parse().ok()?))
            };
            endpoint(destination, destination_port).and(endpoint(source, source_port)).map(Some)
        }
        _ => None,
    }
}

fn parse_v2(command: u8, family: u8, addresses: &[u8]) -> Option<Option<SocketAddr>> {
    const LOCAL: u8 = 0x20;
    const PROXY: u8 = 0x21;
    // Both addresses, then both ports.
    let source = |address: IpAddr, width: usize| {
        let ports: &[u8; 4] = addresses.get(2 * width..)?.first_chunk()?;
        Some(Some(SocketAddr::new(address, u16::from_be_bytes([ports[0], ports[1]]))))
    };
    match (command, family >> 4) {
        (PROXY, 1) => source(IpAddr::from(*addresses.first_chunk::<4>()?), 4),
        (PROXY, 2) => source(IpAddr::from(*addresses.first_chunk::<16>()?), 16),
        (LOCAL, _) | (PROXY, 0 | 3) => Some(None),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn other_protocols_and_bad_headers_are_refused() {
        let long = [V1, &[b'x'; 200]].concat();
        let short_v2 = [V2, &[0x21, 0x11, 0, 4, 1, 2, 3, 4]].concat();
        for bytes in
            [&b"\x16\x03\x01"[..], b"GET /", b"PROXY TCP4 ::1 ::1 1 2\r\n", b"PROXY TCP4 1.2.3.4\r\n", &long, &short_v2]
        {
            assert_eq!(parse(bytes), Parsed::Invalid);
        }
        assert_eq!(parse(b"PROXY UNKNOWN\r\nGET"), Parsed::Complete(Header { length: 15, client: None }));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn both_versions_name_the_client_once_complete(address: IpAddr, port: u16, extra in prop::collection::vec(any::<u8>(), 0..9)) {
            let (family, octets) = match address {
                IpAddr::V4(address) => (4, address.octets().to_vec()),
                IpAddr::V6(address) => (6, address.octets().to_vec()),
            };
            let v1 = format!("PROXY TCP{family} {address} {address} {port} 443\r\n").into_bytes();
            let body = [&octets[..], &vec![7; octets.len()], &port.to_be_bytes(), &[1, 187], &extra].concat();
            let v2 = [V2, &[0x21, if family == 4 { 0x11 } else { 0x21 }, 0, body.len() as u8], &body].concat();
            for header in [v1, v2] {
                let expected = Header { length: header.len(), client: Some(SocketAddr::new(address, port)) };
                prop_assert_eq!(parse(&[&header[..], &extra].concat()), Parsed::Complete(expected));
                prop_assert!((0..header.len()).all(|length| parse(&header[..length]) == Parsed::Incomplete));
            }
        }
    }
}
