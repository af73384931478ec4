//! Connections on TCP or on a Unix stream socket, from their accept to their close.
//!
//! A connection passes through these modules in order:
//!
//! 1. `socket` accepts it.
//! 2. `accepted` and `proxy_protocol` find out who the client is.
//! 3. `stream` buffers and encrypts its bytes.
//! 4. `connection` runs it under its timeouts, and closes it.

pub mod accepted;
pub mod connection;
pub mod pending_tasks;
pub mod plain_http;
pub mod proxy_protocol;
pub mod send_queue;
pub mod socket;
pub mod stream;
pub mod unsent_limit;
