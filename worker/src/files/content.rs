//! One representation, ready to send: its bytes or its open file, and header values that describe exactly them.

use std::cell::{Cell, OnceCell};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use http::HeaderValue;
use nix::sys::stat::fstat;
use sha2::{Digest as _, Sha256};

use super::entry::{HashCell, Variant};
use super::offload::IoMode;
use super::open_file::{self, DescriptorSlot, OpenFile, Witness};
use super::reading::read_up_to;
use super::root::Root;
use super::sidecars::{self, Coding, DCZ_MAGIC};
use super::version::{FileVersion, Maturity};
use super::{Digest, samples};
use crate::send_memory::{MemoryCounter, MemoryGuard};

/// Larger files are not hashed before their first byte is sent, and their ETag comes from metadata and samples.
pub const MAX_HASHED_AHEAD: u64 = 16 * 1024 * 1024;
/// Hashing more takes longer than a trip to a helper thread.
pub const MAX_HASHED_INLINE: u64 = 64 * 1024;
const MAX_READ_INLINE: u64 = 1024 * 1024;
const ATTEMPTS: usize = 3;

pub struct Content {
    pub source: Source,
    pub length: u64,
    pub content_length: HeaderValue,
    pub etag: HeaderValue,
    /// Seconds since 1970, and the same as a date.
    pub modified: Option<(u64, HeaderValue)>,
    /// Other versions of the file may have the same date.
    pub has_fixed_date: bool,
    /// The file may be half-written under a stamp that will not change again, so a transfer must check the digest.
    pub unsettled: bool,
    /// When the last transfer began that is working out the digest of this large file.
    pub hashing_since: Cell<Option<Instant>>,
    hash: Arc<HashCell>,
    digest_field: OnceCell<HeaderValue>,
}

pub enum Source {
    Memory(Bytes),
    File(Arc<OpenFile>),
}

/// A [`Content`] before it has come back to the event loop.
pub struct Loaded {
    source: Source,
    length: u64,
    pub version: FileVersion,
    witness: Witness,
    hash: Arc<HashCell>,
}

/// The bodies of files that are in memory, in the cache or in flight, and those about to be loaded.
pub static BODIES: MemoryCounter = MemoryCounter::new();

