//! The file cache: what is known of paths, and the bodies of small files, within one budget.
//!
//! It keeps no descriptor between requests, so a deleted file frees its space once its last download ends.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::fast::RandomState;
use hashlink::LruCache;
use nix::sys::resource::{Resource, getrlimit};
use taberna_ipc::report::Event;

use super::Miss;
use super::content::{self, BODIES, Content, Loaded, Source};
use super::entry::{self, Entry, Variant};
use super::offload::{self, Patience, would_block};
use super::open_file::OpenFile;
use super::root::Root;
use super::sidecars::Coding;
use super::version::Version;
use crate::metrics::tally;

/// The freshness promise: a path is believed for this long without a look at the file system.
const TRUST: Duration = Duration::from_millis(1);
/// A body up to this size goes into memory at once.
const MAX_BODY: u64 = 1024 * 1024;
/// A larger one does when this many times its size has been sent from the file, which bounds the cost of guessing wrong.
const POPULAR: u64 = 8;
/// Even the smallest cache remembers some digests.
const MIN_PATH_BUDGET: u64 = 256 * 1024;
/// A cached body's header values and its place in the table.
const BODY_OVERHEAD: u64 = 640;

pub struct Store {
    budget: u64,
    /// Half of the descriptors; connections get the rest.
    max_open_files: u64,
    /// By root id and path.
    paths: RefCell<LruCache<Box<[u8]>, Known, RandomState>>,
    path_bytes: Cell<u64>,
    key: RefCell<Vec<u8>>,
    bodies: RefCell<LruCache<ContentKey, Rc<Content>, RandomState>>,
    /// Concurrent downloads of one file share a descriptor.
    streaming: RefCell<HashMap<ContentKey, Weak<Content>, RandomState>>,
}

struct Known {
    entry: Arc<Entry>,
    checked: Instant,
}

/// A file that exists.
pub struct Found {
    root: &'static Root,
    pub entry: Arc<Entry>,
    /// Left open by the check, in case the body is wanted.
    file: Option<OwnedFd>,
}

/// The last part tells apart two readings of one `.dcz` file under different `.dh` files.
type ContentKey = (Version, Coding, u64);

impl Store {
    pub fn new(budget: u64) -> Self {
        Self {
            budget,
            max_open_files: getrlimit(Resource::RLIMIT_NOFILE).map_or(512, |(soft, _)| soft / 2),
            paths: LruCache::with_hasher(usize::MAX, RandomState::default()).into(),
            path_bytes: Cell::new(0),
            key: RefCell::default(),
            bodies: LruCache::with_hasher(usize::MAX, RandomState::default()).into(),
            streaming: RefCell::default(),
        }
    }

    /// Finds the file as it was no more than [`TRUST`] before `now`.
    pub async fn find(&self, root: &'static Root, path: &[u8], now: Instant) -> Result<Found, Miss> {
        let known = match self.with_key(root, path, |key| {
            self.paths.borrow_mut().get(key).map(|known| (Arc::clone(&known.entry), known.checked))
        }) {
            Some((entry, checked)) if now < checked + TRUST => return Ok(Found { root, entry, file: None }),
            known => known.map(|(entry, _)| entry),
        };
        let mut surveyed = entry::survey(root, path, known.as_ref(), Patience::NoWait);
        if would_block(&surveyed) {
            let path = path.to_vec();
            surveyed = Box::pin(offload::run(move || entry::survey(root, &path, known.as_ref(), Patience::Wait))).await;
        }
        let (entry, file) = surveyed.inspect_err(|_| self.forget(root, path))?;
        self.remember(root, path, &entry, now);
        Ok(Found { root, entry, file: Some(file) })
    }

    /// The bytes of the found file in `coding`, which must be one of its own.
    pub async fn content(&self, found: &mut Found, path: &[u8], coding: Coding) -> Result<Rc<Content>, Miss> {
        let variant = variant_of(&found.entry, coding);
        if let Some(content) = self.cached(variant) {
            tally::count(Event::CacheHit);
            return Ok(content);
        }
        tally::count(Event::CacheMiss);
        let opened = found.file.take().filter(|_| coding == Coding::Identity);
        let loaded = content::load(found.root, path, variant, opened, self.admit(variant)?, Patience::NoWait);
        let content = match would_block(&loaded) {
            false => loaded.map(|loaded| self.keep(variant, loaded)).map_err(Miss::from),
            true => Box::pin(self.load_on_helper(found, path, coding)).await,
        };
        content.inspect_err(|_| self.forget(found.root, path))
    }

