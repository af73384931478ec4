//! The sockets and shared memory of one group, which is a pool's children of one generation.
//!
//! While the group can start children, the master keeps all of these open, and both ends of each socket pair. So any
//! one child can be started again after a crash, while the others go on.

use std::io;
use std::os::fd::AsRawFd;

use nix::sys::socket::{Shutdown, shutdown};
use socket2::SockRef;
use taberna_ipc::channel;
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::keeper::SIGNING_TIMEOUT;
use taberna_ipc::start::{LOGIN_MEMORY_SIZE, UdpSlot, shared_counts_size};

use super::memory::shared_memory;
use super::spec::{PoolSpec, RoleSpec};
use crate::ids::{GroupId, PoolId};
use crate::listeners::udp_slots::UdpSlots;

pub struct GroupResources {
    /// The resources of each child, by its index in the group. The keeper has no entry.
    pub children: Vec<ChildResources>,
    /// The shared memory in which the workers count their connections.
    pub connection_counts: Descriptor,
    /// The shared memory in which the workers remember successful logins. It is None if no vhost has a password.
    pub login_cache: Option<Descriptor>,
}

/// The resources that belong to one child, and to its replacement after a crash.
pub struct ChildResources {
    /// One entry for each of the spec's listeners: the UDP socket that the child has borrowed. An entry is None if the
    /// child gets no QUIC socket for that listener.
    pub udp_slots: Vec<Option<UdpSlot>>,
    /// None unless the child is a worker behind the router.
    pub inbox: Option<Inbox>,
    /// None unless the group has a keeper.
    pub signing_sockets: Option<SigningSockets>,
}

/// The socket pair through which the router passes connections and datagrams to one worker.
///
/// After the worker crashes, connections wait in the inbox for the replacement. Dropping the inbox closes those
/// connections, once no child has the inbox open.
pub struct Inbox {
    pub router_end: Descriptor,
    pub worker_end: Descriptor,
}

/// The socket pair through which one worker asks its keeper, which holds the private keys, for signatures.
pub struct SigningSockets {
    pub worker_end: Descriptor,
    pub keeper_end: Descriptor,
}

impl GroupResources {
    /// Creates the resources for `spec`, and borrows UDP slots for `group`. If it fails, the group has no slots
    /// afterwards.
    pub fn new(group: GroupId, pool: &PoolId, spec: &PoolSpec, slots: &mut UdpSlots) -> io::Result<Self> {
        let result = Self::create(group, pool, spec, slots);
        if result.is_err() {
            slots.take_back(group);
        }
        result
    }

    fn create(group: GroupId, pool: &PoolId, spec: &PoolSpec, slots: &mut UdpSlots) -> io::Result<Self> {
        let mut children = Vec::new();
        for _ in 0..spec.size {
            children.push(ChildResources::new(group, pool, spec, slots)?);
        }
        let connection_counts = shared_memory("taberna-ledger", shared_counts_size(spec.size, spec.listeners.len()))?;
        let has_passwords =
            spec.settings().is_some_and(|settings| settings.vhosts.iter().any(|vhost| vhost.users.is_some()));
        let login_cache = if has_passwords { Some(shared_memory("taberna-logins", LOGIN_MEMORY_SIZE)?) } else { None };
        Ok(Self { children, connection_counts, login_cache })
    }
}

impl ChildResources {
    fn new(group: GroupId, pool: &PoolId, spec: &PoolSpec, slots: &mut UdpSlots) -> io::Result<Self> {
        let is_behind_router = matches!(spec.role, RoleSpec::Worker { is_behind_router: true, .. });
        let inbox = if is_behind_router { Some(Inbox::new()?) } else { None };
        let signing_sockets = if spec.has_keeper() { Some(SigningSockets::new()?) } else { None };
        let mut udp_slots = Vec::new();
        for listener in &spec.listeners {
            let slot = match listener.quic_address {
                Some(address) => Some(slots.lend(address, group, pool)?),
                None => None,
            };
            udp_slots.push(slot);
        }
        Ok(Self { udp_slots, inbox, signing_sockets })
    }
}

impl Inbox {
    pub fn new() -> io::Result<Self> {
        let (router_end, worker_end) = channel::pair()?;
        // The worker cannot send, so it cannot make the router's socket hold any data or descriptors.
        shutdown(router_end.as_raw_fd(), Shutdown::Read)?;
        Ok(Self { router_end: Descriptor::new(router_end), worker_end: Descriptor::new(worker_end) })
    }
}

impl SigningSockets {
    fn new() -> io::Result<Self> {
        let (worker_end, keeper_end) = channel::pair()?;
        // A worker blocks while it waits for a signature, so that wait needs a timeout.
        SockRef::from(&worker_end).set_read_timeout(Some(SIGNING_TIMEOUT))?;
        Ok(Self { worker_end: Descriptor::new(worker_end), keeper_end: Descriptor::new(keeper_end) })
    }
}
