//! HTTP semantics: this module turns a request head into a response. It does no network I/O.
//!
//! A transport (HTTP/1.1, HTTP/2 or HTTP/3) creates an [`exchange::Exchange`] for each request and calls its `respond`
//! method, which is in `dispatch.rs`. It then sends the response's head, and pulls the body in chunks.
//!
//! All of this runs on the worker's event loop, so it must not block. Everything in a request is untrusted.

mod access;
pub mod body;
pub mod client_address;
mod common_headers;
pub mod context;
mod dispatch;
mod early_hints;
mod error_page;
pub mod exchange;
pub mod fields;
pub mod header_rules;
pub mod host;
mod listing;
pub mod media_types;
pub mod negotiation;
mod partial_content;
pub mod passwords;
pub mod path;
pub mod preconditions;
pub mod range;
pub mod redirects;
mod representation;
mod resolve;
pub mod response;
pub mod site;
mod site_choice;
