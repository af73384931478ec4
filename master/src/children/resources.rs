//! The sockets and shared memory of one group. They outlive its children, so that any can be started again.

use std::io;
use std::os::fd::AsRawFd;

use nix::sys::socket::{Shutdown, shutdown};
use taberna_ipc::channel;
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::keeper::SIGNING_TIME;
use taberna_ipc::start::{LOGINS_SIZE, UdpSlot, ledger_size};

use super::memory::shared_memory;
use super::spec::{Job, PoolSpec};
use crate::ids::{GroupId, PoolId};
use crate::listeners::slots::Slots;

pub struct Resources {
    /// By the child's index.
    pub own: Vec<Own>,
    pub ledger: Descriptor,
    pub logins: Option<Descriptor>,
}

/// What one child has to itself.
pub struct Own {
    /// One for each listener.
    pub slots: Vec<Option<UdpSlot>>,
    /// After a crash, connections wait in it for the successor.
    pub inbox: Option<Inbox>,
    pub signing: Option<Signing>,
}

/// The two ends of a worker's line to its keeper.
pub struct Signing {
    pub for_worker: Descriptor,
    pub for_keeper: Descriptor,
}

pub struct Inbox {
    pub for_router: Descriptor,
    pub for_worker: Descriptor,
}

impl Resources {
    /// Borrows slots in the name of `group`, also if it then fails.
    pub fn new(group: GroupId, pool: &PoolId, spec: &PoolSpec, slots: &mut Slots) -> io::Result<Self> {
        let own = |_| {
            let lent = spec
                .listeners
                .iter()
                .map(|listener| listener.quic.map(|address| slots.lend(address, group, pool)).transpose());
            let inbox = matches!(spec.job, Job::Web { routed: true, .. }).then(Inbox::new).transpose()?;
            let signing = spec.has_keeper().then(Signing::new).transpose()?;
            Ok(Own { slots: lent.collect::<io::Result<_>>()?, inbox, signing })
        };
        let has_passwords = spec.settings().is_some_and(|pool| pool.vhosts.iter().any(|vhost| vhost.users.is_some()));
        Ok(Self {
            own: (0..spec.size).map(own).collect::<io::Result<_>>()?,
            ledger: shared_memory("taberna-ledger", ledger_size(spec.size, spec.listeners.len()))?,
            logins: has_passwords.then(|| shared_memory("taberna-logins", LOGINS_SIZE)).transpose()?,
        })
    }
}

impl Inbox {
    /// Replacing an inbox closes the connections that wait in the old one.
    pub fn new() -> io::Result<Self> {
        let (for_router, for_worker) = channel::pair()?;
        // Nothing goes the other way, so a worker cannot make the router hold anything.
        shutdown(for_router.as_raw_fd(), Shutdown::Read)?;
        Ok(Self { for_router: Descriptor::new(for_router), for_worker: Descriptor::new(for_worker) })
    }
}

impl Signing {
    fn new() -> io::Result<Self> {
        let (for_worker, for_keeper) = channel::pair()?;
        socket2::SockRef::from(&for_worker).set_read_timeout(Some(SIGNING_TIME))?;
        Ok(Self { for_worker: Descriptor::new(for_worker), for_keeper: Descriptor::new(for_keeper) })
    }
}
