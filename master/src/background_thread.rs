//! Work that may wait for a file system or a name service, done off the master's loop. It is done in order.

use std::io::{self, PipeReader, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use nix::fcntl::{FcntlArg, OFlag, fcntl};

type Job<T> = Box<dyn FnOnce() -> Option<T> + Send>;

/// Its users have few jobs under way at a time, which bounds the queues.
pub struct BackgroundThread<T> {
    jobs: Sender<Job<T>>,
    outcomes: Receiver<T>,
    bell: PipeReader,
}

impl<T: Send + 'static> BackgroundThread<T> {
    pub fn start() -> io::Result<Self> {
        let ((jobs, waiting), (done, outcomes)) = (channel::<Job<T>>(), channel());
        let (bell, mut rope) = io::pipe()?;
        fcntl(&bell, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let work = move || {
            for outcome in waiting.iter().filter_map(|job| job()) {
                _ = (done.send(outcome), rope.write(&[0]));
            }
        };
        std::thread::Builder::new().name("taberna-helper".into()).spawn(work)?;
        Ok(Self { jobs, outcomes, bell })
    }

    pub fn run(&self, job: impl FnOnce() -> T + Send + 'static) {
        self.submit(Box::new(|| Some(job())));
    }

    /// For work that has no outcome.
    pub fn leave(&self, job: impl FnOnce() + Send + 'static) {
        self.submit(Box::new(|| {
            job();
            None
        }));
    }

    pub fn next(&mut self) -> Option<T> {
        let rung = self.bell.read(&mut [0]).ok()?;
        assert!(rung > 0, "the helper thread has panicked");
        self.outcomes.try_recv().ok()
    }

    /// Before an exit.
    pub fn finish(&self, limit: Duration) {
        let (done, is_done) = channel();
        self.leave(move || _ = done.send(()));
        _ = is_done.recv_timeout(limit);
    }

    fn submit(&self, job: Job<T>) {
        _ = self.jobs.send(job);
    }
}

/// Readable when there is an outcome.
impl<T> AsFd for BackgroundThread<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}