/// Room for a body that is about to be loaded, which also says where the body will be sent from. It counts against the
/// limits from the moment it is made, so loads that run side by side cannot all be promised the same room.
pub struct Reservation {
    pub destination: Destination,
    _memory: Option<MemoryGuard>,
    _descriptor: Option<DescriptorSlot>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Destination {
    Cache,
    /// Memory that is freed after this response.
    Memory,
    File,
}

/// What a load may do before it gives up with `WouldBlock`.
#[derive(Clone, Copy, PartialEq)]
pub enum Effort {
    /// On the event loop: little work, and no wait.
    Brief,
    /// Any work, but no wait for the disk.
    PageCacheOnly,
    Unlimited,
}

impl Reservation {
    /// `bytes` is the memory that the body will take unless it stays in its file.
    pub fn new(destination: Destination, bytes: u64) -> Self {
        let is_in_memory = destination != Destination::File;
        let memory = is_in_memory.then(|| BODIES.hold(bytes as usize));
        Self { destination, _memory: memory, _descriptor: (!is_in_memory).then(DescriptorSlot::new) }
    }
}

/// Reads or opens `variant` of the file at `path`. If that has just changed, the result describes what is there now.
///
/// The result takes the place of the reservation in the counts.
pub fn load(
    root: &Root,
    path: &[u8],
    variant: &Variant,
    opened: Option<OwnedFd>,
    reservation: Reservation,
    effort: Effort,
) -> io::Result<Loaded> {
    let in_memory = reservation.destination != Destination::File;
    let patience = if effort == Effort::Unlimited { IoMode::Wait } else { IoMode::NoWait };
    let path = [path, variant.coding.suffix().as_bytes()].concat();
    let header = variant.dictionary.as_ref().filter(|dictionary| dictionary.lacks_header);
    let prefix = header.map(|dictionary| [DCZ_MAGIC, &dictionary.hash].concat()).unwrap_or_default();
    let (file, mut version) = match opened {
        // The survey has just looked at it. The check after the read catches a change since.
        Some(file) if in_memory => (file, variant.version),
        _ => {
            let (file, stat) = root.open_file(&path, patience)?;
            (file, FileVersion::of(&stat))
        }
    };

    for attempt in 1.. {
        let size = version.stamp.size;
        let as_surveyed = variant.version.holds_at(&version);
        let hash = if as_surveyed { Arc::clone(&variant.hash) } else { Arc::default() };
        let must_hash = hash.digest.get().is_none() && size <= MAX_HASHED_AHEAD;
        let is_long_work = must_hash && size > MAX_HASHED_INLINE || in_memory && size > MAX_READ_INLINE;
        if is_long_work && effort == Effort::Brief {
            return Err(ErrorKind::WouldBlock.into());
        }

        let mut bytes = None;
        if in_memory && size <= variant.version.stamp.size.max(MAX_HASHED_INLINE) {
            read_up_to(file.as_fd(), bytes.insert(prefix.clone()), size as usize, 0, patience)?;
        }
        let digest = match &bytes {
            _ if !must_hash => None,
            Some(bytes) => Some(Sha256::digest(bytes).into()),
            None => Some(open_file::hash(file.as_fd(), &prefix, size, patience)?),
        };

        let must_sample = size > MAX_HASHED_AHEAD && hash.samples.get().is_none();
        let samples = must_sample.then(|| samples::take(file.as_fd(), size, patience)).transpose()?;

        let after = FileVersion::of(&fstat(&file)?);
        let steady = after.stamp == version.stamp;
        let is_growing = bytes.is_none() && after.stamp.size > size;
        if !steady && !is_growing && attempt < ATTEMPTS {
            version = after;
            continue;
        }
        if !steady {
            // A file that never rests, such as a log. What we read is served once, and checked as it is sent.
            version.maturity = Maturity::Racy;
        }
        if let Some(digest) = digest {
            _ = hash.digest.set(digest);
        }
        if let Some(samples) = samples {
            _ = hash.samples.set(Box::new(samples));
        }
        let witness = hash.witness().ok_or_else(open_file::changed)?;
        let (length, source) = match bytes {
            Some(bytes) => (bytes.len() as u64, Source::Memory(BODIES.track(bytes))),
            None => (
                prefix.len() as u64 + size,
                Source::File(Arc::new(OpenFile::new(file, version.stamp, prefix, witness))),
            ),
        };
        return Ok(Loaded { source, length, version, witness, hash });
    }
    unreachable!("the last attempt returns")
}

impl Content {
    pub fn new(loaded: Loaded, coding: Coding) -> Self {
        let stamp = loaded.version.stamp;
        let mut etag = String::with_capacity(48);
        etag.push('"');
        match loaded.witness {
            Witness::Digest(digest) => push_tag(&mut etag, &digest),
            Witness::Samples(samples) => {
                // Replicas can agree only where the mtime tells versions apart.
                let when = if stamp.has_fixed_mtime() { stamp.local_identity() } else { stamp.modified as u64 };
                etag += &format!("{:x}-{when:x}-", stamp.size);
                URL_SAFE_NO_PAD.encode_string(&samples[..6], &mut etag);
            }
        }
        if coding != Coding::Identity {
            etag.extend(["-", coding.name()]);
        }
        etag.push('"');
        // Reproducible builds set 0 or 1, which would validate every version of the file.
        let second = u64::try_from(stamp.modified_second()).ok().filter(|&second| second > 1);
        let date = |second: u64| header_value(httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(second)));
        Self {
            modified: second.map(|second| (second, date(second))),
            has_fixed_date: stamp.has_fixed_mtime(),
            unsettled: loaded.version.maturity != Maturity::Settled && stamp.size <= MAX_HASHED_AHEAD,
            ..Self::of(loaded.source, loaded.length, etag, loaded.hash)
        }
    }

    /// A page that we made, such as a listing.
    pub fn generated(bytes: Bytes, digest: Digest) -> Self {
        let mut etag = String::from('"');
        push_tag(&mut etag, &digest);
        etag.push('"');
        let hash = HashCell { digest: digest.into(), ..HashCell::default() };
        Self::of(Source::Memory(bytes.clone()), bytes.len() as u64, etag, Arc::new(hash))
    }

    fn of(source: Source, length: u64, etag: String, hash: Arc<HashCell>) -> Self {
        Self {
            source,
            length,
            content_length: length.into(),
            etag: header_value(etag),
            modified: None,
            has_fixed_date: false,
            unsettled: false,
            hashing_since: Cell::new(None),
            hash,
            digest_field: OnceCell::new(),
        }
    }

    /// As it is if the file changes during the transfer.
    pub fn is_hashed_for_each_range(&self) -> bool {
        self.unsettled && matches!(self.source, Source::File(_))
    }

    pub fn note_sent(&self, bytes: usize) {
        if let Source::File(_) = self.source {
            self.hash.streamed.fetch_add(bytes as u64, Relaxed);
        }
    }

    pub fn digest(&self) -> Option<&Digest> {
        self.hash.digest.get()
    }

    /// Records the digest of all the bytes, and says whether it agrees with the one known before.
    pub fn confirm_digest(&self, digest: Digest) -> bool {
        *self.hash.digest.get_or_init(|| digest) == digest
    }

    /// The value of Content-Digest and Repr-Digest, once known.
    pub fn digest_field(&self) -> Option<HeaderValue> {
        let digest = self.digest()?;
        Some(
            self.digest_field
                .get_or_init(|| header_value(format!("sha-256={}", sidecars::format_hash(digest))))
                .clone(),
        )
    }
}

/// Ours are ASCII.
fn header_value(text: String) -> HeaderValue {
    HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static(""))
}

fn push_tag(etag: &mut String, digest: &Digest) {
    URL_SAFE_NO_PAD.encode_string(&digest[..15], etag);
}
