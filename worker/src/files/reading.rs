//! Reads a range of a file, with or without waiting for the disk.

use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;

use super::offload::IoMode;
use crate::sys;

/// Reads `length` bytes at `offset`, and appends them to `buffer`.
///
/// With [`IoMode::Wait`], it appends fewer bytes if the file ends first. With [`IoMode::NoWait`], the end of the file
/// and every error give `WouldBlock`, and `buffer` may then hold a part of the bytes.
pub fn read_up_to(
    file: BorrowedFd,
    buffer: &mut Vec<u8>,
    length: usize,
    offset: u64,
    io_mode: IoMode,
) -> io::Result<()> {
    buffer.reserve_exact(length);
    let cached_only = io_mode == IoMode::NoWait;
    let mut bytes_read = 0;
    while bytes_read < length {
        match sys::read_at(file, buffer, length - bytes_read, offset + bytes_read as u64, cached_only) {
            // Neither result can be trusted. Some file systems do not support reads that must not wait, and Linux 5.9
            // and 5.10 report the end of the file when a page is not in the page cache.
            Ok(0) | Err(_) if cached_only => return Err(ErrorKind::WouldBlock.into()),
            Ok(0) => break,
            Ok(count) => bytes_read += count,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
