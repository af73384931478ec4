//! Has the kernel report each change that could make a path lead to another directory: a change to any directory entry
//! along the path (by inotify), or to the mounts (by polling `/proc/self/mountinfo`).
//!
//! Call [`ChangeNotifier::watch_path`] before calling `stat` on the path, so that no change can be missed between the
//! two. A tenant may control a part of the path, so the work for one path and the number of events are bounded.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::ffi::OsString;
use std::fs::File;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{OFlag, OpenHow, ResolveFlag, open, openat2, readlink};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, WatchDescriptor};
use nix::sys::stat::Mode;
use nix::sys::statfs::{FsType, statfs};

use crate::loop_waker::LoopWaker;

/// The most directory entries that are followed for one path. A longer path has to be polled. A tenant's symlinks could
/// otherwise take seconds to follow, and use up all inotify watches that the user root may have.
const MAX_ENTRIES_PER_PATH: usize = 32;
/// The most events that are read at one time, because a tenant can cause them without end. It is the default size of
/// inotify's queue.
const MAX_EVENTS_PER_READ: usize = 16_384;

// These are values of `f_type` in statfs(2).
const EXT4_MAGIC: u32 = 0xef53;
const XFS_MAGIC: u32 = 0x5846_5342;
const BTRFS_MAGIC: u32 = 0x9123_683e;
const F2FS_MAGIC: u32 = 0xf2f5_2010;
const ZFS_MAGIC: u32 = 0x2fc1_2fc1;
const BCACHEFS_MAGIC: u32 = 0xca45_1a4e;
const TMPFS_MAGIC: u32 = 0x0102_1994;
const RAMFS_MAGIC: u32 = 0x8584_58f6;
const OVERLAYFS_MAGIC: u32 = 0x794c_7630;
const SQUASHFS_MAGIC: u32 = 0x7371_7368;
const EROFS_MAGIC: u32 = 0xe0f5_e1e2;

/// The file systems that only this machine's kernel changes. On others, inotify may miss changes.
const LOCAL_FILE_SYSTEMS: [u32; 11] = [
    EXT4_MAGIC,
    XFS_MAGIC,
    BTRFS_MAGIC,
    F2FS_MAGIC,
    ZFS_MAGIC,
    BCACHEFS_MAGIC,
    TMPFS_MAGIC,
    RAMFS_MAGIC,
    OVERLAYFS_MAGIC,
    SQUASHFS_MAGIC,
    EROFS_MAGIC,
];

pub struct ChangeNotifier {
    inotify: Inotify,
    /// `poll` reports `POLLPRI` on this file when the mounts have changed.
    mountinfo: File,
}

/// The directory entries that are watched for one path.
#[derive(Default)]
pub struct PathWatch {
    entries: Vec<WatchedEntry>,
    /// Whether the kernel reports every change along the path. If not, the caller has to poll the path.
    pub is_complete: bool,
}

/// The changes that the kernel has reported.
#[derive(Default)]
pub struct Changes {
    entries: HashSet<WatchedEntry>,
    /// Whether any path may have changed, because the mounts have changed or events have been lost.
    affects_all_paths: bool,
}

/// An entry in a directory that inotify watches.
#[derive(PartialEq, Eq, Hash)]
struct WatchedEntry {
    directory: WatchDescriptor,
    /// The entry's name in lower case, because the file system may ignore case. None means the directory itself.
    name: Option<OsString>,
}

impl ChangeNotifier {
    /// Returns None if inotify or `/proc` is not available. The caller then has to poll.
    pub fn new() -> Option<Self> {
        let inotify = Inotify::init(InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK).ok()?;
        let mountinfo = File::open("/proc/self/mountinfo").ok()?;
        Some(Self { inotify, mountinfo })
    }

    /// Watches each directory entry along `path`, following symlinks. This blocks on the file system.
    pub fn watch_path(&self, path: &Path) -> PathWatch {
        let mut entries = Vec::new();
        let is_complete = path.is_absolute() && self.resolve_and_watch(path, &mut entries).is_some();
        PathWatch { entries, is_complete }
    }

