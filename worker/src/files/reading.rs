//! Reading a stretch of a file, with or without waiting for the disk.

use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;

use super::offload::IoMode;
use crate::sys;

/// Appends `length` bytes from `offset` to `buffer`, or fewer if the file ends.
pub fn read_up_to(
    file: BorrowedFd,
    buffer: &mut Vec<u8>,
    length: usize,
    offset: u64,
    patience: IoMode,
) -> io::Result<()> {
    buffer.reserve_exact(length);
    let mut done = 0;
    while done < length {
        match (sys::read_at(file, buffer, length - done, offset + done as u64, patience == IoMode::NoWait), patience) {
            (Ok(0), IoMode::Wait) => break,
            // Some file systems cannot read without waiting, and Linux 5.9 and 5.10 report a cold page as the end.
            (Ok(0) | Err(_), IoMode::NoWait) => return Err(ErrorKind::WouldBlock.into()),
            (count, _) => done += count?,
        }
    }
    Ok(())
}
