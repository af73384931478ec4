//! Replaces the running master with a new binary, under the same pid and without closing a connection.
//!
//! The new binary first runs in a child process, the *probe*, to show that it can take over. Then the master writes its
//! state, the *handover*, to a memfd, and executes the new binary.

pub mod handover;
pub mod probe;
