//! Obtains and renews certificates from a CA (certificate authority) by ACME (RFC 8555).
//!
//! One thread, the ACME thread, owns the state on disk and the schedule. It parses no key and reads no network byte
//! itself. For work on keys it starts a one-shot keeper, and for requests to the CA it starts the ACME child. Both are
//! sandboxed children that do one task and exit.
//!
//! The rest of the master builds an [`AcmePlan`] from the configuration, and gives it to the [`AcmeManager`].

mod clock;
mod failure;
mod mailbox;
mod manager;
mod plan;
mod record;
mod schedule;
mod store;
mod task;
mod thread;
mod vhosts;

pub use self::manager::AcmeManager;
pub use self::plan::AcmePlan;
