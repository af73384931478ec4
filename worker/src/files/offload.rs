//! Keeps waits for the disk, and long hashing, off the event loop.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::{Semaphore, oneshot};

/// For files. One more checks passwords.
pub const THREADS: usize = 4;
const IDLE_TIME: Duration = Duration::from_secs(5);

/// Whether a file operation may wait.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Patience {
    /// On the event loop: fail with `WouldBlock` unless the kernel has the answer cached.
    NoWait,
    Wait,
}

/// Requests queue here rather than for a thread, so that one that is cancelled leaves no job behind.
static TURNS: Semaphore = Semaphore::const_new(THREADS);
/// tokio's own pool panics when the system refuses a thread.
static POOL: Mutex<Pool> = Mutex::new(Pool { jobs: VecDeque::new(), threads: 0, idle: 0 });
static HAS_JOBS: Condvar = Condvar::new();

struct Pool {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
    idle: usize,
}

/// Runs `job` on a helper thread.
pub async fn run<T: Send + 'static>(job: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    let turn = TURNS.acquire().await.map_err(io::Error::other)?;
    let job = move || {
        let _turn = turn;
        job()
    };
    run_out_of_turn(job).await?
}

/// For a caller that has one job at a time. It fails with `ENOMEM` if there is no thread and none can be made.
pub async fn run_out_of_turn<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    let (answer, answered) = oneshot::channel();
    {
        let mut pool = pool();
        if pool.idle <= pool.jobs.len() && pool.threads <= THREADS {
            let thread = std::thread::Builder::new().name("taberna-files".into()).stack_size(512 * 1024);
            pool.threads += usize::from(thread.spawn(work).is_ok());
        }
        if pool.threads == 0 {
            return Err(io::Error::from_raw_os_error(libc::ENOMEM));
        }
        pool.jobs.push_back(Box::new(move || _ = answer.send(job())));
    }
    HAS_JOBS.notify_one();
    answered.await.map_err(|_| io::Error::from_raw_os_error(libc::EIO))
}

fn work() {
    let mut state = pool();
    loop {
        state.idle += 1;
        let waited = HAS_JOBS.wait_timeout_while(state, IDLE_TIME, |pool| pool.jobs.is_empty());
        state = waited.unwrap_or_else(PoisonError::into_inner).0;
        state.idle -= 1;
        let Some(job) = state.jobs.pop_front() else { break };
        drop(state);
        _ = catch_unwind(AssertUnwindSafe(job));
        state = pool();
    }
    state.threads -= 1;
}

fn pool() -> MutexGuard<'static, Pool> {
    POOL.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn would_block<T>(result: &io::Result<T>) -> bool {
    matches!(result, Err(error) if error.kind() == ErrorKind::WouldBlock)
}
