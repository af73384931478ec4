//! Accepts connections on a TCP or Unix listener, does their TLS handshake, and hands each to HTTP/1.1 or HTTP/2.
//!
//! All workers of a pool accept from the same listening socket. If there is a router, it accepts the HTTPS connections
//! instead, and they reach [`serve`] through `inbox.rs`. A connection needs a permit, which counts it against the
//! pool's connection limit.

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
use crate::net::connections::{
    ADMISSION_RETRY_INTERVAL, ConnectionPermit, ConnectionTable, Phase, Transport, Watchdog,
};
use crate::net::tcp::accepted::AcceptedSocket;
use crate::net::tcp::connection::{CloseMode, Connection};
use crate::net::tcp::proxy_protocol;
use crate::net::tcp::socket::{ListeningSocket, StreamSocket};
use crate::net::tcp::stream::Stream;
use crate::net::tls::ACME_TLS_ALPN;
use crate::protocols::{http1, http2};

/// A worker that has clearly more connections than another one pauses for this long before it accepts.
const BALANCING_PAUSE: Duration = Duration::from_millis(1);
/// The largest number of connections that such a worker accepts between two pauses.
const MAX_ACCEPT_BURST: u32 = 64;
const HTTP2_ALPN: &[u8] = b"h2";

/// Spreads connections evenly over a pool's workers. A busy worker pauses, so that a less busy one can accept first.
struct LoadBalancer {
    /// The number of connections to accept between two pauses. It doubles while the least busy worker takes none, as
    /// happens when that worker hangs.
    burst_size: u32,
    /// The number of connections that may still be accepted without a pause.
    remaining_in_burst: u32,
}

/// A connection whose TLS handshake, if it has one, has ended.
struct OpenedConnection {
    connection: Box<Connection>,
    /// This is None if no HTTP follows, because the handshake has failed or was only for an ACME challenge.
    client: Option<Rc<Client>>,
}

/// Accepts connections and spawns a task for each. It runs until its own task is aborted.
pub async fn accept_loop(worker: &'static Worker, listener_index: usize, listener: ListeningSocket) {
    let connections = &worker.connections;
    let mut load_balancer = LoadBalancer::new();
    loop {
        listener.readable().await;
        load_balancer.pause_if_busier(connections).await;
        if !connections.can_admit(listener_index) {
            wait_until_admissible(connections, listener_index).await;
            continue;
        }
        // If no connection can be evicted, `try_accept` simply fails again later.
        let free_a_descriptor = || {
            connections.evict(None);
        };
        let Some(socket) = listener.try_accept(free_a_descriptor).await else {
            load_balancer = LoadBalancer::new();
            continue;
        };
        let permit = loop {
            match connections.admit(listener_index, Transport::Tcp) {
                Some(permit) => break permit,
                // Another worker has taken the last permit since the check above.
                None => tokio::time::sleep(ADMISSION_RETRY_INTERVAL).await,
            }
        };
        tokio::task::spawn_local(serve(worker, listener_index, socket, None, permit));
    }
}

/// Waits until the connection limit allows another connection. Meanwhile, TCP clients wait in the kernel's queue.
async fn wait_until_admissible(connections: &ConnectionTable, listener_index: usize) {
    while !connections.can_admit(listener_index) {
        tokio::time::sleep(ADMISSION_RETRY_INTERVAL).await;
    }
    // QUIC clients cannot wait as long as TCP clients, so they get the first chance at the free permit.
    if quic::has_waiting_clients() {
        tokio::time::sleep(ADMISSION_RETRY_INTERVAL).await;
    }
}

impl LoadBalancer {
    fn new() -> Self {
        Self { burst_size: 1, remaining_in_burst: 0 }
    }

    /// Pauses if this worker has clearly more connections than the least busy worker, unless a burst is in progress.
    async fn pause_if_busier(&mut self, connections: &ConnectionTable) {
        if self.remaining_in_burst > 0 {
            self.remaining_in_burst -= 1;
            return;
        }
        let Some(lowest_count) = connections.shared_counts().lowest_count_if_unbalanced() else { return };
        tokio::time::sleep(BALANCING_PAUSE).await;
        let lowest_count_is_unchanged = connections.shared_counts().lowest_count_if_unbalanced() == Some(lowest_count);
        self.burst_size = if lowest_count_is_unchanged { (self.burst_size * 2).min(MAX_ACCEPT_BURST) } else { 1 };
        self.remaining_in_burst = self.burst_size - 1;
    }
}

