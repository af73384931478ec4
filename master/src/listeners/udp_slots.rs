//! The UDP sockets for QUIC. Each HTTPS address has a `SO_REUSEPORT` set of sockets, called slots, which the master
//! lends to groups of children. (A group is a pool's children of one generation.)
//!
//! A QUIC connection id holds the number of its slot, which is the socket's index in the kernel's set. If a socket were
//! closed, the kernel would move the last socket to its index. So no socket is closed before its whole set is.
//!
//! Call [`UdpSlots::open`] for an address before lending slots at it, and [`UdpSlots::take_back`] when a group is gone.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use nix::sys::socket::{setsockopt, sockopt};
use serde::{Deserialize, Serialize};
use socket2::{SockRef, Socket, Type};
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::start::UdpSlot;

use super::socket::new_socket;
use super::steering;
use crate::config::addresses_overlap;
use crate::ids::{GroupId, PoolId};

/// The size of each socket's receive buffer and send buffer. A burst of handshakes or acknowledgements overflows the
/// default of about 200 KiB.
const SOCKET_BUFFER_SIZE: usize = 4 * 1024 * 1024;

/// The UDP slots of all addresses. This is part of the upgrade handover.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct UdpSlots(Vec<SlotSet>);

/// The `SO_REUSEPORT` set of one address.
#[derive(Clone, Serialize, Deserialize)]
struct SlotSet {
    address: SocketAddr,
    /// The slots in the order in which they were bound, so a slot's index is its number. There is at least one.
    #[serde(rename = "places")]
    slots: Vec<Slot>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Slot {
    socket: Descriptor,
    borrower: Option<GroupId>,
    /// The pool of the current borrower, or of the last one if the slot is free.
    #[serde(rename = "last_unit")]
    last_pool: Option<PoolId>,
}

impl UdpSlots {
    /// Makes sure that there is a set for `address`. Fails with `ResourceBusy` if the set exists but has been disabled
    /// by [`Self::disable_sets_replaced_by_wildcard`].
    pub fn open(&mut self, address: SocketAddr) -> io::Result<()> {
        if let Some(set) = self.find_set(address) {
            // A disabled set cannot be enabled again: disconnecting its sockets would take them out of the kernel's
            // set.
            return if set.is_disabled() { Err(ErrorKind::ResourceBusy.into()) } else { Ok(()) };
        }
        // If another instance of the server has a set on this address, our sockets would join it without any error. A
        // bind without SO_REUSEPORT detects that. This test is skipped if a set of our own would make the bind fail.
        let overlaps_own_set = self.0.iter().any(|set| addresses_overlap(set.address, address));
        if !overlaps_own_set {
            new_socket(address, Type::DGRAM)?.bind(&address.into())?;
        }
        let first_slot = Slot::bind(address)?;
        steering::attach(&first_slot.socket, &[0])?;
        self.0.push(SlotSet { address, slots: vec![first_slot] });
        Ok(())
    }

    /// Lends a slot at `address` to `group`, which belongs to `pool`. It binds a new socket if no free slot is
    /// suitable.
    pub fn lend(&mut self, address: SocketAddr, group: GroupId, pool: &PoolId) -> io::Result<UdpSlot> {
        let set = self.find_set(address).ok_or(ErrorKind::NotFound)?;
        let index = match set.slots.iter().position(|slot| set.can_lend(slot, pool)) {
            Some(index) => index,
            None => {
                set.slots.push(Slot::bind(address)?);
                set.slots.len() - 1
            }
        };
        let number = u16::try_from(index).map_err(|_| io::Error::other("all 65,536 UDP slots are taken"))?;
        let slot = &mut set.slots[index];
        slot.borrower = Some(group);
        slot.last_pool = Some(pool.clone());
        Ok(UdpSlot { number, socket: slot.socket.clone() })
    }

    /// Marks all slots that `group` has borrowed as free.
    pub fn take_back(&mut self, group: GroupId) {
        for set in &mut self.0 {
            for slot in &mut set.slots {
                if slot.borrower == Some(group) {
                    slot.borrower = None;
                }
            }
        }
    }

    /// Sends new connections to the slots of `group` from now on, at each address where it has any.
    pub fn steer_to(&self, group: GroupId) -> io::Result<()> {
        for set in &self.0 {
            let slot_numbers = set.numbers_lent_to(group);
            if !slot_numbers.is_empty() {
                steering::attach(&set.slots[0].socket, &slot_numbers)?;
            }
        }
        Ok(())
    }

    /// Disables each set whose address has been replaced by a wildcard address in `active_addresses`.
    ///
    /// The kernel prefers a socket on a specific address to one on the wildcard. So the old set would go on receiving
    /// that address's packets for as long as an old worker has the set's sockets open.
    pub fn disable_sets_replaced_by_wildcard(&self, active_addresses: &[SocketAddr]) {
        for set in &self.0 {
            if active_addresses.contains(&set.address) {
                continue;
            }
            let is_covering_wildcard =
                |active: &SocketAddr| active.ip().is_unspecified() && addresses_overlap(*active, set.address);
            if active_addresses.iter().any(is_covering_wildcard) {
                set.disable();
            }
        }
    }

    /// Closes each set whose address is not in `needed_addresses`, unless one of its slots is still lent.
    pub fn close_unused(&mut self, needed_addresses: &[SocketAddr]) {
        self.0.retain(|set| needed_addresses.contains(&set.address) || set.has_borrowers());
    }

