//! A bounded set of short tasks. When the set is full, the oldest task is aborted so that a new one fits.
//!
//! The router and the metrics endpoint run one such task for each connection, so slow clients cannot keep others out.
//! The set must be used inside a tokio `LocalSet`.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::Future;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use tokio::task::AbortHandle;

use crate::heartbeat;
use crate::net::connections::ADMISSION_RETRY_INTERVAL;
use crate::net::lazy_timeout;

/// A task is not aborted before it is this old. So a client that answers promptly is served even during a flood.
const MIN_AGE_BEFORE_ABORT: Duration = Duration::from_millis(250);

/// The tasks that have had to wait, and have not ended yet.
pub struct PendingTasks {
    max_tasks: usize,
    /// A task that has not finished after this long is dropped.
    task_timeout: Duration,
    next_id: Cell<u64>,
    /// The tasks by their ids. Ids only grow, so the first entry is the oldest task.
    tasks: RefCell<BTreeMap<u64, PendingTask>>,
}

struct PendingTask {
    started_at: Instant,
    abort_handle: AbortHandle,
}

impl PendingTasks {
    pub fn new(max_tasks: usize, task_timeout: Duration) -> Self {
        Self { max_tasks, task_timeout, next_id: Cell::new(0), tasks: RefCell::default() }
    }

    pub fn len(&self) -> usize {
        self.tasks.borrow().len()
    }

    /// Polls `task` once, and adds it to the set only if it has to wait. The task's output is not used.
    ///
    /// This does not wait for the task. It returns as soon as the set is within its bound again.
    pub async fn spawn(&'static self, task: impl Future + 'static) {
        let mut task = Box::pin(task);
        // This poll needs no real waker, because a task that has to wait is polled again as soon as it is spawned.
        if task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready() {
            return;
        }
        let id = self.next_id.get();
        self.next_id.set(id + 1);
        let join_handle = tokio::task::spawn_local(async move {
            lazy_timeout::with_timeout(self.task_timeout, task).await;
            self.tasks.borrow_mut().remove(&id);
            heartbeat::note_activity();
        });
        // The heartbeat reports the number of tasks to the master.
        heartbeat::note_activity();
        let entry = PendingTask { started_at: Instant::now(), abort_handle: join_handle.abort_handle() };
        self.tasks.borrow_mut().insert(id, entry);

        while self.len() > self.max_tasks {
            if !self.abort_oldest() {
                tokio::time::sleep(ADMISSION_RETRY_INTERVAL).await;
            }
        }
    }

    /// Aborts the oldest task, if it is old enough. Returns whether a task was aborted.
    pub fn abort_oldest(&self) -> bool {
        let mut tasks = self.tasks.borrow_mut();
        let Some(oldest) = tasks.first_entry() else { return false };
        if oldest.get().started_at.elapsed() < MIN_AGE_BEFORE_ABORT {
            return false;
        }
        let task = oldest.remove();
        task.abort_handle.abort();
        true
    }
}
