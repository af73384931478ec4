//! Runs jobs on blocking threads, so that the event loop need not wait for a disk or for long hashing.
//!
//! Jobs wait in separate queues, by their kind and by the device that they use. No queue may occupy all the threads,
//! so a slow disk delays only the requests that read from it.
//!
//! Dropping a future from this module cancels a job that still waits in its queue. A job that has left its queue runs
//! to its end, and its result is discarded.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit, oneshot};

use super::thread_pool::{self, DISK_THREAD_LIMIT, MAX_CPU_THREADS};

// These limit the jobs that run at the same time for one device.
const MAX_CONCURRENT_LOOKUPS: usize = 4;
const MAX_CONCURRENT_LISTINGS: usize = 2;
const MAX_CONCURRENT_READS: usize = 16;

/// Each queue is a semaphore. A request waits for a permit before it gives its job to the thread pool, so a request
/// that is cancelled while it waits leaves no job behind.
static QUEUE_SEMAPHORES: Mutex<BTreeMap<JobQueue, Arc<Semaphore>>> = Mutex::new(BTreeMap::new());
/// This limits the running jobs of all the disk queues together.
static DISK_THREAD_SEMAPHORE: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(*DISK_THREAD_LIMIT));

/// Whether a file operation may wait for the disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum IoMode {
    /// The operation fails with `WouldBlock` unless the kernel has the answer cached. The event loop must use this.
    ///
    /// Opening a file can still wait before Linux 5.12, which added `RESOLVE_CACHED`. A `stat` has no such mode at all.
    NoWait,
    /// The operation may wait, so it must run on a blocking thread.
    Wait,
}

/// Names a queue in which jobs wait for a blocking thread. `device` is the `st_dev` of the file system that they use.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum JobQueue {
    /// These jobs never wait for a disk. They have their own share of the threads, so they run even if all disks hang.
    Cpu,
    /// These jobs find and open files. They are apart from the reads, so that downloads cannot delay them.
    Lookups { device: u64 },
    /// These jobs read directories. Few run at a time, because a large directory takes much memory while it is read.
    Listings { device: u64 },
    /// These jobs read the contents of files.
    Reads { device: u64 },
}

/// The right to run one job now.
pub struct JobPermit {
    _queue_permit: Option<OwnedSemaphorePermit>,
    /// This is None for a job in [`JobQueue::Cpu`].
    _disk_thread_permit: Option<SemaphorePermit<'static>>,
}

/// Waits in `queue`, and then runs `job` on a blocking thread.
pub async fn run<T: Send + 'static>(
    queue: JobQueue,
    job: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    JobPermit::acquire(queue).await.run(job).await
}

/// Runs `job` on a blocking thread, without waiting in a queue. Without a [`JobPermit`], only one such job may
/// run at a time in the whole process, because the pool has one spare thread for it.
///
/// It fails with `ENOMEM` if there is no thread and none can be created, and with `EIO` if the job panics.
pub async fn run_unqueued<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    let (result_sender, result_receiver) = oneshot::channel();
    thread_pool::submit(move || {
        // Sending fails only if the caller was cancelled, and then nobody needs the result.
        _ = result_sender.send(job());
    })?;
    result_receiver.await.map_err(|_| io::Error::from_raw_os_error(libc::EIO))
}

/// Returns whether an operation gave up because it would have had to wait. It should be repeated on a blocking thread.
pub fn would_block<T>(result: &io::Result<T>) -> bool {
    matches!(result, Err(error) if error.kind() == ErrorKind::WouldBlock)
}

impl JobPermit {
    /// Waits in `queue` until a job may run.
    pub async fn acquire(queue: JobQueue) -> Self {
        // Acquiring fails only if a semaphore is closed, and these never are.
        let queue_permit = queue.semaphore().acquire_owned().await.ok();
        let disk_thread_permit = if queue == JobQueue::Cpu { None } else { DISK_THREAD_SEMAPHORE.acquire().await.ok() };
        Self { _queue_permit: queue_permit, _disk_thread_permit: disk_thread_permit }
    }

    /// Runs `job` on a blocking thread. The permit is released when the job ends, even if the caller is cancelled
    /// first.
    pub async fn run<T: Send + 'static>(self, job: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
        let job_with_permit = move || {
            let _permit = self;
            job()
        };
        run_unqueued(job_with_permit).await?
    }
}

impl JobQueue {
    /// Returns the queue's semaphore, which is created on first use.
    fn semaphore(self) -> Arc<Semaphore> {
        let mut semaphores = QUEUE_SEMAPHORES.lock().unwrap_or_else(PoisonError::into_inner);
        if !semaphores.contains_key(&self) {
            // Before the map grows, unused queues are removed. Each job that runs or waits holds a clone of the `Arc`.
            semaphores.retain(|_, semaphore| Arc::strong_count(semaphore) > 1);
        }
        let semaphore = semaphores.entry(self).or_insert_with(|| Arc::new(Semaphore::new(self.max_concurrent_jobs())));
        Arc::clone(semaphore)
    }

    /// A device's lookups and its listings may each use a sixth of the disk threads, and its reads half of them. So
    /// even a device that hangs leaves some threads for the others.
    fn max_concurrent_jobs(self) -> usize {
        match self {
            Self::Cpu => MAX_CPU_THREADS,
            Self::Lookups { .. } => (*DISK_THREAD_LIMIT / 6).min(MAX_CONCURRENT_LOOKUPS),
            Self::Listings { .. } => (*DISK_THREAD_LIMIT / 6).min(MAX_CONCURRENT_LISTINGS),
            Self::Reads { .. } => (*DISK_THREAD_LIMIT / 2).min(MAX_CONCURRENT_READS),
        }
    }
}
