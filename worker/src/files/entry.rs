//! What the cache knows about one version of a file and its sidecars, apart from their bytes.
//!
//! Sidecars are the files beside a file that add features to it, such as `a.js.gz` and `a.js.hints` for `a.js`.
//! Only the [`ContentState`] in an entry is ever updated. When any of these files changes, a new lookup makes a new
//! entry.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use http::HeaderValue;

use super::Digest;
use super::open_file::Fingerprint;
use super::root::Root;
use super::sidecars::{Coding, Dictionary};
use super::version::FileVersion;

// These are rough numbers of bytes, for the estimate of an entry's memory.
const OVERHEAD_PER_VARIANT: usize = 32;
const OVERHEAD_PER_HEADER_VALUE: usize = 64;
const SIZE_OF_WATCHED_SIDECAR: usize = 64;

/// A file and its sidecars, as one lookup found them.
pub struct FileEntry {
    /// The file itself, without a content coding.
    pub identity: Variant,
    /// This is None if the file has no sidecars, which keeps such entries small.
    sidecars: Option<Box<Sidecars>>,
    /// The version of the file's directory. While that stays the same, we assume that no sidecar has been added, and do
    /// not search for new ones.
    pub(super) directory_version: Option<FileVersion>,
}

/// The file in one content coding: either the file itself, or one of its compressed sidecars.
pub struct Variant {
    pub coding: Coding,
    pub version: FileVersion,
    /// The dictionary that a `dcb` or `dcz` variant was compressed with. It is None for the other codings.
    pub dictionary: Option<Box<Dictionary>>,
    pub state: Arc<ContentState>,
}

/// The state that all requests for one version of a variant share.
///
/// It remains when the variant's bytes are evicted from the cache, so that they need not be hashed again.
#[derive(Default)]
pub struct ContentState {
    /// The digest of the whole body.
    pub digest: OnceLock<Digest>,
    /// The digest of some samples. It is set only for a file that is too large to hash before it is sent.
    pub sample_digest: OnceLock<Box<Digest>>,
    /// A request holds this lock while a blocking thread loads the variant, so that concurrent requests hash it once.
    pub load_lock: tokio::sync::Mutex<()>,
    /// The bytes that have been streamed from the file. When they are many, the cache tries to load the body into
    /// memory, and the count starts again from zero.
    pub bytes_streamed: AtomicU64,
}

/// What a file's sidecars add to it.
#[derive(Default)]
pub(super) struct Sidecars {
    /// The usable compressed sidecars, in our order of preference.
    pub compressed_variants: Vec<Variant>,
    /// The `Link` values from the `.hints` sidecar.
    pub early_hints: Vec<HeaderValue>,
    /// The `Use-As-Dictionary` value from the `.dict` sidecar.
    pub use_as_dictionary: Option<HeaderValue>,
    /// All sidecars that exist, including the unusable ones. A change to any of them makes the entry invalid.
    pub watched: Vec<WatchedSidecar>,
}

pub(super) struct WatchedSidecar {
    pub suffix: &'static str,
    /// This is None if `stat` failed, as it does for a symlink that leads nowhere.
    pub version: Option<FileVersion>,
}

impl FileEntry {
    pub(super) fn new(identity: Variant, sidecars: Sidecars, directory_version: Option<FileVersion>) -> Self {
        let sidecars = if sidecars.watched.is_empty() { None } else { Some(Box::new(sidecars)) };
        Self { identity, sidecars, directory_version }
    }

    /// Returns whether this entry still describes the file at `path`.
    ///
    /// The caller gives the current versions of the file and of its directory. This does a `stat` of each sidecar.
    pub fn is_still_valid(
        &self,
        root: &Root,
        path: &[u8],
        file_version: &FileVersion,
        directory_version: Option<FileVersion>,
    ) -> bool {
        if !self.identity.version.is_still_valid(file_version)
            || !is_unchanged(self.directory_version, directory_version)
        {
            return false;
        }
        let Some(sidecars) = &self.sidecars else { return true };
        sidecars.watched.iter().all(|sidecar| {
            let sidecar_path = [path, sidecar.suffix.as_bytes()].concat();
            is_unchanged(sidecar.version, current_version(root, &sidecar_path))
        })
    }

    /// Returns the variants other than the file itself, in our order of preference.
    pub fn compressed_variants(&self) -> &[Variant] {
        self.sidecars.as_ref().map_or(&[], |sidecars| &sidecars.compressed_variants)
    }

    /// Returns the variant in `coding`, which must be `Identity` or the coding of one of the compressed variants.
    pub fn variant(&self, coding: Coding) -> &Variant {
        self.compressed_variants().iter().find(|variant| variant.coding == coding).unwrap_or(&self.identity)
    }

    /// Returns the `Link` values to send in a 103 response.
    pub fn early_hints(&self) -> &[HeaderValue] {
        self.sidecars.as_ref().map_or(&[], |sidecars| &sidecars.early_hints)
    }

    /// Returns the value of the `Use-As-Dictionary` header, if browsers are to keep this file as a dictionary.
    pub fn use_as_dictionary(&self) -> Option<&HeaderValue> {
        self.sidecars.as_ref()?.use_as_dictionary.as_ref()
    }

    /// Returns roughly how many bytes of memory the entry takes.
    pub fn estimated_size(&self) -> usize {
        let variant_count = 1 + self.compressed_variants().len();
        let size_per_variant = size_of::<Variant>() + size_of::<ContentState>() + OVERHEAD_PER_VARIANT;
        let mut size = size_of::<Self>() + variant_count * size_per_variant;
        for value in self.early_hints().iter().chain(self.use_as_dictionary()) {
            size += value.len() + OVERHEAD_PER_HEADER_VALUE;
        }
        if let Some(sidecars) = &self.sidecars {
            size += size_of::<Sidecars>() + sidecars.watched.capacity() * SIZE_OF_WATCHED_SIDECAR;
        }
        size
    }
}

impl ContentState {
    /// Returns the fingerprint, once a digest is known.
    ///
    /// A large file keeps its sampled fingerprint even after a transfer has computed its full digest. Otherwise its
    /// ETag, which is made from the fingerprint, would change.
    pub fn fingerprint(&self) -> Option<Fingerprint> {
        if let Some(sample_digest) = self.sample_digest.get() {
            return Some(Fingerprint::Sampled(**sample_digest));
        }
        self.digest.get().copied().map(Fingerprint::Full)
    }
}

/// Returns the version of whatever is at `path` now, or None if `stat` fails. It serves only to notice changes.
pub(super) fn current_version(root: &Root, path: &[u8]) -> Option<FileVersion> {
    let stat = root.stat_unconfined(path)?;
    Some(FileVersion::from_stat(&stat))
}

/// Compares two results of [`current_version`]. A path for which `stat` failed both times counts as unchanged.
fn is_unchanged(earlier: Option<FileVersion>, current: Option<FileVersion>) -> bool {
    match (earlier, current) {
        (Some(earlier), Some(current)) => earlier.is_still_valid(&current),
        (None, None) => true,
        _ => false,
    }
}
