//! QUIC endpoints, which the quinn library implements, with our own UDP sockets and congestion control beneath them.

mod bbr;
mod connection_ids;
pub mod endpoint;
mod outbox;
pub mod send_room;
pub mod udp;
pub mod varint;
