//! The request core: from a request head to a response, with no knowledge of the transport.
//!
//! A transport makes an [`exchange::Exchange`] and calls `respond`, which is in `dispatch`.

pub(crate) mod body;
pub mod client_address;
pub(crate) mod core;
mod dispatch;
mod error_page;
pub(crate) mod exchange;
pub mod fields;
pub mod host;
mod listing;
pub(crate) mod logins;
pub mod media_types;
pub mod negotiation;
pub(crate) mod passwords;
pub mod path;
pub mod preconditions;
pub mod range;
pub mod redirects;
mod representation;
mod resolve;
pub(crate) mod response;
pub mod rules;
pub(crate) mod site;
mod site_choice;
