//! Reads a directory for a listing or an inspection. It waits for the disk, so it runs on a helper thread.

use std::io;

use nix::dir::Dir;
use nix::fcntl::{AtFlags, OFlag};
use nix::sys::stat::{fstat, fstatat};

use super::offload::IoMode;
use super::root::Root;

pub struct Item {
    pub name: Vec<u8>,
    /// None for a directory.
    pub size: Option<u64>,
    /// Seconds since 1970.
    pub modified: i64,
}

/// The files and directories that a request could reach, and whether there were more than `limit`.
/// `path` ends in a slash.
pub fn read(root: &Root, path: &[u8], dotfiles: bool, limit: usize) -> io::Result<(Vec<Item>, bool)> {
    let is_shown = |name: &[u8]| dotfiles || !name.starts_with(b".") || name == b".well-known" && path == b"/";
    let mut directory = Dir::from_fd(root.open_with(path, OFlag::O_RDONLY | OFlag::O_DIRECTORY, IoMode::Wait)?)?;
    let mut names = Vec::new();
    for entry in directory.iter() {
        let name = entry?.file_name().to_bytes().to_vec();
        if name != b"." && name != b".." && is_shown(&name) {
            names.push(name);
        }
        if names.len() > limit {
            break;
        }
    }
    let truncated = names.len() > limit;
    let items = names.into_iter().take(limit).filter_map(|name| {
        let mut stat = fstatat(&directory, &name[..], AtFlags::AT_SYMLINK_NOFOLLOW).ok()?;
        if stat.st_mode & libc::S_IFMT == libc::S_IFLNK {
            stat = fstat(root.open_with(&[path, &name].concat(), OFlag::O_PATH, IoMode::Wait).ok()?).ok()?;
        }
        let size = match stat.st_mode & libc::S_IFMT {
            libc::S_IFREG if !root.is_secret(&[path, &name].concat(), &stat) => Some(stat.st_size as u64),
            libc::S_IFDIR => None,
            _ => return None,
        };
        Some(Item { name, size, modified: stat.st_mtime })
    });
    Ok((items.collect(), truncated))
}
