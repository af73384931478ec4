//! What all of a worker's connections share.

use std::cell::OnceCell;
use std::net::SocketAddr;
use std::rc::Rc;

use http::HeaderValue;
use taberna_ipc::settings::PoolSettings;
use taberna_ipc::start::{self, ListenerKind};

use crate::http::context::HttpContext;
use crate::http::exchange::{Client, Handshake};
use crate::http::fields::lasting_value;
use crate::net::connections::ConnectionTable;
use crate::net::tcp::send_queue::SendQueue;
use crate::net::tls::Tls;

pub struct Worker {
    pub http_context: HttpContext,
    pub connections: ConnectionTable,
    pub tls: Tls,
    pub send_queue: SendQueue,
    pub listeners: Vec<Listener>,
}

/// What clients of one listener are told.
pub struct Listener {
    pub kind: ListenerKind,
    https_port: u16,
    alt_svc: Option<HeaderValue>,
}

impl Listener {
    pub fn new(listener: &start::Listener, first: &start::Listener, pool: &PoolSettings) -> Self {
        let is_https = listener.kind == ListenerKind::Https;
        let https = [listener, first].into_iter().find(|listener| listener.kind == ListenerKind::Https);
        let https_port = pool.server.public_port.or(https.map(|https| https.port)).unwrap_or(443);
        let alt_svc = is_https.then(|| lasting_value(&format!("h3=\":{https_port}\"; ma=86400")));
        Self { kind: listener.kind, https_port, alt_svc }
    }

    pub fn tcp_client(&self, peer: Option<SocketAddr>, handshake: Option<Handshake>) -> Rc<Client> {
        Rc::new(Client { alt_svc: self.alt_svc.clone(), ..self.client(peer, handshake) })
    }

    pub fn client(&self, peer: Option<SocketAddr>, handshake: Option<Handshake>) -> Client {
        Client {
            peer,
            kind: self.kind,
            https_port: self.https_port,
            alt_svc: None,
            handshake,
            peer_text: OnceCell::new(),
            listing_turns: OnceCell::new(),
            login_attempts: OnceCell::new(),
        }
    }
}
