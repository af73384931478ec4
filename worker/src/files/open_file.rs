//! Reads an open file chunk by chunk, and fails rather than send a mixture of two versions of the file.
//!
//! Every read is followed by an `fstat`. While the file's stamp (its size, mtime and ctime) stays the same, the bytes
//! are right. A different stamp does not prove that they are wrong: appending, `chmod` and `rename` change the stamp
//! too, and must not abort a transfer. So after a change of the stamp, the content itself is checked against its
//! [`Fingerprint`].
//!
//! There are two exceptions. A sampled fingerprint can miss a change between its samples. And a write that was already
//! in progress does not change the stamp again, so a transfer of a file that may be half written needs
//! [`OpenFile::start_running_digest`].
//!
//! A *transfer* is the sending of one response body. Many transfers can share one [`OpenFile`], from any thread. Each
//! must have a [`RunningDigest`] of its own, and must read each of its ranges in order.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::sys::stat::fstat;
use sha2::{Digest as _, Sha256};

use super::Digest;
use super::offload::{IoMode, JobQueue};
use super::reading::read_up_to;
use super::samples::hash_samples;
use super::version::FileStamp;

/// A file is hashed in reads of this size.
const HASH_BLOCK_SIZE: usize = 128 * 1024;
/// An append changes the mtime before it changes the size, so for a moment it looks like an overwrite. We wait for each
/// of these times in turn, to see whether the size follows.
const APPEND_DELAYS_MILLIS: [u8; 5] = [1, 4, 16, 64, 160];

static OPEN_FILE_COUNT: AtomicU64 = AtomicU64::new(0);

/// A file from which a body is streamed. The body consists of `prefix` and then the file's first `size` bytes.
pub struct OpenFile {
    file: OwnedFd,
    _count_guard: OpenFileCountGuard,
    device: u64,
    /// This is the `dcz` header for a sidecar that lacks it, and otherwise empty.
    prefix: Vec<u8>,
    /// The file's size when it was loaded. Bytes that are appended later are not sent.
    size: u64,
    fingerprint: Fingerprint,
    /// The latest stamp at which the file is known to have had the content that we serve. It is None once the content
    /// is known to have changed.
    verified_stamp: Mutex<Option<FileStamp>>,
}

/// Adds one to [`OpenFile::count`] until it is dropped.
pub struct OpenFileCountGuard(());

/// A digest that shows whether a file still has the content that it had when it was loaded.
#[derive(Clone, Copy)]
pub enum Fingerprint {
    /// The digest covers the whole body, including its prefix.
    Full(Digest),
    /// The digest covers only some samples of the file, which is too large to hash in full.
    Sampled(Digest),
}

/// One transfer's hash of the body, from the first byte up to the transfer's position.
///
/// It is empty while the transfer can rely on the stamp. Once it has been started, the transfer's last chunk is
/// withheld unless the whole body has the expected digest. So the file is hashed only once, however often its stamp
/// changes.
#[derive(Default)]
pub struct RunningDigest(Option<Box<Sha256>>);

impl OpenFile {
    pub fn new(file: OwnedFd, stamp: FileStamp, prefix: Vec<u8>, fingerprint: Fingerprint) -> Self {
        Self {
            file,
            _count_guard: OpenFileCountGuard::new(),
            device: stamp.device,
            prefix,
            size: stamp.size,
            fingerprint,
            verified_stamp: Mutex::new(Some(stamp)),
        }
    }

    /// Returns how many of these exist in this process, including those that are reserved but not yet created.
    pub fn count() -> u64 {
        OPEN_FILE_COUNT.load(Relaxed)
    }

    /// Returns the queue for blocking jobs that read this file.
    pub fn read_queue(&self) -> JobQueue {
        JobQueue::Reads { device: self.device }
    }

    /// Returns a running digest that is already started, for a transfer that must not rely on the stamp at all.
    ///
    /// The transfer must begin at the body's first byte.
    pub fn start_running_digest(&self) -> RunningDigest {
        RunningDigest(Some(Box::new(Sha256::new_with_prefix(&self.prefix))))
    }

    /// Reads the next chunk of a transfer, which has at least one byte and at most `limit`.
    ///
    /// `remaining` is the unsent part of the range that the transfer is sending. Its offsets count the prefix.
    ///
    /// After a `WouldBlock`, the call can be repeated with [`IoMode::Wait`]. After any other error, the transfer must
    /// be aborted.
    pub fn read(
        &self,
        remaining: Range<u64>,
        limit: usize,
        running_digest: &mut RunningDigest,
        io_mode: IoMode,
    ) -> io::Result<Vec<u8>> {
        let Some(file_offset) = remaining.start.checked_sub(self.prefix.len() as u64) else {
            let rest_of_prefix = &self.prefix[remaining.start as usize..];
            return Ok(rest_of_prefix.iter().copied().take(limit).collect());
        };
        let verified_stamp = self.lock_verified_stamp().ok_or_else(file_changed_error)?;
        let mut chunk = Vec::new();
        read_up_to(self.file.as_fd(), &mut chunk, limit, file_offset, io_mode)?;

        // The stamp is checked after the read, because a writer changes the stamp before it changes any byte.
        let current_stamp = self.current_stamp()?;
        let is_truncated = chunk.is_empty() || current_stamp.size < verified_stamp.size;
        if is_truncated {
            self.mark_as_changed();
            return Err(file_changed_error());
        }
        if current_stamp == verified_stamp && !running_digest.is_started() {
            return Ok(chunk);
        }
        match self.fingerprint {
            Fingerprint::Full(digest) => {
                let is_last_chunk = remaining.start + chunk.len() as u64 == remaining.end;
                let expected_digest = is_last_chunk.then_some(digest);
                self.update_running_digest(running_digest, file_offset, &chunk, expected_digest, io_mode)?;
            }
            Fingerprint::Sampled(digest) => self.verify_samples(digest, verified_stamp, current_stamp, io_mode)?,
        }
        Ok(chunk)
    }