/// Serves one connection until it is closed.
///
/// `peer_from_router` is the client's address if the connection came through the router, which has then read any PROXY
/// protocol header already.
pub async fn serve(
    worker: &'static Worker,
    listener_index: usize,
    socket: OwnedFd,
    peer_from_router: Option<SocketAddr>,
    permit: ConnectionPermit,
) {
    // The future of each stage is in a box of its own, so that an idle connection holds no memory for the other stages.
    let Some(OpenedConnection { mut connection, client }) =
        Box::pin(open(worker, listener_index, socket, peer_from_router, permit)).await
    else {
        return;
    };
    let http_context = &worker.http_context;
    let connections = &worker.connections;
    let ending = match client {
        Some(client) if has_negotiated_alpn(&connection, HTTP2_ALPN) => {
            Box::pin(http2::serve(http_context, connections, &mut connection, client)).await
        }
        Some(client) => Box::pin(http1::serve(http_context, connections, &mut connection, client)).await,
        None => CloseMode::Abrupt,
    };
    Box::pin(connection.close(ending)).await;
}

/// Finds out the client's address, applies the limit for that address, and does the TLS handshake. If it returns None,
/// the socket has been closed.
async fn open(
    worker: &'static Worker,
    listener_index: usize,
    socket: OwnedFd,
    peer_from_router: Option<SocketAddr>,
    permit: ConnectionPermit,
) -> Option<OpenedConnection> {
    let listener = &worker.listeners[listener_index];
    let settings = worker.http_context.settings;
    let mut watchdog = Watchdog::new(permit, &settings.timeouts);
    let accepted_socket = AcceptedSocket::new(socket);
    let peer = if listener.kind == ListenerKind::Unix {
        None
    } else if let Some(peer) = peer_from_router {
        Some(peer)
    } else {
        // This may have to wait for a PROXY protocol header. The watchdog enforces the timeout for that.
        let mut read_address = pin!(proxy_protocol::read_client_address(&accepted_socket, &settings.proxies));
        let poll_with_timeout = |context: &mut Context| match read_address.as_mut().poll(context) {
            Poll::Ready(address) => Poll::Ready(address),
            Poll::Pending => watchdog.poll(context, Phase::ReadingHead, || 0).map(|_event| None),
        };
        let Some(peer) = poll_fn(poll_with_timeout).await else {
            let close_log = watchdog.permit().close_log();
            close_log.set_remote(accepted_socket.peer_address().ok());
            close_log.record_refusal(proxy_protocol::NO_ADDRESS_REASON);
            return None;
        };
        Some(peer)
    };
    watchdog.permit().close_log().set_remote(peer);
    // A trusted proxy carries many clients, so the limit for one address does not apply to it.
    if let Some(peer) = peer
        && !settings.proxies.trusts(peer.ip())
    {
        let is_within_limit = watchdog.permit().try_count_for_client(peer.ip());
        if !is_within_limit {
            return None;
        }
    }

    let tls = match listener.kind {
        ListenerKind::Https => Some(ServerConnection::new(worker.tls.tcp_config.clone()).ok()?),
        _ => None,
    };
    let socket = StreamSocket::new(accepted_socket.into_fd()).ok()?;
    let mut connection = Box::new(Connection::new(Stream::new(socket, tls), watchdog, &worker.send_queue));
    let handshake_succeeded = connection.handshake().await;
    // For an ACME tls-alpn-01 challenge, the CA needs only the handshake (RFC 8737 §3).
    if !handshake_succeeded || has_negotiated_alpn(&connection, ACME_TLS_ALPN) {
        // A failed handshake has its own reason already.
        connection.close_log().record_close("it has answered an ACME challenge");
        return Some(OpenedConnection { connection, client: None });
    }
    let handshake = match connection.stream.borrow().tls() {
        Some(tls) => Some(worker.tls.handshake_info(tls.server_name())?),
        None => None,
    };
    Some(OpenedConnection { connection, client: Some(listener.new_stream_client(peer, handshake)) })
}

fn has_negotiated_alpn(connection: &Connection, protocol: &[u8]) -> bool {
    connection.stream.borrow().tls().is_some_and(|tls| tls.alpn_protocol() == Some(protocol))
}
