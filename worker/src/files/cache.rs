//! The file cache: what is known of paths, and the bodies of small files, within one budget.
//!
//! It keeps no descriptor between requests, so a deleted file frees its space once its last download ends.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use foldhash::fast::RandomState;
use hashlink::LruCache;
use nix::sys::resource::{Resource, getrlimit};
use taberna_ipc::report::Counter;

use super::content::{self, BODIES, Content, Destination, Effort, Loaded, Reservation, Source};
use super::entry::{self, Entry, Variant};
use super::glance::{Glances, REOPEN, TRUST};
use super::lookup_error::LookupError;
use super::offload::{self, IoMode, Permit, Queue, would_block};
use super::open_file::OpenFile;
use super::refusals;
use super::root::Root;
use super::sidecars::Coding;
use super::version::FileVersion;
use crate::counters;

/// A body up to this size goes into memory at once.
const MAX_BODY: u64 = 1024 * 1024;
/// A larger one does when this many times its size has been sent from the file, which bounds the cost of guessing wrong.
const POPULAR: u64 = 8;
/// A body that is not cached is still read in one piece, up to this size, and this much in all.
const MAX_PASSING_BODY: u64 = 64 * 1024;
const MAX_PASSING_BYTES: u64 = 2 * 1024 * 1024;
/// Even the smallest cache remembers some digests.
const MIN_PATH_BUDGET: u64 = 256 * 1024;
/// A cached body's header values and its place in the table.
const BODY_OVERHEAD: u64 = 640;

pub struct FileCache {
    budget: u64,
    /// Half of the descriptors; connections get the rest.
    max_open_files: u64,
    /// By root id and path.
    paths: RefCell<LruCache<Box<[u8]>, Known, RandomState>>,
    path_bytes: Cell<u64>,
    look_ups: Cell<u64>,
    glances: Glances,
    key: RefCell<Vec<u8>>,
    bodies: RefCell<LruCache<ContentKey, Rc<Content>, RandomState>>,
    /// Concurrent downloads of one file share a descriptor.
    streaming: RefCell<HashMap<ContentKey, Weak<Content>, RandomState>>,
}

#[derive(Clone)]
struct Known {
    entry: Arc<Entry>,
    checked: Instant,
    /// The last check that was more than a glance.
    opened: Instant,
    /// The number of the last look-up that asked for it.
    asked: u64,
}

/// A file that exists.
pub struct Found {
    root: &'static Root,
    pub entry: Arc<Entry>,
    /// Left open by the check, in case the body is wanted.
    file: Option<OwnedFd>,
    /// Asked for again so soon that a cache of twice the size would still have had it.
    is_recent: bool,
}

/// The last part tells apart two readings of one `.dcz` file under different `.dh` files.
type ContentKey = (FileVersion, Coding, u64);

impl FileCache {
    pub fn new(budget: u64) -> Self {
        Self {
            budget,
            max_open_files: getrlimit(Resource::RLIMIT_NOFILE).map_or(512, |(soft, _)| soft / 2),
            paths: LruCache::with_hasher(usize::MAX, RandomState::default()).into(),
            path_bytes: Cell::new(0),
            look_ups: Cell::new(0),
            glances: Glances::default(),
            key: RefCell::default(),
            bodies: LruCache::with_hasher(usize::MAX, RandomState::default()).into(),
            streaming: RefCell::default(),
        }
    }

    /// Finds the file as it was no more than [`TRUST`] before `now`.
    pub async fn find(&self, root: &'static Root, path: &[u8], now: Instant) -> Result<Found, LookupError> {
        let look_up = self.look_ups.replace(self.look_ups.get() + 1);
        let known = self.with_key(root, path, |key| {
            let mut paths = self.paths.borrow_mut();
            let known = paths.get_mut(key)?;
            Some(Known { asked: std::mem::replace(&mut known.asked, look_up), ..known.clone() })
        });
        let is_recent = known
            .as_ref()
            .is_some_and(|known| look_up.saturating_sub(known.asked) <= 2 * self.bodies.borrow().len() as u64 + 16);
        let known = match known {
            Some(Known { entry, checked, .. }) if now < checked + TRUST => {
                return Ok(Found { root, entry, file: None, is_recent });
            }
            Some(Known { entry, opened, .. })
                if opened.elapsed() < REOPEN
                    && self.may_need_no_descriptor(&entry)
                    && let Some(checked) = self.glances.confirm(root, path, &entry, now) =>
            {
                self.remember(root, path, &entry, checked, opened);
                return Ok(Found { root, entry, file: None, is_recent });
            }
            known => known.map(|known| known.entry),
        };
        let mut surveyed = entry::survey(root, path, known.as_ref(), IoMode::NoWait);
        if would_block(&surveyed) {
            let path = path.to_vec();
            // The file may be on a mount beneath the root.
            let device = known.as_ref().map(|entry| entry.plain.version.stamp.device);
            let queue = device.map_or(root.lookup_queue(), |device| Queue::Lookups { device });
            let survey = move || entry::survey(root, &path, known.as_ref(), IoMode::Wait);
            surveyed = Box::pin(offload::run(queue, survey)).await;
        }
        let (entry, file) = surveyed.map_err(|error| {
            self.forget(root, path);
            refusals::note(root, path, &error)
        })?;
        self.remember(root, path, &entry, now, now);
        Ok(Found { root, entry, file: Some(file), is_recent })
    }

