//! What all listening sockets have in common.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

/// The kernel lowers it to `net.core.somaxconn`.
pub const BACKLOG: i32 = 65_535;

pub fn new_socket(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    Ok(socket)
}
