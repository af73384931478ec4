//! Finding that a file is unchanged without opening it, which takes one system call in place of four.
//!
//! Its directory is still opened beneath the root, once for all files that are asked for together. If that directory
//! is unchanged, and the name in it is the very file that was opened before, then a new open would end as that one did:
//! a change of owner, mode or links moves the file's stamp too.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use super::entry::Entry;
use super::root::{Root, parent_of};
use super::version::{FileVersion, Maturity};

/// The freshness promise: a path is believed for this long without a look at the file system.
pub const TRUST: Duration = Duration::from_millis(1);
/// A glance will do for this long after an open. `stat` cannot be told not to wait for the disk, so the kernel must
/// have used the name lately; and a security module or a failing disk may refuse a file that has not changed.
pub const REOPEN: Duration = Duration::from_secs(1);
const MAX_DIRECTORIES: usize = 8;

#[derive(Default)]
pub struct Glances {
    /// The oldest first.
    directories: RefCell<Vec<Directory>>,
}

struct Directory {
    root: u32,
    path: Box<[u8]>,
    version: FileVersion,
    checked: Instant,
}

impl Glances {
    /// A time, less than [`TRUST`] before `now`, at which `entry` held. None says nothing either way.
    pub fn confirm(&self, root: &Root, path: &[u8], entry: &Entry, now: Instant) -> Option<Instant> {
        // A younger stamp may be that of a change which came just after the open.
        let FileVersion { stamp, maturity } = entry.plain.version;
        if maturity != Maturity::Settled || !root.is_on_local_disk(&stamp) {
            return None;
        }
        // In another directory, even a `stat` might wait.
        let (directory, checked) =
            self.directory(root, parent_of(path), now).filter(|(directory, _)| entry.directory == Some(*directory))?;
        let file = root.stat_name(path).filter(|file| !root.is_secret(path, file))?;
        entry.holds_at(root, path, &FileVersion::of(&file), Some(directory)).then_some(checked)
    }

    fn directory(&self, root: &Root, path: &[u8], now: Instant) -> Option<(FileVersion, Instant)> {
        let mut directories = self.directories.borrow_mut();
        directories.retain(|directory| now < directory.checked + TRUST);
        if let Some(known) = directories.iter().find(|known| known.root == root.id && *known.path == *path) {
            return Some((known.version, known.checked));
        }
        let version = FileVersion::of(&root.stat_directory(path)?);
        if directories.len() == MAX_DIRECTORIES {
            directories.remove(0);
        }
        directories.push(Directory { root: root.id, path: path.into(), version, checked: now });
        Some((version, now))
    }
}
