//! The file cache, through which requests get their files.
//!
//! It holds an *entry* for each path, and the bodies of small or popular files. Both share one memory budget. An entry
//! lists a file's *variants*: the file itself, and its compressed sidecars such as `a.js.gz` for `a.js`.
//!
//! The cache keeps no descriptor open between requests, so a deleted file frees its disk space when its last download
//! ends.
//!
//! A request first calls [`FileCache::find`], and then [`FileCache::content`] if it needs a body. The cache belongs to
//! the event loop's thread. Its methods must not hold a `RefCell` borrow across an `.await`.

use std::cell::RefCell;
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

use super::content::{Content, ContentSource, LoadedContent, MAX_FULLY_HASHED_SIZE};
use super::entry::{FileEntry, Variant};
use super::load::{LoadMode, MAX_HASHED_ON_EVENT_LOOP, load};
use super::lookup::{Lookup, look_up};
use super::lookup_error::LookupError;
use super::offload::{self, IoMode, JobPermit, JobQueue, would_block};
use super::open_file::OpenFile;
use super::path_cache::{CheckTimes, PathCache, PathHit, StoreOutcome};
use super::refusals;
use super::reservation::{BODY_MEMORY, BodyStorage, Reservation};
use super::root::Root;
use super::sidecars::Coding;
use super::stat_check::{REOPEN_INTERVAL, REVALIDATION_INTERVAL, StatChecker};
use super::version::FileVersion;
use crate::counters;

/// A body up to this size can be cached without being popular, if it is also at most an eighth of the budget.
const MAX_SMALL_BODY_SIZE: u64 = 1024 * 1024;
/// A file is popular once this many times its size has been streamed from it. If caching it then turns out to be
/// useless, the wasted read is small compared with what has already been sent.
const MIN_DOWNLOADS_TO_BE_POPULAR: u64 = 8;
/// A body up to this size is read into memory for its one response, even if it is not cached.
const MAX_TEMPORARY_BODY_SIZE: u64 = 64 * 1024;
/// All such temporary bodies together may exceed the budget by this many bytes.
const MAX_BYTES_OVER_BUDGET: u64 = 2 * 1024 * 1024;
/// Paths may use this many bytes however small the budget is, so that some digests are always remembered.
const MIN_PATH_BUDGET: u64 = 256 * 1024;
/// Roughly the bytes that a cached body takes for its header values and its slot in the table.
const BODY_OVERHEAD: u64 = 640;
/// A path that is requested again within this many calls of [`FileCache::find`] always counts as recently requested.
const MIN_RECENT_LOOKUPS: u64 = 16;
/// The table of streamed bodies is not worth cleaning while it has no more entries than this.
const MIN_STREAMED_BODIES_TO_CLEAN: u64 = 16;
/// This limit applies if `RLIMIT_NOFILE` cannot be read.
const DEFAULT_MAX_OPEN_FILES: u64 = 512;

pub struct FileCache {
    /// The bytes of memory that paths and bodies may use together.
    budget: u64,
    /// Streamed files may use half of the process's descriptors. The other half is left for connections.
    max_open_files: u64,
    paths: PathCache,
    stat_checker: StatChecker,
    /// The bodies that are cached in memory.
    bodies: RefCell<LruCache<ContentKey, Rc<Content>, RandomState>>,
    /// The bodies that are being streamed from their files, so that concurrent downloads can share a descriptor.
    /// The references are weak, so that a file is closed when its last download ends.
    streamed_bodies: RefCell<HashMap<ContentKey, Weak<Content>, RandomState>>,
}

/// A file that exists and may be served.
pub struct FoundFile {
    root: &'static Root,
    pub entry: Arc<FileEntry>,
    /// If the lookup had to open the file, the descriptor is kept here in case the body must be read.
    file: Option<OwnedFd>,
    /// Whether the path was requested so recently that a cache of twice the size would still have its body.
    was_requested_recently: bool,
}

/// Identifies a body. The key has no path, so all paths that lead to one file share its body.
#[derive(PartialEq, Eq, Hash)]
struct ContentKey {
    version: FileVersion,
    coding: Coding,
    /// The first bytes of the dictionary's hash, or 0. The header of a `.dcz` body holds that hash, which may come from
    /// a separate `.dh` file. So the body can change although the `.dcz` sidecar has not.
    dictionary_hash_start: u64,
}

