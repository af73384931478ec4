//! Finds the IP addresses at which a listener can be reached, from the machine's network interfaces.

use std::net::{IpAddr, SocketAddr};

use nix::ifaddrs::{InterfaceAddress, getifaddrs};

/// Returns the addresses that a listener bound to `listen_address` answers on. For a wildcard address, these are all
/// the machine's addresses of the same family, except link-local IPv6 addresses.
pub fn reachable_addresses(listen_address: SocketAddr) -> Vec<IpAddr> {
    if !listen_address.ip().is_unspecified() {
        return vec![listen_address.ip()];
    }
    // The addresses are only printed, and put into a self-signed certificate. The server works without them.
    let Ok(interfaces) = getifaddrs() else { return Vec::new() };
    let addresses = interfaces.filter_map(|interface| address_for_url(&interface));
    addresses.filter(|address| address.is_ipv4() == listen_address.is_ipv4()).collect()
}

/// Returns the interface's IP address, unless that is a link-local IPv6 address, which a URL cannot name.
fn address_for_url(interface: &InterfaceAddress) -> Option<IpAddr> {
    let socket_address = interface.address?;
    if let Some(ipv4) = socket_address.as_sockaddr_in() {
        return Some(ipv4.ip().into());
    }
    let ipv6 = socket_address.as_sockaddr_in6()?.ip();
    if ipv6.is_unicast_link_local() { None } else { Some(ipv6.into()) }
}
