//! The vhosts' certificates and private keys: reading them, having them validated, and falling back to the old ones if
//! new files are bad.
//!
//! The master must not parse a certificate or a key, because it may be root and a tenant may have written the file. It
//! gives the bytes to a one-shot keeper, which is a sandboxed child that parses them, answers and exits.

mod credentials;
mod identity;
mod keyring;
pub mod self_signed;
mod validator;
mod warnings;

pub use self::credentials::{AcmeCredentials, PoolCredentials, VhostChallenge};
pub use self::identity::{Identity, VhostId};
pub use self::keyring::{Keyring, LoadOutcome};
pub use self::validator::ValidationResult;
pub use self::warnings::{expiry, warnings};
