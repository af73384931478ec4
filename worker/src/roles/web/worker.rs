//! The state that all of a worker's connections share. It lives until the process exits, and only the event loop's
//! thread may use it.

use std::cell::OnceCell;
use std::net::SocketAddr;
use std::rc::Rc;

use http::HeaderValue;
use taberna_ipc::settings::PoolSettings;
use taberna_ipc::start::{Listener, ListenerKind};

use crate::http::context::HttpContext;
use crate::http::exchange::{Client, TlsHandshakeInfo};
use crate::http::fields::leak_header_value;
use crate::net::connections::ConnectionTable;
use crate::net::tcp::send_queue::PostponedSendQueue;
use crate::net::tls::TlsContext;

const DEFAULT_HTTPS_PORT: u16 = 443;
/// A client may remember for this long that the server offers HTTP/3.
const ALT_SVC_MAX_AGE_SECONDS: u32 = 86_400;

pub struct Worker {
    pub http_context: HttpContext,
    pub connections: ConnectionTable,
    pub tls: TlsContext,
    pub send_queue: PostponedSendQueue,
    /// One item for each listen address, in the master's order. A listener index is a position in this list.
    pub listeners: Vec<ListenerInfo>,
}

/// What the responses on a connection need to know about the listener that accepted it.
pub struct ListenerInfo {
    pub kind: ListenerKind,
    /// The port on which clients reach HTTPS, for redirects.
    https_port: u16,
    /// The `Alt-Svc` value that offers HTTP/3. Only an HTTPS listener has one.
    alt_svc: Option<HeaderValue>,
}

impl ListenerInfo {
    /// A listener without TLS takes its HTTPS port from `first_listener`. The master lists the HTTPS listeners first,
    /// so that is one of them if there are any.
    pub fn new(listener: &Listener, first_listener: &Listener, pool: &PoolSettings) -> Self {
        let is_https = listener.kind == ListenerKind::Https;
        let https_port = if let Some(public_port) = pool.server.public_https_port {
            public_port
        } else if is_https {
            listener.port
        } else if first_listener.kind == ListenerKind::Https {
            first_listener.port
        } else {
            DEFAULT_HTTPS_PORT
        };
        let alt_svc =
            is_https.then(|| leak_header_value(&format!("h3=\":{https_port}\"; ma={ALT_SVC_MAX_AGE_SECONDS}")));
        Self { kind: listener.kind, https_port, alt_svc }
    }

    /// Creates the client of a TCP or Unix connection. On an HTTPS listener, its responses offer HTTP/3.
    pub fn new_stream_client(&self, peer: Option<SocketAddr>, handshake: Option<TlsHandshakeInfo>) -> Rc<Client> {
        Rc::new(Client { alt_svc: self.alt_svc.clone(), ..self.new_client_without_alt_svc(peer, handshake) })
    }

    /// Creates a client whose responses have no `Alt-Svc`, which suits a connection that uses HTTP/3 already.
    pub fn new_client_without_alt_svc(&self, peer: Option<SocketAddr>, handshake: Option<TlsHandshakeInfo>) -> Client {
        Client {
            peer,
            listener_kind: self.kind,
            https_port: self.https_port,
            alt_svc: None,
            handshake,
            peer_log_text: OnceCell::new(),
            listing_permits: OnceCell::new(),
            login_attempts: OnceCell::new(),
        }
    }
}
