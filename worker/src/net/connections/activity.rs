//! What one connection is doing. Its timeouts depend on that, and so does the choice of a connection to evict, that is,
//! to close so that a new one fits within the connection limit.
//!
//! Work that another task does for a connection must run inside [`ConnectionActivity::catch_panic`].

use std::cell::{Cell, OnceCell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::task::Waker;
use std::time::{Duration, Instant};

use super::close_log::CloseLog;

/// A connection must have been idle for this long before it is evicted. Closing it between two requests of a burst
/// would make the second request fail.
pub(super) const MIN_IDLE_BEFORE_EVICTION: Duration = Duration::from_millis(250);

/// What a connection is waiting for. The phase decides which timeout applies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// The connection waits for the rest of a handshake or of a request head.
    ReadingHead,
    /// All requests in flight are still arriving. Each has its own timer, so the connection needs no timeout.
    Receiving,
    /// The connection waits for the client to accept what we send.
    Sending,
    /// The connection waits for the next request.
    Idle,
    /// We have closed our side. The connection waits, for at most this long, for the client to close its side.
    Closing(Duration),
}

/// A connection's position in the order of eviction. The connection with the smallest value is evicted first.
///
/// The derived ordering compares `class`, and then `evictable_at`, so the order of the fields matters.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct EvictionRank {
    pub class: EvictionClass,
    /// The connection is not evicted before this time.
    pub evictable_at: Instant,
    /// From this time on the client counts as stalled, and unacknowledged bytes no longer defer the eviction.
    pub stalled_at: Instant,
}

/// The kinds of connection, in the order in which they are evicted.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum EvictionClass {
    /// The connection has no request in flight.
    Idle,
    /// A handshake or a request is still arriving.
    Receiving,
    /// A response is being sent.
    Sending,
}

/// The state of one connection that is shared by its task, its requests and the table of connections.
pub struct ConnectionActivity {
    /// The index of the listener that accepted the connection.
    pub(super) listener: usize,
    /// The column of `SharedCounts` that counts this client's connections. It is None if this connection does not count
    /// toward a per-client limit.
    pub(super) client_column: Cell<Option<usize>>,
    /// Whether the connection counts toward the connection limit.
    pub(super) is_counted: Cell<bool>,
    /// Whether the connection must close when its task is next polled, because it was evicted or the worker is exiting.
    pub(super) is_force_closed: Cell<bool>,
    /// Whether work for this connection has panicked on another task.
    pub(super) has_panicked: Cell<bool>,
    /// The connection's watchdog keeps this up to date. The connection is not evicted while this is None.
    pub(super) eviction_rank: Cell<Option<EvictionRank>>,
    /// A function that asks the kernel whether the socket holds data that the client has not acknowledged. QUIC
    /// connections have none.
    pub unacknowledged_data_check: OnceCell<Box<dyn Fn() -> bool>>,
    pub close_log: CloseLog,
    /// The waker of the connection's task.
    pub(super) waker: RefCell<Waker>,
    in_flight_count: Cell<u32>,
    /// How many of the requests in flight have not been received in full.
    receiving_count: Cell<u32>,
    /// How many requests have ended since the connection was opened.
    pub(super) finished_count: Cell<u64>,
}

/// A guard that counts one request as in flight until it is dropped.
pub struct InFlightRequest {
    activity: Rc<ConnectionActivity>,
    /// Whether the request is also counted as not yet received in full.
    is_receiving: bool,
}

impl ConnectionActivity {
    pub(super) fn new(listener: usize) -> Self {
        Self {
            listener,
            client_column: Cell::new(None),
            is_counted: Cell::new(false),
            is_force_closed: Cell::new(false),
            has_panicked: Cell::new(false),
            eviction_rank: Cell::new(None),
            unacknowledged_data_check: OnceCell::new(),
            close_log: CloseLog::default(),
            waker: RefCell::new(Waker::noop().clone()),
            in_flight_count: Cell::new(0),
            receiving_count: Cell::new(0),
            finished_count: Cell::new(0),
        }
    }

    /// Counts a new request as in flight. It counts as still arriving until [`InFlightRequest::mark_received`].
    pub fn begin_request(self: &Rc<Self>) -> InFlightRequest {
        self.in_flight_count.update(|count| count + 1);
        self.receiving_count.update(|count| count + 1);
        InFlightRequest { activity: Rc::clone(self), is_receiving: true }
    }

    pub fn requests_in_flight(&self) -> u32 {
        self.in_flight_count.get()
    }

    /// Returns the phase that the requests in flight put the connection in, or None if there is no such request.
    pub fn phase(&self) -> Option<Phase> {
        let in_flight_count = self.in_flight_count.get();
        if in_flight_count == 0 {
            None
        } else if in_flight_count == self.receiving_count.get() {
            Some(Phase::Receiving)
        } else {
            Some(Phase::Sending)
        }
    }

    /// Defers the eviction of an idle connection whose client is still receiving data. Returns whether it did so.
    ///
    /// A connection looks idle once its last response is in the kernel, but closing it could still destroy that
    /// response. The check costs a system call, so call this only for a connection that is about to be evicted.
    pub(super) fn defer_eviction_if_sending(&self, now: Instant) -> bool {
        let Some(rank) = self.eviction_rank.get() else { return false };
        if rank.class != EvictionClass::Idle || now >= rank.stalled_at {
            return false;
        }
        let Some(has_unacknowledged_data) = self.unacknowledged_data_check.get() else { return false };
        if !has_unacknowledged_data() {
            return false;
        }
        self.eviction_rank.set(Some(EvictionRank { evictable_at: now + MIN_IDLE_BEFORE_EVICTION, ..rank }));
        true
    }

    /// Runs `work`, which is done for this connection but on another task. If `work` panics, this makes the connection
    /// close and returns None. So the panic affects no other connection.
    pub fn catch_panic<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        // The panic's payload is not needed, because the panic hook has already seen it.
        let result = catch_unwind(AssertUnwindSafe(work)).ok();
        if result.is_none() {
            self.has_panicked.set(true);
            self.wake();
        }
        result
    }

    /// Wakes the connection's task, so that it notices a change in this state.
    pub fn wake(&self) {
        self.waker.borrow().wake_by_ref();
    }
}

impl InFlightRequest {
    /// Records that nothing more of the request will be read. A second call does nothing.
    pub fn mark_received(&mut self) {
        if self.is_receiving {
            self.is_receiving = false;
            self.activity.receiving_count.update(|count| count - 1);
        }
    }
}

impl Drop for InFlightRequest {
    fn drop(&mut self) {
        let activity = &self.activity;
        if self.is_receiving {
            activity.receiving_count.update(|count| count - 1);
        }
        activity.in_flight_count.update(|count| count - 1);
        activity.finished_count.update(|count| count + 1);
    }
}
