//! A connection's timeouts, on one timer that is set again only when it fires or must fire sooner.

use std::future::Future;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use taberna_ipc::message::GRACE_ON_STOP;
use taberna_ipc::settings::Timeouts;
use tokio::time::Sleep;

use super::activity::{Activity, IDLE_BEFORE_EVICTION, Phase, Standing};
use super::table::{ConnectionPermit, Drain};

/// What a client must take in each `write_timeout`.
const PROGRESS: u64 = 64 * 1024;
/// So that a busy connection with tiny responses is not taken for a stalled one.
const PROGRESS_PER_REQUEST: u64 = 2 * 1024;
/// The time that a handshake or a request gets even when there is a queue.
const ARRIVAL_ALLOWANCE: Duration = Duration::from_secs(1);
/// Nobody is served while a stop waits, and most idle clients have long finished reading.
const READING_ON_STOP: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WatchdogEvent {
    /// The client was too slow, or the socket failed.
    Abort,
    /// The connection has nothing in flight, and should close in good order.
    Retire,
    /// Its place is needed now.
    Evicted,
}

pub struct Watchdog {
    admission: ConnectionPermit,
    timeouts: &'static Timeouts,
    timer: Pin<Box<Sleep>>,
    /// The phase and the count of finished requests, and when either last changed or sending made progress.
    state: (Phase, u64),
    since: Instant,
    progress_checked: Instant,
    delivered: u64,
    /// Until then the client may still be reading what it has received, and an idle connection stays open.
    pub reading_until: Option<Instant>,
    /// In a drain, an idle connection stays open for no longer than this, whatever the drain's grace is.
    pub max_grace: Duration,
}

impl Watchdog {
    pub fn new(admission: ConnectionPermit, timeouts: &'static Timeouts) -> Self {
        let now = Instant::now();
        let timer = Box::pin(tokio::time::sleep_until((now + timeouts.read_header).into()));
        let state = (Phase::Head, 0);
        Self {
            admission,
            timeouts,
            timer,
            state,
            since: now,
            progress_checked: now,
            delivered: 0,
            reading_until: None,
            max_grace: Duration::MAX,
        }
    }

    pub fn admission(&self) -> &ConnectionPermit {
        &self.admission
    }

    pub fn activity(&self) -> &Rc<Activity> {
        &self.admission.activity
    }

    pub fn drain(&self) -> Option<Drain> {
        self.admission.connections.drain()
    }

    /// Gives the current phase its whole time again.
    pub fn restart(&mut self) {
        self.since = Instant::now();
        self.progress_checked = self.since;
    }

    /// `delivered` says how many bytes have reached the client; it is asked about once a second.
    pub fn poll(&mut self, context: &mut Context, phase: Phase, delivered: impl Fn() -> u64) -> Poll<WatchdogEvent> {
        let activity = self.activity();
        if activity.evicted.get() {
            return Poll::Ready(WatchdogEvent::Evicted);
        }
        if activity.has_panicked.get() {
            return Poll::Ready(WatchdogEvent::Abort);
        }
        activity.waker.borrow_mut().clone_from(context.waker());
        let state = (phase, activity.finished.get());
        // A finished request counts as some progress, and no more: it must not keep stalled ones alive.
        let before = std::mem::replace(&mut self.state, state);
        if before != state && (before.0, phase) != (Phase::Sending, Phase::Sending) {
            self.restart();
        }
        loop {
            self.activity().standing.set(Some(self.standing()));
            let deadline = self.deadline();
            if deadline < self.timer.deadline().into_std() {
                self.timer.as_mut().reset(deadline.into());
            }
            ready!(self.timer.as_mut().poll(context));
            let now = Instant::now();
            if now >= deadline
                && let Some(alarm) = self.expire(now, &delivered)
            {
                return Poll::Ready(alarm);
            }
            let next = self.deadline();
            self.timer.as_mut().reset(next.into());
        }
    }

    fn deadline(&self) -> Instant {
        let drained = |least: Duration| {
            self.drain().map(|drain| drain.since.max(self.since) + drain.grace.min(self.max_grace).max(least))
        };
        let (timeout, drained) = match self.state.0 {
            Phase::Head => (self.timeouts.read_header, drained(ARRIVAL_ALLOWANCE)),
            Phase::Idle => (self.timeouts.idle, drained(Duration::ZERO)),
            Phase::Closing(linger) => (linger, None),
            Phase::Sending | Phase::Receiving => {
                return self.progress_checked + (self.timeouts.write / 4).min(Duration::from_secs(1));
            }
        };
        let deadline = drained.map_or(self.since + timeout, |drained| drained.min(self.since + timeout));
        match (self.reading_until.filter(|_| self.state.0 == Phase::Idle), self.drain()) {
            (Some(until), Some(drain)) if drain.grace <= GRACE_ON_STOP => {
                deadline.max(until.min(self.since + READING_ON_STOP))
            }
            (Some(until), _) => deadline.max(until),
            (None, _) => deadline,
        }
    }

    fn expire(&mut self, now: Instant, delivered: impl Fn() -> u64) -> Option<WatchdogEvent> {
        self.progress_checked = now;
        match self.state.0 {
            Phase::Head => Some(WatchdogEvent::Abort),
            Phase::Idle | Phase::Closing(_) => Some(WatchdogEvent::Retire),
            Phase::Receiving => None,
            Phase::Sending => {
                let delivered = delivered() + self.state.1 * PROGRESS_PER_REQUEST;
                if delivered >= self.delivered + PROGRESS {
                    (self.delivered, self.since) = (delivered - delivered % PROGRESS, now);
                }
                (now >= self.since + self.timeouts.write).then_some(WatchdogEvent::Abort)
            }
        }
    }

    fn standing(&self) -> Standing {
        let (rank, allowance) = match self.state.0 {
            Phase::Idle | Phase::Closing(_) => (0, IDLE_BEFORE_EVICTION),
            Phase::Head | Phase::Receiving => (1, ARRIVAL_ALLOWANCE),
            Phase::Sending => (2, self.timeouts.write / 2),
        };
        Standing { rank, evictable_at: self.since + allowance, stalled_at: self.since + self.timeouts.write / 2 }
    }
}
