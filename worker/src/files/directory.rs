//! Reads a directory, for a directory listing or for the inspection of a site.
//!
//! This waits for the disk, so it must run on a blocking thread.

use std::io;

use nix::dir::Dir;
use nix::fcntl::{AtFlags, OFlag};
use nix::sys::stat::{fstat, fstatat};

use super::offload::IoMode;
use super::root::Root;

/// A regular file or a subdirectory. For a symlink, the size and the mtime are those of its target.
pub struct DirectoryEntry {
    pub name: Vec<u8>,
    /// The size of a file in bytes. It is None for a directory.
    pub size: Option<u64>,
    /// The mtime, in seconds since 1970.
    pub modified: i64,
}

/// The result of reading a directory.
#[derive(Default)]
pub struct DirectoryListing {
    /// The files and subdirectories that a listing may show, in no particular order.
    pub entries: Vec<DirectoryEntry>,
    /// Whether the directory has more names than the limit, so that some were not examined.
    pub is_truncated: bool,
}

/// Lists a directory. It returns at most `limit` entries. Hidden names do not count towards the limit.
///
/// `path` must end in a slash.
pub fn read(root: &Root, path: &[u8], include_dotfiles: bool, limit: usize) -> io::Result<DirectoryListing> {
    let descriptor = root.open_with_flags(path, OFlag::O_RDONLY | OFlag::O_DIRECTORY, IoMode::Wait)?;
    let mut directory = Dir::from_fd(descriptor)?;
    let mut names = Vec::new();
    for entry in directory.iter() {
        let name = entry?.file_name().to_bytes().to_vec();
        if name != b"." && name != b".." && (include_dotfiles || !is_hidden(path, &name)) {
            names.push(name);
        }
        if names.len() > limit {
            break;
        }
    }
    let is_truncated = names.len() > limit;
    let entries = names.into_iter().take(limit).filter_map(|name| stat_entry(root, &directory, path, name));
    Ok(DirectoryListing { entries: entries.collect(), is_truncated })
}

/// Names that start with a dot are hidden, except for `/.well-known` (RFC 8615).
fn is_hidden(directory_path: &[u8], name: &[u8]) -> bool {
    let is_well_known = name == b".well-known" && directory_path == b"/";
    name.starts_with(b".") && !is_well_known
}

/// Returns None for a name that has vanished, a symlink that leaves the root, a special file or a password file. It
/// does not check the permission to read.
///
/// Examples are a file that has just been deleted, a symlink that leaves the root, a socket, and a password file.
fn stat_entry(root: &Root, directory: &Dir, directory_path: &[u8], name: Vec<u8>) -> Option<DirectoryEntry> {
    let entry_path = || [directory_path, &name].concat();
    let mut stat = fstatat(directory, &name[..], AtFlags::AT_SYMLINK_NOFOLLOW).ok()?;
    if stat.st_mode & libc::S_IFMT == libc::S_IFLNK {
        let target = root.open_with_flags(&entry_path(), OFlag::O_PATH, IoMode::Wait).ok()?;
        stat = fstat(target).ok()?;
    }
    let size = match stat.st_mode & libc::S_IFMT {
        libc::S_IFREG if !root.is_password_file(&entry_path(), &stat) => Some(stat.st_size as u64),
        libc::S_IFDIR => None,
        _ => return None,
    };
    Some(DirectoryEntry { name, size, modified: stat.st_mtime })
}
