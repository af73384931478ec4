//! Taking stream connections from a listener, and giving each to its protocol.

use std::future::{Future, poll_fn};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use rustls::ServerConnection;
use taberna_ipc::start::ListenerKind;

use super::quic;
use super::worker::Worker;
use crate::http::exchange::Client;
use crate::net::connections::{ConnectionPermit, Phase, ROOM_POLL, Transport, Watchdog};
use crate::net::tcp::accepted::AcceptedSocket;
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
    admission: ConnectionPermit,
) -> Option<()> {
    // Each stage has a box of its own, so that an idle connection holds no room for the others.
    let (mut connection, client) = Box::pin(open(worker, listener, socket, routed_peer, admission)).await?;
    let (http_context, connections) = (&worker.http_context, &worker.connections);
    let ending = match client {
        Some(client) if agreed_on(&connection, b"h2") => {
            Box::pin(http2::serve(http_context, connections, &mut connection, client)).await
        }
        Some(client) => Box::pin(http1::serve(http_context, connections, &mut connection, client)).await,
        None => Ending::Abrupt,
    };
    Box::pin(connection.close(ending)).await;
    Some(())
}

/// There is a client if the handshake has succeeded, and was for HTTP.
async fn open(
    worker: &'static Worker,
    listener: usize,
    socket: OwnedFd,
    routed_peer: Option<SocketAddr>,
    admission: ConnectionPermit,
) -> Option<(Box<Connection>, Option<Rc<Client>>)> {
    let (via, settings) = (&worker.listeners[listener], worker.http_context.settings);
    let mut watchdog = Watchdog::new(admission, &settings.timeouts);
    let arrival = AcceptedSocket::new(socket);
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
    let mut connection = Box::new(Connection::new(Stream::new(socket, tls), watchdog, &worker.send_queue));
    if !connection.handshake().await || agreed_on(&connection, ACME_PROTOCOL) {
        return Some((connection, None));
    }
    let handshake = match connection.stream.borrow().tls() {
        Some(tls) => Some(worker.tls.handshake(tls.server_name())?),
        None => None,
    };
    Some((connection, Some(via.tcp_client(peer, handshake))))
}

fn agreed_on(connection: &Connection, protocol: &[u8]) -> bool {
    connection.stream.borrow().tls().is_some_and(|tls| tls.alpn_protocol() == Some(protocol))
}
