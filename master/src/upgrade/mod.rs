//! Upgrading in place. The new binary first proves in a child that it can take over; then we execute it.

pub mod handover;
pub mod probe;