    /// Removes those of `inotify_watches` that none of `path_watches` uses. Afterwards the set holds the ones in use.
    pub fn remove_unused_watches<'a>(
        &self,
        inotify_watches: &mut BTreeSet<WatchDescriptor>,
        path_watches: impl Iterator<Item = &'a PathWatch>,
    ) {
        let used: BTreeSet<WatchDescriptor> = path_watches.flat_map(PathWatch::descriptors).collect();
        for &unused in inotify_watches.difference(&used) {
            // This fails if the kernel has removed the watch already, as it does when the directory is deleted.
            _ = self.inotify.rm_watch(unused);
        }
        *inotify_watches = used;
    }

    /// Blocks until the kernel reports a change, `waker` is woken, or `timeout` has passed.
    ///
    /// It adds a change of the mounts to `changes`, because `poll` reports that only once. The inotify events are left
    /// for [`Self::read_changes`].
    pub fn wait(&self, waker: &LoopWaker, timeout: Duration, changes: &mut Changes) {
        let mut poll_fds = [
            PollFd::new(self.mountinfo.as_fd(), PollFlags::POLLPRI),
            PollFd::new(self.inotify.as_fd(), PollFlags::POLLIN),
            PollFd::new(waker.as_fd(), PollFlags::POLLIN),
        ];
        // A failure only ends the wait early.
        _ = poll(&mut poll_fds, PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX));
        let [mountinfo, ..] = &poll_fds;
        if mountinfo.any() == Some(true) {
            changes.affects_all_paths = true;
        }
    }

    /// Adds the queued inotify events to `changes`, without blocking.
    pub fn read_changes(&self, changes: &mut Changes) {
        let mut event_count = 0;
        // The read fails with EAGAIN when the queue is empty.
        while let Ok(events) = self.inotify.read_events() {
            for event in events {
                if event_count == MAX_EVENTS_PER_READ {
                    changes.affects_all_paths = true;
                    return;
                }
                event_count += 1;
                if event.mask.contains(AddWatchFlags::IN_Q_OVERFLOW) {
                    changes.affects_all_paths = true;
                }
                let name = event.name.map(|name| name.to_ascii_lowercase());
                changes.entries.insert(WatchedEntry { directory: event.wd, name });
            }
        }
    }

    /// Resolves `path` one component at a time, and adds each directory entry that it passes to `entries`. Returns None
    /// if a part of the path cannot be watched.
    ///
    /// Each directory is watched before an entry in it is read, so that no change can be missed between the two.
    fn resolve_and_watch(&self, path: &Path, entries: &mut Vec<WatchedEntry>) -> Option<()> {
        let mut remaining = components(path);
        let mut resolved = PathBuf::new();
        while let Some(name) = remaining.pop_front() {
            match name.as_encoded_bytes() {
                b"/" => resolved = name.into(),
                b"." => {}
                b".." => {
                    resolved.pop();
                }
                _ if entries.len() == MAX_ENTRIES_PER_PATH => return None,
                _ => {
                    let directory = self.watch_directory(&resolved)?;
                    entries.push(WatchedEntry { directory, name: Some(name.to_ascii_lowercase()) });
                    match readlink(&resolved.join(&name)) {
                        Ok(target) => remaining = components(target.as_ref()).into_iter().chain(remaining).collect(),
                        // The entry is not a symlink.
                        Err(Errno::EINVAL) => resolved.push(name),
                        // The entry is missing. The watch that was just added will report its creation.
                        Err(Errno::ENOENT) => return Some(()),
                        Err(_) => return None,
                    }
                }
            }
        }
        // If the path ends at a mount point, the parent directory gets no events for it, such as for a change of its
        // mode.
        if !is_on_same_mount_as_parent(&resolved) {
            let directory = self.watch_directory(&resolved)?;
            entries.push(WatchedEntry { directory, name: None });
        }
        Some(())
    }

    /// Adds an inotify watch. Returns None if that fails, or if `directory` is not known to be on a local file system.
    fn watch_directory(&self, directory: &Path) -> Option<WatchDescriptor> {
        let FsType(file_system_magic) = statfs(directory).ok()?.filesystem_type();
        if !LOCAL_FILE_SYSTEMS.contains(&(file_system_magic as u32)) {
            return None;
        }
        let events =
            AddWatchFlags::IN_CREATE | AddWatchFlags::IN_DELETE | AddWatchFlags::IN_MOVE | AddWatchFlags::IN_ATTRIB;
        let options = AddWatchFlags::IN_ONLYDIR | AddWatchFlags::IN_DONT_FOLLOW;
        match self.inotify.add_watch(directory, events | options) {
            Ok(descriptor) => Some(descriptor),
            Err(error) => {
                taberna_ipc::debug!(%error, path = %directory.display(), "cannot watch a directory; polling instead");
                None
            }
        }
    }
}

impl PathWatch {
    /// Lists the inotify watches that this path uses. Other paths may use the same ones.
    pub fn descriptors(&self) -> impl Iterator<Item = WatchDescriptor> {
        self.entries.iter().map(|entry| entry.directory)
    }

    /// Returns true if the path may lead to another directory after `changes`.
    pub fn is_affected_by(&self, changes: &Changes) -> bool {
        if changes.affects_all_paths {
            return true;
        }
        if changes.entries.is_empty() {
            return false;
        }
        self.entries.iter().any(|entry| {
            // An event without a name is about the directory itself, and may mean that its watch has ended.
            let directory_itself = WatchedEntry { directory: entry.directory, name: None };
            changes.entries.contains(entry) || changes.entries.contains(&directory_itself)
        })
    }
}

/// Splits a path into its components. The first component of an absolute path is `/`.
fn components(path: &Path) -> VecDeque<OsString> {
    path.iter().map(OsString::from).collect()
}

/// Returns false if `directory` is a mount point, or if that cannot be found out.
fn is_on_same_mount_as_parent(directory: &Path) -> bool {
    let Some(parent_path) = directory.parent() else { return false };
    let Some(name) = directory.file_name() else { return false };
    let flags = OFlag::O_PATH | OFlag::O_CLOEXEC;
    let Ok(parent) = open(parent_path, flags, Mode::empty()) else { return false };
    let within_mount = OpenHow::new().flags(flags).resolve(ResolveFlag::RESOLVE_NO_XDEV);
    openat2(parent, name, within_mount).is_ok()
}
