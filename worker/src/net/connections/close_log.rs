//! The debug line that says why a connection has ended. The line is written when the connection's permit, which is its
//! entry in the table of connections, is dropped.
//!
//! The code that decides to end a connection records its reason here. Only the first reason is kept, because later
//! ones are its consequences. While debug lines are off, no reason is formatted or stored.

use std::cell::{Cell, OnceCell};
use std::fmt::Display;
use std::net::SocketAddr;

use taberna_ipc::debug;
use taberna_ipc::log::debug::is_enabled;

/// The reason to record when a client ends its connection in the ordinary way.
pub const CLOSED_BY_CLIENT: &str = "the client has closed it";

/// Parts of the libraries' error texts that would puzzle an operator, with what they mean.
const EXPLANATIONS: [Explanation; 4] = [
    Explanation { text: "SupportedVersionsExtensionRequired", meaning: "the client does not support TLS 1.3" },
    Explanation {
        text: "no server certificate chain",
        meaning: "there is no certificate for the name that the client asks for",
    },
    Explanation { text: "alert: UnknownCA", meaning: DISTRUSTED },
    // QUIC carries only the alert's number (RFC 9001 §4.8).
    Explanation { text: "handshake failed: error 48", meaning: DISTRUSTED },
];
const DISTRUSTED: &str = "the client does not trust the certificate's issuer";

struct Explanation {
    text: &'static str,
    meaning: &'static str,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Transport {
    Tcp,
    Quic,
}

/// What is known about one connection for its debug line.
#[derive(Default)]
pub struct CloseLog {
    /// The client's address. It is None on a Unix socket, and until the address is known.
    remote: Cell<Option<SocketAddr>>,
    /// Whether the connection got through its handshake, or needed none.
    is_established: Cell<bool>,
    cause: OnceCell<Box<Cause>>,
}

enum Cause {
    /// A limit or a rule did not allow the connection.
    Refused(&'static str),
    /// The connection was closed to make room for another.
    Evicted,
    Closed(String),
}

impl CloseLog {
    pub fn set_remote(&self, remote: Option<SocketAddr>) {
        self.remote.set(remote);
    }

    pub fn mark_established(&self) {
        self.is_established.set(true);
    }

    pub fn record_close(&self, reason: impl Display) {
        self.record(|| Cause::Closed(explain(reason.to_string())));
    }

    pub fn record_refusal(&self, reason: &'static str) {
        self.record(|| Cause::Refused(reason));
    }

    pub(super) fn record_eviction(&self) {
        self.record(|| Cause::Evicted);
    }

    fn record(&self, make_cause: impl FnOnce() -> Cause) {
        if is_enabled() {
            self.cause.get_or_init(|| Box::new(make_cause()));
        }
    }

    pub(super) fn write(&self, transport: Transport) {
        if !is_enabled() {
            return;
        }
        let remote = self.remote.get();
        let reason = match self.cause.get().map(Box::as_ref) {
            Some(Cause::Refused(reason)) => return log_refusal(remote, transport, reason),
            Some(Cause::Evicted) => {
                debug!(remote = describe(remote), transport = transport.name(), "connection evicted");
                return;
            }
            Some(Cause::Closed(reason)) => reason.as_str(),
            // The task has panicked, or debug lines were turned on while the connection was closing.
            None => "unknown",
        };
        if self.is_established.get() {
            debug!(kind: reason, remote = describe(remote), transport = transport.name(), reason, "connection closed");
        } else {
            log_failed_handshake(remote, transport, reason);
        }
    }
}

/// Logs the refusal of a connection. Call it directly only for a connection that has no permit.
pub fn log_refusal(remote: Option<SocketAddr>, transport: Transport, reason: &str) {
    debug!(kind: reason, remote = describe(remote), transport = transport.name(), reason, "connection refused");
}

/// Logs a failed handshake. Call it directly only for a connection that has no permit.
pub fn log_failed_handshake(remote: Option<SocketAddr>, transport: Transport, reason: &str) {
    debug!(kind: reason, remote = describe(remote), transport = transport.name(), reason, "handshake failed");
}

/// Logs that a client has asked for a server name that has no certificate here. `sni` is None if it sent no name.
pub fn log_unknown_server_name(sni: Option<&str>) {
    debug!(name = sni.unwrap_or_default(), "no certificate for this name");
}

fn explain(reason: String) -> String {
    match EXPLANATIONS.iter().find(|explanation| reason.contains(explanation.text)) {
        Some(explanation) => format!("{} ({reason})", explanation.meaning),
        None => reason,
    }
}

/// Returns the address as the access log writes it.
fn describe(remote: Option<SocketAddr>) -> String {
    match remote {
        Some(remote) => SocketAddr::new(remote.ip().to_canonical(), remote.port()).to_string(),
        None => "@".to_owned(),
    }
}

impl Transport {
    fn name(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Quic => "quic",
        }
    }
}
