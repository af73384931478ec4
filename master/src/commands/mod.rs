//! The commands that do one job and then exit. `cli` calls them. Running the server itself is the job of `daemon`.

pub mod check;
pub mod compress;
pub mod delta;
pub mod init;
pub mod probe;
pub mod remote;
mod sidecar_file;
mod window_size;
