//! Receives packets and takes ownership of the descriptors in them. This is the crate's only `unsafe` code.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::errno::Errno;

const CONTROL_HEADER_SIZE: usize = size_of::<libc::cmsghdr>();

pub struct ReceivedPacket {
    /// The number of bytes that were written to the caller's buffer. It is 0 at the end of the stream.
    pub length: usize,
    pub descriptors: Vec<OwnedFd>,
}

/// Receives one packet into `buffer`, without blocking.
///
/// It fails with `InvalidData` if the packet is larger than `buffer`, if it has more than `max_descriptors`, or if this
/// process reaches its descriptor limit. The descriptors that did arrive are then closed. nix's `recvmsg` would leave
/// them open, which is why this function exists.
pub fn receive_packet(socket: BorrowedFd, buffer: &mut [u8], max_descriptors: usize) -> io::Result<ReceivedPacket> {
    let control_size =
        if max_descriptors == 0 { 0 } else { CONTROL_HEADER_SIZE + max_descriptors * size_of::<RawFd>() };
    // The elements are `u64`, so that the buffer is aligned for a `cmsghdr`.
    let mut control_buffer = vec![0_u64; control_size.div_ceil(size_of::<u64>())];
    let mut iovec = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };

    // SAFETY: a `msghdr` has only integers and raw pointers, for which zero is a valid value.
    let mut header: libc::msghdr = unsafe { std::mem::zeroed() };
    header.msg_iov = &raw mut iovec;
    header.msg_iovlen = 1;
    header.msg_control = control_buffer.as_mut_ptr().cast();
    header.msg_controllen = control_size as _;

    let flags = libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC;
    // SAFETY: the header describes `buffer` and `control_buffer`, which both outlive the call.
    let length = Errno::result(unsafe { libc::recvmsg(socket.as_raw_fd(), &mut header, flags) })?;
    // SAFETY: `recvmsg` has just filled in the header, and the control buffer is alive and aligned.
    let descriptors = unsafe { take_descriptors(&header) };

    if header.msg_flags & (libc::MSG_TRUNC | libc::MSG_CTRUNC) != 0 {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "a packet or its descriptors were truncated"));
    }
    Ok(ReceivedPacket { length: length as usize, descriptors })
}

/// Takes ownership of the descriptors in a packet's `SCM_RIGHTS` control message. The kernel writes at most one such
/// message for each packet.
///
/// # Safety
///
/// `header` must come from a successful `recvmsg`, and its control buffer must be alive and aligned for a `cmsghdr`.
/// This function must be called only once for that `recvmsg`.
unsafe fn take_descriptors(header: &libc::msghdr) -> Vec<OwnedFd> {
    // SAFETY: the kernel has written the control message and its length. It has just opened the descriptors in it for
    // this process, and no other code knows their numbers.
    unsafe {
        let message = libc::CMSG_FIRSTHDR(header);
        if message.is_null() || (*message).cmsg_level != libc::SOL_SOCKET || (*message).cmsg_type != libc::SCM_RIGHTS {
            return Vec::new();
        }
        let count = ((*message).cmsg_len - CONTROL_HEADER_SIZE) / size_of::<RawFd>();
        let raw_fds = std::slice::from_raw_parts(libc::CMSG_DATA(message).cast::<RawFd>(), count);
        raw_fds.iter().map(|&raw_fd| OwnedFd::from_raw_fd(raw_fd)).collect()
    }
}
