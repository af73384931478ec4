//! The listeners of one plan, and keeping those that the next still names.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::AsFd;

use anyhow::{Context, Error, Result, anyhow};
use serde::{Deserialize, Serialize};
use socket2::{SockRef, Type};
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::start::USUAL_UNSENT;

use super::slots::Slots;
use super::socket::{BACKLOG, new_socket};
use super::unix::{self, UnixListener};
use crate::config::overlap;
use crate::faults::Faults;
use crate::plan::Plan;
use crate::sys;

/// The kernel keeps a new connection until its first bytes come, or this long, which saves waking up for nothing.
const SILENCE_SECONDS: i32 = 1;
/// For port 0: the port that TCP is given may be taken for UDP.
const PORT_ATTEMPTS: usize = 16;

/// Part of the upgrade handover.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Listeners {
    /// The HTTPS ones first.
    pub tcp: Vec<TcpListener>,
    pub unix: Option<UnixListener>,
    pub control: Option<UnixListener>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct TcpListener {
    pub purpose: Purpose,
    configured: SocketAddr,
    pub address: SocketAddr,
    pub socket: Descriptor,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Purpose {
    Https,
    Redirect,
    Metrics,
    Plain,
}

impl Listeners {
    /// The TCP sockets for `plan`: those of `self` that it still names, and new ones.
    pub fn for_plan(&self, plan: &Plan, slots: &mut Slots) -> Result<Self, Faults> {
        let mut faults = Faults::default();
        let tcp = addresses(plan)
            .filter_map(|(purpose, address)| faults.note(self.tcp_for(purpose, address, slots)))
            .collect();
        faults.into_result().map(|()| Self { tcp, unix: None, control: None })
    }

    /// Adds the Unix sockets, which may wait for a file system. They come second, because an instance that has lost
    /// the ports to another must not touch that one's files.
    pub fn with_files(mut self, plan: &Plan, old: &Self) -> Result<Self, Faults> {
        let mut faults = Faults::default();
        let mut unix = |old: &Option<UnixListener>, path| faults.note(UnixListener::keep_or_bind(old.as_ref(), path));
        self.unix = plan.listen.unix.as_ref().and_then(|socket| unix(&old.unix, &socket.path));
        self.control = plan.process.control_socket.as_ref().and_then(|path| unix(&old.control, path));
        if !faults.is_empty() {
            self.remove_files_not_in(old);
        }
        faults.into_result().map(|()| self)
    }

    /// So that a thread which waits for a file system holds no port.
    pub fn files_only(&self) -> Self {
        Self { tcp: Vec::new(), ..self.clone() }
    }

    /// Binds, for a moment, the addresses of `plan` that have nothing to do with ours.
    pub fn try_new_addresses(&self, plan: &Plan, faults: &mut Faults) {
        for (purpose, address) in addresses(plan).filter(|new| !self.tcp.iter().any(|old| overlap(old.address, new.1)))
        {
            faults.note(Self::default().tcp_for(purpose, address, &mut Slots::default()));
        }
    }

    pub fn https(&self) -> impl Iterator<Item = SocketAddr> {
        self.tcp.iter().filter(|listener| listener.purpose == Purpose::Https).map(|listener| listener.address)
    }

    pub fn remove_files_not_in(&self, kept: &Self) {
        let is_kept =
            |own: &UnixListener| [&kept.unix, &kept.control].into_iter().flatten().any(|other| other.path == own.path);
        [&self.unix, &self.control]
            .into_iter()
            .flatten()
            .filter(|own| !is_kept(own))
            .for_each(|own| own.file().remove());
    }

    fn tcp_for(&self, purpose: Purpose, configured: SocketAddr, slots: &mut Slots) -> Result<TcpListener> {
        let is_same =
            |old: &&TcpListener| old.configured == configured && (configured.port() != 0 || old.purpose == purpose);
        let kept = self.tcp.iter().find(is_same);
        for attempt in 1.. {
            let (address, socket) = match kept {
                Some(old) => (old.address, old.socket.clone()),
                None => self.bind_tcp(configured).map_err(|error| cannot_bind("TCP", configured, &error))?,
            };
            // Also for a socket that an earlier release bound.
            sys::defer_accept(socket.as_fd(), SILENCE_SECONDS).context("cannot set TCP_DEFER_ACCEPT")?;
            match (purpose == Purpose::Https).then(|| slots.open(address)) {
                Some(Err(_)) if configured.port() == 0 && attempt < PORT_ATTEMPTS => {}
                Some(Err(error)) => return Err(cannot_bind("UDP", address, &error)),
                _ => return Ok(TcpListener { purpose, configured, address, socket }),
            }
        }
        unreachable!("the last attempt returns")
    }

    fn bind_tcp(&self, address: SocketAddr) -> io::Result<(SocketAddr, Descriptor)> {
        let socket = new_socket(address, Type::STREAM)?;
        // Accepted sockets inherit these.
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_notsent_lowat(USUAL_UNSENT)?;
        socket.set_reuse_address(true)?;

        // Sharing the port would let a second instance in. It is allowed just for the moment of a reload that
        // moves from 0.0.0.0:443 to 192.0.2.1:443, or back.
        let outgoing: Vec<SockRef> =
            self.tcp.iter().filter(|old| overlap(old.address, address)).map(|old| SockRef::from(&old.socket)).collect();
        let share =
            |on| outgoing.iter().try_for_each(|old| old.set_reuse_port(on).and_then(|()| socket.set_reuse_port(on)));
        let bound = share(true).and_then(|()| socket.bind(&address.into())).and_then(|()| socket.listen(BACKLOG));
        share(false).and(bound)?;
        Ok((socket.local_addr()?.as_socket().unwrap_or(address), Descriptor::new(socket)))
    }
}

fn cannot_bind(protocol: &str, address: SocketAddr, error: &io::Error) -> Error {
    let cure = match error.kind() {
        ErrorKind::AddrInUse => {
            format!("stop the server that has the port (ss -lntup 'sport = :{}'), or listen on another", address.port())
        }
        ErrorKind::ResourceBusy => "old workers still hold this address; reload again when they have drained".into(),
        ErrorKind::PermissionDenied => "start as root or with CAP_NET_BIND_SERVICE, or use a port above 1023".into(),
        _ => "use an address that this machine has".into(),
    };
    anyhow!("cannot listen on {address} ({protocol}): {error}; {cure}")
}

/// What `for_plan` would find wrong, short of a port or a socket being in use.
pub fn check(plan: &Plan, faults: &mut Faults) {
    for path in plan.listen.unix.iter().map(|unix| &unix.path).chain(&plan.process.control_socket) {
        faults.note(unix::check(path).with_context(|| format!("cannot listen on {path:?}")));
    }
    for (_, address) in addresses(plan) {
        let mut any_port = address;
        any_port.set_port(0);
        faults.note(std::net::UdpSocket::bind(any_port).map_err(|error| cannot_bind("TCP", address, &error)));
    }
}

fn addresses(plan: &Plan) -> impl Iterator<Item = (Purpose, SocketAddr)> {
    let lists = [
        (Purpose::Https, &plan.listen.https),
        (Purpose::Redirect, &plan.listen.redirect),
        (Purpose::Plain, &plan.listen.plain),
        (Purpose::Metrics, &plan.listen.metrics),
    ];
    lists.into_iter().flat_map(|(purpose, addresses)| addresses.iter().map(move |&address| (purpose, address)))
}
