//! The TCP and Unix listeners of one plan. A reload reuses each listener that the new plan still names.
//!
//! A plan gets its listeners in two steps, in this order:
//!
//! 1. [`Listeners::bind_tcp_for_plan`] binds the ports. It does not block.
//! 2. [`Listeners::with_unix_sockets`] binds the Unix sockets. It blocks on the file system, so the master's loop must
//!    not call it. It comes second, because an instance that has lost the ports to another instance must not touch
//!    the other instance's socket files.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;

use anyhow::{Context, Error, Result, anyhow};
use serde::{Deserialize, Serialize};
use socket2::{SockRef, Socket, Type};
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::start::DEFAULT_NOTSENT_LOWAT;

use super::socket::{LISTEN_BACKLOG, new_socket};
use super::udp_slots::UdpSlots;
use super::unix::{self, UnixListener};
use crate::config::addresses_overlap;
use crate::faults::Faults;
use crate::plan::Plan;
use crate::sys;

/// The kernel holds a new connection back until its first bytes arrive, or for this long. That saves a child from
/// waking up for a connection that has nothing to read.
const DEFER_ACCEPT_SECONDS: i32 = 1;
/// How many times an HTTPS address with port 0 is tried. The port that the kernel picks for TCP may be in use for UDP.
const MAX_BIND_ATTEMPTS: usize = 16;

/// The TCP and Unix listeners of one plan. This is part of the upgrade handover.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Listeners {
    /// The TCP listeners. Those for HTTPS come first.
    pub tcp: Vec<TcpListener>,
    /// The Unix socket for plain HTTP.
    pub unix: Option<UnixListener>,
    /// The control socket, to which commands such as `taberna reload` connect.
    pub control: Option<UnixListener>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct TcpListener {
    pub purpose: Purpose,
    /// The address in the configuration. Its port may be 0.
    #[serde(rename = "configured")]
    configured_address: SocketAddr,
    /// The address that the socket is bound to.
    pub address: SocketAddr,
    pub socket: Descriptor,
}

/// What a TCP listener serves.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Purpose {
    /// The sites over TLS. The same address also has UDP slots: the sockets for QUIC.
    Https,
    /// Redirects from HTTP to HTTPS, and ACME's http-01 challenges.
    Redirect,
    /// The metrics endpoint.
    Metrics,
    /// The sites without TLS.
    Plain,
}

impl Listeners {
    /// Returns the TCP listeners for `plan`, and no Unix sockets. It reuses the sockets of `self` that the plan still
    /// names, and binds the others. It also opens UDP slots for each HTTPS address.
    pub fn bind_tcp_for_plan(&self, plan: &Plan, slots: &mut UdpSlots) -> Result<Self, Faults> {
        let mut faults = Faults::default();
        let mut tcp = Vec::new();
        for (purpose, address) in tcp_addresses(plan) {
            if let Some(listener) = faults.ok_or_record(self.reuse_or_bind_tcp(purpose, address, slots)) {
                tcp.push(listener);
            }
        }
        faults.into_result()?;
        Ok(Self { tcp, unix: None, control: None })
    }

    /// Adds the Unix sockets for `plan`, and reuses those of `old` that it still names. If one fails, it removes the
    /// socket files that `old` does not have.
    pub fn with_unix_sockets(mut self, plan: &Plan, old: &Self) -> Result<Self, Faults> {
        let mut faults = Faults::default();
        self.unix = match &plan.listen.unix {
            Some(socket) => faults.ok_or_record(UnixListener::reuse_or_bind(old.unix.as_ref(), &socket.path)),
            None => None,
        };
        self.control = match &plan.process.control_socket {
            Some(path) => faults.ok_or_record(UnixListener::reuse_or_bind(old.control.as_ref(), path)),
            None => None,
        };
        if !faults.is_empty() {
            self.remove_socket_files_not_in(old);
            return Err(faults);
        }
        Ok(self)
    }

    /// Returns a copy without the TCP listeners. A thread that may get stuck on a file system gets such a copy, so that
    /// it keeps no port open.
    pub fn without_tcp(&self) -> Self {
        Self { tcp: Vec::new(), ..self.clone() }
    }

    /// Tests the addresses of `plan` by binding each for a moment. It skips those that overlap with a listener of
    /// `self`.
    pub fn check_new_addresses(&self, plan: &Plan, faults: &mut Faults) {
        for (purpose, address) in tcp_addresses(plan) {
            if self.overlapping(address).next().is_none() {
                faults.ok_or_record(Self::default().reuse_or_bind_tcp(purpose, address, &mut UdpSlots::default()));
            }
        }
    }

