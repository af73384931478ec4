//! The control socket.

pub mod protocol;
pub mod socket;
