//! postcard messages with descriptors over a `SOCK_SEQPACKET` socket. No call here blocks.
//!
//! A packet is one flag byte and a piece of a message. Only the master may send a message in several packets.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};

use nix::sys::socket::{AddressFamily, ControlMessage, MsgFlags, SockFlag, SockType, sendmsg, socketpair};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::descriptor::{self, Descriptor};
use crate::sys;

/// The most message bytes in one packet, and so the largest message a child can send.
pub const MAX_PIECE: usize = 16 * 1024;
/// The kernel takes 253 a packet.
const MAX_DESCRIPTORS: usize = 250;
const MAX_MESSAGE: usize = 256 * 1024 * 1024;
const MAX_QUEUED_PACKETS: usize = 2 * MAX_MESSAGE / MAX_PIECE;
const FIRST: u8 = 1;
const LAST: u8 = 2;

/// Who is at the other end, which decides what is accepted from it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Peer {
    /// Messages of many packets and descriptors.
    Master,
    /// One packet and one descriptor a message.
    Router,
    /// One packet a message, and no descriptors.
    Child,
}

#[derive(Debug)]
pub struct Channel {
    socket: Descriptor,
    peer: Peer,
    queued: VecDeque<Packet>,
    partial: Zeroizing<Vec<u8>>,
    partial_descriptors: Vec<OwnedFd>,
    /// A packet of the message that is arriving was lost.
    is_damaged: bool,
    /// Too many descriptors are on their way to other processes.
    is_held_up: bool,
}

#[derive(Debug)]
struct Packet {
    flags: u8,
    piece: Zeroizing<Vec<u8>>,
    descriptors: Vec<Descriptor>,
}

/// Both ends of a new channel.
pub fn pair() -> io::Result<(OwnedFd, OwnedFd)> {
    Ok(socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC)?)
}

/// Sends a message of one packet now, or fails; with `WouldBlock` if the receiver is behind.
pub fn send_now(socket: BorrowedFd, message: &impl Serialize) -> io::Result<()> {
    match encode(message)?.as_slice() {
        [packet] => packet.send(socket),
        _ => Err(invalid("the message needs more than one packet")),
    }
}

/// Decodes a whole message. Bytes left over are an error.
pub fn decode<T: DeserializeOwned>(bytes: &[u8], descriptors: Vec<OwnedFd>) -> io::Result<T> {
    match descriptor::supply(descriptors, || postcard::take_from_bytes(bytes)) {
        Ok((message, [])) => Ok(message),
        Ok(_) => Err(invalid("a message has trailing bytes")),
        Err(error) => Err(invalid(&format!("a message cannot be decoded: {error}"))),
    }
}

impl Channel {
    pub fn new(socket: Descriptor, peer: Peer) -> Self {
        Self {
            socket,
            peer,
            queued: VecDeque::new(),
            partial: Zeroizing::default(),
            partial_descriptors: Vec::new(),
            is_damaged: false,
            is_held_up: false,
        }
    }

    pub fn socket(&self) -> &Descriptor {
        &self.socket
    }

