//! Notices when a document root has become another directory. Landlock's rules hold for the old one, so the pool
//! needs new workers.
//!
//! It polls: a swap can happen at any component of the path, and inotify sees nothing on network file systems. A
//! thread does the looking. If a dead mount holds that up, it is left behind, and another goes on without that root.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::faults::Faults;
use crate::ids::PoolId;

const PERIOD: Duration = Duration::from_millis(150);
/// Many roots are looked at less often, but still in time for a new worker within the second.
const EXTRA_PER_ROOT: Duration = Duration::from_micros(100);
const MAX_PERIOD: Duration = Duration::from_millis(500);
const SILENCE: Duration = Duration::from_millis(700);
const SCAN_TIME: Duration = Duration::from_secs(10);
const MAX_LEFT_BEHIND: usize = 1024;

/// Device and inode; also mode, owner and group, so that a root which has been made readable is tried again.
type Identity = (u64, u64, u32, u32, u32);
type Root = Arc<(PoolId, Box<Path>)>;

#[derive(Clone, Default)]
pub struct RootWatch(Arc<(Mutex<Watched>, Condvar)>);

#[derive(Default)]
struct Watched {
    known: BTreeMap<Root, Seen>,
    swapped: BTreeSet<PoolId>,
    /// Each holds a thread.
    silent: BTreeSet<Root>,
    /// The number of the thread in charge, and what it waits for.
    looker: u64,
    looking_at: Option<(Root, Instant)>,
    /// Scans are numbered by when they were asked for.
    scans_wanted: u64,
    scans_done: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Seen {
    NotYet,
    Missing,
    As(Identity),
}

impl RootWatch {
    pub fn start() -> Self {
        let watch = Self::default();
        watch.start_looker(0);
        watch
    }

    /// Call it before workers open the roots, or a swap in between would be missed. It waits, so not on the loop.
    pub fn add_and_scan<'a>(&self, roots: impl Iterator<Item = (&'a PoolId, &'a Path)>) {
        let mut watched = self.lock();
        for (pool, path) in roots {
            watched.known.entry(Arc::new((pool.clone(), path.into()))).or_insert(Seen::NotYet);
        }
        watched.scans_wanted += 1;
        let wanted = watched.scans_wanted;
        self.0.1.notify_all();
        _ = self.0.1.wait_timeout_while(watched, SCAN_TIME, |watched| watched.scans_done < wanted);
    }

    pub fn keep_only<'a>(&self, roots: impl Iterator<Item = (&'a PoolId, &'a Path)>) {
        let roots: BTreeSet<(&PoolId, &Path)> = roots.collect();
        self.lock().known.retain(|root, _| roots.contains(&(&root.0, &*root.1)));
    }

    /// Call it often: it also replaces a thread that is stuck.
    pub fn take_swapped(&self) -> BTreeSet<PoolId> {
        let mut watched = self.lock();
        let has_room = watched.silent.len() < MAX_LEFT_BEHIND;
        if let Some((root, _)) = watched.looking_at.take_if(|(_, since)| has_room && since.elapsed() > SILENCE) {
            tracing::warn!("{}", describe_silence(&root));
            watched.silent.insert(root);
            watched.looker += 1;
            self.start_looker(watched.looker);
        }
        std::mem::take(&mut watched.swapped)
    }

    /// Of the roots that do not answer.
    pub fn faults(&self) -> Faults {
        let (watched, mut faults) = (self.lock(), Faults::default());
        for root in watched.silent.iter().filter(|root| watched.known.contains_key(*root)) {
            faults.push(describe_silence(root));
        }
        faults
    }

    fn start_looker(&self, number: u64) {
        let watch = self.clone();
        let look = move || {
            while watch.scan(number).is_some() {
                let watched = watch.lock();
                let pause = (PERIOD + EXTRA_PER_ROOT * watched.known.len() as u32).min(MAX_PERIOD);
                _ = watch.0.1.wait_timeout_while(watched, pause, |watched| watched.scans_done == watched.scans_wanted);
            }
        };
        if let Err(error) = std::thread::Builder::new().name("taberna-roots".into()).spawn(look) {
            tracing::error!(%error, "cannot watch the roots; reload after swapping one");
        }
    }

    /// None if another thread has taken over meanwhile.
    fn scan(&self, looker: u64) -> Option<()> {
        let mut watched = self.lock();
        let (roots, wanted): (Vec<Root>, _) = (watched.known.keys().cloned().collect(), watched.scans_wanted);
        for root in roots {
            // A tenant's other roots are likely to be on the same mount.
            let is_like =
                |silent: &Root| root.0.tenant().is_some() && silent.0 == root.0 && watched.known.contains_key(silent);
            if watched.silent.contains(&root) || watched.silent.iter().any(is_like) {
                continue;
            }
            watched.looking_at = Some((Arc::clone(&root), Instant::now()));
            drop(watched);
            let current = look_at(&root.1);
            watched = self.lock();
            let is_in_charge = watched.looker == looker;
            let before = watched.known.get_mut(&root).map(|known| std::mem::replace(known, current));
            // A root is missing for a moment between two renames. The old tree serves on meanwhile.
            if current != Seen::Missing && before.is_some_and(|before| before != current && before != Seen::NotYet) {
                watched.swapped.insert(root.0.clone());
            }
            if !is_in_charge {
                watched.silent.remove(&root);
                return None;
            }
            watched.looking_at = None;
        }
        watched.scans_done = wanted;
        self.0.1.notify_all();
        Some(())
    }

    fn lock(&self) -> MutexGuard<'_, Watched> {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn look_at(root: &Path) -> Seen {
    let folder = root.metadata().ok().filter(|root| root.is_dir());
    folder.map_or(Seen::Missing, |root| Seen::As((root.dev(), root.ino(), root.mode(), root.uid(), root.gid())))
}

fn describe_silence(root: &Root) -> String {
    root.0.blame(&format!("the file system of {:?} does not answer; mend the mount", root.1))
}
