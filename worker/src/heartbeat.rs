//! When a child reports to the master and flushes its logs: soon after anything has happened, and otherwise seldom.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::{Poll, Waker};

use taberna_ipc::message::{HEARTBEAT, IDLE_HEARTBEAT};
use tokio::time::{Instant, sleep_until, timeout_at};

thread_local! {
    static HAS_NEWS: Cell<bool> = const { Cell::new(true) };
    static WAITING: RefCell<Option<Waker>> = const { RefCell::new(None) };
}

pub struct Heartbeat {
    last: Instant,
}

/// For the event loop's thread.
pub fn hasten() {
    if !HAS_NEWS.replace(true)
        && let Some(task) = WAITING.take()
    {
        task.wake();
    }
}

impl Heartbeat {
    pub fn new() -> Self {
        Self { last: Instant::now() }
    }

    /// It may be cancelled.
    pub async fn next(&mut self) {
        let news = poll_fn(|context| {
            WAITING.set(Some(context.waker().clone()));
            if HAS_NEWS.get() { Poll::Ready(()) } else { Poll::Pending }
        });
        _ = timeout_at(self.last + IDLE_HEARTBEAT, news).await;
        sleep_until(self.last + HEARTBEAT).await;
        self.last = Instant::now();
        HAS_NEWS.set(false);
    }
}
