//! Loads one variant of a file (the file in one content coding): reads it into memory or opens it, and hashes it.
//!
//! The file may change at any moment. So its stamp (size, mtime and ctime) is checked again after the read, and the
//! result always describes the bytes that will be sent.
//!
//! On the event loop, callers must use [`LoadMode::EventLoop`].

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use nix::sys::stat::fstat;
use sha2::{Digest as _, Sha256};

use super::Digest;
use super::content::{ContentSource, LoadedContent, MAX_FULLY_HASHED_SIZE};
use super::entry::{ContentState, Variant};
use super::offload::IoMode;
use super::open_file::{self, OpenFile};
use super::reading::read_up_to;
use super::reservation::{BODY_MEMORY, BodyStorage, Reservation};
use super::root::Root;
use super::samples::hash_samples;
use super::sidecars::DCZ_MAGIC;
use super::version::{FileVersion, StampAge};

/// Hashing more bytes than this takes longer than handing the work to a blocking thread.
pub const MAX_HASHED_ON_EVENT_LOOP: u64 = 64 * 1024;
const MAX_READ_ON_EVENT_LOOP: u64 = 1024 * 1024;
/// A file that changes while it is read is read again, up to this many times in all.
const MAX_ATTEMPTS: usize = 3;

/// What a load is allowed to do. If it would have to do more, it fails with `WouldBlock`.
#[derive(Clone, Copy, PartialEq)]
pub enum LoadMode {
    /// The load may do only a little work, and must not wait for the disk.
    EventLoop,
    /// The load may do any amount of work, but must not wait for the disk.
    PageCacheOnly,
    /// The load may do any amount of work, and may wait for the disk.
    Blocking,
}

/// The inputs that all attempts of one load share.
struct Loader<'a> {
    file: BorrowedFd<'a>,
    variant: &'a Variant,
    /// The bytes that are sent before the file's own.
    prefix: &'a [u8],
    wants_body_in_memory: bool,
    mode: LoadMode,
}

/// What one attempt has read and computed.
struct Attempt {
    state: Arc<ContentState>,
    /// The whole body, including the prefix. It is None if the body is to be streamed.
    body: Option<Vec<u8>>,
    /// This is None if `state` already has the digest, or if the file is too large to hash in full.
    new_digest: Option<Digest>,
    /// This is None if `state` already has the digest of the samples, or if the file is small enough to hash in full.
    new_sample_digest: Option<Digest>,
}

/// Loads `variant` of the file at `path`. If the file has changed since the lookup, the result describes the new file.
///
/// `file_from_lookup` is the variant's own file, if the caller still has it open. The reservation is released on
/// return, when the result itself counts against the limits.
pub fn load(
    root: &Root,
    path: &[u8],
    variant: &Variant,
    file_from_lookup: Option<OwnedFd>,
    reservation: Reservation,
    mode: LoadMode,
) -> io::Result<LoadedContent> {
    let wants_body_in_memory = reservation.storage != BodyStorage::File;
    let variant_path = [path, variant.coding.suffix().as_bytes()].concat();
    let prefix = missing_dcz_header(variant);
    let (file, version) = match file_from_lookup {
        // The lookup has just read this file's version. The check after the read notices any change since then.
        Some(file) if wants_body_in_memory => (file, variant.version),
        _ => {
            let (file, stat) = root.open_file(&variant_path, mode.io_mode())?;
            (file, FileVersion::from_stat(&stat))
        }
    };

    let loader = Loader { file: file.as_fd(), variant, prefix: &prefix, wants_body_in_memory, mode };
    let (attempt, version) = loader.read_until_unchanged(version)?;
    let state = attempt.state;
    // Another request may have stored a digest of this version in the meantime. Then that one is kept.
    if let Some(digest) = attempt.new_digest {
        state.digest.get_or_init(|| digest);
    }
    if let Some(sample_digest) = attempt.new_sample_digest {
        state.sample_digest.get_or_init(|| Box::new(sample_digest));
    }
    let fingerprint = state.fingerprint().ok_or_else(open_file::file_changed_error)?;

    let length = match &attempt.body {
        Some(body) => body.len() as u64,
        None => prefix.len() as u64 + version.stamp.size,
    };
    let source = match attempt.body {
        Some(body) => ContentSource::Memory(BODY_MEMORY.track_buffer(body)),
        None => ContentSource::File(Arc::new(OpenFile::new(file, version.stamp, prefix, fingerprint))),
    };
    Ok(LoadedContent { source, length, version, fingerprint, state })
}

