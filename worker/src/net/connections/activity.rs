//! What a connection is doing, and how much it needs its place.

use std::cell::{Cell, OnceCell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::task::Waker;
use std::time::{Duration, Instant};

/// Closing a connection between two requests of a burst would fail the second.
pub(super) const IDLE_BEFORE_EVICTION: Duration = Duration::from_millis(250);

/// What a connection is waiting for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// The rest of a handshake or of a request head.
    Head,
    /// The rest of requests that have timers of their own.
    Receiving,
    /// The client, to take what we send.
    Sending,
    Idle,
    /// The client, to hang up; for this long.
    Closing(Duration),
}

/// Orders connections by how little they need their place: by rank, then oldest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Standing {
    pub rank: u8,
    pub evictable_at: Instant,
    /// From then on, bytes that the client has not taken do not save it.
    pub stalled_at: Instant,
}

/// Shared between a connection's task, its requests and the table.
pub struct Activity {
    pub(super) listener: usize,
    pub(super) client_bucket: Cell<Option<usize>>,
    /// It counts against the cap.
    pub(super) has_place: Cell<bool>,
    /// Its place has gone to another; it closes when next polled.
    pub(super) evicted: Cell<bool>,
    pub(super) has_panicked: Cell<bool>,
    pub(super) standing: Cell<Option<Standing>>,
    /// Asks the kernel whether it has bytes that the client has not taken.
    pub has_unsent: OnceCell<Box<dyn Fn() -> bool>>,
    pub(super) waker: RefCell<Waker>,
    requests: Cell<u32>,
    /// Those of `requests` that are still arriving.
    arriving: Cell<u32>,
    pub(super) finished: Cell<u64>,
}

/// Counts a request for as long as it lives.
pub struct InFlight {
    activity: Rc<Activity>,
    arriving: bool,
}

impl Activity {
    pub(super) fn new(listener: usize) -> Self {
        Self {
            listener,
            client_bucket: Cell::new(None),
            has_place: Cell::new(false),
            evicted: Cell::new(false),
            has_panicked: Cell::new(false),
            standing: Cell::new(None),
            has_unsent: OnceCell::new(),
            waker: Waker::noop().clone().into(),
            requests: Cell::new(0),
            arriving: Cell::new(0),
            finished: Cell::new(0),
        }
    }

    /// Counts a request, as arriving until [`InFlight::arrived`].
    pub fn begin_request(self: &Rc<Self>) -> InFlight {
        self.requests.set(self.requests.get() + 1);
        self.arriving.set(self.arriving.get() + 1);
        InFlight { activity: Rc::clone(self), arriving: true }
    }

    pub fn requests(&self) -> u32 {
        self.requests.get()
    }

    /// A connection looks idle once its last response is in the kernel, but closing it could still destroy that. Asking
    /// costs a system call, so it is done only of a connection that is about to be closed. Says whether it is spared.
    pub(super) fn spare_if_still_sending(&self, now: Instant) -> bool {
        let idle = self.standing.get().filter(|standing| standing.rank == 0 && now < standing.stalled_at);
        let Some(standing) = idle.filter(|_| self.has_unsent.get().is_some_and(|has_unsent| has_unsent())) else {
            return false;
        };
        self.standing.set(Some(Standing { evictable_at: now + IDLE_BEFORE_EVICTION, ..standing }));
        true
    }

    /// The phase that the requests in flight put the connection in, if there are any.
    pub fn phase(&self) -> Option<Phase> {
        match self.requests.get() {
            0 => None,
            requests if requests == self.arriving.get() => Some(Phase::Receiving),
            _ => Some(Phase::Sending),
        }
    }

    /// Runs work of this connection's on another task than its own. A panic in it ends the connection, and gives None.
    pub fn isolate<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        let outcome = catch_unwind(AssertUnwindSafe(work)).ok();
        if outcome.is_none() {
            self.has_panicked.set(true);
            self.wake();
        }
        outcome
    }

    /// Has the connection's task look at its state again.
    pub fn wake(&self) {
        self.waker.borrow().wake_by_ref();
    }
}

impl InFlight {
    pub fn arrived(&mut self) {
        if std::mem::take(&mut self.arriving) {
            self.activity.arriving.set(self.activity.arriving.get() - 1);
        }
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let activity = &self.activity;
        if self.arriving {
            activity.arriving.set(activity.arriving.get() - 1);
        }
        activity.requests.set(activity.requests.get() - 1);
        activity.finished.set(activity.finished.get() + 1);
    }
}
