//! The vhosts' certificates: having them examined, and keeping the old one where a renewal is bad. The master parses
//! none of it.

mod credentials;
mod keyring;
pub mod self_signed;
mod warnings;

pub use self::credentials::{Credentials, Issued};
pub use self::keyring::{Identity, Keyring, Loaded, VhostKey};
pub use self::warnings::{expiry, warnings};
