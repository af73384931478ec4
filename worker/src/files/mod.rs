//! From a path under a root to bytes that are all of one version of a file.

pub(crate) mod content;
pub(crate) mod directory;
pub(crate) mod entry;
pub(crate) mod offload;
pub(crate) mod open_file;
pub(crate) mod refusals;
pub(crate) mod root;
mod samples;
mod secrets;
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
    /// The file system failed, so nobody knows whether the file exists.
    Broken,
}

impl Miss {
    pub fn of(error: &io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EISDIR) => Self::Directory,
            Some(libc::EACCES | libc::EPERM) => Self::Forbidden,
            Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::EAGAIN) => Self::Busy,
            Some(libc::ENOENT | libc::ENOTDIR | libc::ENAMETOOLONG | libc::ELOOP | libc::EXDEV) => Self::Missing,
            // A name that this kind of file system cannot hold.
            Some(libc::EINVAL | libc::EILSEQ) => Self::Missing,
            None if root::Escape::within(error).is_some() => Self::Missing,
            _ => Self::Broken,
        }
    }
}

impl From<io::Error> for Miss {
    fn from(error: io::Error) -> Self {
        Self::of(&error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_of_the_file_system_is_never_a_missing_file() {
        for code in
            [libc::EIO, libc::ESTALE, libc::ENOTCONN, libc::EHOSTDOWN, libc::EUCLEAN, libc::EBADMSG, libc::ENODEV]
        {
            assert_eq!(Miss::from(io::Error::from_raw_os_error(code)), Miss::Broken, "{code}");
        }
    }
}
