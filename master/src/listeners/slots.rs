//! For each HTTPS address, a `SO_REUSEPORT` set of UDP sockets that children borrow.
//!
//! A connection id holds its socket's place in the set. Closing a socket would move the last one into the gap, so
//! none is closed before the whole set is.

use std::io;
use std::net::SocketAddr;

use nix::sys::socket::{setsockopt, sockopt};
use serde::{Deserialize, Serialize};
use socket2::{SockRef, Type};
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::start::UdpSlot;

use super::socket::new_socket;
use super::steering;
use crate::config::overlap;
use crate::ids::{GroupId, PoolId};

/// A burst of handshakes or acknowledgements overflows the default of about 200 KiB.
const BUFFER: usize = 4 * 1024 * 1024;

/// Part of the upgrade handover.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Slots(Vec<Address>);

#[derive(Clone, Serialize, Deserialize)]
struct Address {
    address: SocketAddr,
    places: Vec<Place>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Place {
    socket: Descriptor,
    borrower: Option<GroupId>,
    /// Late packets for the last borrower may still arrive.
    #[serde(rename = "last_unit")]
    last_pool: Option<PoolId>,
}

impl Slots {
    /// Makes sure that there is a set for `address`.
    pub fn open(&mut self, address: SocketAddr) -> io::Result<()> {
        if let Ok(set) = self.at(address) {
            // Undoing `give_way_to` would take the sockets out of their set.
            let has_given_way = SockRef::from(&set.places[0].socket).peer_addr().is_ok();
            return if has_given_way { Err(io::ErrorKind::ResourceBusy.into()) } else { Ok(()) };
        }
        // Another instance's set would take our sockets in without a word. A plain bind notices it.
        if !self.0.iter().any(|set| overlap(set.address, address)) {
            new_socket(address, Type::DGRAM)?.bind(&address.into())?;
        }
        let first = Place::bind(address)?;
        steering::attach(&first.socket, &[0])?;
        self.0.push(Address { address, places: vec![first] });
        Ok(())
    }

    pub fn lend(&mut self, address: SocketAddr, group: GroupId, pool: &PoolId) -> io::Result<UdpSlot> {
        let places = &mut self.at(address)?.places;
        let is_running = |pool: &PoolId| {
            places.iter().any(|place| place.borrower.is_some() && place.last_pool.as_ref() == Some(pool))
        };
        let suits = |place: &Place| {
            place.borrower.is_none() && place.last_pool.as_ref().is_none_or(|last| last == pool || !is_running(last))
        };
        let index = match places.iter().position(suits) {
            Some(index) => index,
            None => {
                places.push(Place::bind(address)?);
                places.len() - 1
            }
        };
        let number = u16::try_from(index).map_err(|_| io::Error::other("all 65,536 UDP slots are taken"))?;
        let place = &mut places[index];
        (place.borrower, place.last_pool) = (Some(group), Some(pool.clone()));
        Ok(UdpSlot { number, socket: place.socket.clone() })
    }

    pub fn take_back(&mut self, group: GroupId) {
        for place in self.0.iter_mut().flat_map(|set| &mut set.places) {
            place.borrower.take_if(|borrower| *borrower == group);
        }
    }

    /// From now on, new connections go to this group's slots.
    pub fn steer_to(&self, group: GroupId) -> io::Result<()> {
        for Address { places, .. } in &self.0 {
            let targets: Vec<u16> = (0..=u16::MAX)
                .zip(places)
                .filter(|(_, place)| place.borrower == Some(group))
                .map(|(number, _)| number)
                .collect();
            if !targets.is_empty() {
                steering::attach(&places[0].socket, &targets)?;
            }
        }
        Ok(())
    }

    /// A set on one address would go on taking that address's packets from a new set on the wildcard, for as long
    /// as an old worker has it open. Connected to itself, it matches nothing.
    pub fn give_way_to(&self, wanted: &[SocketAddr]) {
        for Address { address, places } in &self.0 {
            let is_in_the_way = !wanted.contains(address)
                && wanted.iter().any(|new| new.ip().is_unspecified() && overlap(*new, *address));
            for place in places.iter().filter(|_| is_in_the_way) {
                _ = SockRef::from(&place.socket).connect(&(*address).into());
            }
        }
    }

    /// Closes the sets that are neither wanted nor in use.
    pub fn close_unused(&mut self, wanted: &[SocketAddr]) {
        self.0.retain(|set| wanted.contains(&set.address) || set.places.iter().any(|place| place.borrower.is_some()));
    }

    fn at(&mut self, address: SocketAddr) -> io::Result<&mut Address> {
        self.0.iter_mut().find(|set| set.address == address).ok_or(io::ErrorKind::NotFound.into())
    }
}

impl Place {
    fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = new_socket(address, Type::DGRAM)?;
        socket.set_reuse_port(true)?;
        // Without CAP_NET_ADMIN we get as much as net.core.rmem_max and wmem_max allow.
        _ = setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &BUFFER));
        _ = setsockopt(&socket, sockopt::SndBufForce, &BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &BUFFER));
        socket.bind(&address.into())?;
        Ok(Self { socket: Descriptor::new(socket), borrower: None, last_pool: None })
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use nix::poll::{PollFd, PollFlags, poll};
    use std::net::UdpSocket;
    use taberna_ipc::connection_id::MARKER;

    use super::*;

    fn arrives_at(slots: &[UdpSlot], address: SocketAddr, datagram: &[u8]) -> u16 {
        UdpSocket::bind("127.0.0.1:0").unwrap().send_to(datagram, address).unwrap();
        let mut waits: Vec<PollFd> =
            slots.iter().map(|slot| PollFd::new(slot.socket.as_fd(), PollFlags::POLLIN)).collect();
        poll(&mut waits, 10_000_u16).unwrap();
        let slot = &slots[waits.iter().position(|wait| wait.any().unwrap()).unwrap()];
        nix::unistd::read(&slot.socket, &mut [0; 64]).unwrap();
        slot.number
    }

    #[test]
    fn marked_ids_reach_their_slot_and_others_the_current_group() {
        let mut slots = Slots::default();
        let free_address = || UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let address = std::iter::repeat_with(free_address).find(|&address| slots.open(address).is_ok()).unwrap();
        let lent = [1, 1, 2, 2].map(|group| slots.lend(address, GroupId(group), &PoolId::Main).unwrap());
        slots.steer_to(GroupId(2)).unwrap();

        let (short, long) = (&[0x40][..], &[0xc0, 0, 0, 0, 1, 14][..]);
        for header in [short, long] {
            for slot in 0..4_u16 {
                assert_eq!(
                    arrives_at(&lent, address, &[header, &MARKER.to_be_bytes(), &slot.to_be_bytes(), &[9; 8]].concat()),
                    slot
                );
            }
        }
        let fresh: std::collections::BTreeSet<u16> =
            (0..16).map(|n| arrives_at(&lent, address, &[long, &[1, 2, 3, n], &[7; 10]].concat())).collect();
        assert_eq!(fresh, [2, 3].into());

        assert_eq!(Slots::default().open(address).unwrap_err().kind(), io::ErrorKind::AddrInUse);
        slots.take_back(GroupId(1));
        assert_eq!(slots.lend(address, GroupId(3), &PoolId::Router).unwrap().number, 4);
        assert_eq!(slots.lend(address, GroupId(4), &PoolId::Main).unwrap().number, 0);
    }
}
