//! The settings that different kinds of listening socket have in common.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

/// The backlog for `listen`. The kernel lowers it to `net.core.somaxconn`.
pub const LISTEN_BACKLOG: i32 = 65_535;

/// Returns an unbound, non-blocking socket of the family of `address`. An IPv6 socket takes no IPv4 traffic.
pub fn new_socket(address: SocketAddr, socket_type: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), socket_type.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    Ok(socket)
}
