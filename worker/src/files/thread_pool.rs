//! The pool of blocking threads. A thread is started when a job needs one, and exits when it has been idle for a while.
//!
//! We do not use tokio's pool, because that panics when the system refuses to create a thread.
//!
//! The pool's own queue has no limit. Jobs must come through `offload`, which limits their number. A caller of
//! `offload::run_unqueued` must limit its jobs itself.

use std::collections::VecDeque;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

/// The number of threads that may do jobs which never wait for a disk.
pub const MAX_CPU_THREADS: usize = 2;
/// The pool may have this many more threads, for jobs that bypass the queues of `offload`: the checks of passwords.
const MAX_UNQUEUED_THREADS: usize = 1;
const MIN_DISK_THREAD_LIMIT: u64 = 6;
const MAX_DISK_THREAD_LIMIT: u64 = 48;
const STACK_SIZE: usize = 512 * 1024;
/// Stacks count towards the worker's `memory_limit`. The disk threads' stacks may take that limit divided by this, but
/// [`MIN_DISK_THREAD_LIMIT`] threads are always allowed.
const MEMORY_LIMIT_DIVISOR: u64 = 16;
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);

/// The number of threads that may do jobs which wait for a disk.
pub static DISK_THREAD_LIMIT: LazyLock<usize> = LazyLock::new(|| {
    let memory_limit = getrlimit(Resource::RLIMIT_DATA).map_or(RLIM_INFINITY, |(soft_limit, _)| soft_limit);
    let affordable_threads = memory_limit / MEMORY_LIMIT_DIVISOR / STACK_SIZE as u64;
    affordable_threads.clamp(MIN_DISK_THREAD_LIMIT, MAX_DISK_THREAD_LIMIT) as usize
});

static POOL: Mutex<ThreadPool> = Mutex::new(ThreadPool { jobs: VecDeque::new(), thread_count: 0, idle_count: 0 });
static JOB_ADDED: Condvar = Condvar::new();

struct ThreadPool {
    /// The jobs that no thread has taken yet.
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    thread_count: usize,
    /// The number of threads that are waiting for a job.
    idle_count: usize,
}

/// Has a blocking thread run `job`. It fails with `ENOMEM` if the pool has no thread and cannot create one.
pub fn submit(job: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let mut pool = lock_pool();
    let has_spare_thread = pool.idle_count > pool.jobs.len();
    if !has_spare_thread && pool.thread_count < *DISK_THREAD_LIMIT + MAX_CPU_THREADS + MAX_UNQUEUED_THREADS {
        let builder = std::thread::Builder::new().name("taberna-files".into()).stack_size(STACK_SIZE);
        // If the system refuses another thread, the job waits for one of the existing threads.
        if builder.spawn(run_jobs).is_ok() {
            pool.thread_count += 1;
        }
    }
    if pool.thread_count == 0 {
        return Err(io::Error::from_raw_os_error(libc::ENOMEM));
    }
    pool.jobs.push_back(Box::new(job));
    drop(pool);
    JOB_ADDED.notify_one();
    Ok(())
}

/// The main function of each thread.
fn run_jobs() {
    let mut pool = lock_pool();
    loop {
        pool.idle_count += 1;
        let wait_result = JOB_ADDED.wait_timeout_while(pool, IDLE_TIMEOUT, |pool| pool.jobs.is_empty());
        (pool, _) = wait_result.unwrap_or_else(PoisonError::into_inner);
        pool.idle_count -= 1;
        // If there is still no job, the wait has timed out.
        let Some(job) = pool.jobs.pop_front() else { break };
        drop(pool);
        // The thread must survive a panic in a job. The panic hook has already reported it, and the task that waits
        // for the job gets an error.
        _ = catch_unwind(AssertUnwindSafe(job));
        pool = lock_pool();
    }
    pool.thread_count -= 1;
}

fn lock_pool() -> MutexGuard<'static, ThreadPool> {
    POOL.lock().unwrap_or_else(PoisonError::into_inner)
}
