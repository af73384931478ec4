//! Starts, reloads, upgrades, root swaps and the stop, as one state machine: events and the time go in, and actions
//! come out. It does no I/O.

mod machine;
mod vocabulary;
mod wishes;

pub use self::machine::Rollouts;
pub use self::vocabulary::{Action, Cause, ChildExit, Event, Prepared, Report, Timeouts};

#[cfg(test)]
mod tests;
