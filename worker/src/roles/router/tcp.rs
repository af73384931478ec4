//! Routes TCP connections. The router peeks at the ClientHello, and passes the socket to a worker of the pool that
//! serves the name in it. The ClientHello stays unread in the kernel, so the worker can do an ordinary TLS handshake.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;

use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::message::RouterToWorker;
use taberna_ipc::report::Counter;
use taberna_ipc::settings::Proxies;

use super::hello::{self, Sni, UNRECOGNIZED_NAME_ALERT};
use super::routing_table::{RoutingTable, UNKNOWN_NAME_REASON};
use crate::counters;
use crate::net::Parsed;
use crate::net::connections::{Transport, close_log};
use crate::net::tcp::accepted::AcceptedSocket;
use crate::net::tcp::pending_tasks::PendingTasks;
use crate::net::tcp::socket::ListeningSocket;
use crate::net::tcp::{plain_http, proxy_protocol};

/// A TLS record that holds a fatal `unrecognized_name` alert (RFC 8446 §5.1 and §6).
#[rustfmt::skip]
const UNRECOGNIZED_NAME_RECORD: [u8; 7] = [
    21,   // Content type: alert.
    3, 3, // Legacy record version: TLS 1.2.
    0, 2, // Length.
    2,    // Alert level: fatal.
    UNRECOGNIZED_NAME_ALERT,
];

/// The state that the tasks of all TCP listeners share.
pub struct TcpRouter {
    pub routing_table: &'static RoutingTable,
    /// The tasks of the connections whose ClientHello is still arriving. Their number and their time are limited.
    pub pending_connections: PendingTasks,
    pub proxies: Proxies,
}

/// What a client has sent first. `length` is the number of bytes in the ClientHello's records, or for plain HTTP the
/// number that has been peeked at.
enum StreamStart {
    ClientHello {
        sni: Sni,
        length: usize,
    },
    /// The client seems to speak HTTP without TLS.
    PlainHttp {
        length: usize,
    },
}

/// Logs a failed handshake if the task is cancelled while it waits for the ClientHello.
struct HelloWait {
    peer: SocketAddr,
}

impl HelloWait {
    fn finish(self) {
        std::mem::forget(self);
    }
}

impl Drop for HelloWait {
    fn drop(&mut self) {
        let reason = "read_header_timeout has passed, or too many clients were sending their ClientHello";
        close_log::log_failed_handshake(Some(self.peer), Transport::Tcp, reason);
    }
}

impl TcpRouter {
    /// Accepts and routes connections until its task is aborted.
    pub async fn accept_loop(&'static self, listener_index: usize, listener: ListeningSocket) {
        loop {
            // If no connection is old enough to be aborted, `accept` simply tries again later.
            let free_a_descriptor = || {
                self.pending_connections.abort_oldest();
            };
            let socket = listener.accept(free_a_descriptor).await;
            self.pending_connections.spawn(self.route_connection(listener_index, socket)).await;
        }
    }

    /// Passes the connection to a worker, or else closes it.
    async fn route_connection(&self, listener_index: usize, socket: OwnedFd) {
        let socket = AcceptedSocket::new(socket);
        let Some(peer) = proxy_protocol::read_client_address(&socket, &self.proxies).await else {
            close_log::log_refusal(socket.peer_address().ok(), Transport::Tcp, proxy_protocol::NO_ADDRESS_REASON);
            return;
        };
        let hello_wait = HelloWait { peer };
        let stream_start = socket.peek_until(parse_stream_start).await;
        hello_wait.finish();
        let Some(stream_start) = stream_start else {
            close_log::log_failed_handshake(Some(peer), Transport::Tcp, "the client has sent no valid ClientHello");
            return;
        };
        let (sni, hello_length) = match stream_start {
            StreamStart::ClientHello { sni, length } => (sni, length),
            StreamStart::PlainHttp { length } => {
                close_log::log_failed_handshake(Some(peer), Transport::Tcp, plain_http::NOT_TLS_REASON);
                reject(&socket, length, plain_http::USE_HTTPS_RESPONSE);
                return;
            }
        };
        let Some(pool) = self.routing_table.find_pool(sni.as_deref()) else {
            counters::increment(Counter::TcpHandshakeFailed);
            close_log::log_unknown_server_name(sni.as_deref());
            close_log::log_failed_handshake(Some(peer), Transport::Tcp, UNKNOWN_NAME_REASON);
            reject(&socket, hello_length, &UNRECOGNIZED_NAME_RECORD);
            return;
        };
        let socket = Descriptor::new(socket.into_fd());
        let message = RouterToWorker::Stream { listener: listener_index, peer, socket };
        // If the pool is down or stuck, the connection is lost. Waiting for that pool would delay the other pools.
        if !pool.send_to_any_worker(&message) {
            counters::increment(Counter::ConnectionRefused);
            close_log::log_refusal(Some(peer), Transport::Tcp, "the vhost's workers are down or busy");
        }
    }
}

fn parse_stream_start(bytes: &[u8]) -> Parsed<StreamStart> {
    if plain_http::may_be_http(bytes) {
        return Parsed::Complete(StreamStart::PlainHttp { length: bytes.len() });
    }
    match hello::parse_records(bytes) {
        Parsed::Complete((sni, length)) => Parsed::Complete(StreamStart::ClientHello { sni, length }),
        Parsed::Incomplete => Parsed::Incomplete,
        Parsed::Invalid => Parsed::Invalid,
    }
}

/// Sends `reply` on a connection that is about to be closed.
///
/// It first consumes the `peeked_length` bytes that the client has sent. Closing a socket with unread bytes sends a TCP
/// reset, which could make the client lose the reply.
fn reject(socket: &AcceptedSocket, peeked_length: usize, reply: &[u8]) {
    if socket.discard(peeked_length).is_ok() {
        socket.send_before_close(reply);
    }
}