    /// Sends what the socket takes and queues the rest for [`flush`](Self::flush).
    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let packets = encode(message)?;
        if self.queued.len() + packets.len() > MAX_QUEUED_PACKETS {
            return Err(io::Error::other("the peer does not read its messages"));
        }
        self.queued.extend(packets);
        self.flush()
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.is_held_up = false;
        while let Some(packet) = self.queued.front() {
            match packet.send(self.socket.as_fd()) {
                Ok(()) => drop(self.queued.pop_front()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error)
                    if matches!(error.raw_os_error(), Some(libc::ETOOMANYREFS | libc::ENOBUFS | libc::ENOMEM)) =>
                {
                    self.is_held_up = true;
                    break;
                }
                Err(error) => {
                    self.queued.clear();
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    pub fn has_queued(&self) -> bool {
        !self.queued.is_empty()
    }

    /// Whether what is queued waits for something that `poll` does not report. Then [`flush`](Self::flush) it later.
    pub fn is_held_up(&self) -> bool {
        self.is_held_up
    }

    /// The next message. Fails with `WouldBlock` if none is complete, and `UnexpectedEof` once the peer is gone.
    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut buffer = [0; 1 + MAX_PIECE];
        let most_descriptors = match self.peer {
            Peer::Master => MAX_DESCRIPTORS,
            Peer::Router => 1,
            Peer::Child => 0,
        };
        loop {
            let (length, descriptors) = match sys::receive(self.socket.as_fd(), &mut buffer, most_descriptors) {
                // The peer left without reading all we sent. What it sent before is still there.
                Err(error) if error.kind() == ErrorKind::ConnectionReset => continue,
                received => received.inspect_err(|error| self.is_damaged |= error.kind() == ErrorKind::InvalidData)?,
            };
            let Some((&flags, piece)) = buffer[..length].split_first() else {
                return Err(ErrorKind::UnexpectedEof.into());
            };
            self.is_damaged &= flags & FIRST == 0;
            if self.is_damaged {
                continue;
            }
            if flags == FIRST | LAST {
                return decode(piece, descriptors);
            }
            if self.peer != Peer::Master || self.partial.len() + piece.len() > MAX_MESSAGE {
                return Err(invalid("a message is too large"));
            }
            if flags & FIRST != 0 {
                // A master that upgraded itself may have left a message unfinished.
                self.partial.clear();
                self.partial_descriptors.clear();
            }
            self.partial.extend_from_slice(piece);
            self.partial_descriptors.extend(descriptors);
            if flags & LAST != 0 {
                return decode(&std::mem::take(&mut self.partial), std::mem::take(&mut self.partial_descriptors));
            }
        }
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for Channel {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl Packet {
    fn send(&self, socket: BorrowedFd) -> io::Result<()> {
        let numbers: Vec<RawFd> = self.descriptors.iter().map(|fd| fd.as_fd().as_raw_fd()).collect();
        let rights = [ControlMessage::ScmRights(&numbers)];
        let control = if numbers.is_empty() { &[][..] } else { &rights[..] };
        let data = [IoSlice::new(std::slice::from_ref(&self.flags)), IoSlice::new(&self.piece)];
        sendmsg::<()>(socket.as_raw_fd(), &data, control, MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL, None)?;
        Ok(())
    }
}

fn encode(message: &impl Serialize) -> io::Result<Vec<Packet>> {
    let (bytes, descriptors) = descriptor::collect(|| postcard::to_stdvec(message));
    let bytes = Zeroizing::new(bytes.map_err(|error| invalid(&format!("a message cannot be encoded: {error}")))?);
    let count = bytes.len().div_ceil(MAX_PIECE).max(descriptors.len().div_ceil(MAX_DESCRIPTORS)).max(1);
    let (mut pieces, mut batches) = (bytes.chunks(MAX_PIECE), descriptors.chunks(MAX_DESCRIPTORS));
    let packets = (0..count).map(|index| Packet {
        flags: if index == 0 { FIRST } else { 0 } | if index + 1 == count { LAST } else { 0 },
        piece: Zeroizing::new(pieces.next().unwrap_or_default().to_vec()),
        descriptors: batches.next().unwrap_or_default().to_vec(),
    });
    Ok(packets.collect())
}

fn invalid(reason: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, reason)
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use super::*;

    fn connected(sender_is: Peer) -> (Channel, Channel) {
        let (a, b) = pair().unwrap();
        (Channel::new(Descriptor::new(a), Peer::Child), Channel::new(Descriptor::new(b), sender_is))
    }

    fn null() -> Descriptor {
        Descriptor::new(File::open("/dev/null").unwrap())
    }

    #[test]
    fn a_large_message_with_many_descriptors_arrives_whole_without_blocking() {
        let (mut master, mut child) = connected(Peer::Master);
        let bytes: Vec<u8> = (0..3_000_000_u32).map(|n| n as u8).collect();
        master.send(&(&bytes, vec![null(); 300])).unwrap();
        assert!(master.has_queued());
        let (received, descriptors): (Vec<u8>, Vec<Descriptor>) = loop {
            match child.receive() {
                Ok(message) => break message,
                Err(error) => assert_eq!(error.kind(), ErrorKind::WouldBlock),
            }
            master.flush().unwrap();
        };
        assert_eq!(received, bytes);
        assert_eq!(descriptors.len(), 300);
    }

    #[test]
    fn a_child_can_send_neither_descriptors_nor_large_messages() {
        let (mut child, mut master) = connected(Peer::Child);
        child.send(&null()).unwrap();
        assert_eq!(master.receive::<usize>().unwrap_err().kind(), ErrorKind::InvalidData);
        child.send(&vec![0_u8; MAX_PIECE]).unwrap();
        assert_eq!(master.receive::<Vec<u8>>().unwrap_err().kind(), ErrorKind::InvalidData);
    }

    #[test]
    fn the_last_words_of_a_peer_that_left_mail_unread_are_heard() {
        let (mut child, mut master) = connected(Peer::Child);
        master.send(&1_u8).unwrap();
        child.send(&2_u8).unwrap();
        drop(child);
        assert_eq!(master.receive::<u8>().unwrap(), 2);
        assert_eq!(master.receive::<u8>().unwrap_err().kind(), ErrorKind::UnexpectedEof);
    }
}
