//! Reserves memory or a descriptor for a file's body before the body is loaded.

use super::open_file::OpenFileCountGuard;
use crate::send_memory::{MemoryCounter, MemoryGuard};

/// Counts the memory of file bodies: those in the cache, those that are being sent, and those that are only reserved.
pub static BODY_MEMORY: MemoryCounter = MemoryCounter::new();

/// The memory or the descriptor for a body that is about to be loaded.
///
/// A reservation counts against the limits from its creation until it is dropped. So loads that run at the same time
/// cannot all be promised the same free memory.
pub struct Reservation {
    pub storage: BodyStorage,
    _memory: Option<MemoryGuard>,
    _descriptor: Option<OpenFileCountGuard>,
}

/// Where a body is kept while it is sent.
#[derive(Clone, Copy, PartialEq)]
pub enum BodyStorage {
    /// The body is read into memory, and stays in the cache.
    Cache,
    /// The body is read into memory, which is freed after this one response.
    TemporaryMemory,
    /// The body is streamed from the open file.
    File,
}

impl Reservation {
    /// Reserves `bytes` of memory for a body that will stay in the cache.
    pub fn in_cache(bytes: u64) -> Self {
        Self { storage: BodyStorage::Cache, _memory: Some(BODY_MEMORY.track_size(bytes as usize)), _descriptor: None }
    }

    /// Reserves `bytes` of memory for a body that is needed for one response.
    pub fn in_temporary_memory(bytes: u64) -> Self {
        let memory = BODY_MEMORY.track_size(bytes as usize);
        Self { storage: BodyStorage::TemporaryMemory, _memory: Some(memory), _descriptor: None }
    }

    /// Reserves a descriptor for a body that will be streamed.
    pub fn for_open_file() -> Self {
        Self { storage: BodyStorage::File, _memory: None, _descriptor: Some(OpenFileCountGuard::new()) }
    }
}