impl FileCache {
    pub fn new(budget: u64) -> Self {
        let max_open_files = match getrlimit(Resource::RLIMIT_NOFILE) {
            Ok((soft_limit, _)) => soft_limit / 2,
            Err(_) => DEFAULT_MAX_OPEN_FILES,
        };
        // Paths may take most of the budget. A body is quickly read again, but a path's digests are slow to compute.
        let path_budget = (budget / 8 * 7).max(MIN_PATH_BUDGET);
        Self {
            budget,
            max_open_files,
            paths: PathCache::new(path_budget),
            stat_checker: StatChecker::default(),
            // The limit is on bytes, so the number of bodies has none.
            bodies: RefCell::new(LruCache::with_hasher(usize::MAX, RandomState::default())),
            streamed_bodies: RefCell::default(),
        }
    }

    /// Finds the file at `path`. The result shows the file as it was at most [`REVALIDATION_INTERVAL`] before `now`.
    pub async fn find(&self, root: &'static Root, path: &[u8], now: Instant) -> Result<FoundFile, LookupError> {
        let mut was_requested_recently = false;
        let mut cached_entry = None;
        if let Some(hit) = self.paths.get(root, path) {
            was_requested_recently = hit.lookups_since_last_use <= self.max_recent_lookups();
            if self.revalidate_without_opening(root, path, &hit, now) {
                return Ok(FoundFile { root, entry: hit.entry, file: None, was_requested_recently });
            }
            cached_entry = Some(hit.entry);
        }

        let mut result = look_up(root, path, cached_entry.as_ref(), IoMode::NoWait);
        if would_block(&result) {
            let owned_path = path.to_vec();
            let queue = lookup_queue(root, cached_entry.as_deref());
            let job = move || look_up(root, &owned_path, cached_entry.as_ref(), IoMode::Wait);
            // The box keeps this rare case from enlarging the future of every request.
            result = Box::pin(offload::run(queue, job)).await;
        }
        match result {
            Ok(Lookup { entry, file }) => {
                self.store_entry(root, path, &entry, CheckTimes { checked_at: now, opened_at: now });
                Ok(FoundFile { root, entry, file: Some(file), was_requested_recently })
            }
            Err(error) => {
                self.paths.remove(root, path);
                Err(refusals::log_and_classify(root, path, &error))
            }
        }
    }

    /// Returns the body of `found` in `coding`, which must be the coding of one of its variants.
    ///
    /// `path` must be the path that was given to [`Self::find`].
    pub async fn content(
        &self,
        found: &mut FoundFile,
        path: &[u8],
        coding: Coding,
    ) -> Result<Rc<Content>, LookupError> {
        let variant = found.entry.variant(coding);
        if let Some(content) = self.cached_content(variant) {
            counters::increment(Counter::CacheHit);
            return Ok(content);
        }
        counters::increment(Counter::CacheMiss);

        if coding != Coding::Identity {
            // The body comes from a sidecar, so the file that the lookup opened can be closed.
            found.file = None;
        }
        let file_from_lookup = found.file.take();
        let reservation = self.reserve(variant, found.was_requested_recently)?;
        let storage = reservation.storage;
        let load_result = load(found.root, path, variant, file_from_lookup, reservation, LoadMode::EventLoop);
        let result = if would_block(&load_result) {
            // The box keeps this rare case from enlarging the future of every request.
            Box::pin(self.load_on_blocking_thread(found, path, coding)).await
        } else {
            match load_result {
                Ok(loaded) => Ok(self.store_content(variant, loaded, storage)),
                Err(error) => Err(refusals::log_and_classify(found.root, path, &error)),
            }
        };
        if result.is_err() {
            self.paths.remove(found.root, path);
        }
        result
    }

    /// Returns within how many calls of [`Self::find`] a second request for a path counts as recent.
    fn max_recent_lookups(&self) -> u64 {
        2 * self.bodies.borrow().len() as u64 + MIN_RECENT_LOOKUPS
    }

