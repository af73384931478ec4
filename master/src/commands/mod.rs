//! The commands, other than running the daemon.

pub mod check;
pub mod compress;
pub mod delta;
pub mod remote;
pub mod serve;
mod sidecar_file;
