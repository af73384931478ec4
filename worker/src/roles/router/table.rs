//! Which pool has which name, and its workers' inboxes.

use std::cell::{Cell, RefCell};
use std::os::fd::AsFd;
use std::rc::Rc;

use taberna_ipc::channel;
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::message::RouterToWorker;
use taberna_ipc::names::{NameTable, ServerName};
use taberna_ipc::start::Routes;

#[derive(Default)]
pub struct Table {
    by_name: RefCell<Option<NameTable<Rc<Pool>>>>,
    without_sni: RefCell<Option<Rc<Pool>>>,
}

pub struct Pool {
    inboxes: Vec<Descriptor>,
    turn: Cell<usize>,
}

impl Table {
    /// Closes the old inboxes, by which draining workers know that nothing more is coming.
    pub fn replace(&self, routes: Routes) {
        let pools: Vec<(Vec<ServerName>, Rc<Pool>)> = routes
            .pools
            .into_iter()
            .map(|route| (route.names, Rc::new(Pool { inboxes: route.inboxes, turn: Cell::new(0) })))
            .collect();
        let names = pools.iter().flat_map(|(names, pool)| names.iter().map(|name| (name, Rc::clone(pool))));
        self.by_name.replace(Some(names.collect()));
        self.without_sni.replace(pools.get(routes.first).map(|(_, pool)| Rc::clone(pool)));
    }

    pub fn pool(&self, sni: Option<&str>) -> Option<Rc<Pool>> {
        match sni {
            Some(name) => self.by_name.borrow().as_ref()?.get(name).cloned(),
            None => self.without_sni.borrow().clone(),
        }
    }
}

impl Pool {
    /// To the workers in turn, passing over those whose inbox is full.
    pub fn deliver_to_any(&self, delivery: &RouterToWorker) -> bool {
        (0..self.inboxes.len()).any(|_| self.deliver_to(self.turn.replace(self.turn.get().wrapping_add(1)), delivery))
    }

    /// Always to the same worker for the same `choice`.
    pub fn deliver_to(&self, choice: usize, delivery: &RouterToWorker) -> bool {
        let inbox = choice.checked_rem(self.inboxes.len()).map(|index| &self.inboxes[index]);
        inbox.is_some_and(|inbox| channel::send_now(inbox.as_fd(), delivery).is_ok())
    }
}
