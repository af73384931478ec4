//! Sends and receives messages, and the file descriptors in them, over a `SOCK_SEQPACKET` Unix socket.
//!
//! A message is encoded with postcard and split into packets. Each packet is one byte of flags, followed by a part of
//! the encoded message. Only the master may send a message that needs more than one packet.
//!
//! No function here blocks. After [`Channel::send`], the caller must call [`Channel::flush`] whenever the socket is
//! writable, for as long as [`Channel::has_queued_packets`] is true.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};

use nix::sys::socket::{AddressFamily, ControlMessage, MsgFlags, SockFlag, SockType, sendmsg, socketpair};
use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::descriptor::{self, Descriptor};
use crate::sys;

/// The largest part of a message that one packet carries. This is therefore the largest message that a child can send.
pub const MAX_PAYLOAD_SIZE: usize = 16 * 1024;
/// The kernel's limit, `SCM_MAX_FD`, is 253.
const MAX_DESCRIPTORS_PER_PACKET: usize = 250;
const MAX_MESSAGE_SIZE: usize = 256 * 1024 * 1024;
const MAX_QUEUED_PACKETS: usize = 2 * MAX_MESSAGE_SIZE / MAX_PAYLOAD_SIZE;

/// This flag marks the first packet of a message.
const FIRST_PACKET: u8 = 1;
/// This flag marks the last packet of a message. A message of one packet has both flags.
const LAST_PACKET: u8 = 2;

/// One end of a connection between two processes. Messages can contain private keys, so buffers on the heap are
/// zeroed when they are dropped.
#[derive(Debug)]
pub struct Channel {
    socket: Descriptor,
    peer: Peer,
    /// The packets that the socket has not accepted yet.
    send_queue: VecDeque<Packet>,
    /// See [`Self::needs_timed_retry`].
    needs_timed_retry: bool,
    /// The bytes that have arrived so far of a message of several packets.
    partial_message: Zeroizing<Vec<u8>>,
    /// The descriptors that have arrived so far with `partial_message`.
    partial_descriptors: Vec<OwnedFd>,
    /// Whether a packet was lost, so that packets are discarded until the next message begins.
    is_discarding_message: bool,
}

/// The kind of process at the other end of a channel. It decides which messages are accepted from there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Peer {
    /// A message from the master may have many packets and many descriptors.
    Master,
    /// A message from the router to a worker has one packet and at most one descriptor.
    Router,
    /// A message from a child to the master has one packet and no descriptor.
    Child,
}

/// A packet that is ready to be sent.
#[derive(Debug)]
struct Packet {
    flags: u8,
    payload: Zeroizing<Vec<u8>>,
    descriptors: Vec<Descriptor>,
}

/// Creates the sockets for both ends of a new channel.
pub fn pair() -> io::Result<(OwnedFd, OwnedFd)> {
    Ok(socketpair(AddressFamily::Unix, SockType::SeqPacket, None, SockFlag::SOCK_CLOEXEC)?)
}

/// Sends a message that fits in one packet, without a queue. Fails with `WouldBlock` if the socket's buffer is full.
pub fn send_now(socket: BorrowedFd, message: &impl Serialize) -> io::Result<()> {
    match encode(message)?.as_slice() {
        [packet] => packet.send(socket),
        _ => Err(invalid_data("the message needs more than one packet")),
    }
}

/// Decodes one whole message, which takes its descriptors from `descriptors`. It is an error if bytes are left over.
pub fn decode<T: DeserializeOwned>(bytes: &[u8], descriptors: Vec<OwnedFd>) -> io::Result<T> {
    match descriptor::deserialize_with_table(descriptors, || postcard::take_from_bytes(bytes)) {
        Ok((message, [])) => Ok(message),
        Ok(_) => Err(invalid_data("a message has trailing bytes")),
        Err(error) => Err(invalid_data(&format!("a message cannot be decoded: {error}"))),
    }
}

