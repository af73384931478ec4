//! Taking stream connections from a listener, and giving each to its protocol.

use std::future::{Future, poll_fn};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::Duration;

use rustls::ServerConnection;
use taberna_ipc::start::ListenerKind;

use super::quic;
use super::worker::Worker;
use crate::net::connections::{Admission, Phase, ROOM_POLL, Transport, Watchdog};
use crate::net::tcp::arrival::Arrival;
use crate::net::tcp::connection::{Connection, Ending};
use crate::net::tcp::proxy_protocol;
use crate::net::tcp::socket::{Socket, TcpListener};
use crate::net::tcp::stream::Stream;
use crate::net::tls::ACME_PROTOCOL;
use crate::protocols::{http1, http2};

pub async fn accept(worker: &'static Worker, listener: usize, socket: TcpListener) {
    let connections = &worker.connections;
    // How many to take without yielding; it grows while the lighter worker takes none, as when it hangs.
    let (mut allowance, mut burst) = (0_u32, 1_u32);
    loop {
        socket.readable().await;
        if allowance > 0 {
            allowance -= 1;
        } else if let Some(lighter) = connections.ledger().lighter_load() {
            tokio::time::sleep(Duration::from_millis(1)).await;
            burst = if connections.ledger().lighter_load() == Some(lighter) { (burst * 2).min(64) } else { 1 };
            allowance = burst - 1;
        }
        if !connections.can_admit(listener) {
            // Meanwhile clients wait in the kernel's queue. QUIC's cannot wait as long, so they get first pick.
            while !connections.can_admit(listener) {
                tokio::time::sleep(ROOM_POLL).await;
            }
            if quic::has_waiting() {
                tokio::time::sleep(ROOM_POLL).await;
            }
            continue;
        }
        let Some(accepted) = socket.try_accept(|| _ = connections.evict(None)).await else {
            (allowance, burst) = (0, 1);
            continue;
        };
        let admission = loop {
            match connections.admit(listener, Transport::Tcp) {
                Some(admission) => break admission,
                // Another worker took the last place after we looked.
                None => tokio::time::sleep(ROOM_POLL).await,
            }
        };
        tokio::task::spawn_local(serve(worker, listener, accepted, None, admission));
    }
}

/// `routed_peer` is the client's address if the router has found it out already.
pub async fn serve(
    worker: &'static Worker,
    listener: usize,
    socket: OwnedFd,
    routed_peer: Option<SocketAddr>,
    admission: Admission,
) -> Option<()> {
    let (via, settings) = (&worker.listeners[listener], worker.core.settings);
    let mut watchdog = Watchdog::new(admission, &settings.timeouts);
    let arrival = Arrival::new(socket);
    let peer = match routed_peer {
        _ if via.kind == ListenerKind::Unix => None,
        Some(peer) => Some(peer),
        None => {
            let mut client = pin!(proxy_protocol::client(&arrival, &settings.proxies));
            let in_time = |context: &mut Context| match client.as_mut().poll(context) {
                Poll::Pending => watchdog.poll(context, Phase::Head, || 0).map(|_| None),
                ready => ready,
            };
            Some(poll_fn(in_time).await?)
        }
    };
    // A proxy carries many clients.
    if peer.is_some_and(|peer| !settings.proxies.trusts(peer.ip()) && !watchdog.admission().attribute_to(peer.ip())) {
        return None;
    }

    let tls =
        (via.kind == ListenerKind::Https).then(|| ServerConnection::new(worker.tls.tcp.clone())).transpose().ok()?;
    let socket = Socket::new(arrival.into_socket()).ok()?;
    let mut connection = Connection::new(Stream::new(socket, tls), watchdog, &worker.send_queue);
    let is_challenge = |stream: &Stream| stream.tls().is_some_and(|tls| tls.alpn_protocol() == Some(ACME_PROTOCOL));
    let ending = if connection.handshake().await && !is_challenge(&connection.stream.borrow()) {
        let (handshake, speaks_h2) = match connection.stream.borrow().tls() {
            Some(tls) => (Some(worker.tls.handshake(tls.server_name())?), tls.alpn_protocol() == Some(b"h2")),
            None => (None, false),
        };
        let client = via.tcp_client(peer, handshake);
        match speaks_h2 {
            true => Box::pin(http2::serve(&worker.core, &worker.connections, &mut connection, client)).await,
            false => Box::pin(http1::serve(&worker.core, &worker.connections, &mut connection, client)).await,
        }
    } else {
        Ending::Abrupt
    };
    connection.close(ending).await;
    Some(())
}
