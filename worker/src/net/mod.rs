//! Sockets, TLS and the table of connections. It knows nothing of HTTP's framing.

pub mod connections;
pub mod quic;
pub mod tcp;
pub mod tls;
pub mod waiting;

/// The outcome of parsing the start of a stream.
#[derive(Debug, PartialEq)]
pub enum Parsed<T> {
    Complete(T),
    Incomplete,
    Invalid,
}
