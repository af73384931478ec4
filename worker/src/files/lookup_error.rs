//! Sorts the errors of file operations into the few cases that lead to different responses.

use std::io;

use super::root::SymlinkEscape;

/// The reason why a path gives no file to serve.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LookupError {
    /// The path leads to a directory.
    IsDirectory,
    /// No file that may be served is at the path.
    NotFound,
    /// The worker is not allowed to read what is at the path.
    Forbidden,
    /// The worker has run out of descriptors or memory. A later attempt may succeed.
    OutOfResources,
    /// The file system failed, so it is unknown whether the file exists.
    FileSystemFailure,
}

impl LookupError {
    pub fn from_io_error(error: &io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EISDIR) => Self::IsDirectory,
            Some(libc::EACCES | libc::EPERM) => Self::Forbidden,
            Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM | libc::EAGAIN) => Self::OutOfResources,
            Some(libc::ENOENT | libc::ENOTDIR | libc::ENAMETOOLONG | libc::ELOOP | libc::EXDEV) => Self::NotFound,
            // These mean that this kind of file system does not allow such a file name.
            Some(libc::EINVAL | libc::EILSEQ) => Self::NotFound,
            None if SymlinkEscape::is_cause_of(error) => Self::NotFound,
            _ => Self::FileSystemFailure,
        }
    }
}

impl From<io::Error> for LookupError {
    fn from(error: io::Error) -> Self {
        Self::from_io_error(&error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_of_the_file_system_is_never_a_missing_file() {
        let codes =
            [libc::EIO, libc::ESTALE, libc::ENOTCONN, libc::EHOSTDOWN, libc::EUCLEAN, libc::EBADMSG, libc::ENODEV];
        for code in codes {
            assert_eq!(LookupError::from(io::Error::from_raw_os_error(code)), LookupError::FileSystemFailure, "{code}");
        }
    }
}