    /// Returns true if the cached entry is known to be valid. False means that the file must be opened to find out.
    fn revalidate_without_opening(&self, root: &Root, path: &[u8], hit: &PathHit, now: Instant) -> bool {
        let CheckTimes { checked_at, opened_at } = hit.times;
        if now < checked_at + REVALIDATION_INTERVAL {
            return true;
        }
        // If the file has to be opened for its body anyway, a `stat` would save nothing.
        if opened_at.elapsed() >= REOPEN_INTERVAL || self.must_open_for_body(&hit.entry) {
            return false;
        }
        let Some(checked_at) = self.stat_checker.confirm(root, path, &hit.entry, now) else { return false };
        self.store_entry(root, path, &hit.entry, CheckTimes { checked_at, opened_at });
        true
    }

    /// Returns true if the body is not in memory, and cannot come from a compressed sidecar either.
    fn must_open_for_body(&self, entry: &FileEntry) -> bool {
        entry.compressed_variants().is_empty() && !self.bodies.borrow().contains_key(&ContentKey::new(&entry.identity))
    }

    fn store_entry(&self, root: &Root, path: &[u8], entry: &Arc<FileEntry>, times: CheckTimes) {
        if self.paths.store(root, path, entry, times) == StoreOutcome::Inserted {
            // The new entry may have taken the cache over its budget. It stays even if evicting does not free enough.
            self.evict_bodies_until_free(0);
        }
    }

    /// Returns the variant's body if it is in memory, or if another download already has its file open.
    fn cached_content(&self, variant: &Variant) -> Option<Rc<Content>> {
        let key = ContentKey::new(variant);
        if let Some(content) = self.bodies.borrow_mut().get(&key) {
            return Some(Rc::clone(content));
        }
        let streamed = self.streamed_bodies.borrow().get(&key)?.upgrade()?;
        // A popular file is reported as a miss, so that the caller loads it into memory.
        if self.is_popular(variant) { None } else { Some(streamed) }
    }

    async fn load_on_blocking_thread(
        &self,
        found: &FoundFile,
        path: &[u8],
        coding: Coding,
    ) -> Result<Rc<Content>, LookupError> {
        let variant = found.entry.variant(coding);
        let _load_guard = variant.state.load_lock.lock().await;
        let stamp = variant.version.stamp;
        // A large file may have been refused on the event loop only because of its size. If it is in the page cache,
        // it need not queue behind the jobs that wait for its disk. So that is tried first.
        let mut mode = if stamp.size > MAX_HASHED_ON_EVENT_LOOP { LoadMode::PageCacheOnly } else { LoadMode::Blocking };
        loop {
            // Another request may have loaded the body while this one waited.
            if let Some(content) = self.cached_content(variant) {
                return Ok(content);
            }
            let queue =
                if mode == LoadMode::Blocking { JobQueue::Reads { device: stamp.device } } else { JobQueue::Cpu };
            // The permit comes before the reservation, so that requests that queue for a slow disk reserve nothing.
            let permit = JobPermit::acquire(queue).await;
            let reservation = self.reserve(variant, found.was_requested_recently)?;
            let storage = reservation.storage;
            let root = found.root;
            let entry = Arc::clone(&found.entry);
            let owned_path = path.to_vec();
            let job = move || load(root, &owned_path, entry.variant(coding), None, reservation, mode);
            let result = permit.run(job).await;
            if mode == LoadMode::Blocking || !would_block(&result) {
                return match result {
                    Ok(loaded) => Ok(self.store_content(variant, loaded, storage)),
                    Err(error) => Err(refusals::log_and_classify(root, path, &error)),
                };
            }
            mode = LoadMode::Blocking;
        }
    }

