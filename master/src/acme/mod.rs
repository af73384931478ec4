//! Getting certificates from an authority. A thread of its own keeps the state and the schedule, and sends children on
//! errands: keepers for what touches keys, and the ACME child for what touches the network.

mod attempt;
mod cures;
mod manager;
mod record;
mod schedule;
mod store;
mod wanted;

pub use self::manager::AcmeManager;
pub use self::wanted::AcmePlan;
