//! A bounded set of short tasks, in which the oldest makes room for a new one.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::Future;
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

    /// Starts `task` at once, and returns when there is room for another.
    pub async fn spawn(&'static self, task: impl Future + 'static) {
        let number = self.next.replace(self.next.get() + 1);
        let handle = tokio::task::spawn_local(async move {
            super::requests::within(self.time_limit, task).await;
            self.tasks.borrow_mut().remove(&number);
        });
        self.tasks.borrow_mut().insert(number, (Instant::now(), handle.abort_handle()));
        while self.len() > self.capacity {
            if !self.abort_oldest() {
                tokio::time::sleep(crate::connections::ROOM_POLL).await;
            }
        }
    }

    pub fn abort_oldest(&self) -> bool {
        let mut tasks = self.tasks.borrow_mut();
        let oldest = tasks.first_entry().filter(|oldest| oldest.get().0.elapsed() >= LEAST_TIME);
        oldest.map(|oldest| oldest.remove().1.abort()).is_some()
    }
}
