//! From a path under a root to bytes that are all of one version of a file. It knows no HTTP but header values.

pub mod brotli_encoder;
pub mod cache;
pub mod content;
pub mod directory;
pub mod entry;
pub mod folder_path;
mod glance;
pub mod lookup_error;
pub mod offload;
pub mod open_file;
pub mod reading;
pub mod refusals;
pub mod root;
mod samples;
mod secrets;
pub mod sidecars;
mod suffixes;
mod version;

/// A SHA-256 hash.
pub type Digest = [u8; 32];
