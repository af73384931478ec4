//! From sockets to the request core. `h1`, `h2` and `h3` frame requests and responses, and decide nothing else.

pub(crate) mod arrival;
mod h1;
mod h2;
pub mod h3;
pub(crate) mod inbox;
mod outbox;
pub(crate) mod pending;
pub mod proxy_protocol;
pub(crate) mod quic;
mod requests;
pub mod scan;
pub(crate) mod send_queue;
pub(crate) mod socket;
pub(crate) mod tcp;
pub(crate) mod udp;
pub(crate) mod wire;

/// The outcome of parsing the start of a stream.
#[derive(Debug, PartialEq)]
pub enum Parsed<T> {
    Complete(T),
    Incomplete,
    Invalid,
}
