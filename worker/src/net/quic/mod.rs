//! QUIC endpoints, and the UDP sockets beneath them.

mod bbr;
pub mod endpoint;
pub mod gauge;
mod outbox;
pub mod udp;
pub mod varint;