    /// The bytes of the found file in `coding`, which must be one of its own.
    pub async fn content(&self, found: &mut Found, path: &[u8], coding: Coding) -> Result<Rc<Content>, LookupError> {
        let variant = found.entry.variant(coding);
        if let Some(content) = self.cached(variant) {
            counters::count(Counter::CacheHit);
            return Ok(content);
        }
        counters::count(Counter::CacheMiss);
        let opened = found.file.take().filter(|_| coding == Coding::Identity);
        let reservation = self.admit(variant, found.is_recent)?;
        let destination = reservation.destination;
        let loaded = content::load(found.root, path, variant, opened, reservation, Effort::Brief);
        let content = match would_block(&loaded) {
            false => loaded
                .map(|loaded| self.keep(variant, loaded, destination))
                .map_err(|error| refusals::note(found.root, path, &error)),
            true => Box::pin(self.load_on_helper(found, path, coding)).await,
        };
        content.inspect_err(|_| self.forget(found.root, path))
    }

    async fn load_on_helper(&self, found: &Found, path: &[u8], coding: Coding) -> Result<Rc<Content>, LookupError> {
        let variant = found.entry.variant(coding);
        let _turn = variant.hash.turn.lock().await;
        let stamp = variant.version.stamp;
        // If the kernel has the file cached, it need not queue behind those that wait for its disk.
        let mut effort =
            if stamp.size > content::MAX_HASHED_INLINE { Effort::PageCacheOnly } else { Effort::Unlimited };
        loop {
            if let Some(content) = self.cached(variant) {
                return Ok(content);
            }
            let queue =
                if effort == Effort::Unlimited { Queue::Reads { device: stamp.device } } else { Queue::Computing };
            // The permit comes first, so that those who wait for a slow disk hold no room meanwhile.
            let permit = Permit::acquire(queue).await;
            let reservation = self.admit(variant, found.is_recent)?;
            let destination = reservation.destination;
            let root = found.root;
            let entry = Arc::clone(&found.entry);
            let owned_path = path.to_vec();
            let load = move || content::load(root, &owned_path, entry.variant(coding), None, reservation, effort);
            let loaded = permit.run(load).await;
            if effort == Effort::Unlimited || !would_block(&loaded) {
                let loaded = loaded.map_err(|error| refusals::note(root, path, &error))?;
                return Ok(self.keep(variant, loaded, destination));
            }
            effort = Effort::Unlimited;
        }
    }

    fn cached(&self, variant: &Variant) -> Option<Rc<Content>> {
        let key = content_key(variant);
        let in_memory = self.bodies.borrow_mut().get(&key).cloned();
        in_memory.or_else(|| self.streaming.borrow().get(&key)?.upgrade().filter(|_| !self.is_popular(variant)))
    }

    /// Otherwise the file has to be opened anyway.
    fn may_need_no_descriptor(&self, entry: &Entry) -> bool {
        !entry.coded().is_empty() || self.bodies.borrow().contains_key(&content_key(&entry.plain))
    }

    fn is_popular(&self, variant: &Variant) -> bool {
        let size = variant.version.stamp.size;
        size <= content::MAX_HASHED_AHEAD.min(self.budget / 2) && variant.hash.streamed.load(Relaxed) >= POPULAR * size
    }