    /// Adds `chunk`, which was read at `file_offset`, to the running digest.
    ///
    /// `expected_digest` is given only with a transfer's last chunk. The rest of the file is then hashed too, and the
    /// result must be that digest. A `WouldBlock` leaves the running digest unchanged.
    fn update_running_digest(
        &self,
        running_digest: &mut RunningDigest,
        file_offset: u64,
        chunk: &[u8],
        expected_digest: Option<Digest>,
        io_mode: IoMode,
    ) -> io::Result<()> {
        let after_chunk = file_offset + chunk.len() as u64..self.size;
        let must_read_before_chunk = !running_digest.is_started();
        let must_read_after_chunk = expected_digest.is_some() && !after_chunk.is_empty();
        if io_mode == IoMode::NoWait && (must_read_before_chunk || must_read_after_chunk) {
            return Err(ErrorKind::WouldBlock.into());
        }

        let mut hasher = match running_digest.0.take() {
            Some(hasher) => hasher,
            None => {
                let mut hasher = Sha256::new_with_prefix(&self.prefix);
                hash_range(&mut hasher, self.file.as_fd(), 0..file_offset, io_mode)?;
                Box::new(hasher)
            }
        };
        hasher.update(chunk);
        let Some(expected_digest) = expected_digest else {
            running_digest.0 = Some(hasher);
            return Ok(());
        };
        hash_range(&mut hasher, self.file.as_fd(), after_chunk, io_mode)?;
        if (*hasher).finalize() == expected_digest { Ok(()) } else { Err(file_changed_error()) }
    }

    /// Checks a large file whose stamp has changed. If the content seems to be the same, the new stamp is accepted.
    fn verify_samples(
        &self,
        expected_digest: Digest,
        old_stamp: FileStamp,
        mut current_stamp: FileStamp,
        io_mode: IoMode,
    ) -> io::Result<()> {
        // The samples could miss an overwrite. So a new mtime without a new size always counts as a change of content.
        let looks_overwritten =
            |stamp: &FileStamp| stamp.size == old_stamp.size && stamp.mtime_nanos != old_stamp.mtime_nanos;
        for delay_millis in APPEND_DELAYS_MILLIS {
            if !looks_overwritten(&current_stamp) || self.lock_verified_stamp().is_none() {
                break;
            }
            if io_mode == IoMode::NoWait {
                return Err(ErrorKind::WouldBlock.into());
            }
            // This `poll` is a sleep, because the sandbox allows no system call that only sleeps. If it fails, the
            // wait is just shorter.
            _ = nix::poll::poll(&mut [], delay_millis);
            current_stamp = self.current_stamp()?;
        }
        if looks_overwritten(&current_stamp) || hash_samples(self.file.as_fd(), self.size, io_mode)? != expected_digest
        {
            self.mark_as_changed();
            return Err(file_changed_error());
        }
        // In the meantime another transfer may have verified a later stamp, or found a change. Its result is kept.
        let mut verified_stamp = self.lock_verified_stamp();
        if *verified_stamp == Some(old_stamp) {
            *verified_stamp = Some(current_stamp);
        }
        Ok(())
    }

    fn current_stamp(&self) -> io::Result<FileStamp> {
        Ok(FileStamp::from_stat(&fstat(&self.file)?))
    }

    /// Makes all further reads of the file fail, including those of other transfers.
    fn mark_as_changed(&self) {
        *self.lock_verified_stamp() = None;
    }

    fn lock_verified_stamp(&self) -> MutexGuard<'_, Option<FileStamp>> {
        self.verified_stamp.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl RunningDigest {
    fn is_started(&self) -> bool {
        self.0.is_some()
    }
}

impl OpenFileCountGuard {
    pub fn new() -> Self {
        OPEN_FILE_COUNT.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for OpenFileCountGuard {
    fn drop(&mut self) {
        OPEN_FILE_COUNT.fetch_sub(1, Relaxed);
    }
}

/// Returns the error that aborts a transfer whose file has changed.
pub fn file_changed_error() -> io::Error {
    io::Error::other("the file changed while it was being sent")
}

/// Returns the digest of `prefix` followed by the file's first `size` bytes.
pub fn hash_file(file: BorrowedFd, prefix: &[u8], size: u64, io_mode: IoMode) -> io::Result<Digest> {
    let mut hasher = Sha256::new_with_prefix(prefix);
    hash_range(&mut hasher, file, 0..size, io_mode)?;
    Ok(hasher.finalize().into())
}

/// Adds a range of the file to `hasher`.
fn hash_range(hasher: &mut Sha256, file: BorrowedFd, range: Range<u64>, io_mode: IoMode) -> io::Result<()> {
    let mut block = Vec::new();
    for offset in range.clone().step_by(HASH_BLOCK_SIZE) {
        let length = (range.end - offset).min(HASH_BLOCK_SIZE as u64) as usize;
        block.clear();
        read_up_to(file, &mut block, length, offset, io_mode)?;
        hasher.update(&block);
    }
    Ok(())
}
