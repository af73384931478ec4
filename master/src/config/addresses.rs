//! Listen addresses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};

/// The socket addresses that `text` stands for. A port alone means every address of both families.
pub fn parse(text: &str) -> Result<Vec<SocketAddr>, String> {
    let text = text.trim();
    if let Ok(address) = text.parse() {
        return Ok(vec![address]);
    }
    let (host, port) = text.rsplit_once(':').unwrap_or(("", text));
    let port = port.parse::<u16>().ok().filter(|_| !host.contains([':', '/', '['])).ok_or_else(|| {
        format!(
            "{text:?} is not an address with a port of up to 65535; write \"443\", \"192.0.2.1:443\" or \"[::1]:443\""
        )
    })?;
    let mut addresses: Vec<SocketAddr> = if matches!(host, "" | "*") {
        vec![(Ipv4Addr::UNSPECIFIED, port).into(), (Ipv6Addr::UNSPECIFIED, port).into()]
    } else if host == "localhost" {
        vec![(Ipv4Addr::LOCALHOST, port).into(), (Ipv6Addr::LOCALHOST, port).into()]
    } else {
        crate::sys::use_built_in_resolver();
        (host, port)
            .to_socket_addrs()
            .map_err(|error| format!("cannot resolve {host:?}: {error}; write an IP address"))?
            .collect()
    };
    addresses.sort();
    addresses.dedup();
    addresses.retain(|address| is_ours(address.ip()));
    if addresses.is_empty() {
        return Err(format!("no address of {host:?} belongs to this machine; write one that does, or the port alone"));
    }
    Ok(addresses)
}

/// `[::]` on its own takes IPv4 too, as a dual-stack socket would. We make two sockets, so that both can be named.
pub fn add_implied(addresses: &mut Vec<SocketAddr>) {
    for address in addresses.clone() {
        let has_ipv4 = addresses.iter().any(|other| other.is_ipv4() && other.port() == address.port());
        if address.ip() == Ipv6Addr::UNSPECIFIED && !has_ipv4 {
            addresses.push((Ipv4Addr::UNSPECIFIED, address.port()).into());
        }
    }
}

/// Whether binding one keeps the other from being bound.
pub fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    let same_hosts =
        a.ip() == b.ip() || a.is_ipv4() == b.is_ipv4() && (a.ip().is_unspecified() || b.ip().is_unspecified());
    a.port() == b.port() && a.port() != 0 && same_hosts
}

/// Many containers have no IPv6.
fn is_ours(address: IpAddr) -> bool {
    UdpSocket::bind((address, 0)).is_ok()
}
