//! Confirms that a cached file is unchanged with one `stat`. Opening the file to check it takes four system calls.
//!
//! A `stat` does not keep the path beneath the root, as an open does. So the file's directory is still opened beneath
//! the root, but only once for all the files that are requested together. If that directory is unchanged, and the name
//! in it is the same unchanged file that was opened earlier, then a new open would have the same result as that one.
//! This covers changes of owner, mode and hard links, because they change the file's ctime too.
//!
//! The check runs on the event loop. Callers may use it only within [`REOPEN_INTERVAL`] of the file's last open.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use super::entry::FileEntry;
use super::root::{Root, parent_of};
use super::version::{FileVersion, StampAge};

/// The result of any check of a path is used for this long without asking the file system again. The manual promises
/// that a request which starts this long after a change sees the change.
pub const REVALIDATION_INTERVAL: Duration = Duration::from_millis(1);
/// A `stat` is enough for this long after a file was opened. Then the file must be opened again, for two reasons:
///
/// - `stat` has no flag that forbids waiting for the disk, so it is safe only for a name that the kernel used recently.
/// - A security module or a failing disk may start to refuse a file that has not changed.
pub const REOPEN_INTERVAL: Duration = Duration::from_secs(1);
const MAX_CHECKED_DIRECTORIES: usize = 8;

/// Checks files with `stat`, and remembers the directories that it has just opened for that.
#[derive(Default)]
pub struct StatChecker {
    /// The oldest check comes first.
    checked_directories: RefCell<Vec<CheckedDirectory>>,
}

struct CheckedDirectory {
    root_id: u32,
    path: Box<[u8]>,
    check: DirectoryCheck,
}

/// The version that a directory had at a certain time.
#[derive(Clone, Copy)]
struct DirectoryCheck {
    version: FileVersion,
    checked_at: Instant,
}

impl StatChecker {
    /// Returns a time at which `entry` was still valid. It is less than [`REVALIDATION_INTERVAL`] before `now`.
    ///
    /// None does not mean that the file has changed. It means that the caller must open the file to find out.
    pub fn confirm(&self, root: &Root, path: &[u8], entry: &FileEntry, now: Instant) -> Option<Instant> {
        let cached_version = entry.identity.version;
        // The stamp is the file's inode, size and times. If it was not yet old (settled) when it was read, it may come
        // from a change, such as a `chmod`, made just after the file was opened.
        if cached_version.age != StampAge::Settled || !root.is_on_local_file_system(&cached_version.stamp) {
            return None;
        }
        let directory = self.check_directory(root, parent_of(path), now)?;
        // If the directory has changed, the kernel may not have the name cached, and `stat` might wait for the disk.
        if entry.directory_version != Some(directory.version) {
            return None;
        }
        let stat = root.lstat_unconfined(path)?;
        if root.is_password_file(path, &stat) {
            return None;
        }
        let is_valid = entry.is_still_valid(root, path, &FileVersion::from_stat(&stat), Some(directory.version));
        is_valid.then_some(directory.checked_at)
    }

    /// Returns the directory's version from a recent check, or else opens the directory beneath the root to get it.
    fn check_directory(&self, root: &Root, path: &[u8], now: Instant) -> Option<DirectoryCheck> {
        let mut directories = self.checked_directories.borrow_mut();
        directories.retain(|directory| now < directory.check.checked_at + REVALIDATION_INTERVAL);
        for directory in directories.iter() {
            if directory.root_id == root.id && *directory.path == *path {
                return Some(directory.check);
            }
        }

        let stat = root.stat_directory_without_waiting(path)?;
        let check = DirectoryCheck { version: FileVersion::from_stat(&stat), checked_at: now };
        if directories.len() == MAX_CHECKED_DIRECTORIES {
            directories.remove(0);
        }
        directories.push(CheckedDirectory { root_id: root.id, path: path.into(), check });
        Some(check)
    }
}
