//! Sockets, TLS, the table of open connections, and timeouts for their futures. These modules move bytes, and know
//! nothing of HTTP's framing.

pub mod connections;
pub mod lazy_timeout;
pub mod quic;
pub mod tcp;
pub mod tls;

/// The result of parsing the bytes that have arrived so far at the start of a stream.
#[derive(Debug, PartialEq)]
pub enum Parsed<T> {
    Complete(T),
    /// The parser needs more bytes. The caller tries again, from the start, when more have arrived.
    Incomplete,
    /// The bytes are wrong, and no further bytes can change that.
    Invalid,
}
