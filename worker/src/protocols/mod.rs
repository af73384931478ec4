//! HTTP/1.1, HTTP/2 and HTTP/3.
//!
//! These modules convert between bytes on a connection and requests or responses, enforce the rules and limits of each
//! protocol, and decide in which order the bodies are sent. `crate::http` decides what a response contains.
//!
//! All of this code runs on the worker's event loop, so it must not block. Nothing that a client sends is trusted.

pub mod http1;
pub mod http2;
pub mod http3;
pub mod requests;
pub mod scheduler;