    fn find_set(&mut self, address: SocketAddr) -> Option<&mut SlotSet> {
        self.0.iter_mut().find(|set| set.address == address)
    }
}

impl SlotSet {
    /// Returns true if `slot` may be lent to `pool`. Late packets for a slot's last borrower may still arrive, so
    /// another pool gets the slot only if the last borrower's pool has no slot in this set any more.
    fn can_lend(&self, slot: &Slot, pool: &PoolId) -> bool {
        if slot.borrower.is_some() {
            return false;
        }
        match &slot.last_pool {
            Some(last_pool) => last_pool == pool || !self.has_slot_lent_to(last_pool),
            None => true,
        }
    }

    fn has_slot_lent_to(&self, pool: &PoolId) -> bool {
        self.slots.iter().any(|slot| slot.borrower.is_some() && slot.last_pool.as_ref() == Some(pool))
    }

    fn has_borrowers(&self) -> bool {
        self.slots.iter().any(|slot| slot.borrower.is_some())
    }

    fn numbers_lent_to(&self, group: GroupId) -> Vec<u16> {
        let numbered_slots = (0..=u16::MAX).zip(&self.slots);
        numbered_slots.filter(|(_, slot)| slot.borrower == Some(group)).map(|(number, _)| number).collect()
    }

    /// Connects each socket to its own address. After that, no client's packet matches any of them.
    fn disable(&self) {
        for slot in &self.slots {
            if let Err(error) = SockRef::from(&slot.socket).connect(&self.address.into()) {
                taberna_ipc::debug!(%error, addr = %self.address, "cannot disable an old UDP socket");
            }
        }
    }

    fn is_disabled(&self) -> bool {
        SockRef::from(&self.slots[0].socket).peer_addr().is_ok()
    }
}

impl Slot {
    fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = new_socket(address, Type::DGRAM)?;
        socket.set_reuse_port(true)?;
        enlarge_buffers(&socket);
        socket.bind(&address.into())?;
        Ok(Self { socket: Descriptor::new(socket), borrower: None, last_pool: None })
    }
}

/// Sets the sizes of a socket's buffers. The `Force` options need CAP_NET_ADMIN. The plain options give as much as
/// `net.core.rmem_max` and `net.core.wmem_max` allow.
fn enlarge_buffers(socket: &Socket) {
    if setsockopt(socket, sockopt::RcvBufForce, &SOCKET_BUFFER_SIZE).is_err()
        && let Err(error) = setsockopt(socket, sockopt::RcvBuf, &SOCKET_BUFFER_SIZE)
    {
        taberna_ipc::debug!(%error, "cannot enlarge the receive buffer of a UDP socket");
    }
    if setsockopt(socket, sockopt::SndBufForce, &SOCKET_BUFFER_SIZE).is_err()
        && let Err(error) = setsockopt(socket, sockopt::SndBuf, &SOCKET_BUFFER_SIZE)
    {
        taberna_ipc::debug!(%error, "cannot enlarge the send buffer of a UDP socket");
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::net::UdpSocket;
    use std::os::fd::AsFd;

    use nix::poll::{PollFd, PollFlags, poll};
    use taberna_ipc::connection_id::MARKER;

    use super::*;

    /// The bytes before the destination connection id in a QUIC short header: only the flags.
    const SHORT_HEADER: &[u8] = &[0x40];
    /// The same bytes in a long header: the flags, version 1, and the length of the id.
    const LONG_HEADER: &[u8] = &[0xc0, 0, 0, 0, 1, 14];
    const RECEIVE_TIMEOUT_MILLIS: u16 = 10_000;

    fn open_on_free_port(slots: &mut UdpSlots) -> SocketAddr {
        loop {
            let address = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
            if slots.open(address).is_ok() {
                return address;
            }
        }
    }

    /// Sends `datagram` to `address`, and returns the number of the slot that receives it.
    fn receiving_slot(slots: &[UdpSlot], address: SocketAddr, datagram: &[u8]) -> u16 {
        UdpSocket::bind("127.0.0.1:0").unwrap().send_to(datagram, address).unwrap();
        let mut poll_fds: Vec<PollFd> =
            slots.iter().map(|slot| PollFd::new(slot.socket.as_fd(), PollFlags::POLLIN)).collect();
        poll(&mut poll_fds, RECEIVE_TIMEOUT_MILLIS).unwrap();
        let readable_index = poll_fds.iter().position(|poll_fd| poll_fd.any().unwrap()).unwrap();
        let slot = &slots[readable_index];
        nix::unistd::read(&slot.socket, &mut [0; 64]).unwrap();
        slot.number
    }

    #[test]
    fn marked_ids_reach_their_slot_and_others_the_current_group() {
        let mut slots = UdpSlots::default();
        let address = open_on_free_port(&mut slots);
        let mut lent_slots = Vec::new();
        for group in [1, 1, 2, 2] {
            lent_slots.push(slots.lend(address, GroupId(group), &PoolId::Main).unwrap());
        }
        slots.steer_to(GroupId(2)).unwrap();

        for header in [SHORT_HEADER, LONG_HEADER] {
            for number in 0..4_u16 {
                let datagram = [header, &MARKER.to_be_bytes(), &number.to_be_bytes(), &[9; 8]].concat();
                assert_eq!(receiving_slot(&lent_slots, address, &datagram), number);
            }
        }
        let mut slots_of_new_connections = BTreeSet::new();
        for id_byte in 0..16 {
            let datagram = [LONG_HEADER, &[1, 2, 3, id_byte], &[7; 10]].concat();
            slots_of_new_connections.insert(receiving_slot(&lent_slots, address, &datagram));
        }
        assert_eq!(slots_of_new_connections, [2, 3].into());

        assert_eq!(UdpSlots::default().open(address).unwrap_err().kind(), ErrorKind::AddrInUse);
        slots.take_back(GroupId(1));
        assert_eq!(slots.lend(address, GroupId(3), &PoolId::Router).unwrap().number, 4);
        assert_eq!(slots.lend(address, GroupId(4), &PoolId::Main).unwrap().number, 0);
    }
}