    pub fn https_addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.tcp.iter().filter(|listener| listener.purpose == Purpose::Https).map(|listener| listener.address)
    }

    /// Removes the files of these Unix sockets, except at the paths that `remaining` has too. This blocks on the file
    /// system.
    pub fn remove_socket_files_not_in(&self, remaining: &Self) {
        for listener in self.unix_listeners() {
            let is_still_used = remaining.unix_listeners().any(|other| other.path == listener.path);
            if !is_still_used {
                listener.file().remove();
            }
        }
    }

    fn unix_listeners(&self) -> impl Iterator<Item = &UnixListener> {
        self.unix.iter().chain(&self.control)
    }

    /// Returns the TCP listeners that would make a plain `bind` to `address` fail.
    fn overlapping(&self, address: SocketAddr) -> impl Iterator<Item = &TcpListener> {
        self.tcp.iter().filter(move |listener| addresses_overlap(listener.address, address))
    }

    /// Returns a listener for one configured address. For HTTPS, it also opens the UDP slots on the same port.
    fn reuse_or_bind_tcp(
        &self,
        purpose: Purpose,
        configured_address: SocketAddr,
        slots: &mut UdpSlots,
    ) -> Result<TcpListener> {
        let kernel_picks_port = configured_address.port() == 0;
        // Several listeners can be configured with port 0, and then only the purpose distinguishes them.
        let reusable = self
            .tcp
            .iter()
            .find(|old| old.configured_address == configured_address && (!kernel_picks_port || old.purpose == purpose));

        let mut attempt = 1;
        loop {
            let listener = match reusable {
                Some(old) => TcpListener { purpose, ..old.clone() },
                None => self
                    .bind_tcp(purpose, configured_address)
                    .map_err(|error| describe_bind_error("TCP", configured_address, &error))?,
            };
            // A reused socket gets the option too, because an earlier version of taberna may have bound it.
            sys::defer_accept(listener.socket.as_fd(), DEFER_ACCEPT_SECONDS).context("cannot set TCP_DEFER_ACCEPT")?;
            if purpose != Purpose::Https {
                return Ok(listener);
            }
            match slots.open(listener.address) {
                Ok(()) => return Ok(listener),
                Err(_) if kernel_picks_port && attempt < MAX_BIND_ATTEMPTS => attempt += 1,
                Err(error) => return Err(describe_bind_error("UDP", listener.address, &error)),
            }
        }
    }

    fn bind_tcp(&self, purpose: Purpose, configured_address: SocketAddr) -> io::Result<TcpListener> {
        let socket = new_socket(configured_address, Type::STREAM)?;
        // Accepted sockets inherit these options.
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_notsent_lowat(DEFAULT_NOTSENT_LOWAT)?;
        socket.set_reuse_address(true)?;

        // A reload may move from 0.0.0.0:443 to 192.0.2.1:443, or back, while the old socket still listens. That needs
        // SO_REUSEPORT on both sockets. The option would also let a second instance of the server bind the port, so it
        // is on only for this moment, and is turned off even if the bind fails.
        let bind_result = self
            .set_port_sharing(&socket, configured_address, true)
            .and_then(|()| socket.bind(&configured_address.into()))
            .and_then(|()| socket.listen(LISTEN_BACKLOG));
        self.set_port_sharing(&socket, configured_address, false)?;
        bind_result?;

        let address = socket.local_addr()?.as_socket().unwrap_or(configured_address);
        Ok(TcpListener { purpose, configured_address, address, socket: Descriptor::new(socket) })
    }

    /// Sets `SO_REUSEPORT` on `socket` and on the listeners that overlap with `address`.
    /// If no listener overlaps, it leaves `socket` unchanged too.
    fn set_port_sharing(&self, socket: &Socket, address: SocketAddr, is_enabled: bool) -> io::Result<()> {
        for old in self.overlapping(address) {
            SockRef::from(&old.socket).set_reuse_port(is_enabled)?;
            socket.set_reuse_port(is_enabled)?;
        }
        Ok(())
    }
}

/// Adds a fault for each listener of `plan` that could not be bound. It does not check whether a port or a Unix socket
/// is in use, so it can run beside the server.
pub fn check(plan: &Plan, faults: &mut Faults) {
    let http_socket_path = plan.listen.unix.iter().map(|socket| &socket.path);
    for path in http_socket_path.chain(&plan.process.control_socket) {
        faults.ok_or_record(unix::check_path(path).with_context(|| format!("cannot listen on {path:?}")));
    }
    for (_, address) in tcp_addresses(plan) {
        // Binding any port shows whether this machine has the IP address.
        let mut with_any_port = address;
        with_any_port.set_port(0);
        faults
            .ok_or_record(UdpSocket::bind(with_any_port).map_err(|error| describe_bind_error("TCP", address, &error)));
    }
}

/// Lists the TCP addresses of `plan`. Those for HTTPS come first.
fn tcp_addresses(plan: &Plan) -> impl Iterator<Item = (Purpose, SocketAddr)> {
    let lists = [
        (Purpose::Https, &plan.listen.https),
        (Purpose::Redirect, &plan.listen.redirect),
        (Purpose::Plain, &plan.listen.plain),
        (Purpose::Metrics, &plan.listen.metrics),
    ];
    lists.into_iter().flat_map(|(purpose, addresses)| addresses.iter().map(move |&address| (purpose, address)))
}

fn describe_bind_error(protocol: &str, address: SocketAddr, error: &io::Error) -> Error {
    let hint = match error.kind() {
        ErrorKind::AddrInUse => {
            format!("stop the server that has the port (ss -lntup 'sport = :{}'), or listen on another", address.port())
        }
        // This error comes from `UdpSlots::open`, not from the kernel.
        ErrorKind::ResourceBusy => "old workers still hold this address; reload again when they have drained".into(),
        ErrorKind::PermissionDenied => "start as root or with CAP_NET_BIND_SERVICE, or use a port above 1023".into(),
        _ => "use an address that this machine has".into(),
    };
    anyhow!("cannot listen on {address} ({protocol}): {error}; {hint}")
}
