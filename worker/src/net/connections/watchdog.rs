//! Decides when a connection must close: after a timeout, in a drain, or because it was evicted to admit another.
//!
//! A *drain* is the time in which a worker lets its connections finish before it exits.
//!
//! The connection's task must call [`Watchdog::poll`] each time before it waits. That call tells the watchdog what the
//! connection is waiting for, and stores the waker by which other tasks wake the connection.
//!
//! All timeouts of a connection share one timer. The timer is set again only when it has fired or must fire sooner, so
//! a deadline that moves later with each request costs nothing.

use std::future::Future;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use taberna_ipc::message::STOP_GRACE_PERIOD;
use taberna_ipc::settings::Timeouts;
use tokio::time::Sleep;

use super::activity::{ConnectionActivity, EvictionClass, EvictionRank, MIN_IDLE_BEFORE_EVICTION, Phase};
use super::table::{ConnectionPermit, Drain};

/// A connection that is sending must make this many bytes of progress within each `write_timeout`.
const MIN_PROGRESS_BYTES: u64 = 64 * 1024;
/// Each finished request counts as this many bytes of progress, so that a busy connection with tiny responses does not
/// look stalled.
const PROGRESS_BYTES_PER_REQUEST: u64 = 2 * 1024;
/// Progress is checked this many times within each `write_timeout`, or more often if the interval would be too long.
const MIN_PROGRESS_CHECKS_PER_TIMEOUT: u32 = 4;
const MAX_PROGRESS_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A handshake or a request head gets this long to arrive before the grace period of a drain can end it. A connection
/// that is receiving is also not evicted for this long.
const MIN_RECEIVE_TIME: Duration = Duration::from_secs(1);
/// When the server stops, a client gets at most this long to finish reading, counted from when its connection became
/// idle. The wait is short because the listeners are closed already: a longer one would delay a restart, and new
/// clients could not connect in that time. Most idle clients finished reading long ago.
const MAX_READING_TIME_ON_STOP: Duration = Duration::from_secs(3);

/// The reason why a connection must close.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WatchdogEvent {
    /// The client was too slow, the socket failed, or work for the connection panicked.
    Abort,
    /// The connection has nothing in flight and has waited long enough, so it should close in an orderly way.
    CloseGracefully,
    /// The connection must close at once, because a new connection replaces it or the worker is exiting.
    EvictedOrExiting,
}

/// The timeouts of one connection. The watchdog also owns the connection's permit.
pub struct Watchdog {
    permit: ConnectionPermit,
    timeouts: &'static Timeouts,
    timer: Pin<Box<Sleep>>,
    /// The connection's phase at the last poll.
    phase: Phase,
    /// How many requests had finished at the last poll.
    finished_requests: u64,
    /// When the current timeout began. A new phase restarts it. So does a finished request, except while the connection
    /// keeps sending; then only enough progress restarts it.
    timeout_start: Instant,
    last_progress_check: Instant,
    /// The progress, in bytes, that last restarted the write timeout, rounded down to a multiple of
    /// [`MIN_PROGRESS_BYTES`].
    credited_progress: u64,
    /// Until this time the client may still be reading what it has received, so an idle connection stays open.
    pub client_reading_until: Option<Instant>,
    /// An upper bound on [`Drain::grace`], for this connection alone.
    pub max_drain_grace: Duration,
}

impl Watchdog {
    /// Starts the timeout for the handshake or the first request head.
    pub fn new(permit: ConnectionPermit, timeouts: &'static Timeouts) -> Self {
        let now = Instant::now();
        let first_deadline = now + timeouts.read_header;
        Self {
            permit,
            timeouts,
            timer: Box::pin(tokio::time::sleep_until(first_deadline.into())),
            phase: Phase::ReadingHead,
            finished_requests: 0,
            timeout_start: now,
            last_progress_check: now,
            credited_progress: 0,
            client_reading_until: None,
            max_drain_grace: Duration::MAX,
        }
    }

    pub fn permit(&self) -> &ConnectionPermit {
        &self.permit
    }

    pub fn activity(&self) -> &Rc<ConnectionActivity> {
        &self.permit.activity
    }

    /// Returns the worker's drain, if it has started.
    pub fn current_drain(&self) -> Option<Drain> {
        self.permit.table.current_drain()
    }

    /// Starts the timeout of the current phase again, from now.
    pub fn restart_timeout(&mut self) {
        self.timeout_start = Instant::now();
        self.last_progress_check = self.timeout_start;
    }

    /// Records that the connection is in `phase`, and is ready when the connection must close.
    ///
    /// `progress_bytes` returns a running total that measures the progress of sending. On TCP, that is the bytes that
    /// the client has acknowledged. On QUIC, it is the UDP bytes that were sent, whether or not they have arrived. The
    /// function is called only for the periodic progress checks in [`Phase::Sending`], so it may make a system call.
    pub fn poll(
        &mut self,
        context: &mut Context,
        phase: Phase,
        progress_bytes: impl Fn() -> u64,
    ) -> Poll<WatchdogEvent> {
        let activity = self.activity();
        if activity.is_force_closed.get() {
            return Poll::Ready(WatchdogEvent::EvictedOrExiting);
        }
        if activity.has_panicked.get() {
            return Poll::Ready(WatchdogEvent::Abort);
        }
        activity.waker.borrow_mut().clone_from(context.waker());
        self.update_phase(phase);
        loop {
            self.activity().eviction_rank.set(Some(self.eviction_rank()));
            let deadline = self.deadline();
            if deadline < self.timer.deadline().into_std() {
                self.timer.as_mut().reset(deadline.into());
            }
            ready!(self.timer.as_mut().poll(context));

            // The timer may have been set for an earlier deadline than the current one.
            let now = Instant::now();
            if now >= deadline
                && let Some(event) = self.on_deadline(now, &progress_bytes)
            {
                return Poll::Ready(event);
            }
            let next_deadline = self.deadline();
            self.timer.as_mut().reset(next_deadline.into());
        }
    }

