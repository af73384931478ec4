//! The routing table says which pool of workers serves each server name, and how to reach the workers of that pool.
//!
//! Each worker has an inbox, which is a socket on which it receives connections from the router. Sending never waits.

use std::cell::{Cell, RefCell};
use std::os::fd::AsFd;
use std::rc::Rc;

use taberna_ipc::channel;
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::message::RouterToWorker;
use taberna_ipc::names::NameTable;
use taberna_ipc::start::Routes;

/// The reason for a failed handshake, for debug lines.
pub const UNKNOWN_NAME_REASON: &str = "no vhost has the name that the client asks for";

/// The table is empty until the master has sent the first routes.
#[derive(Default)]
pub struct RoutingTable {
    pools_by_name: RefCell<Option<NameTable<Rc<PoolInboxes>>>>,
    /// The pool for clients that send no SNI.
    default_pool: RefCell<Option<Rc<PoolInboxes>>>,
}

/// The inboxes of the workers of one pool.
pub struct PoolInboxes {
    /// This is empty while the pool is down.
    inboxes: Vec<Descriptor>,
    /// This counter selects the worker that is offered the next TCP connection.
    round_robin_counter: Cell<usize>,
}

impl RoutingTable {
    /// Replaces all routes. This closes the router's descriptors of the old inboxes. A draining worker waits for its
    /// inbox to close, because nothing more can arrive after that.
    pub fn replace(&self, routes: Routes) {
        let mut pools = Vec::new();
        let mut names_of_pools = Vec::new();
        for route in routes.pools {
            pools.push(Rc::new(PoolInboxes { inboxes: route.inboxes, round_robin_counter: Cell::new(0) }));
            names_of_pools.push(route.names);
        }
        let mut entries = Vec::new();
        for (names, pool) in names_of_pools.iter().zip(&pools) {
            for name in names {
                entries.push((name, Rc::clone(pool)));
            }
        }
        *self.pools_by_name.borrow_mut() = Some(entries.into_iter().collect());
        *self.default_pool.borrow_mut() = pools.get(routes.default_pool_index).cloned();
    }

    /// Returns the pool for a ClientHello with this SNI, or None if no pool serves the name.
    pub fn find_pool(&self, sni: Option<&str>) -> Option<Rc<PoolInboxes>> {
        match sni {
            Some(name) => self.pools_by_name.borrow().as_ref()?.get(name).cloned(),
            None => self.default_pool.borrow().clone(),
        }
    }
}

impl PoolInboxes {
    /// Sends the message to the next worker in round-robin order, and skips workers whose inbox is full. It returns
    /// false if no worker could take the message.
    pub fn send_to_any_worker(&self, message: &RouterToWorker) -> bool {
        for _ in 0..self.inboxes.len() {
            let selector = self.round_robin_counter.get();
            self.round_robin_counter.set(selector.wrapping_add(1));
            if self.send_to_worker(selector, message) {
                return true;
            }
        }
        false
    }

    /// Sends the message to one worker, and returns true if that has succeeded. `selector` may be any number, and the
    /// same number selects the same worker until the routes are replaced.
    pub fn send_to_worker(&self, selector: usize, message: &RouterToWorker) -> bool {
        let Some(index) = selector.checked_rem(self.inboxes.len()) else { return false };
        channel::send_now(self.inboxes[index].as_fd(), message).is_ok()
    }
}
