//! Sockets, TLS and the table of open connections. These modules move bytes, and know nothing of HTTP's framing.

pub mod connections;
pub mod quic;
pub mod tcp;
pub mod tls;
pub mod waiting;

/// The result of parsing the bytes that have arrived so far at the start of a stream.
#[derive(Debug, PartialEq)]
pub enum Parsed<T> {
    Complete(T),
    /// The parser needs more bytes. The caller tries again, from the start, when more have arrived.
    Incomplete,
    /// The bytes are wrong, and no further bytes can change that.
    Invalid,
}
