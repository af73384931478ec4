//! Reading a file piece by piece, and failing rather than mix two versions of it.
//!
//! While its stamp stays the same, every read is right. Appending, `chmod` and `rename` change the stamp too, and must
//! abort nothing, so after a change we look at the content.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::sys::stat::fstat;
use sha2::{Digest as _, Sha256};

use super::offload::{IoMode, Queue};
use super::reading::read_up_to;
use super::version::FileStamp;
use super::{Digest, samples};

const HASH_BLOCK: usize = 128 * 1024;
/// An append moves the mtime before the size. We wait this many milliseconds in turn for the size to follow.
const APPEND_DELAYS: [u8; 5] = [1, 4, 16, 64, 160];

static OPEN: AtomicU64 = AtomicU64::new(0);

pub struct OpenFile {
    file: OwnedFd,
    _slot: DescriptorSlot,
    device: u64,
    /// Sent ahead of the file's bytes; offsets count it.
    prefix: Vec<u8>,
    size: u64,
    witness: Witness,
    /// The latest stamp under which the content was the one we serve. None once it is known to be another.
    vouched: Mutex<Option<FileStamp>>,
}

/// Adds one to [`OpenFile::count`] for as long as it lives.
pub struct DescriptorSlot(());

/// What tells whether the content is still the same.
#[derive(Clone, Copy)]
pub enum Witness {
    /// Of the prefix and the whole file.
    Digest(Digest),
    Samples(Digest),
}

/// One transfer's hash of the file up to its position, which it keeps once it cannot rely on the stamp. Its last bytes
/// are withheld unless the whole comes to the file's digest, so a change costs one pass however many follow.
#[derive(Default)]
pub struct Proof(Option<Box<Sha256>>);

impl OpenFile {
    pub fn new(file: OwnedFd, stamp: FileStamp, prefix: Vec<u8>, witness: Witness) -> Self {
        let vouched = Some(stamp).into();
        Self { file, _slot: DescriptorSlot::new(), device: stamp.device, prefix, size: stamp.size, witness, vouched }
    }

    pub fn read_queue(&self) -> Queue {
        Queue::Reads { device: self.device }
    }

    /// How many exist in this process, or are about to.
    pub fn count() -> u64 {
        OPEN.load(Relaxed)
    }

    /// For a transfer from the first byte that does not rely on the stamp at all.
    pub fn proof_from_start(&self) -> Proof {
        Proof(Some(Box::new(Sha256::new_with_prefix(&self.prefix))))
    }

    /// Reads at least one and at most `limit` bytes from the start of `range`, which is what a transfer has left.
    pub fn read(&self, range: Range<u64>, limit: usize, proof: &mut Proof, patience: IoMode) -> io::Result<Vec<u8>> {
        let Some(offset) = range.start.checked_sub(self.prefix.len() as u64) else {
            return Ok(self.prefix[range.start as usize..].iter().copied().take(limit).collect());
        };
        let vouched = self.vouched().ok_or_else(changed)?;
        let mut bytes = Vec::new();
        read_up_to(self.file.as_fd(), &mut bytes, limit, offset, patience)?;
        // After the read: a writer changes the stamp before it changes a byte.
        let current = FileStamp::of(&fstat(&self.file)?);
        if bytes.is_empty() || current.size < vouched.size {
            return Err(self.condemn());
        }
        match self.witness {
            _ if current == vouched && proof.0.is_none() => {}
            Witness::Digest(digest) => {
                let is_last = range.start + bytes.len() as u64 == range.end;
                self.extend_proof(proof, offset, &bytes, is_last.then_some(digest), patience)?;
            }
            Witness::Samples(samples) => self.vouch_by_samples(samples, vouched, current, patience)?,
        }
        Ok(bytes)
    }

    /// With `digest`, these are the transfer's last bytes. `WouldBlock` leaves the proof as it was.
    fn extend_proof(
        &self,
        proof: &mut Proof,
        offset: u64,
        bytes: &[u8],
        digest: Option<Digest>,
        patience: IoMode,
    ) -> io::Result<()> {
        let rest = offset + bytes.len() as u64..self.size;
        if patience == IoMode::NoWait && (proof.0.is_none() || digest.is_some() && !rest.is_empty()) {
            return Err(ErrorKind::WouldBlock.into());
        }
        let mut hasher = match proof.0.take() {
            Some(hasher) => hasher,
            None => Box::new(hash_more(Sha256::new_with_prefix(&self.prefix), self.file.as_fd(), 0..offset, patience)?),
        };
        hasher.update(bytes);
        match digest {
            None => proof.0 = Some(hasher),
            Some(digest) if hash_more(*hasher, self.file.as_fd(), rest, patience)?.finalize() == digest => {}
            Some(_) => return Err(changed()),
        }
        Ok(())
    }

    fn vouch_by_samples(
        &self,
        samples: Digest,
        before: FileStamp,
        mut now: FileStamp,
        patience: IoMode,
    ) -> io::Result<()> {
        let was_overwritten = |now: &FileStamp| now.size == before.size && now.modified != before.modified;
        for delay in APPEND_DELAYS {
            if !was_overwritten(&now) || self.vouched().is_none() {
                break;
            }
            if patience == IoMode::NoWait {
                return Err(ErrorKind::WouldBlock.into());
            }
            // The sandbox has no call that only sleeps.
            _ = nix::poll::poll(&mut [], delay);
            now = FileStamp::of(&fstat(&self.file)?);
        }
        if was_overwritten(&now) || samples::take(self.file.as_fd(), self.size, patience)? != samples {
            return Err(self.condemn());
        }
        // Another transfer may have seen a later stamp meanwhile.
        let mut vouched = self.vouched();
        *vouched = vouched.map(|latest| if latest == before { now } else { latest });
        Ok(())
    }

    /// Fails the file's other transfers too.
    fn condemn(&self) -> io::Error {
        *self.vouched() = None;
        changed()
    }

    fn vouched(&self) -> MutexGuard<'_, Option<FileStamp>> {
        self.vouched.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl DescriptorSlot {
    pub fn new() -> Self {
        OPEN.fetch_add(1, Relaxed);
        Self(())
    }
}

impl Drop for DescriptorSlot {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Relaxed);
    }
}

pub fn changed() -> io::Error {
    io::Error::other("the file changed while it was being sent")
}

/// The digest of `prefix` and the file's first `size` bytes.
pub fn hash(file: BorrowedFd, prefix: &[u8], size: u64, patience: IoMode) -> io::Result<Digest> {
    Ok(hash_more(Sha256::new_with_prefix(prefix), file, 0..size, patience)?.finalize().into())
}

fn hash_more(mut hasher: Sha256, file: BorrowedFd, range: Range<u64>, patience: IoMode) -> io::Result<Sha256> {
    let mut block = Vec::new();
    for offset in range.clone().step_by(HASH_BLOCK) {
        block.clear();
        read_up_to(file, &mut block, (range.end - offset).min(HASH_BLOCK as u64) as usize, offset, patience)?;
        hasher.update(&block);
    }
    Ok(hasher)
}
