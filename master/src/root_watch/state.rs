//! What is known of the watched document roots. The scanner thread, which checks the roots, shares it with the master's
//! other threads. A root is *swapped* when its path leads to another directory, or when the directory's mode, owner or
//! group has changed.
//!
//! The master's loop takes the lock, so no thread may access a root's file system while it holds the lock.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use nix::sys::inotify::WatchDescriptor;

use super::notifier::{ChangeNotifier, PathWatch};
use crate::ids::PoolId;
use crate::loop_waker::LoopWaker;

/// The state, and the means by which the threads wake each other.
pub struct WatchContext {
    state: Mutex<WatchState>,
    /// Notified when a full scan is requested, and when a scan ends.
    pub scan_counts_changed: Condvar,
    /// None if this system cannot report changes. All roots are then polled.
    pub notifier: Option<ChangeNotifier>,
    /// Wakes the scanner thread while it waits for the notifier.
    pub scanner_waker: LoopWaker,
    /// Wakes the master's loop.
    pub loop_waker: LoopWaker,
}

#[derive(Default)]
pub struct WatchState {
    pub roots: BTreeMap<Arc<Root>, RootState>,
    /// All inotify watches that have been added and not removed.
    pub inotify_watches: BTreeSet<WatchDescriptor>,
    /// The pools with a root that has been swapped. The master's loop empties this set.
    pub swapped_pools: BTreeSet<PoolId>,
    /// The roots whose file system does not answer. Each of them blocks one abandoned scanner thread.
    pub stuck_roots: BTreeSet<Arc<Root>>,
    /// The id of the scanner thread that is in use. A thread with another id has been abandoned, and must exit.
    pub current_scanner_id: u64,
    /// The check that the current scanner thread is making.
    pub current_check: Option<RootCheck>,
    /// How many full scans have been requested. A full scan checks every root.
    pub full_scans_requested: u64,
    /// How many of those requests are fulfilled. One scan fulfils all that were made before it began.
    pub full_scans_finished: u64,
    pub is_scanning: bool,
}

/// A document root of one pool. If two pools have the same path, those are two roots.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Root {
    pub pool: PoolId,
    pub path: Box<Path>,
}

pub struct RootState {
    /// What the last `stat` of the root has found.
    last_stat: RootStat,
    pub path_watch: PathWatch,
    /// Whether the path may now lead through other directories, so that `path_watch` must be made again.
    pub needs_new_watch: bool,
}

/// A check of one root that has begun and not ended.
pub struct RootCheck {
    pub root: Arc<Root>,
    pub started_at: Instant,
}

/// What a root's path leads to.
#[derive(Clone, Copy, PartialEq)]
pub enum RootStat {
    NotChecked,
    /// `stat` has failed, or has found something other than a directory.
    Missing,
    /// The device and the inode identify the directory. A change of the mode, the owner or the group also counts as a
    /// swap, so that a root which has been made readable is tried again.
    Directory {
        device: u64,
        inode: u64,
        mode: u32,
        uid: u32,
        gid: u32,
    },
}

impl WatchContext {
    pub fn new(loop_waker: LoopWaker) -> io::Result<Self> {
        Ok(Self {
            state: Mutex::default(),
            scan_counts_changed: Condvar::new(),
            notifier: ChangeNotifier::new(),
            scanner_waker: LoopWaker::new()?,
            loop_waker,
        })
    }

    pub fn lock(&self) -> MutexGuard<'_, WatchState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl WatchState {
    pub fn is_full_scan_pending(&self) -> bool {
        self.full_scans_finished < self.full_scans_requested
    }

    /// Returns true if `root` is in `stuck_roots`, or if it is a tenant's and another watched root of that tenant is in
    /// that set. A tenant's roots are likely to be on the same mount.
    pub fn is_likely_to_block(&self, root: &Root) -> bool {
        if self.stuck_roots.contains(root) {
            return true;
        }
        root.pool.tenant().is_some()
            && self.stuck_roots.iter().any(|stuck| stuck.pool == root.pool && self.roots.contains_key(stuck))
    }

    /// Stores the result of checking `root`, and marks its pool if the root has been swapped. `new_watch` has a value
    /// if the check has also watched the path again.
    pub fn record_check(&mut self, root: &Root, stat: RootStat, new_watch: Option<PathWatch>) {
        // This is done even if the root has been removed meanwhile, so that its inotify watches are removed later.
        if let Some(watch) = &new_watch {
            self.inotify_watches.extend(watch.descriptors());
        }
        let Some(root_state) = self.roots.get_mut(root) else { return };
        let previous_stat = std::mem::replace(&mut root_state.last_stat, stat);
        let has_changed = previous_stat != stat;
        if let Some(watch) = new_watch {
            root_state.path_watch = watch;
        } else if has_changed {
            root_state.needs_new_watch = true;
        }
        // A missing root is no swap. A root is missing for a moment between two renames, and the workers go on serving
        // the old directory meanwhile.
        if has_changed && stat != RootStat::Missing && previous_stat != RootStat::NotChecked {
            self.swapped_pools.insert(root.pool.clone());
        }
    }
}

impl Default for RootState {
    /// Returns the state of a root that has just been added.
    fn default() -> Self {
        Self { last_stat: RootStat::NotChecked, path_watch: PathWatch::default(), needs_new_watch: true }
    }
}

impl RootState {
    /// Returns true if the next scan must check this root: it may have changed, or it has to be polled.
    pub fn needs_check(&self) -> bool {
        self.needs_new_watch || !self.path_watch.is_complete
    }
}

impl RootStat {
    /// Calls `stat`, which follows symlinks. This blocks on the file system.
    pub fn from_path(path: &Path) -> Self {
        match path.metadata() {
            Ok(metadata) if metadata.is_dir() => Self::Directory {
                device: metadata.dev(),
                inode: metadata.ino(),
                mode: metadata.mode(),
                uid: metadata.uid(),
                gid: metadata.gid(),
            },
            _ => Self::Missing,
        }
    }
}
