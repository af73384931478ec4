//! The crate's only `unsafe`: taking ownership of received descriptors.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::errno::Errno;

/// Receives one packet without blocking. It is an error if it has more than `most` descriptors, or more than the
/// process has room for. nix would leave open those that did arrive.
pub fn receive(socket: BorrowedFd, data: &mut [u8], most: usize) -> io::Result<(usize, Vec<OwnedFd>)> {
    const HEADER: usize = size_of::<libc::cmsghdr>();
    let room = if most == 0 { 0 } else { HEADER + most * size_of::<RawFd>() };
    let mut control = vec![0_u64; room.div_ceil(8)];
    let mut vector = libc::iovec { iov_base: data.as_mut_ptr().cast(), iov_len: data.len() };
    let mut descriptors = Vec::new();
    // SAFETY: the header describes `data` and `control`, which is aligned for a `cmsghdr`. The kernel writes one
    // message of descriptors at most. It has just installed those, and nothing else knows their numbers.
    let (length, flags) = unsafe {
        let mut header: libc::msghdr = std::mem::zeroed();
        (header.msg_iov, header.msg_iovlen) = (&raw mut vector, 1);
        (header.msg_control, header.msg_controllen) = (control.as_mut_ptr().cast(), room as _);
        let flags = libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC;
        let length = Errno::result(libc::recvmsg(socket.as_raw_fd(), &mut header, flags))?;
        let message = libc::CMSG_FIRSTHDR(&header);
        if !message.is_null() && ((*message).cmsg_level, (*message).cmsg_type) == (libc::SOL_SOCKET, libc::SCM_RIGHTS) {
            let count = ((*message).cmsg_len - HEADER) / size_of::<RawFd>();
            let numbers = std::slice::from_raw_parts(libc::CMSG_DATA(message).cast::<RawFd>(), count);
            descriptors.extend(numbers.iter().map(|&number| OwnedFd::from_raw_fd(number)));
        }
        (length as usize, header.msg_flags)
    };
    if flags & (libc::MSG_TRUNC | libc::MSG_CTRUNC) != 0 {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "a packet or its descriptors were truncated"));
    }
    Ok((length, descriptors))
}
