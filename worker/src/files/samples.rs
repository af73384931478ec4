//! Hashes a few samples of a file that is too large to hash in full before its first byte is sent.

use std::io;
use std::os::fd::BorrowedFd;

use sha2::{Digest as _, Sha256};

use super::Digest;
use super::offload::IoMode;
use super::reading::read_up_to;

/// There are few samples, because each may cost a disk seek.
const SAMPLE_COUNT: u64 = 16;
const SAMPLE_LENGTH: u64 = 4096;

/// Returns the digest of samples from the file's first `size` bytes.
///
/// One sample is at the start, one is at the end, and the others are evenly spaced between them.
pub fn hash_samples(file: BorrowedFd, size: u64, io_mode: IoMode) -> io::Result<Digest> {
    let length = SAMPLE_LENGTH.min(size) as usize;
    let last_offset = size.saturating_sub(SAMPLE_LENGTH);
    let spacing = last_offset / (SAMPLE_COUNT - 1);
    let earlier_offsets = (0..SAMPLE_COUNT - 1).map(|index| index * spacing);

    let mut hasher = Sha256::new();
    let mut sample = Vec::new();
    for offset in earlier_offsets.chain([last_offset]) {
        sample.clear();
        read_up_to(file, &mut sample, length, offset, io_mode)?;
        hasher.update(&sample);
    }
    Ok(hasher.finalize().into())
}
