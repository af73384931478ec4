//! Notices when a document root has become another directory. Landlock's rules hold for the old one, so the pool
//! needs new workers.
//!
//! It looks at a root when the kernel reports a change on the way to it, and polls those that it cannot report on, as on
//! a network file system. A thread does the looking. If a dead mount holds that up, it is left behind, and another goes
//! on without that root.

mod tripwires;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use nix::sys::inotify::WatchDescriptor;

use self::tripwires::{Tripped, Tripwires, Way};
use crate::faults::Faults;
use crate::ids::PoolId;
use crate::loop_waker::LoopWaker;

/// The least time between two scans, unless a reload waits for one.
const PERIOD: Duration = Duration::from_millis(150);
/// Many roots are looked at less often, but still in time for a new worker within the second.
const EXTRA_PER_ROOT: Duration = Duration::from_micros(100);
const MAX_PERIOD: Duration = Duration::from_millis(500);
/// For what no tripwire catches, such as a change beneath an overlay.
const FULL_SCAN_PERIOD: Duration = Duration::from_secs(60);
const SILENCE: Duration = Duration::from_millis(700);
const SCAN_TIME: Duration = Duration::from_secs(10);
const MAX_LEFT_BEHIND: usize = 1024;

/// Device and inode; also mode, owner and group, so that a root which has been made readable is tried again.
type Identity = (u64, u64, u32, u32, u32);
type Root = Arc<(PoolId, Box<Path>)>;

#[derive(Clone)]
pub struct RootWatch(Arc<Shared>);

struct Shared {
    watched: Mutex<Watched>,
    changed: Condvar,
    tripwires: Option<Tripwires>,
    looker_bell: LoopWaker,
    loop_bell: LoopWaker,
}

#[derive(Default)]
struct Watched {
    known: BTreeMap<Root, Known>,
    /// All that inotify watches.
    folders: BTreeSet<WatchDescriptor>,
    swapped: BTreeSet<PoolId>,
    /// Each holds a thread.
    silent: BTreeSet<Root>,
    /// The number of the thread in charge, and what it waits for.
    looker: u64,
    looking_at: Option<(Root, Instant)>,
    /// Scans of every root are numbered by when they were asked for.
    scans_wanted: u64,
    scans_done: u64,
    is_scanning: bool,
}

struct Known {
    seen: Seen,
    way: Way,
    /// Its way may have changed.
    is_due: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Seen {
    NotYet,
    Missing,
    As(Identity),
}

impl RootWatch {
    /// It rings `loop_bell` when [`Self::take_swapped`] is to be called.
    pub fn start(loop_bell: LoopWaker) -> io::Result<Self> {
        let (watched, changed, tripwires) = (Mutex::default(), Condvar::new(), Tripwires::new());
        let watch = Self(Arc::new(Shared { watched, changed, tripwires, looker_bell: LoopWaker::new()?, loop_bell }));
        watch.start_looker(0);
        Ok(watch)
    }

    /// Call it before workers open the roots, or a swap in between would be missed. It waits, so not on the loop.
    pub fn add_and_scan<'a>(&self, roots: impl Iterator<Item = (&'a PoolId, &'a Path)>) {
        let mut watched = self.lock();
        for (pool, path) in roots {
            let new = Known { seen: Seen::NotYet, way: Way::default(), is_due: true };
            watched.known.entry(Arc::new((pool.clone(), path.into()))).or_insert(new);
        }
        watched.scans_wanted += 1;
        let wanted = watched.scans_wanted;
        self.0.looker_bell.ring();
        self.0.changed.notify_all();
        _ = self.0.changed.wait_timeout_while(watched, SCAN_TIME, |watched| watched.scans_done < wanted);
    }

