//! The part of the file cache that maps paths to entries, which hold a file's version, sidecars and digests.
//!
//! It only stores entries, and evicts the least recently used ones. The caller decides whether an entry is still valid.

use std::cell::{Cell, RefCell, RefMut};
use std::sync::Arc;
use std::time::Instant;

use foldhash::fast::RandomState;
use hashlink::LruCache;

use super::entry::FileEntry;
use super::root::Root;

/// Roughly the bytes that a record takes, besides its key and its entry.
const RECORD_OVERHEAD: usize = 112;

pub struct PathCache {
    max_bytes: u64,
    /// The estimated memory of all records.
    used_bytes: Cell<u64>,
    /// A key is a root's id followed by a path.
    records: RefCell<LruCache<Box<[u8]>, PathRecord, RandomState>>,
    /// Keys are built in this buffer, so that a lookup need not allocate.
    key_buffer: RefCell<Vec<u8>>,
    /// The number of calls of [`Self::get`] so far. It serves as a clock that ticks once for each lookup.
    lookup_count: Cell<u64>,
}

struct PathRecord {
    entry: Arc<FileEntry>,
    times: CheckTimes,
    /// The value of `lookup_count` when the path was last asked for.
    last_lookup: u64,
}

/// When an entry was last found to be valid.
#[derive(Clone, Copy)]
pub struct CheckTimes {
    /// The time of the last check of any kind.
    pub checked_at: Instant,
    /// The time of the last check that opened the file, rather than only calling `stat`.
    pub opened_at: Instant,
}

/// What the cache has for a path.
pub struct PathHit {
    pub entry: Arc<FileEntry>,
    pub times: CheckTimes,
    /// The number of calls of [`PathCache::get`], for any path, since this path was last asked for.
    pub lookups_since_last_use: u64,
}

/// What [`PathCache::store`] did.
#[derive(PartialEq)]
pub enum StoreOutcome {
    /// The cache already had this entry, so its memory use is unchanged.
    TimesUpdated,
    Inserted,
}

impl PathCache {
    pub fn new(max_bytes: u64) -> Self {
        Self {
            max_bytes,
            used_bytes: Cell::new(0),
            // The limit is on bytes, so the number of records has none.
            records: RefCell::new(LruCache::with_hasher(usize::MAX, RandomState::default())),
            key_buffer: RefCell::default(),
            lookup_count: Cell::new(0),
        }
    }

    pub fn used_bytes(&self) -> u64 {
        self.used_bytes.get()
    }

    /// Returns what is stored for `path`, and marks the path as the most recently used one.
    pub fn get(&self, root: &Root, path: &[u8]) -> Option<PathHit> {
        let this_lookup = self.lookup_count.get();
        self.lookup_count.set(this_lookup + 1);

        let key = self.build_key(root, path);
        let mut records = self.records.borrow_mut();
        let record = records.get_mut(key.as_slice())?;
        let lookups_since_last_use = this_lookup.saturating_sub(record.last_lookup);
        record.last_lookup = this_lookup;
        Some(PathHit { entry: Arc::clone(&record.entry), times: record.times, lookups_since_last_use })
    }

    /// Records that `entry` was valid for `path` at the given times. It evicts other paths if the cache is then too
    /// large.
    pub fn store(&self, root: &Root, path: &[u8], entry: &Arc<FileEntry>, times: CheckTimes) -> StoreOutcome {
        let key = self.build_key(root, path);
        let mut records = self.records.borrow_mut();
        if let Some(record) = records.peek_mut(key.as_slice())
            && Arc::ptr_eq(&record.entry, entry)
        {
            // Checks can finish out of order, and a time must not move backwards.
            record.times.checked_at = record.times.checked_at.max(times.checked_at);
            record.times.opened_at = record.times.opened_at.max(times.opened_at);
            return StoreOutcome::TimesUpdated;
        }

        let mut used_bytes = self.used_bytes.get() + record_size(&key, entry);
        let record = PathRecord { entry: Arc::clone(entry), times, last_lookup: self.lookup_count.get() };
        if let Some(replaced) = records.insert(key.as_slice().into(), record) {
            used_bytes -= record_size(&key, &replaced.entry);
        }
        while used_bytes > self.max_bytes
            && let Some((evicted_key, evicted)) = records.remove_lru()
        {
            used_bytes -= record_size(&evicted_key, &evicted.entry);
        }
        self.used_bytes.set(used_bytes);
        StoreOutcome::Inserted
    }

    pub fn remove(&self, root: &Root, path: &[u8]) {
        let key = self.build_key(root, path);
        if let Some(removed) = self.records.borrow_mut().remove(key.as_slice()) {
            self.used_bytes.set(self.used_bytes.get() - record_size(&key, &removed.entry));
        }
    }

    /// Builds a key in the shared buffer. The result must be dropped before the next call.
    fn build_key(&self, root: &Root, path: &[u8]) -> RefMut<'_, Vec<u8>> {
        let mut key = self.key_buffer.borrow_mut();
        key.clear();
        key.extend_from_slice(&root.id.to_ne_bytes());
        key.extend_from_slice(path);
        key
    }
}

/// Returns roughly how many bytes of memory a record takes.
fn record_size(key: &[u8], entry: &FileEntry) -> u64 {
    (key.len() + RECORD_OVERHEAD + entry.estimated_size()) as u64
}
