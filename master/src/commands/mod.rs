//! The commands, other than running the daemon.

pub mod check;
pub mod compress;
pub mod delta;
pub mod init;
pub mod probe;
pub mod remote;
mod sidecar_file;