    /// Decides where the variant's body will be kept, and reserves the memory or the descriptor for it.
    ///
    /// It evicts other bodies if this one is to be cached. A full cache takes a small body only if its path was also
    /// requested recently, so that a crawler, which requests every file once, does not evict what visitors want.
    fn reserve(&self, variant: &Variant, was_requested_recently: bool) -> Result<Reservation, LookupError> {
        let size = variant.version.stamp.size;
        let size_in_cache = size + BODY_OVERHEAD;
        let is_small = size <= MAX_SMALL_BODY_SIZE.min(self.budget / 8);
        let fits_without_evicting = || self.used_bytes() + size_in_cache <= self.budget;
        let should_cache =
            (is_small && (was_requested_recently || fits_without_evicting())) || self.is_popular(variant);
        if should_cache && self.evict_bodies_until_free(size_in_cache) {
            return Ok(Reservation::in_cache(size_in_cache));
        }

        let max_used_bytes = || self.budget.max(MIN_PATH_BUDGET) + MAX_BYTES_OVER_BUDGET;
        if size <= MAX_TEMPORARY_BODY_SIZE && self.used_bytes() + size <= max_used_bytes() {
            return Ok(Reservation::in_temporary_memory(size));
        }
        if OpenFile::count() < self.max_open_files {
            return Ok(Reservation::for_open_file());
        }
        Err(LookupError::OutOfResources)
    }

    /// Returns whether the variant has been streamed often enough to be worth caching, and is not too large for that.
    fn is_popular(&self, variant: &Variant) -> bool {
        let size = variant.version.stamp.size;
        let max_size = MAX_FULLY_HASHED_SIZE.min(self.budget / 2);
        size <= max_size && variant.state.bytes_streamed.load(Relaxed) >= MIN_DOWNLOADS_TO_BE_POPULAR * size
    }

    /// Evicts the least recently used bodies until `needed_bytes` of the budget are free, and returns whether they are.
    ///
    /// This can fail even when all bodies are evicted, because a body's memory is in use until it has been sent to
    /// every client that is still downloading it.
    fn evict_bodies_until_free(&self, needed_bytes: u64) -> bool {
        // If the paths alone leave too little, evicting bodies cannot help.
        if needed_bytes > 0 && self.paths.used_bytes() + needed_bytes > self.budget {
            return false;
        }
        while self.used_bytes() + needed_bytes > self.budget {
            let has_evicted = self.bodies.borrow_mut().remove_lru().is_some();
            if !has_evicted {
                return false;
            }
        }
        true
    }

    fn used_bytes(&self) -> u64 {
        self.paths.used_bytes() + BODY_MEMORY.bytes() + self.bodies.borrow().len() as u64 * BODY_OVERHEAD
    }

    /// Turns the result of a load into a [`Content`], and stores that for other requests if they may use it.
    fn store_content(&self, variant: &Variant, loaded: LoadedContent, storage: BodyStorage) -> Rc<Content> {
        let is_reusable = variant.version.is_still_valid(&loaded.version);
        // If the body was not cached after all, or is evicted later, it must become popular again.
        if self.is_popular(variant) {
            variant.state.bytes_streamed.store(0, Relaxed);
        }
        let content = Rc::new(Content::from_loaded(loaded, variant.coding));
        if !is_reusable || storage == BodyStorage::TemporaryMemory {
            return content;
        }
        let key = ContentKey::new(variant);
        match content.source {
            ContentSource::Memory(_) => {
                self.bodies.borrow_mut().insert(key, Rc::clone(&content));
            }
            ContentSource::File(_) => self.share_streamed_body(key, &content),
        }
        content
    }

    fn share_streamed_body(&self, key: ContentKey, content: &Rc<Content>) {
        let mut streamed_bodies = self.streamed_bodies.borrow_mut();
        // Finished downloads leave dead references. These are removed once they are more than half of the table.
        if streamed_bodies.len() as u64 > 2 * OpenFile::count() + MIN_STREAMED_BODIES_TO_CLEAN {
            streamed_bodies.retain(|_, content| content.strong_count() > 0);
        }
        streamed_bodies.insert(key, Rc::downgrade(content));
    }
}

impl ContentKey {
    fn new(variant: &Variant) -> Self {
        let hash_start = variant.dictionary.as_ref().and_then(|dictionary| dictionary.hash.first_chunk().copied());
        Self {
            version: variant.version,
            coding: variant.coding,
            dictionary_hash_start: hash_start.map_or(0, u64::from_ne_bytes),
        }
    }
}

/// Returns the queue for a blocking lookup.
///
/// The file may be on another file system that is mounted beneath the root. So the file's own device is used if known.
fn lookup_queue(root: &Root, cached_entry: Option<&FileEntry>) -> JobQueue {
    match cached_entry {
        Some(entry) => JobQueue::Lookups { device: entry.identity.version.stamp.device },
        None => root.lookup_queue(),
    }
}
