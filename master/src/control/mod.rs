//! The control socket: the Unix socket over which the commands `reload`, `upgrade`, `stop` and `status` reach the
//! master.

pub mod protocol;
pub mod socket;
