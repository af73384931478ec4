//! A *base directory* is a directory that files may be served from: a `document_root`, or one of the `symlink_roots`.
//!
//! The `path` arguments here are bytes that start with a slash, which stands for the base directory.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, OpenHow, ResolveFlag, openat2};
use nix::sys::stat::{FileStat, fstatat};
use nix::sys::statfs::{self, FsType, fstatfs};
use taberna_ipc::start::Confinement;

use crate::files::configured_directory;

/// The position of the document root in a root's list of base directories.
pub const DOCUMENT_ROOT_INDEX: usize = 0;

/// On these file systems, only this machine's kernel changes files and decides who may read them.
const LOCAL_FILE_SYSTEMS: [FsType; 5] = [
    statfs::BTRFS_SUPER_MAGIC,
    statfs::EXT4_SUPER_MAGIC,
    statfs::F2FS_SUPER_MAGIC,
    statfs::TMPFS_MAGIC,
    statfs::XFS_SUPER_MAGIC,
];

/// A base directory. It is opened once, when the worker starts.
pub struct BaseDirectory {
    /// The path as the configuration gives it.
    pub path: PathBuf,
    /// The path without symlinks. If the directory could not be opened, this is the same as `path`.
    pub(super) canonical_path: PathBuf,
    /// If the directory could not be opened, every attempt to open a file in it fails with this error.
    descriptor: Result<OwnedFd, Errno>,
}

impl BaseDirectory {
    pub(super) fn open(path: &Path, confinement: &Confinement) -> Self {
        match configured_directory::open_directory(path, confinement) {
            Ok(opened) => {
                Self { path: path.to_owned(), canonical_path: opened.canonical_path, descriptor: Ok(opened.descriptor) }
            }
            Err(error) => Self { path: path.to_owned(), canonical_path: path.to_owned(), descriptor: Err(error) },
        }
    }

    /// Returns the directory's `O_PATH` descriptor, or the error with which opening the directory failed.
    pub fn descriptor(&self) -> Result<BorrowedFd<'_>, Errno> {
        match &self.descriptor {
            Ok(descriptor) => Ok(descriptor.as_fd()),
            Err(error) => Err(*error),
        }
    }

    /// Opens `path` with `openat2`. The kernel refuses any path that leaves this directory.
    pub fn open_beneath(&self, path: &[u8], flags: OFlag, resolve_flags: ResolveFlag) -> Result<OwnedFd, Errno> {
        let resolve_flags = resolve_flags | ResolveFlag::RESOLVE_BENEATH | ResolveFlag::RESOLVE_NO_MAGICLINKS;
        let how = OpenHow::new().flags(flags | OFlag::O_CLOEXEC).resolve(resolve_flags);
        openat2(self.descriptor()?, to_relative_path(path), how)
    }

    /// Does a `stat`, which follows symlinks even out of this directory. Any error gives None.
    pub(super) fn stat_unconfined(&self, path: &[u8]) -> Option<FileStat> {
        fstatat(self.descriptor().ok()?, to_relative_path(path), AtFlags::empty()).ok()
    }

    /// Does the same as [`Self::stat_unconfined`], but does not follow a symlink in the last component.
    pub(super) fn lstat_unconfined(&self, path: &[u8]) -> Option<FileStat> {
        fstatat(self.descriptor().ok()?, to_relative_path(path), AtFlags::AT_SYMLINK_NOFOLLOW).ok()
    }

    /// Returns false if the type of the file system is unknown, which is the safe answer.
    pub(super) fn is_on_local_file_system(&self) -> bool {
        match self.descriptor().and_then(fstatfs) {
            Ok(file_system) => LOCAL_FILE_SYSTEMS.contains(&file_system.filesystem_type()),
            Err(_) => false,
        }
    }
}

/// Turns a path that starts with a slash into the relative path that `openat2` and `fstatat` need.
pub fn to_relative_path(path: &[u8]) -> &[u8] {
    match path.strip_prefix(b"/").unwrap_or(path) {
        b"" => b".",
        relative_path => relative_path,
    }
}

/// Turns a path that is relative to a base directory into one that starts with a slash.
pub fn with_leading_slash(relative_path: &Path) -> Vec<u8> {
    Path::new("/").join(relative_path).into_os_string().into_vec()
}
