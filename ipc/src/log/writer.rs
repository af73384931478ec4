//! Writes whole lines from a thread of its own, behind a bounded queue, and counts the lines it has to drop.

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::descriptor::Descriptor;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

const MAX_QUEUED_BYTES: usize = 8 * 1024 * 1024;
/// How long an exit waits for its last lines: the reader may be stalled.
pub const FINISH_TIME: Duration = Duration::from_secs(1);

/// An open log.
pub struct Sink {
    file: Descriptor,
    atomic_write: usize,
    /// A full disk cut the last line short, so the next must start on a line of its own.
    torn: AtomicBool,
}

#[derive(Default)]
pub struct Writer(Arc<Shared>);

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    changed: Condvar,
    dropped: AtomicU64,
}

#[derive(Default)]
struct Queue {
    batches: VecDeque<(Arc<Sink>, Vec<u8>)>,
    /// Includes the batch being written.
    bytes: usize,
    thread_started: bool,
}

impl Sink {
    pub fn new(file: Descriptor) -> Arc<Self> {
        let regular = nix::sys::stat::fstat(&file).is_ok_and(|stat| stat.st_mode & libc::S_IFMT == libc::S_IFREG);
        Arc::new(Self { file, atomic_write: if regular { usize::MAX } else { libc::PIPE_BUF }, torn: false.into() })
    }

    pub fn file(&self) -> &Descriptor {
        &self.file
    }

    pub fn is_regular(&self) -> bool {
        self.atomic_write == usize::MAX
    }

    /// The longest line that cannot be interleaved with another process's.
    pub fn max_line(&self) -> usize {
        self.atomic_write
    }

    /// Returns what could not be written.
    fn write<'a>(&self, mut lines: &'a [u8]) -> &'a [u8] {
        if self.torn.load(Relaxed) && nix::unistd::write(&self.file, b"\n").is_err() {
            return lines;
        }
        self.torn.store(false, Relaxed);
        while !lines.is_empty() {
            let window = &lines[..lines.len().min(self.atomic_write)];
            let end = window.iter().rposition(|&byte| byte == b'\n').map_or(window.len(), |last| last + 1);
            match nix::unistd::write(&self.file, &window[..end]) {
                Ok(written @ 1..) => {
                    self.torn.store(lines[written - 1] != b'\n', Relaxed);
                    lines = &lines[written..];
                }
                Err(Errno::EAGAIN) => {
                    _ = poll(&mut [PollFd::new(self.file.as_fd(), PollFlags::POLLOUT)], PollTimeout::NONE)
                }
                Err(Errno::EINTR) => {}
                Ok(0) | Err(_) => break,
            }
        }
        lines
    }
}

impl Writer {
    /// Queues lines, each of which ends in a newline.
    pub fn submit(&self, sink: &Arc<Sink>, lines: Vec<u8>) {
        let mut queue = self.0.lock();
        if !queue.thread_started {
            let shared = Arc::clone(&self.0);
            let thread = std::thread::Builder::new().name("taberna-log".into()).stack_size(128 * 1024);
            queue.thread_started = thread.spawn(move || shared.write_forever()).is_ok();
        }
        if queue.bytes + lines.capacity() > MAX_QUEUED_BYTES {
            return self.0.count_dropped(&lines);
        }
        queue.bytes += lines.capacity();
        queue.batches.push_back((Arc::clone(sink), lines));
        self.0.changed.notify_all();
    }

    /// Waits until all is written. What is still queued at `deadline` is dropped.
    pub fn finish(&self, deadline: Instant) {
        let patience = deadline.saturating_duration_since(Instant::now());
        _ = self.0.changed.wait_timeout_while(self.0.lock(), patience, |queue| queue.bytes > 0);
        let mut queue = self.0.lock();
        while let Some((_, lines)) = queue.batches.pop_front() {
            queue.bytes -= lines.capacity();
            self.0.count_dropped(&lines);
        }
    }

    /// The lines dropped since the last call.
    pub fn take_dropped(&self) -> u64 {
        self.0.dropped.swap(0, Relaxed)
    }
}

impl Shared {
    fn write_forever(&self) {
        let mut queue = self.lock();
        loop {
            let Some((sink, lines)) = queue.batches.pop_front() else {
                queue = self.changed.wait(queue).unwrap_or_else(PoisonError::into_inner);
                continue;
            };
            drop(queue);
            self.count_dropped(sink.write(&lines));
            queue = self.lock();
            queue.bytes -= lines.capacity();
            self.changed.notify_all();
        }
    }

    fn count_dropped(&self, lines: &[u8]) {
        self.dropped.fetch_add(lines.iter().filter(|&&byte| byte == b'\n').count() as u64, Relaxed);
    }

    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
