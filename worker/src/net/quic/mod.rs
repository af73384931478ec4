//! QUIC endpoints, and the UDP sockets beneath them.

pub mod endpoint;
mod outbox;
pub mod udp;
pub mod varint;
