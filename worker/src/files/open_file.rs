//! Reading a file piece by piece, and failing rather than mix two versions of it.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::sys::stat::{FileStat, fstat};
use sha2::{Digest as _, Sha256};

use super::Digest;
use super::offload::Patience;
use super::root::Root;
use super::version::Stamp;
use crate::sys;

const HASH_BLOCK: usize = 128 * 1024;
/// How often one read looks again at a file whose metadata keeps changing.
const RECHECKS: usize = 3;

static OPEN: AtomicU64 = AtomicU64::new(0);

pub struct OpenFile {
    file: OwnedFd,
    root: &'static Root,
    path: Vec<u8>,
    /// Sent ahead of the file's bytes; offsets count it.
    prefix: Vec<u8>,
    size: u64,
    /// Known for files small enough to hash again.
    digest: Option<Digest>,
    /// The latest metadata under which the content was the one we serve.
    vouched: Mutex<FileStat>,
}

impl OpenFile {
    pub fn new(
        file: OwnedFd,
        stat: FileStat,
        root: &'static Root,
        path: Vec<u8>,
        prefix: Vec<u8>,
        digest: Option<Digest>,
    ) -> Self {
        OPEN.fetch_add(1, Relaxed);
        Self { file, root, path, prefix, size: stat.st_size as u64, digest, vouched: stat.into() }
    }

    /// How many exist in this process.
    pub fn count() -> u64 {
        OPEN.load(Relaxed)
    }

    /// Reads at least one and at most `limit` bytes.
    pub fn read(&self, offset: u64, limit: usize, patience: Patience) -> io::Result<Vec<u8>> {
        let Some(offset) = offset.checked_sub(self.prefix.len() as u64) else {
            return Ok(self.prefix[offset as usize..].iter().copied().take(limit).collect());
        };
        for _ in 0..RECHECKS {
            let vouched = *self.vouched();
            let mut bytes = Vec::new();
            read_up_to(self.file.as_fd(), &mut bytes, limit, offset, patience)?;
            // After the read: a writer changes the stamp before it changes a byte.
            let current = fstat(&self.file)?;
            if Stamp::of(&current) == Stamp::of(&vouched) && !bytes.is_empty() {
                return Ok(bytes);
            }
            if patience == Patience::NoWait {
                return Err(ErrorKind::WouldBlock.into());
            }
            if let Some(digest) = self.digest {
                // Taken from the pass that proves them, the bytes are right even if the file is still being appended to.
                bytes.clear();
                let keep = |start: u64, block: &[u8]| {
                    bytes.extend(block.iter().skip(offset.saturating_sub(start) as usize).take(limit - bytes.len()))
                };
                if hash_with(self.file.as_fd(), &self.prefix, self.size, patience, keep)? != digest {
                    break;
                }
                *self.vouched() = current;
                return Ok(bytes);
            }
            if !self.has_same_content(&vouched, &current) {
                break;
            }
            *self.vouched() = current;
        }
        Err(io::Error::other("the file changed while it was being sent"))
    }

    /// For a file too large to hash again. Unlinking, renaming and a new mode change the stamp too, and abort nothing.
    fn has_same_content(&self, before: &FileStat, now: &FileStat) -> bool {
        let (old, new) = (Stamp::of(before), Stamp::of(now));
        let inode_facts = |stat: &FileStat| (stat.st_nlink, stat.st_mode, stat.st_uid, stat.st_gid);
        let renamed =
            || !self.root.stat_unchecked(&self.path).is_some_and(|named| Stamp::of(&named).is_same_file(&new));
        // With nothing else to explain the new stamp, it was a rewrite that put the mtime back.
        (old.size, old.modified) == (new.size, new.modified) && (inode_facts(before) != inode_facts(now) || renamed())
    }

    fn vouched(&self) -> MutexGuard<'_, FileStat> {
        self.vouched.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Relaxed);
    }
}

/// Appends `length` bytes from `offset` to `buffer`, or fewer if the file ends.
pub fn read_up_to(
    file: BorrowedFd,
    buffer: &mut Vec<u8>,
    length: usize,
    offset: u64,
    patience: Patience,
) -> io::Result<()> {
    buffer.reserve_exact(length);
    let mut done = 0;
    while done < length {
        match (sys::read_at(file, buffer, length - done, offset + done as u64, patience == Patience::NoWait), patience)
        {
            (Ok(0), Patience::Wait) => break,
            // Some file systems cannot read without waiting, and Linux 5.9 and 5.10 report a cold page as the end.
            (Ok(0) | Err(_), Patience::NoWait) => return Err(ErrorKind::WouldBlock.into()),
            (count, _) => done += count?,
        }
    }
    Ok(())
}

/// The digest of `prefix` and the file's first `size` bytes.
pub fn hash(file: BorrowedFd, prefix: &[u8], size: u64, patience: Patience) -> io::Result<Digest> {
    hash_with(file, prefix, size, patience, |_, _| ())
}

/// `see` gets each block and its offset.
fn hash_with(
    file: BorrowedFd,
    prefix: &[u8],
    size: u64,
    patience: Patience,
    mut see: impl FnMut(u64, &[u8]),
) -> io::Result<Digest> {
    let mut hasher = Sha256::new_with_prefix(prefix);
    let mut block = Vec::new();
    for offset in (0..size).step_by(HASH_BLOCK) {
        block.clear();
        read_up_to(file, &mut block, (size - offset).min(HASH_BLOCK as u64) as usize, offset, patience)?;
        hasher.update(&block);
        see(offset, &block);
    }
    Ok(hasher.finalize().into())
}
