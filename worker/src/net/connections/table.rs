//! The table of a worker's open connections. It admits new connections within the limits, and starts their drain.
//!
//! At the connection limit, the table *evicts* a connection: it closes an idle or slow one so that the new one fits.
//! In a *drain*, the worker lets its open connections finish before it exits.
//!
//! The table never closes a socket itself. It marks the connection and wakes the connection's task, which learns the
//! reason from the watchdog. A connection must keep its [`ConnectionPermit`] for as long as it is open.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use foldhash::fast::RandomState;
use taberna_ipc::message::ToMaster;
use taberna_ipc::report::{self, Counter};
use tokio::sync::Notify;

use super::activity::ConnectionActivity;
use super::close_log::{CloseLog, Transport};
use super::shared_counts::{ClientLimitReached, SharedCounts};
use crate::counters;

/// How often a process that is at its connection limit tries again to admit a connection.
pub const ADMISSION_RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// The reasons for a refusal, for debug lines.
pub const CONNECTION_LIMIT_REASON: &str = "max_connections is reached, and no connection can be evicted";
pub const CLIENT_LIMIT_REASON: &str = "max_connections_per_ip is reached";

/// All open connections of one worker. A `listener` argument is the index of a listener.
pub struct ConnectionTable {
    /// The counts of all workers of the pool. The limits apply to these.
    shared_counts: SharedCounts,
    /// The open connections, by the ids of their permits.
    open_connections: RefCell<HashMap<u64, Rc<ConnectionActivity>, RandomState>>,
    next_id: Cell<u64>,
    /// How many connections this worker has on each transport. It reports these counts to the master.
    transport_counts: Cell<report::ConnectionCounts>,
    /// This is None until the drain starts.
    drain: Cell<Option<Drain>>,
    drain_started: Notify,
    /// This is notified when the last connection closes during a drain.
    last_connection_closed: Notify,
}

/// A drain that has started.
#[derive(Clone, Copy)]
pub struct Drain {
    pub started_at: Instant,
    /// How long an idle connection stays open, so that a request that is already on its way is still served.
    pub grace: Duration,
}

/// A connection's entry in the table. Dropping the permit removes the connection from the table and from all counts.
pub struct ConnectionPermit {
    pub(super) table: &'static ConnectionTable,
    id: u64,
    transport: Transport,
    pub(super) activity: Rc<ConnectionActivity>,
}

impl ConnectionTable {
    pub fn new(shared_counts: SharedCounts) -> Self {
        Self {
            shared_counts,
            open_connections: RefCell::default(),
            next_id: Cell::new(0),
            transport_counts: Cell::default(),
            drain: Cell::new(None),
            drain_started: Notify::new(),
            last_connection_closed: Notify::new(),
        }
    }

    pub fn shared_counts(&self) -> &SharedCounts {
        &self.shared_counts
    }

    /// Returns whether there is room for a connection, or one can be evicted. [`admit`](Self::admit) can still fail,
    /// because another worker may take the room first.
    pub fn can_admit(&self, listener: usize) -> bool {
        !self.shared_counts.is_at_limit(listener) || self.find_eviction_candidate(Some(listener)).is_some()
    }

    /// Adds a new connection. At the limit, this evicts another connection, or returns None if none can be evicted.
    pub fn admit(&'static self, listener: usize, transport: Transport) -> Option<ConnectionPermit> {
        if !self.count_with_eviction(listener) {
            return None;
        }
        let permit = self.admit_uncounted(listener, transport);
        permit.activity.is_counted.set(true);
        Some(permit)
    }

    /// Adds a new connection without counting it toward the limit, so that nothing is evicted for it.
    ///
    /// This is for a QUIC client whose address may be forged. Once the client has proved its address, the caller must
    /// call [`ConnectionPermit::try_count_toward_limit`].
    pub fn admit_uncounted(&'static self, listener: usize, transport: Transport) -> ConnectionPermit {
        let activity = Rc::new(ConnectionActivity::new(listener));
        let id = self.next_id.get();
        self.next_id.set(id + 1);
        self.open_connections.borrow_mut().insert(id, Rc::clone(&activity));
        self.change_transport_count(transport, 1);
        ConnectionPermit { table: self, id, transport, activity }
    }

    /// Tries [`admit`](Self::admit) at intervals, until it succeeds or `timeout` has passed.
    ///
    /// This waits before its first try, so call it after `admit` has failed.
    pub async fn retry_admit(
        &'static self,
        timeout: Duration,
        listener: usize,
        transport: Transport,
    ) -> Option<ConnectionPermit> {
        let deadline = Instant::now() + timeout;
        while Instant::now() < deadline {
            tokio::time::sleep(ADMISSION_RETRY_INTERVAL).await;
            if let Some(permit) = self.admit(listener, transport) {
                return Some(permit);
            }
        }
        None
    }

    /// Evicts one connection. Returns None if no connection may be evicted now.
    ///
    /// With a `listener`, it chooses among the connections that count toward that listener's limit. Without one, it
    /// chooses among those of all listeners, which is the way to free a file descriptor.
    pub fn evict(&self, listener: Option<usize>) -> Option<()> {
        let candidate = self.find_eviction_candidate(listener)?;
        candidate.close_log.record_eviction();
        self.force_close(&candidate);
        counters::increment(Counter::ConnectionEvicted);
        Some(())
    }

    /// Makes every connection close, whatever it is doing.
    pub fn abort_all(&self) {
        for activity in self.open_connections.borrow().values() {
            activity.close_log.record_close("the worker must exit, as after drain_timeout or shutdown_timeout");
            self.force_close(activity);
        }
    }

