//! Turns a path beneath a document root into bytes that all belong to one version of the file.
//!
//! These modules make header values, such as ETags, but know nothing else of HTTP.
//!
//! A request takes two steps, both through `cache`:
//!
//! 1. `lookup` finds the file and its *sidecars*, which are the files beside it that add features: `a.js.gz` or
//!    `a.js.hints` for `a.js`. The result is an entry, with one *variant* for each content coding.
//! 2. `load` reads one variant into memory, or opens it so that it can be streamed.
//!
//! Each step is first tried on the event loop, in a way that avoids waiting for the disk (see `offload::IoMode`). If
//! the step would have to wait, `offload` repeats it on a blocking thread.

pub mod brotli_encoder;
pub mod cache;
pub mod configured_directory;
pub mod content;
pub mod directory;
pub mod entry;
mod load;
mod lookup;
pub mod lookup_error;
pub mod offload;
pub mod open_file;
mod path_cache;
pub mod reading;
pub mod refusals;
mod reservation;
pub mod root;
mod samples;
mod sidecar_kinds;
pub mod sidecars;
mod stat_check;
mod thread_pool;
mod version;

/// A SHA-256 hash.
pub type Digest = [u8; 32];
