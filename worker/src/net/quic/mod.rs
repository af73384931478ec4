//! QUIC endpoints, and the UDP sockets beneath them.

mod bbr;
pub mod endpoint;
mod outbox;
pub mod send_window;
pub mod udp;
pub mod varint;