impl Channel {
    pub fn new(socket: Descriptor, peer: Peer) -> Self {
        Self {
            socket,
            peer,
            send_queue: VecDeque::new(),
            needs_timed_retry: false,
            partial_message: Zeroizing::default(),
            partial_descriptors: Vec::new(),
            is_discarding_message: false,
        }
    }

    pub fn socket(&self) -> &Descriptor {
        &self.socket
    }

    /// Sends as much of the message as the socket accepts, and queues the rest for [`flush`](Self::flush).
    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let packets = encode(message)?;
        if self.send_queue.len() + packets.len() > MAX_QUEUED_PACKETS {
            return Err(io::Error::other("the peer does not read its messages"));
        }
        self.send_queue.extend(packets);
        self.flush()
    }

    /// Sends queued packets until the socket accepts no more. On an error, all queued packets are discarded.
    pub fn flush(&mut self) -> io::Result<()> {
        self.needs_timed_retry = false;
        while let Some(packet) = self.send_queue.front() {
            match packet.send(self.socket.as_fd()) {
                Ok(()) => {
                    self.send_queue.pop_front();
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) if is_resource_shortage(&error) => {
                    self.needs_timed_retry = true;
                    break;
                }
                Err(error) => {
                    self.send_queue.clear();
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    pub fn has_queued_packets(&self) -> bool {
        !self.send_queue.is_empty()
    }

    /// Whether the last send failed because the kernel was short of memory, or because too many descriptors were in
    /// flight to other processes. `poll` does not report when that ends, so the caller must call
    /// [`flush`](Self::flush) again after some time.
    pub fn needs_timed_retry(&self) -> bool {
        self.needs_timed_retry
    }

    /// Returns the next message.
    ///
    /// It fails with `WouldBlock` if no message is complete yet, and with `UnexpectedEof` once the peer has closed its
    /// end. It fails with `InvalidData` if a message is malformed, or if this process is at its descriptor limit and so
    /// has lost the message's descriptors.
    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut buffer = [0; 1 + MAX_PAYLOAD_SIZE];
        loop {
            let packet = self.receive_packet(&mut buffer)?;
            let Some((&flags, payload)) = buffer[..packet.length].split_first() else {
                return Err(ErrorKind::UnexpectedEof.into());
            };
            let is_first = flags & FIRST_PACKET != 0;
            let is_last = flags & LAST_PACKET != 0;
            if is_first {
                self.is_discarding_message = false;
            }
            if self.is_discarding_message {
                continue;
            }
            if flags == FIRST_PACKET | LAST_PACKET {
                return decode(payload, packet.descriptors);
            }

            if self.peer != Peer::Master || self.partial_message.len() + payload.len() > MAX_MESSAGE_SIZE {
                return Err(invalid_data("a message is too large"));
            }
            if is_first {
                // A master that upgraded itself may have left its last message unfinished.
                self.partial_message.clear();
                self.partial_descriptors.clear();
            }
            self.partial_message.extend_from_slice(payload);
            self.partial_descriptors.extend(packet.descriptors);
            if is_last {
                let message = std::mem::take(&mut self.partial_message);
                let descriptors = std::mem::take(&mut self.partial_descriptors);
                return decode(&message, descriptors);
            }
        }
    }

    /// Reads one packet into `buffer`. If the packet is truncated, the rest of its message will be discarded.
    fn receive_packet(&mut self, buffer: &mut [u8]) -> io::Result<sys::ReceivedPacket> {
        let max_descriptors = match self.peer {
            Peer::Master => MAX_DESCRIPTORS_PER_PACKET,
            Peer::Router => 1,
            Peer::Child => 0,
        };
        loop {
            match sys::receive_packet(self.socket.as_fd(), buffer, max_descriptors) {
                // The peer closed its end without reading all that we sent. What it sent before can still be read.
                Err(error) if error.kind() == ErrorKind::ConnectionReset => continue,
                Err(error) if error.kind() == ErrorKind::InvalidData => {
                    self.is_discarding_message = true;
                    return Err(error);
                }
                result => return result,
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
        let raw_fds: Vec<RawFd> = self.descriptors.iter().map(|fd| fd.as_fd().as_raw_fd()).collect();
        let scm_rights = [ControlMessage::ScmRights(&raw_fds)];
        let control_messages: &[ControlMessage] = if raw_fds.is_empty() { &[] } else { &scm_rights };
        let data = [IoSlice::new(std::slice::from_ref(&self.flags)), IoSlice::new(&self.payload)];
        let send_flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        sendmsg::<()>(socket.as_raw_fd(), &data, control_messages, send_flags, None)?;
        Ok(())
    }
}

/// Encodes a message, and splits it into as many packets as its bytes or its descriptors need.
fn encode(message: &impl Serialize) -> io::Result<Vec<Packet>> {
    let (encoded, descriptors) = descriptor::serialize_with_table(|| postcard::to_stdvec(message));
    let bytes = match encoded {
        Ok(bytes) => Zeroizing::new(bytes),
        Err(error) => return Err(invalid_data(&format!("a message cannot be encoded: {error}"))),
    };
    let mut payloads = bytes.chunks(MAX_PAYLOAD_SIZE);
    let mut descriptor_batches = descriptors.chunks(MAX_DESCRIPTORS_PER_PACKET);
    let packet_count = payloads.len().max(descriptor_batches.len()).max(1);

    let mut packets = Vec::with_capacity(packet_count);
    for index in 0..packet_count {
        let mut flags = 0;
        if index == 0 {
            flags |= FIRST_PACKET;
        }
        if index + 1 == packet_count {
            flags |= LAST_PACKET;
        }
        let payload = payloads.next().unwrap_or_default();
        let descriptor_batch = descriptor_batches.next().unwrap_or_default();
        packets.push(Packet {
            flags,
            payload: Zeroizing::new(payload.to_vec()),
            descriptors: descriptor_batch.to_vec(),
        });
    }
    Ok(packets)
}

/// Whether a send failed for lack of kernel resources, so that the same send can succeed later.
fn is_resource_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ETOOMANYREFS | libc::ENOBUFS | libc::ENOMEM))
}

fn invalid_data(reason: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, reason)
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use super::*;

    /// Returns the sender's end of a channel and the receiver's. The receiver takes the sender for a `sender_kind`.
    fn channel_from(sender_kind: Peer) -> (Channel, Channel) {
        let (sender_socket, receiver_socket) = pair().unwrap();
        let sender = Channel::new(Descriptor::new(sender_socket), Peer::Child);
        let receiver = Channel::new(Descriptor::new(receiver_socket), sender_kind);
        (sender, receiver)
    }

    fn open_dev_null() -> Descriptor {
        Descriptor::new(File::open("/dev/null").unwrap())
    }

    #[test]
    fn a_large_message_with_many_descriptors_arrives_whole_without_blocking() {
        let (mut master, mut child) = channel_from(Peer::Master);
        let bytes: Vec<u8> = (0..3_000_000_u32).map(|n| n as u8).collect();
        master.send(&(&bytes, vec![open_dev_null(); 300])).unwrap();
        assert!(master.has_queued_packets());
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
        let (mut child, mut master) = channel_from(Peer::Child);
        child.send(&open_dev_null()).unwrap();
        assert_eq!(master.receive::<usize>().unwrap_err().kind(), ErrorKind::InvalidData);
        child.send(&vec![0_u8; MAX_PAYLOAD_SIZE]).unwrap();
        assert_eq!(master.receive::<Vec<u8>>().unwrap_err().kind(), ErrorKind::InvalidData);
    }

    #[test]
    fn a_message_arrives_although_its_sender_closed_with_unread_messages() {
        let (mut child, mut master) = channel_from(Peer::Child);
        master.send(&1_u8).unwrap();
        child.send(&2_u8).unwrap();
        drop(child);
        assert_eq!(master.receive::<u8>().unwrap(), 2);
        assert_eq!(master.receive::<u8>().unwrap_err().kind(), ErrorKind::UnexpectedEof);
    }
}
