//! Keeps waits for the disk, and long hashing, off the event loop.
//!
//! Jobs wait in separate queues, and no queue may occupy all the helper threads. So a slow disk holds up only what is
//! read from it.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit, oneshot};

const STACK_SIZE: usize = 512 * 1024;
const COMPUTING_THREADS: usize = 2;
const MIN_DISK_THREADS: u64 = 6;
const MAX_DISK_THREADS: u64 = 48;
/// Stacks count towards `memory_limit`, and may take this part of it.
const MEMORY_LIMIT_DIVISOR: u64 = 16;
const IDLE_TIME: Duration = Duration::from_secs(5);

/// Whether a file operation may wait.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum IoMode {
    /// Fail with `WouldBlock` unless the kernel has the answer cached.
    NoWait,
    Wait,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Queue {
    /// Work that never waits for a disk. It has threads of its own, so it goes on even if every disk hangs.
    Computing,
    /// Finding and opening files, which downloads must not hold up.
    Lookups {
        device: u64,
    },
    /// A large directory takes much memory while it is read.
    Listings {
        device: u64,
    },
    Reads {
        device: u64,
    },
}

/// The right to run one job now.
pub struct Permit {
    _in_queue: Option<OwnedSemaphorePermit>,
    _of_pool: Option<SemaphorePermit<'static>>,
}

/// How many threads may wait for disks. Besides those there are the computing ones, and one that checks passwords.
static DISK_THREAD_LIMIT: LazyLock<usize> = LazyLock::new(|| {
    let memory_limit = getrlimit(Resource::RLIMIT_DATA).map_or(RLIM_INFINITY, |(soft, _)| soft);
    (memory_limit / MEMORY_LIMIT_DIVISOR / STACK_SIZE as u64).clamp(MIN_DISK_THREADS, MAX_DISK_THREADS) as usize
});
/// Requests wait for these semaphores rather than for a thread, so that one that is cancelled leaves no job behind.
static QUEUES: Mutex<BTreeMap<Queue, Arc<Semaphore>>> = Mutex::new(BTreeMap::new());
static DISK_THREADS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(*DISK_THREAD_LIMIT));
/// tokio's own pool panics when the system refuses a thread.
static POOL: Mutex<Pool> = Mutex::new(Pool { jobs: VecDeque::new(), threads: 0, idle: 0 });
static HAS_JOBS: Condvar = Condvar::new();

struct Pool {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
    idle: usize,
}

impl Queue {
    /// How many of its jobs may run at once.
    fn width(self) -> usize {
        match self {
            Self::Computing => COMPUTING_THREADS,
            Self::Lookups { .. } => (*DISK_THREAD_LIMIT / 6).min(4),
            Self::Listings { .. } => (*DISK_THREAD_LIMIT / 6).min(2),
            Self::Reads { .. } => (*DISK_THREAD_LIMIT / 2).min(16),
        }
    }

    fn semaphore(self) -> Arc<Semaphore> {
        let mut queues = QUEUES.lock().unwrap_or_else(PoisonError::into_inner);
        if !queues.contains_key(&self) {
            // Each job that runs or waits has a clone, so these are the queues in use.
            queues.retain(|_, semaphore| Arc::strong_count(semaphore) > 1);
        }
        Arc::clone(queues.entry(self).or_insert_with(|| Arc::new(Semaphore::new(self.width()))))
    }
}

/// Runs `job` on a helper thread.
pub async fn run<T: Send + 'static>(
    queue: Queue,
    job: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    Permit::acquire(queue).await.run(job).await
}

impl Permit {
    pub async fn acquire(queue: Queue) -> Self {
        // The semaphores are never closed.
        let in_queue = queue.semaphore().acquire_owned().await.ok();
        let of_pool = if queue == Queue::Computing { None } else { DISK_THREADS.acquire().await.ok() };
        Self { _in_queue: in_queue, _of_pool: of_pool }
    }

    pub async fn run<T: Send + 'static>(self, job: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
        let job = move || {
            let _permit = self;
            job()
        };
        run_out_of_turn(job).await?
    }
}

/// For a caller that has one job at a time. It fails with `ENOMEM` if there is no thread and none can be made.
pub async fn run_out_of_turn<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    let (answer, answered) = oneshot::channel();
    {
        let mut pool = pool();
        if pool.idle <= pool.jobs.len() && pool.threads <= *DISK_THREAD_LIMIT + COMPUTING_THREADS {
            let thread = std::thread::Builder::new().name("taberna-files".into()).stack_size(STACK_SIZE);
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
