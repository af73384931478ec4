//! Parses and compares listen addresses. Parsing can block, because it may resolve a host name.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};

/// Returns the socket addresses that `text` stands for. The error says what to write instead.
///
/// An IP address with a port is taken as it is. A port alone means the wildcard addresses of IPv4 and IPv6, and a host
/// name means all its addresses. In those two cases, addresses that this machine cannot bind are left out, because
/// many containers have no IPv6.
pub fn resolve_listen_address(text: &str) -> Result<Vec<SocketAddr>, String> {
    let text = text.trim();
    if let Ok(address) = text.parse() {
        return Ok(vec![address]);
    }
    let (host, port) = text.rsplit_once(':').unwrap_or(("", text));
    let is_valid_host = !host.contains([':', '/', '[']);
    let port = match port.parse::<u16>() {
        Ok(port) if is_valid_host => port,
        _ => {
            return Err(format!(
                "{text:?} is not an address with a port of up to 65535; write \"443\", \"192.0.2.1:443\" or \"[::1]:443\""
            ));
        }
    };
    let mut addresses = resolve(host, port)?;
    addresses.sort();
    addresses.dedup();
    addresses.retain(|address| can_bind(address.ip()));
    if addresses.is_empty() {
        return Err(format!("no address of {host:?} belongs to this machine; write one that does, or the port alone"));
    }
    Ok(addresses)
}

fn resolve(host: &str, port: u16) -> Result<Vec<SocketAddr>, String> {
    match host {
        "" | "*" => Ok(vec![(Ipv4Addr::UNSPECIFIED, port).into(), (Ipv6Addr::UNSPECIFIED, port).into()]),
        "localhost" => Ok(vec![(Ipv4Addr::LOCALHOST, port).into(), (Ipv6Addr::LOCALHOST, port).into()]),
        _ => {
            crate::sys::use_built_in_resolver();
            match (host, port).to_socket_addrs() {
                Ok(addresses) => Ok(addresses.collect()),
                Err(error) => Err(format!("cannot resolve {host:?}: {error}; write an IP address")),
            }
        }
    }
}

/// Tests whether `address` belongs to this machine, by binding a free UDP port on it for a moment.
fn can_bind(address: IpAddr) -> bool {
    UdpSocket::bind((address, 0)).is_ok()
}

/// Adds `0.0.0.0:port` for each `[::]:port`, unless the list already has an IPv4 address with that port.
///
/// So `[::]` on its own accepts IPv4 too, as a dual-stack socket would. The server uses two sockets rather than one
/// dual-stack socket, so that a configuration may also list both addresses.
pub fn add_implied_ipv4_wildcards(addresses: &mut Vec<SocketAddr>) {
    for address in addresses.clone() {
        let port_has_ipv4 = addresses.iter().any(|other| other.is_ipv4() && other.port() == address.port());
        if address.ip() == Ipv6Addr::UNSPECIFIED && !port_has_ipv4 {
            addresses.push((Ipv4Addr::UNSPECIFIED, address.port()).into());
        }
    }
}

/// Returns whether binding one of the two addresses keeps the other from being bound.
pub fn addresses_overlap(a: SocketAddr, b: SocketAddr) -> bool {
    // Port 0 asks the kernel for a free port, so it never conflicts.
    if a.port() != b.port() || a.port() == 0 {
        return false;
    }
    let is_same_family = a.is_ipv4() == b.is_ipv4();
    let is_either_wildcard = a.ip().is_unspecified() || b.ip().is_unspecified();
    a.ip() == b.ip() || (is_same_family && is_either_wildcard)
}
