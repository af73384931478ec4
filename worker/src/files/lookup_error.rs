//! Why a path gives no file.

use std::io;

use super::root::Escape;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LookupError {
    Directory,
    Missing,
    Forbidden,
    /// Out of descriptors or memory for now.
    Busy,
    /// The file system failed, so nobody knows whether the file exists.
    Broken,
}

impl LookupError {
    pub fn of(error: &io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EISDIR) => Self::Directory,
            Some(libc::EACCES | libc::EPERM) => Self::Forbidden,
            Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::EAGAIN) => Self::Busy,
            Some(libc::ENOENT | libc::ENOTDIR | libc::ENAMETOOLONG | libc::ELOOP | libc::EXDEV) => Self::Missing,
            // A name that this kind of file system cannot hold.
            Some(libc::EINVAL | libc::EILSEQ) => Self::Missing,
            None if Escape::within(error).is_some() => Self::Missing,
            _ => Self::Broken,
        }
    }
}

impl From<io::Error> for LookupError {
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
            assert_eq!(LookupError::from(io::Error::from_raw_os_error(code)), LookupError::Broken, "{code}");
        }
    }
}