    /// Makes room if the body is to be cached. In a full cache that takes a second request, so that a crawler does
    /// not push out what visitors want.
    fn admit(&self, variant: &Variant, is_recent: bool) -> Result<Reservation, LookupError> {
        let size = variant.version.stamp.size;
        let is_wanted =
            size <= MAX_BODY.min(self.budget / 8) && (is_recent || self.used() + size + BODY_OVERHEAD <= self.budget);
        if (is_wanted || self.is_popular(variant)) && self.evict_bodies_for(size + BODY_OVERHEAD) {
            Ok(Reservation::new(Destination::Cache, size + BODY_OVERHEAD))
        } else if size <= MAX_PASSING_BODY && self.used() + size <= self.budget.max(MIN_PATH_BUDGET) + MAX_PASSING_BYTES
        {
            Ok(Reservation::new(Destination::Memory, size))
        } else if OpenFile::count() < self.max_open_files {
            Ok(Reservation::new(Destination::File, 0))
        } else {
            Err(LookupError::Busy)
        }
    }

    fn used(&self) -> u64 {
        self.path_bytes.get() + BODIES.bytes() + self.bodies.borrow().len() as u64 * BODY_OVERHEAD
    }

    /// Fails if slow clients still hold the evicted bodies.
    fn evict_bodies_for(&self, wanted: u64) -> bool {
        if wanted > 0 && self.path_bytes.get() + wanted > self.budget {
            return false;
        }
        while self.used() + wanted > self.budget {
            if self.bodies.borrow_mut().remove_lru().is_none() {
                return false;
            }
        }
        true
    }

    fn keep(&self, variant: &Variant, loaded: Loaded, destination: Destination) -> Rc<Content> {
        let reusable = variant.version.holds_at(&loaded.version);
        if self.is_popular(variant) {
            variant.hash.streamed.store(0, Relaxed);
        }
        let content = Rc::new(Content::new(loaded, variant.coding));
        match content.source {
            _ if !reusable || destination == Destination::Memory => {}
            Source::Memory(_) => drop(self.bodies.borrow_mut().insert(content_key(variant), Rc::clone(&content))),
            Source::File(_) => {
                let mut streaming = self.streaming.borrow_mut();
                if streaming.len() as u64 > 2 * OpenFile::count() + 16 {
                    streaming.retain(|_, content| content.strong_count() > 0);
                }
                streaming.insert(content_key(variant), Rc::downgrade(&content));
            }
        }
        content
    }

    fn remember(&self, root: &Root, path: &[u8], entry: &Arc<Entry>, checked: Instant, opened: Instant) {
        self.with_key(root, path, |key| {
            let mut paths = self.paths.borrow_mut();
            if let Some(known) = paths.peek_mut(key).filter(|known| Arc::ptr_eq(&known.entry, entry)) {
                (known.checked, known.opened) = (known.checked.max(checked), known.opened.max(opened));
                return;
            }
            let mut bytes = self.path_bytes.get() + weight(key, entry);
            if let Some(old) = paths
                .insert(key.into(), Known { entry: Arc::clone(entry), checked, opened, asked: self.look_ups.get() })
            {
                bytes -= weight(key, &old.entry);
            }
            // Paths get most of the budget: a body is quickly read again, a digest is not.
            while bytes > (self.budget / 8 * 7).max(MIN_PATH_BUDGET)
                && let Some((key, oldest)) = paths.remove_lru()
            {
                bytes -= weight(&key, &oldest.entry);
            }
            self.path_bytes.set(bytes);
            self.evict_bodies_for(0);
        });
    }

    fn forget(&self, root: &Root, path: &[u8]) {
        self.with_key(root, path, |key| {
            if let Some(old) = self.paths.borrow_mut().remove(key) {
                self.path_bytes.set(self.path_bytes.get() - weight(key, &old.entry));
            }
        });
    }

    fn with_key<T>(&self, root: &Root, path: &[u8], then: impl FnOnce(&[u8]) -> T) -> T {
        let mut key = self.key.borrow_mut();
        key.clear();
        key.extend_from_slice(&root.id.to_ne_bytes());
        key.extend_from_slice(path);
        then(&key)
    }
}

fn content_key(variant: &Variant) -> ContentKey {
    let dictionary = variant.dictionary.as_ref().and_then(|dictionary| dictionary.hash.first_chunk().copied());
    (variant.version, variant.coding, dictionary.map_or(0, u64::from_ne_bytes))
}

fn weight(key: &[u8], entry: &Entry) -> u64 {
    (key.len() + 112 + entry.weight()) as u64
}
