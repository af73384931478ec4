//! Admitting connections under the caps, making room, and telling them to drain.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::fast::RandomState;
use taberna_ipc::message::ToMaster;
use taberna_ipc::report::{self, Counter};
use tokio::sync::Notify;

use super::activity::Activity;
use super::ledger::SharedCounts;
use crate::counters;

/// How often a full worker looks for room.
pub const ROOM_POLL: Duration = Duration::from_millis(20);

pub struct ConnectionTable {
    ledger: SharedCounts,
    open: RefCell<HashMap<u64, Rc<Activity>, RandomState>>,
    next_id: Cell<u64>,
    counts: Cell<report::ConnectionCounts>,
    drain: Cell<Option<Drain>>,
    drain_started: Notify,
    last_closed: Notify,
}

#[derive(Clone, Copy)]
pub struct Drain {
    pub since: Instant,
    pub grace: Duration,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Transport {
    Tcp,
    Quic,
}

/// A connection's place. Dropping it gives the place back.
pub struct ConnectionPermit {
    pub(super) connections: &'static ConnectionTable,
    id: u64,
    transport: Transport,
    pub(super) activity: Rc<Activity>,
}

impl ConnectionTable {
    pub fn new(ledger: SharedCounts) -> Self {
        Self {
            ledger,
            open: RefCell::default(),
            next_id: Cell::new(0),
            counts: Cell::default(),
            drain: Cell::new(None),
            drain_started: Notify::new(),
            last_closed: Notify::new(),
        }
    }

    pub fn ledger(&self) -> &SharedCounts {
        &self.ledger
    }

    /// Whether [`admit`](Self::admit) would succeed now.
    pub fn can_admit(&self, listener: usize) -> bool {
        !self.ledger.is_full(listener) || self.least_needed(Some(listener)).is_some()
    }

    /// Takes a place, at the cap by closing the connection that needs its own least.
    pub fn admit(&'static self, listener: usize, transport: Transport) -> Option<ConnectionPermit> {
        self.take_place(listener)?;
        let admission = self.admit_without_a_place(listener, transport);
        admission.activity.has_place.set(true);
        Some(admission)
    }

    /// For a client that has yet to prove its address: see [`ConnectionPermit::claim_place`].
    pub fn admit_without_a_place(&'static self, listener: usize, transport: Transport) -> ConnectionPermit {
        let activity = Rc::new(Activity::new(listener));
        let id = self.next_id.replace(self.next_id.get() + 1);
        self.open.borrow_mut().insert(id, Rc::clone(&activity));
        self.count(transport, 1);
        ConnectionPermit { connections: self, id, transport, activity }
    }

    /// For a client that has found no room, and waits for some.
    pub async fn admit_within(
        &'static self,
        limit: Duration,
        listener: usize,
        transport: Transport,
    ) -> Option<ConnectionPermit> {
        let deadline = Instant::now() + limit;
        while Instant::now() < deadline {
            tokio::time::sleep(ROOM_POLL).await;
            if let Some(admission) = self.admit(listener, transport) {
                return Some(admission);
            }
        }
        None
    }

    /// Closes one connection that counts against `listener`'s cap, or any one.
    pub fn evict(&self, listener: Option<usize>) -> Option<()> {
        let victim = self.least_needed(listener)?;
        self.dismiss(&victim);
        counters::count(Counter::ConnectionEvicted);
        Some(())
    }

    pub fn abort_all(&self) {
        self.open.borrow().values().for_each(|activity| self.dismiss(activity));
    }

    pub fn start_drain(&self, grace: Duration) {
        let since = self.drain.get().map_or_else(Instant::now, |drain| drain.since);
        self.drain.set(Some(Drain { since, grace }));
        self.open.borrow().values().for_each(|activity| activity.wake());
        self.drain_started.notify_waiters();
    }

    /// Waits for a drain to start.
    pub async fn draining(&self) -> Drain {
        loop {
            match self.drain() {
                Some(drain) => return drain,
                None => self.drain_started.notified().await,
            }
        }
    }

    pub fn drain(&self) -> Option<Drain> {
        self.drain.get()
    }

    pub fn is_empty(&self) -> bool {
        self.open.borrow().is_empty()
    }

    /// Resolves when [`is_empty`](Self::is_empty) may have become true during a drain.
    pub async fn emptied(&self) {
        self.last_closed.notified().await;
    }

    pub fn heartbeat(&self) -> ToMaster {
        ToMaster::Heartbeat(self.counts.get())
    }

    fn take_place(&self, listener: usize) -> Option<()> {
        while !self.ledger.enter(listener) {
            self.evict(Some(listener))?;
        }
        Some(())
    }

    fn least_needed(&self, listener: Option<usize>) -> Option<Rc<Activity>> {
        let now = Instant::now();
        let open = self.open.borrow();
        let candidates = open.values().filter(|activity| {
            activity.has_place.get()
                && listener.is_none_or(|listener| self.ledger.share_a_cap(listener, activity.listener))
                && activity.standing.get().is_some_and(|standing| standing.evictable_at <= now)
        });
        std::iter::from_fn(|| candidates.clone().min_by_key(|activity| activity.standing.get()))
            .find(|activity| !activity.spare_if_still_sending(now))
            .cloned()
    }

    fn dismiss(&self, activity: &Activity) {
        self.release(activity);
        activity.evicted.set(true);
        activity.wake();
    }

    fn release(&self, activity: &Activity) {
        if activity.has_place.take() {
            self.ledger.leave(activity.listener, activity.client_bucket.take());
        }
    }

    fn count(&self, transport: Transport, change: i32) {
        let mut counts = self.counts.get();
        let count = if transport == Transport::Tcp { &mut counts.tcp } else { &mut counts.quic };
        *count = count.saturating_add_signed(change);
        self.counts.set(counts);
        crate::heartbeat::hasten();
    }
}

impl ConnectionPermit {
    /// Says whether it has a place now.
    pub fn claim_place(&self) -> bool {
        let activity = &self.activity;
        if !activity.has_place.get() && !activity.evicted.get() {
            activity.has_place.set(self.connections.take_place(activity.listener).is_some());
        }
        activity.has_place.get()
    }

    /// Counts the connection against its client's cap, and says whether it is within that.
    pub fn attribute_to(&self, client: IpAddr) -> bool {
        let entered = if self.activity.evicted.get() { Ok(None) } else { self.connections.ledger.enter_client(client) };
        match entered {
            Ok(bucket) => self.activity.client_bucket.set(bucket),
            Err(_) => counters::count(Counter::ConnectionRefused),
        }
        entered.is_ok()
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let connections = self.connections;
        connections.release(&self.activity);
        connections.count(self.transport, -1);
        connections.open.borrow_mut().remove(&self.id);
        if connections.drain().is_some() && connections.is_empty() {
            connections.last_closed.notify_one();
        }
    }
}
