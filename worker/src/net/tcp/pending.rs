//! A bounded set of short tasks, in which the oldest makes room for a new one.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::Future;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use tokio::task::AbortHandle;

/// Even under a flood, a task gets long enough for a prompt client.
const LEAST_TIME: Duration = Duration::from_millis(250);

pub struct Pending {
    capacity: usize,
    time_limit: Duration,
    next: Cell<u64>,
    tasks: RefCell<BTreeMap<u64, (Instant, AbortHandle)>>,
}

impl Pending {
    pub fn new(capacity: usize, time_limit: Duration) -> Self {
        Self { capacity, time_limit, next: Cell::new(0), tasks: RefCell::default() }
    }

    pub fn len(&self) -> usize {
        self.tasks.borrow().len()
    }

    /// Runs `task` as far as it goes, and counts it only if it has to wait. Returns when there is room for another.
    pub async fn spawn(&'static self, task: impl Future + 'static) {
        let mut task = Box::pin(task);
        if task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready() {
            return;
        }
        let number = self.next.replace(self.next.get() + 1);
        let handle = tokio::task::spawn_local(async move {
            crate::net::waiting::within(self.time_limit, task).await;
            self.tasks.borrow_mut().remove(&number);
            crate::heartbeat::hasten();
        });
        crate::heartbeat::hasten();
        self.tasks.borrow_mut().insert(number, (Instant::now(), handle.abort_handle()));
        while self.len() > self.capacity {
            if !self.abort_oldest() {
                tokio::time::sleep(crate::net::connections::ROOM_POLL).await;
            }
        }
    }

    pub fn abort_oldest(&self) -> bool {
        let mut tasks = self.tasks.borrow_mut();
        let oldest = tasks.first_entry().filter(|oldest| oldest.get().0.elapsed() >= LEAST_TIME);
        oldest.map(|oldest| oldest.remove().1.abort()).is_some()
    }
}
