//! Resolves the symlinks that `openat2` with `RESOLVE_BENEATH` refuses to follow.
//!
//! Those are absolute symlinks, and symlinks that leave the document root. We allow them if they end inside a base
//! directory, which is the document root or one of the `symlink_roots`.
//!
//! The files can change while this runs, so the result is not trusted. The caller must open it beneath its base
//! directory with `RESOLVE_NO_SYMLINKS`, which is safe even if the result is wrong. Resolving waits for the disk.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use nix::errno::Errno;
use nix::fcntl::readlinkat;

use super::base_directory::{BaseDirectory, DOCUMENT_ROOT_INDEX, to_relative_path, with_leading_slash};
use crate::files::configured_directory::{MAX_SYMLINKS, prepend_components};

/// A path without symlinks.
pub struct ResolvedPath<'a> {
    pub base_directory: &'a BaseDirectory,
    /// The path starts with a slash, which stands for `base_directory`.
    pub path: Vec<u8>,
}

/// The error for a symlink whose target is outside all base directories. It travels inside an [`io::Error`].
#[derive(Debug)]
pub struct SymlinkEscape {
    target: PathBuf,
}

/// Follows all symlinks in `path`, whose leading slash stands for the document root.
pub fn resolve<'a>(base_directories: &'a [BaseDirectory], path: &[u8]) -> io::Result<ResolvedPath<'a>> {
    let mut remaining = VecDeque::new();
    prepend_components(&mut remaining, Path::new(OsStr::from_bytes(to_relative_path(path))));
    let mut absolute_path = base_directories[DOCUMENT_ROOT_INDEX].canonical_path.clone();
    let mut symlinks_followed = 0;

    while let Some(component) = remaining.pop_front() {
        if component == ".." {
            absolute_path.pop();
            continue;
        }
        absolute_path.push(component);
        let Some(target) = read_symlink(base_directories, &absolute_path)? else { continue };
        if symlinks_followed == MAX_SYMLINKS {
            return Err(Errno::ELOOP.into());
        }
        symlinks_followed += 1;
        absolute_path.pop();
        prepend_components(&mut remaining, Path::new(&target));
    }

    match split_at_base_directory(base_directories, &absolute_path) {
        Some((base_directory, relative_path)) => {
            Ok(ResolvedPath { base_directory, path: with_leading_slash(relative_path) })
        }
        None => Err(io::Error::other(SymlinkEscape { target: absolute_path })),
    }
}

/// Returns the target of the symlink at `absolute_path`, or None if that is not a symlink.
fn read_symlink(base_directories: &[BaseDirectory], absolute_path: &Path) -> Result<Option<OsString>, Errno> {
    // The worker may have no access to the parents of the base directories. But they were resolved at start-up, so
    // the next two cases need no system call.
    if base_directories.iter().any(|base| base.canonical_path.starts_with(absolute_path)) {
        return Ok(None);
    }
    if let Some(base) = base_directories.iter().find(|base| base.path == absolute_path) {
        return Ok(Some(base.canonical_path.clone().into_os_string()));
    }

    let result = match split_at_base_directory(base_directories, absolute_path) {
        Some((base, relative_path)) => base.descriptor().and_then(|descriptor| readlinkat(descriptor, relative_path)),
        // Outside the base directories, a name that cannot be read counts as "not a symlink". If the path ends out
        // there, the caller reports that. `readlinkat` ignores the descriptor, because the path is absolute.
        None => base_directories[DOCUMENT_ROOT_INDEX]
            .descriptor()
            .and_then(|descriptor| readlinkat(descriptor, absolute_path).map_err(|_| Errno::EINVAL)),
    };
    match result {
        Ok(target) => Ok(Some(target)),
        // This is how `readlinkat` says that the name is not a symlink.
        Err(Errno::EINVAL) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Returns the first base directory that contains `absolute_path`, and the path relative to that directory.
fn split_at_base_directory<'a, 'p>(
    base_directories: &'a [BaseDirectory],
    absolute_path: &'p Path,
) -> Option<(&'a BaseDirectory, &'p Path)> {
    for base in base_directories {
        if let Ok(relative_path) = absolute_path.strip_prefix(&base.canonical_path) {
            return Some((base, relative_path));
        }
    }
    None
}

impl SymlinkEscape {
    /// Returns whether `error` wraps an error of this type.
    pub fn is_cause_of(error: &io::Error) -> bool {
        error.get_ref().is_some_and(|cause| cause.is::<Self>())
    }
}

impl fmt::Display for SymlinkEscape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a symlink leads out of the document_root, to {:?}", self.target)
    }
}

impl std::error::Error for SymlinkEscape {}
