//! From a path under a root to bytes that are all of one version of a file.

pub(crate) mod content;
pub(crate) mod directory;
pub(crate) mod entry;
pub(crate) mod offload;
mod open_file;
pub(crate) mod root;
pub mod sidecars;
pub(crate) mod store;
mod version;

use std::io;

/// A SHA-256 hash.
pub type Digest = [u8; 32];

/// Why a path gives no file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Miss {
    Directory,
    Missing,
    Forbidden,
    /// Out of descriptors or memory for now.
    Busy,
    /// The disk failed.
    Broken,
}

impl From<io::Error> for Miss {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EISDIR) => Self::Directory,
            Some(libc::EACCES | libc::EPERM) => Self::Forbidden,
            Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::EAGAIN) => Self::Busy,
            Some(libc::EIO) => Self::Broken,
            _ => Self::Missing,
        }
    }
}