    async fn load_on_helper(&self, found: &Found, path: &[u8], coding: Coding) -> Result<Rc<Content>, Miss> {
        let variant = variant_of(&found.entry, coding);
        let _turn = variant.hash.turn.lock().await;
        if let Some(content) = self.cached(variant) {
            return Ok(content);
        }
        let (root, entry, path, in_memory) =
            (found.root, Arc::clone(&found.entry), path.to_vec(), self.admit(variant)?);
        let load = move || content::load(root, &path, variant_of(&entry, coding), None, in_memory, Patience::Wait);
        Ok(self.keep(variant, offload::run(load).await?))
    }

    fn cached(&self, variant: &Variant) -> Option<Rc<Content>> {
        let key = content_key(variant);
        let in_memory = self.bodies.borrow_mut().get(&key).cloned();
        in_memory.or_else(|| self.streaming.borrow().get(&key)?.upgrade().filter(|_| !self.is_popular(variant)))
    }

    fn is_popular(&self, variant: &Variant) -> bool {
        let size = variant.version.stamp.size;
        size <= content::MAX_HASHED_AHEAD.min(self.budget / 2) && variant.hash.streamed.load(Relaxed) >= POPULAR * size
    }

    /// Decides whether the body goes into memory, and makes room if so.
    fn admit(&self, variant: &Variant) -> Result<bool, Miss> {
        let size = variant.version.stamp.size;
        if (size <= MAX_BODY.min(self.budget / 8) || self.is_popular(variant))
            && self.evict_bodies_for(size + BODY_OVERHEAD)
        {
            return Ok(true);
        }
        if OpenFile::count() >= self.max_open_files { Err(Miss::Busy) } else { Ok(false) }
    }

    /// Fails if slow clients still hold the evicted bodies.
    fn evict_bodies_for(&self, wanted: u64) -> bool {
        let mut bodies = self.bodies.borrow_mut();
        if self.path_bytes.get() + wanted > self.budget && wanted > 0 {
            return false;
        }
        while self.path_bytes.get() + BODIES.bytes() + bodies.len() as u64 * BODY_OVERHEAD + wanted > self.budget {
            if bodies.remove_lru().is_none() {
                return false;
            }
        }
        true
    }

    fn keep(&self, variant: &Variant, loaded: Loaded) -> Rc<Content> {
        let reusable = variant.version.holds_at(&loaded.version);
        if self.is_popular(variant) {
            variant.hash.streamed.store(0, Relaxed);
        }
        let content = Rc::new(Content::new(loaded, variant.coding));
        match content.source {
            _ if !reusable => {}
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

    fn remember(&self, root: &Root, path: &[u8], entry: &Arc<Entry>, checked: Instant) {
        self.with_key(root, path, |key| {
            let mut paths = self.paths.borrow_mut();
            if let Some(known) = paths.peek_mut(key).filter(|known| Arc::ptr_eq(&known.entry, entry)) {
                known.checked = known.checked.max(checked);
                return;
            }
            let mut bytes = self.path_bytes.get() + weight(key, entry);
            if let Some(old) = paths.insert(key.into(), Known { entry: Arc::clone(entry), checked }) {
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

fn variant_of(entry: &Entry, coding: Coding) -> &Variant {
    entry.coded().iter().find(|variant| variant.coding == coding).unwrap_or(&entry.plain)
}

fn content_key(variant: &Variant) -> ContentKey {
    let dictionary = variant.dictionary.as_ref().and_then(|dictionary| dictionary.hash.first_chunk().copied());
    (variant.version, variant.coding, dictionary.map_or(0, u64::from_ne_bytes))
}

fn weight(key: &[u8], entry: &Entry) -> u64 {
    (key.len() + 96 + entry.weight()) as u64
}
