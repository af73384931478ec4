//! Decides when this process, a child of the master, sends its next heartbeat to the master. With each heartbeat, the
//! child also reports its counters and flushes its logs.
//!
//! Heartbeats are frequent while something happens, and rare otherwise, so that an idle child seldom wakes up. Code
//! that produces something to report or to flush must call [`note_activity`].
//!
//! The state is thread-local, so everything here must be used on the event loop's thread, with one [`HeartbeatTimer`].

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::{Poll, Waker};

use taberna_ipc::message::{BUSY_HEARTBEAT_INTERVAL, IDLE_HEARTBEAT_INTERVAL};
use tokio::time::{Instant, sleep_until, timeout_at};

thread_local! {
    /// Whether anything has happened since the last heartbeat.
    static HAS_ACTIVITY: Cell<bool> = const { Cell::new(true) };
    /// The waker of the task that waits in [`HeartbeatTimer::tick`].
    static TIMER_WAKER: RefCell<Option<Waker>> = const { RefCell::new(None) };
}

/// Records that there is something to report, so that the next heartbeat comes after the short interval.
pub fn note_activity() {
    let had_activity = HAS_ACTIVITY.replace(true);
    if had_activity {
        return;
    }
    if let Some(waker) = TIMER_WAKER.take() {
        waker.wake();
    }
}

pub struct HeartbeatTimer {
    last_tick: Instant,
}

impl HeartbeatTimer {
    pub fn new() -> Self {
        Self { last_tick: Instant::now() }
    }

    /// Waits until the next heartbeat is due. The future can be dropped at any time without delaying that heartbeat.
    pub async fn tick(&mut self) {
        let activity = poll_fn(|context| {
            TIMER_WAKER.set(Some(context.waker().clone()));
            if HAS_ACTIVITY.get() { Poll::Ready(()) } else { Poll::Pending }
        });
        // A timeout is not a failure here. It means that the heartbeat of an idle child is due.
        _ = timeout_at(self.last_tick + IDLE_HEARTBEAT_INTERVAL, activity).await;
        sleep_until(self.last_tick + BUSY_HEARTBEAT_INTERVAL).await;
        self.last_tick = Instant::now();
        HAS_ACTIVITY.set(false);
    }
}