/// Returns the header that must be sent before a `.dcz` sidecar that lacks it. For other variants the result is empty.
fn missing_dcz_header(variant: &Variant) -> Vec<u8> {
    match &variant.dictionary {
        Some(dictionary) if dictionary.lacks_header => [DCZ_MAGIC, &dictionary.hash].concat(),
        _ => Vec::new(),
    }
}

impl Loader<'_> {
    /// Reads the file, which is now at `version`, and starts again if it changes during the read.
    ///
    /// It returns the last attempt, and the version that this attempt read.
    fn read_until_unchanged(&self, mut version: FileVersion) -> io::Result<(Attempt, FileVersion)> {
        let mut attempt_number = 1;
        loop {
            let attempt = self.read_once(&version)?;
            let version_after_read = FileVersion::from_stat(&fstat(self.file)?);
            if version_after_read.stamp == version.stamp {
                return Ok((attempt, version));
            }
            let is_streamed_and_growing = attempt.body.is_none() && version_after_read.stamp.size > version.stamp.size;
            if is_streamed_and_growing || attempt_number == MAX_ATTEMPTS {
                // The file keeps changing, as a log does. Marking the version as racy keeps this body out of the
                // cache, so it serves one response only. If it is streamed, it is checked while it is sent.
                version.age = StampAge::Racy;
                return Ok((attempt, version));
            }
            version = version_after_read;
            attempt_number += 1;
        }
    }

    /// Reads the body if it belongs in memory, and computes the digest that is not yet known for `version`.
    fn read_once(&self, version: &FileVersion) -> io::Result<Attempt> {
        let size = version.stamp.size;
        let io_mode = self.mode.io_mode();
        // The variant's digests apply only to the version that the lookup found.
        let state =
            if self.variant.version.is_still_valid(version) { Arc::clone(&self.variant.state) } else { Arc::default() };
        let must_hash = state.digest.get().is_none() && size <= MAX_FULLY_HASHED_SIZE;

        let is_long_hash = must_hash && size > MAX_HASHED_ON_EVENT_LOOP;
        let is_long_read = self.wants_body_in_memory && size > MAX_READ_ON_EVENT_LOOP;
        if self.mode == LoadMode::EventLoop && (is_long_hash || is_long_read) {
            return Err(ErrorKind::WouldBlock.into());
        }

        // Memory was reserved for the size that the lookup found. A file that has grown since then is streamed
        // instead, unless it is still small.
        let max_size_in_memory = self.variant.version.stamp.size.max(MAX_HASHED_ON_EVENT_LOOP);
        let mut body = None;
        if self.wants_body_in_memory && size <= max_size_in_memory {
            let mut bytes = self.prefix.to_vec();
            read_up_to(self.file, &mut bytes, size as usize, 0, io_mode)?;
            body = Some(bytes);
        }

        let mut new_digest = None;
        if must_hash {
            new_digest = Some(match &body {
                Some(body) => Sha256::digest(body).into(),
                None => open_file::hash_file(self.file, self.prefix, size, io_mode)?,
            });
        }
        let mut new_sample_digest = None;
        if size > MAX_FULLY_HASHED_SIZE && state.sample_digest.get().is_none() {
            new_sample_digest = Some(hash_samples(self.file, size, io_mode)?);
        }
        Ok(Attempt { state, body, new_digest, new_sample_digest })
    }
}

impl LoadMode {
    fn io_mode(self) -> IoMode {
        match self {
            Self::EventLoop | Self::PageCacheOnly => IoMode::NoWait,
            Self::Blocking => IoMode::Wait,
        }
    }
}
