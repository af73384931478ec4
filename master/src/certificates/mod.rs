//! The vhosts' certificates: having them examined, and keeping the old one where a renewal is bad. The master parses
//! none of it.

mod keyring;
pub mod self_signed;
mod warnings;

pub use self::keyring::{Credentials, Identity, Keyring, Loaded, VhostKey};
pub use self::warnings::{expiry, warnings};
