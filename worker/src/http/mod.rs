//! The request core: from a request head to a response, with no knowledge of the transport.
//!
//! A transport makes an [`exchange::Exchange`] and calls `respond`, which is in `dispatch`.

pub mod body;
pub mod client_address;
pub mod context;
mod dispatch;
mod error_page;
pub mod exchange;
pub mod fields;
pub mod host;
mod listing;
pub mod logins;
pub mod media_types;
pub mod negotiation;
pub mod passwords;
pub mod path;
pub mod preconditions;
pub mod range;
pub mod redirects;
mod representation;
mod resolve;
pub mod response;
pub mod rules;
pub mod site;
mod site_choice;
