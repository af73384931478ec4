//! A fingerprint of a file that is too large to hash before its first byte is sent.

use std::io;
use std::os::fd::BorrowedFd;

use sha2::{Digest as _, Sha256};

use super::Digest;
use super::offload::IoMode;
use super::reading::read_up_to;

/// The first and the last bytes, and the rest evenly between them. Each may cost a seek.
const COUNT: u64 = 16;
const LENGTH: u64 = 4096;

/// Of the file's first `size` bytes.
pub fn take(file: BorrowedFd, size: u64, patience: IoMode) -> io::Result<Digest> {
    let (mut hasher, mut bytes, last) = (Sha256::new(), Vec::new(), size.saturating_sub(LENGTH));
    for offset in (0..COUNT - 1).map(|index| last / (COUNT - 1) * index).chain([last]) {
        bytes.clear();
        read_up_to(file, &mut bytes, LENGTH.min(size) as usize, offset, patience)?;
        hasher.update(&bytes);
    }
    Ok(hasher.finalize().into())
}
