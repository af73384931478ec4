//! Notices when a document root has become another directory. Landlock's rules hold for the old one, so the pool
//! needs new workers.
//!
//! It polls: a swap can happen at any component of the path, and inotify sees nothing on network file systems. A
//! thread does the looking, so that a dead mount cannot stop the master.

use std::collections::{HashMap, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

const PERIOD: Duration = Duration::from_millis(150);
/// Many roots are looked at less often, but still in time for a new worker within the second.
const EXTRA_PER_ROOT: Duration = Duration::from_micros(100);
const MAX_PERIOD: Duration = Duration::from_millis(500);
const SCAN_TIME: Duration = Duration::from_secs(2);

/// Device and inode; also mode, owner and group, so that a root which has been made readable is tried again.
type Identity = (u64, u64, u32, u32, u32);

#[derive(Clone, Default)]
pub struct RootWatch(Arc<Mutex<Watched>>);

#[derive(Default)]
struct Watched {
    known: HashMap<Arc<Path>, Option<Identity>>,
    swapped: HashSet<PathBuf>,
}

impl RootWatch {
    pub fn start() -> Self {
        let watch = Self::default();
        let shared = watch.clone();
        let look_forever = move || loop {
            let count = shared.lock().known.len() as u32;
            std::thread::sleep((PERIOD + EXTRA_PER_ROOT * count).min(MAX_PERIOD));
            shared.scan();
        };
        if let Err(error) = std::thread::Builder::new().name("taberna-roots".into()).spawn(look_forever) {
            tracing::error!(%error, "cannot watch the roots; reload after swapping one");
        }
        watch
    }

    /// Call it before workers open the roots, or a swap in between would be missed. It does not wait for a dead mount.
    pub fn add_and_scan<'a>(&self, roots: impl Iterator<Item = &'a Path>) {
        let new: HashSet<Arc<Path>> =
            roots.filter(|root| !self.lock().known.contains_key(*root)).map(Arc::from).collect();
        let (watch, (done, finished)) = (self.clone(), std::sync::mpsc::channel());
        _ = std::thread::Builder::new().spawn(move || {
            watch.scan();
            for root in new {
                let identity = identity(&root);
                watch.lock().known.insert(root, identity);
            }
            _ = done.send(());
        });
        _ = finished.recv_timeout(SCAN_TIME);
    }

    pub fn keep_only<'a>(&self, roots: impl Iterator<Item = &'a Path>) {
        let roots: HashSet<&Path> = roots.collect();
        self.lock().known.retain(|root, _| roots.contains(&**root));
    }

    fn scan(&self) {
        let roots: Vec<Arc<Path>> = self.lock().known.keys().cloned().collect();
        for root in roots {
            let (current, mut watched) = (identity(&root), self.lock());
            let has_changed =
                watched.known.get_mut(&root).is_some_and(|known| std::mem::replace(known, current) != current);
            // A root is missing for a moment between two renames. The old tree serves on meanwhile.
            if has_changed && current.is_some() {
                watched.swapped.insert(root.to_path_buf());
            }
        }
    }

    pub fn take_swapped(&self) -> HashSet<PathBuf> {
        std::mem::take(&mut self.lock().swapped)
    }

    fn lock(&self) -> MutexGuard<'_, Watched> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn identity(root: &Path) -> Option<Identity> {
    root.metadata()
        .ok()
        .filter(|root| root.is_dir())
        .map(|root| (root.dev(), root.ino(), root.mode(), root.uid(), root.gid()))
}