    pub fn keep_only<'a>(&self, roots: impl Iterator<Item = (&'a PoolId, &'a Path)>) {
        let roots: BTreeSet<(&PoolId, &Path)> = roots.collect();
        self.lock().known.retain(|root, _| roots.contains(&(&root.0, &*root.1)));
    }

    pub fn is_at_rest(&self) -> bool {
        let watched = self.lock();
        !watched.is_scanning && watched.swapped.is_empty()
    }

    /// Call it often while not at rest: it also replaces a thread that is stuck.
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
            let mut next_full_scan = Instant::now() + FULL_SCAN_PERIOD;
            while watch.scan(number).is_some() {
                watch.await_changes(&mut next_full_scan);
            }
        };
        if let Err(error) = std::thread::Builder::new().name("taberna-roots".into()).spawn(look) {
            tracing::error!(%error, "cannot watch the roots; reload after swapping one");
        }
    }

    fn await_changes(&self, next_full_scan: &mut Instant) {
        let (Shared { tripwires, looker_bell, changed, .. }, mut tripped) = (&*self.0, Tripped::default());
        // Before the look at what is wanted, so that no ring is lost.
        looker_bell.has_rung();
        let watched = self.lock();
        let polled = watched.known.values().filter(|known| known.needs_a_look()).count() as u32;
        let is_wanted = polled > 0 || watched.scans_done < watched.scans_wanted;
        drop(watched);
        let limit = if is_wanted { Duration::ZERO } else { next_full_scan.saturating_duration_since(Instant::now()) };
        tripwires.iter().for_each(|tripwires| tripwires.wait(looker_bell, limit, &mut tripped));

        let pause = (PERIOD + EXTRA_PER_ROOT * polled).min(MAX_PERIOD);
        drop(changed.wait_timeout_while(self.lock(), pause, |watched| watched.scans_done == watched.scans_wanted));
        tripwires.iter().for_each(|tripwires| tripwires.collect(&mut tripped));
        let (mut watched, is_time) = (self.lock(), Instant::now() >= *next_full_scan);
        if is_time {
            watched.scans_wanted += 1;
            *next_full_scan = Instant::now() + FULL_SCAN_PERIOD;
        }
        for known in watched.known.values_mut() {
            known.is_due |= known.way.is_among(&tripped) || is_time && !known.way.is_covered;
        }
    }

    /// None if another thread has taken over meanwhile.
    fn scan(&self, looker: u64) -> Option<()> {
        let mut watched = self.lock();
        let (wanted, has_new_ways) = (watched.scans_wanted, watched.known.values().any(|known| known.is_due));
        let roots = watched.known.iter().filter(|(_, known)| wanted > watched.scans_done || known.needs_a_look());
        let roots: Vec<Root> = roots.map(|(root, _)| Arc::clone(root)).collect();
        watched.is_scanning = !roots.is_empty();
        if watched.is_scanning {
            self.0.loop_bell.ring();
        }
        for root in roots {
            // A tenant's other roots are likely to be on the same mount.
            let is_like =
                |silent: &Root| root.0.tenant().is_some() && silent.0 == root.0 && watched.known.contains_key(silent);
            if watched.silent.contains(&root) || watched.silent.iter().any(is_like) {
                continue;
            }
            let is_due = watched.known.get_mut(&root).is_some_and(|known| std::mem::take(&mut known.is_due));
            watched.looking_at = Some((Arc::clone(&root), Instant::now()));
            drop(watched);
            let way = self.0.tripwires.as_ref().filter(|_| is_due).map(|tripwires| tripwires.lay(&root.1));
            let current = look_at(&root.1);
            watched = self.lock();
            watched.note(&root, current, way);
            if watched.looker != looker {
                // The thread in charge may have removed its wires, or missed their news.
                watched.known.entry(Arc::clone(&root)).and_modify(|known| known.is_due = true);
                watched.silent.remove(&root);
                self.0.looker_bell.ring();
                return None;
            }
            watched.looking_at = None;
        }
        if let Some(tripwires) = self.0.tripwires.as_ref().filter(|_| has_new_ways) {
            let Watched { known, folders, .. } = &mut *watched;
            tripwires.keep_only(folders, known.values().map(|known| &known.way));
        }
        (watched.scans_done, watched.is_scanning) = (wanted, false);
        self.0.changed.notify_all();
        Some(())
    }

    fn lock(&self) -> MutexGuard<'_, Watched> {
        self.0.watched.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Watched {
    fn note(&mut self, root: &Root, current: Seen, way: Option<Way>) {
        self.folders.extend(way.iter().flat_map(Way::folders));
        let Some(known) = self.known.get_mut(root) else { return };
        let before = std::mem::replace(&mut known.seen, current);
        match way {
            Some(way) => known.way = way,
            None => known.is_due |= before != current,
        }
        // A root is missing for a moment between two renames. The old tree serves on meanwhile.
        if current != Seen::Missing && before != current && before != Seen::NotYet {
            self.swapped.insert(root.0.clone());
        }
    }
}

impl Known {
    fn needs_a_look(&self) -> bool {
        self.is_due || !self.way.is_covered
    }
}

fn look_at(root: &Path) -> Seen {
    let folder = root.metadata().ok().filter(|root| root.is_dir());
    folder.map_or(Seen::Missing, |root| Seen::As((root.dev(), root.ino(), root.mode(), root.uid(), root.gid())))
}

fn describe_silence(root: &Root) -> String {
    root.0.blame(&format!("the file system of {:?} does not answer; mend the mount", root.1))
}

#[cfg(test)]
mod tests;