    /// Starts the drain, and wakes every connection so that it notices. A later call changes only the grace period.
    pub fn start_drain(&self, grace: Duration) {
        let start_time = match self.drain.get() {
            Some(drain) => drain.started_at,
            None => Instant::now(),
        };
        self.drain.set(Some(Drain { started_at: start_time, grace }));
        for activity in self.open_connections.borrow().values() {
            activity.wake();
        }
        self.drain_started.notify_waiters();
    }

    /// Waits until the drain has started.
    pub async fn wait_for_drain(&self) -> Drain {
        loop {
            match self.current_drain() {
                Some(drain) => return drain,
                None => self.drain_started.notified().await,
            }
        }
    }

    /// Returns the drain, if it has started.
    pub fn current_drain(&self) -> Option<Drain> {
        self.drain.get()
    }

    pub fn is_empty(&self) -> bool {
        self.open_connections.borrow().is_empty()
    }

    /// Waits until the last connection has closed during a drain. A new connection may have been admitted since then,
    /// so the caller must check [`is_empty`](Self::is_empty) afterwards.
    pub async fn wait_for_last_close(&self) {
        self.last_connection_closed.notified().await;
    }

    /// Returns the heartbeat message for the master, which holds this worker's connection counts.
    pub fn heartbeat_message(&self) -> ToMaster {
        ToMaster::Heartbeat(self.transport_counts.get())
    }

    /// Counts one more connection toward the limit of `listener`, and evicts others until it fits. Returns whether the
    /// connection was counted.
    fn count_with_eviction(&self, listener: usize) -> bool {
        while !self.shared_counts.try_add_connection(listener) {
            if self.evict(Some(listener)).is_none() {
                return false;
            }
        }
        true
    }

    /// Returns the connection that should be evicted first. `listener` means the same as in [`evict`](Self::evict).
    ///
    /// This scans all connections once, and once more for each connection whose eviction it defers.
    fn find_eviction_candidate(&self, listener: Option<usize>) -> Option<Rc<ConnectionActivity>> {
        let now = Instant::now();
        let open_connections = self.open_connections.borrow();
        loop {
            let evictable = open_connections.values().filter(|activity| self.is_evictable(activity, listener, now));
            let candidate = evictable.min_by_key(|activity| activity.eviction_rank.get())?;
            // A connection whose eviction is deferred is no longer evictable, so the next scan finds another.
            if !candidate.defer_eviction_if_sending(now) {
                return Some(Rc::clone(candidate));
            }
        }
    }

    fn is_evictable(&self, activity: &ConnectionActivity, listener: Option<usize>, now: Instant) -> bool {
        if !activity.is_counted.get() {
            return false;
        }
        if let Some(listener) = listener
            && !self.shared_counts.listeners_share_limit(listener, activity.listener)
        {
            return false;
        }
        activity.eviction_rank.get().is_some_and(|rank| rank.evictable_at <= now)
    }

    /// Stops counting a connection at once, and makes it close when its task next runs.
    fn force_close(&self, activity: &ConnectionActivity) {
        self.stop_counting(activity);
        activity.is_force_closed.set(true);
        activity.wake();
    }

    /// Removes a connection from the shared counts, if it is in them.
    fn stop_counting(&self, activity: &ConnectionActivity) {
        if activity.is_counted.get() {
            activity.is_counted.set(false);
            let client_column = activity.client_column.take();
            self.shared_counts.remove_connection(activity.listener, client_column);
        }
    }

    fn change_transport_count(&self, transport: Transport, change: i32) {
        let mut counts = self.transport_counts.get();
        match transport {
            Transport::Tcp => counts.tcp = counts.tcp.saturating_add_signed(change),
            Transport::Quic => counts.quic = counts.quic.saturating_add_signed(change),
        }
        self.transport_counts.set(counts);
        crate::heartbeat::note_activity();
    }
}

impl ConnectionPermit {
    pub fn close_log(&self) -> &CloseLog {
        &self.activity.close_log
    }

    /// Counts the connection toward the connection limit, if it is not counted yet. At the limit, this evicts another
    /// connection. Returns whether the connection is counted now.
    pub fn try_count_toward_limit(&self) -> bool {
        let activity = &self.activity;
        if activity.is_counted.get() {
            return true;
        }
        if activity.is_force_closed.get() {
            return false;
        }
        let is_counted = self.table.count_with_eviction(activity.listener);
        activity.is_counted.set(is_counted);
        is_counted
    }

    /// Counts the connection toward the limit of `client`. Returns false if the client is at its limit already, and the
    /// caller must then close the connection.
    ///
    /// Call this at most once, and only after the connection has been counted toward the connection limit.
    pub fn try_count_for_client(&self, client: IpAddr) -> bool {
        // After `force_close`, the connection has left the shared counts, so nothing would remove a count added now.
        if self.activity.is_force_closed.get() {
            self.activity.client_column.set(None);
            return true;
        }
        match self.table.shared_counts.try_add_for_client(client) {
            Ok(client_column) => {
                self.activity.client_column.set(client_column);
                true
            }
            Err(ClientLimitReached) => {
                self.activity.close_log.record_refusal(CLIENT_LIMIT_REASON);
                counters::increment(Counter::ConnectionRefused);
                false
            }
        }
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.activity.close_log.write(self.transport);
        let table = self.table;
        table.stop_counting(&self.activity);
        table.change_transport_count(self.transport, -1);
        table.open_connections.borrow_mut().remove(&self.id);
        if table.current_drain().is_some() && table.is_empty() {
            table.last_connection_closed.notify_one();
        }
    }
}
