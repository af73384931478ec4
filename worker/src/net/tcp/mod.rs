//! Stream connections, on TCP or a Unix socket, from their accept to their close.

pub mod accepted;
pub mod connection;
pub mod depth;
pub mod not_tls;
pub mod pending;
pub mod proxy_protocol;
pub mod send_queue;
pub mod socket;
pub mod stream;
