//! A thread for work that may block on a file system or a name service, which the master's loop must not do itself.
//!
//! Jobs run one at a time, in the order of their submission. The queues have no limit, so a user of this module must
//! have only a few jobs outstanding at a time.

use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use nix::fcntl::{FcntlArg, OFlag, fcntl};

/// A job returns None if it has no result for the loop.
type Job<T> = Box<dyn FnOnce() -> Option<T> + Send>;

/// The loop's handle to the thread. `T` is the type of the jobs' results.
pub struct BackgroundThread<T> {
    jobs: Sender<Job<T>>,
    results: Receiver<T>,
    /// The thread writes one byte to this pipe for each result, so that the loop can wait for results in `poll`.
    wakeup_reader: PipeReader,
}

impl<T: Send + 'static> BackgroundThread<T> {
    pub fn start() -> io::Result<Self> {
        let (job_sender, job_receiver) = channel();
        let (result_sender, result_receiver) = channel();
        let (wakeup_reader, wakeup_writer) = io::pipe()?;
        fcntl(&wakeup_reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let builder = std::thread::Builder::new().name("taberna-helper".into());
        builder.spawn(move || run_jobs(job_receiver, result_sender, wakeup_writer))?;
        Ok(Self { jobs: job_sender, results: result_receiver, wakeup_reader })
    }

    /// Queues a job whose result [`Self::next_result`] will return.
    pub fn submit(&self, job: impl FnOnce() -> T + Send + 'static) {
        self.enqueue(Box::new(|| Some(job())));
    }

    pub fn submit_without_result(&self, job: impl FnOnce() + Send + 'static) {
        self.enqueue(Box::new(|| {
            job();
            None
        }));
    }

    /// Returns the oldest result that has not been taken, without blocking. It panics if a job has panicked.
    pub fn next_result(&mut self) -> Option<T> {
        let bytes_read = self.wakeup_reader.read(&mut [0]).ok()?;
        // The end of the pipe means that the thread is gone.
        assert!(bytes_read > 0, "the helper thread has panicked");
        self.results.try_recv().ok()
    }

    /// Blocks until all queued jobs have run, or for `timeout`. Call it only when the master is about to exit.
    pub fn wait_for_jobs(&self, timeout: Duration) {
        let (done_sender, done_receiver) = channel();
        self.submit_without_result(move || {
            // The send fails only if the wait below has timed out.
            _ = done_sender.send(());
        });
        if let Err(error) = done_receiver.recv_timeout(timeout) {
            taberna_ipc::debug!(%error, "cannot wait for the background thread's last jobs");
        }
    }

    fn enqueue(&self, job: Job<T>) {
        // The send fails only if the thread has panicked, which `next_result` detects.
        _ = self.jobs.send(job);
    }
}

/// The descriptor is readable while a result is waiting.
impl<T> AsFd for BackgroundThread<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wakeup_reader.as_fd()
    }
}

/// The body of the thread. It returns when the handle has been dropped and no job is left.
fn run_jobs<T>(jobs: Receiver<Job<T>>, results: Sender<T>, mut wakeup_writer: PipeWriter) {
    for job in jobs {
        let Some(result) = job() else { continue };
        // These two calls fail only if the handle has been dropped, and then nobody wants the result.
        _ = results.send(result);
        _ = wakeup_writer.write(&[0]);
    }
}
