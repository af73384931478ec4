//! The crate's only `unsafe`: taking ownership of received descriptors.
#![allow(unsafe_code)]

use std::io::{self, IoSliceMut};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};

/// Receives one packet without blocking. Descriptors beyond `control`'s room make it an error.
pub fn receive(socket: BorrowedFd, data: &mut [u8], control: Option<&mut [u8]>) -> io::Result<(usize, Vec<OwnedFd>)> {
    let mut slices = [IoSliceMut::new(data)];
    let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_CMSG_CLOEXEC;
    let packet = recvmsg::<()>(socket.as_raw_fd(), &mut slices, control, flags)?;
    let truncated = || io::Error::new(io::ErrorKind::InvalidData, "a packet or its descriptors were truncated");
    let mut descriptors = Vec::new();
    for message in packet.cmsgs().map_err(|_| truncated())? {
        if let ControlMessageOwned::ScmRights(numbers) = message {
            // SAFETY: the kernel has just installed these descriptors, and nothing else knows their numbers.
            descriptors.extend(numbers.into_iter().map(|number| unsafe { OwnedFd::from_raw_fd(number) }));
        }
    }
    if packet.flags.intersects(MsgFlags::MSG_TRUNC | MsgFlags::MSG_CTRUNC) {
        return Err(truncated());
    }
    Ok((packet.bytes, descriptors))
}