    /// Records for the debug log why [`poll`](Self::poll) has just been ready. Call it if the connection then closes.
    pub fn record_close_reason(&self) {
        let activity = self.activity();
        let is_draining = self.current_drain().is_some();
        let reason = match self.phase {
            _ if activity.has_panicked.get() => "a request has panicked",
            Phase::ReadingHead | Phase::Idle if is_draining => "the worker is draining",
            Phase::ReadingHead => "read_header_timeout has passed",
            Phase::Idle => "idle_timeout has passed",
            Phase::Closing(_) => "the client has not closed its side in time",
            Phase::Sending | Phase::Receiving => "write_timeout has passed",
        };
        activity.close_log.record_close(reason);
    }

    /// Records the phase and the number of finished requests, and restarts the timeout if either has changed.
    fn update_phase(&mut self, phase: Phase) {
        let finished_requests = self.activity().finished_count.get();
        let has_changed = phase != self.phase || finished_requests != self.finished_requests;
        // While the connection keeps sending, a finished request only counts as some progress. If it restarted the
        // timeout, a client could keep stalled responses alive by making small requests.
        let keeps_sending = self.phase == Phase::Sending && phase == Phase::Sending;
        self.phase = phase;
        self.finished_requests = finished_requests;
        if has_changed && !keeps_sending {
            self.restart_timeout();
        }
    }

    /// Returns when the current phase times out. While requests are in flight, returns when to check their progress.
    fn deadline(&self) -> Instant {
        match self.phase {
            Phase::ReadingHead => self.deadline_within_drain(self.timeouts.read_header, MIN_RECEIVE_TIME),
            Phase::Idle => self.idle_deadline(),
            Phase::Closing(linger_timeout) => self.timeout_start + linger_timeout,
            Phase::Sending | Phase::Receiving => {
                let check_interval = self.timeouts.write / MIN_PROGRESS_CHECKS_PER_TIMEOUT;
                self.last_progress_check + check_interval.min(MAX_PROGRESS_CHECK_INTERVAL)
            }
        }
    }

    /// Returns when an idle connection closes. That is later than usual if the client may still be reading.
    fn idle_deadline(&self) -> Instant {
        let deadline = self.deadline_within_drain(self.timeouts.idle, Duration::ZERO);
        let Some(mut reading_end) = self.client_reading_until else { return deadline };
        // The grace period is this short only if no other workers take over, as when the server stops.
        let is_server_stopping = self.current_drain().is_some_and(|drain| drain.grace <= STOP_GRACE_PERIOD);
        if is_server_stopping {
            reading_end = reading_end.min(self.timeout_start + MAX_READING_TIME_ON_STOP);
        }
        deadline.max(reading_end)
    }

    /// Returns the end of `timeout` or, in a drain, the end of the grace period if that is sooner.
    ///
    /// The grace period lasts at least `min_grace`, and starts again whenever the timeout does.
    fn deadline_within_drain(&self, timeout: Duration, min_grace: Duration) -> Instant {
        let timeout_end = self.timeout_start + timeout;
        let Some(drain) = self.current_drain() else { return timeout_end };
        let grace_start = drain.started_at.max(self.timeout_start);
        let grace = drain.grace.min(self.max_drain_grace).max(min_grace);
        timeout_end.min(grace_start + grace)
    }

    /// Handles a deadline that has passed. Returns None if the connection may stay open.
    fn on_deadline(&mut self, now: Instant, progress_bytes: impl Fn() -> u64) -> Option<WatchdogEvent> {
        self.last_progress_check = now;
        match self.phase {
            Phase::ReadingHead => Some(WatchdogEvent::Abort),
            Phase::Idle | Phase::Closing(_) => Some(WatchdogEvent::CloseGracefully),
            Phase::Receiving => None,
            Phase::Sending => {
                self.credit_progress(now, progress_bytes());
                let has_stalled = now >= self.timeout_start + self.timeouts.write;
                has_stalled.then_some(WatchdogEvent::Abort)
            }
        }
    }

    /// Restarts the write timeout if the client has made enough progress.
    fn credit_progress(&mut self, now: Instant, progress_bytes: u64) {
        let progress = progress_bytes + self.finished_requests * PROGRESS_BYTES_PER_REQUEST;
        if progress >= self.credited_progress + MIN_PROGRESS_BYTES {
            // The remainder counts toward the next restart.
            self.credited_progress = progress - progress % MIN_PROGRESS_BYTES;
            self.timeout_start = now;
        }
    }

    fn eviction_rank(&self) -> EvictionRank {
        let class = match self.phase {
            Phase::Idle | Phase::Closing(_) => EvictionClass::Idle,
            Phase::ReadingHead | Phase::Receiving => EvictionClass::Receiving,
            Phase::Sending => EvictionClass::Sending,
        };
        let stalled_at = self.timeout_start + self.timeouts.write / 2;
        let evictable_at = match class {
            EvictionClass::Idle => self.timeout_start + MIN_IDLE_BEFORE_EVICTION,
            EvictionClass::Receiving => self.timeout_start + MIN_RECEIVE_TIME,
            EvictionClass::Sending => stalled_at,
        };
        EvictionRank { class, evictable_at, stalled_at }
    }
}
