//! Writes log lines from a separate thread, so that a slow disk or a stalled reader never blocks the caller.
//!
//! The queue in front of that thread is bounded. Lines that do not fit in it, or that cannot be written, are dropped
//! and counted. Callers must submit only whole lines, and must call [`LogWriter::finish`] before the process exits.
//!
//! This module carries log lines, so it must not log anything itself.

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::descriptor::Descriptor;

/// How long an exiting process waits for its last lines to be written. The log's reader may be stalled.
pub const FINISH_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_QUEUED_BYTES: usize = 8 * 1024 * 1024;
const THREAD_STACK_SIZE: usize = 128 * 1024;

/// A queue of log lines, and the thread that writes them. The thread starts when the first lines are submitted.
#[derive(Default)]
pub struct LogWriter(Arc<WriterState>);

/// The state that the writing thread shares with the threads that submit lines.
#[derive(Default)]
struct WriterState {
    queue: Mutex<Queue>,
    /// This is notified when a batch has been queued, and when a batch has been written.
    queue_changed: Condvar,
    dropped_lines: AtomicU64,
}

#[derive(Default)]
struct Queue {
    batches: VecDeque<Batch>,
    /// The capacity of the buffers of all batches, including the batch that is being written.
    allocated_bytes: usize,
    is_thread_started: bool,
}

/// Whole lines, and the log that they go to.
struct Batch {
    sink: Arc<LogSink>,
    lines: Vec<u8>,
}

/// An open log: a regular file, a pipe, a socket or a terminal. Other processes may write to it too.
pub struct LogSink {
    file: Descriptor,
    /// The size of the largest write that the kernel does not interleave with the writes of other processes.
    max_atomic_write: usize,
    /// Whether the last write ended inside a line, as it can on a full disk. The next lines must then start with a
    /// newline.
    ends_in_partial_line: AtomicBool,
}

impl LogWriter {
    /// Queues lines for `sink`, or drops them if the queue is full. Each line must end in a newline.
    pub fn submit(&self, sink: &Arc<LogSink>, lines: Vec<u8>) {
        let state = &self.0;
        let mut queue = state.lock_queue();
        if !queue.is_thread_started {
            // If the thread cannot be started now, the next call tries again.
            queue.is_thread_started = self.start_thread().is_ok();
        }
        if queue.allocated_bytes + lines.capacity() > MAX_QUEUED_BYTES {
            state.count_as_dropped(&lines);
            return;
        }
        queue.allocated_bytes += lines.capacity();
        queue.batches.push_back(Batch { sink: Arc::clone(sink), lines });
        state.queue_changed.notify_all();
    }

    /// Blocks until all queued lines are written. Lines that are still queued at `deadline` are dropped.
    pub fn finish(&self, deadline: Instant) {
        let state = &self.0;
        let timeout = deadline.saturating_duration_since(Instant::now());
        // It does not matter how the wait ended, because the loop below looks at the queue again.
        _ = state.queue_changed.wait_timeout_while(state.lock_queue(), timeout, |queue| queue.allocated_bytes > 0);

        let mut queue = state.lock_queue();
        while let Some(batch) = queue.batches.pop_front() {
            queue.allocated_bytes -= batch.lines.capacity();
            state.count_as_dropped(&batch.lines);
        }
    }

    /// Returns the number of lines that were dropped since the last call.
    pub fn take_dropped_line_count(&self) -> u64 {
        self.0.dropped_lines.swap(0, Relaxed)
    }

    fn start_thread(&self) -> std::io::Result<()> {
        let state = Arc::clone(&self.0);
        let builder = std::thread::Builder::new().name("taberna-log".into()).stack_size(THREAD_STACK_SIZE);
        builder.spawn(move || state.write_forever())?;
        Ok(())
    }
}

impl WriterState {
    /// The main function of the writing thread. It does not hold the lock while it writes.
    fn write_forever(&self) {
        let mut queue = self.lock_queue();
        loop {
            let Some(Batch { sink, lines }) = queue.batches.pop_front() else {
                queue = self.queue_changed.wait(queue).unwrap_or_else(PoisonError::into_inner);
                continue;
            };
            drop(queue);
            let unwritten = sink.write(&lines);
            self.count_as_dropped(unwritten);
            queue = self.lock_queue();
            queue.allocated_bytes -= lines.capacity();
            self.queue_changed.notify_all();
        }
    }

    fn count_as_dropped(&self, lines: &[u8]) {
        let line_count = lines.iter().filter(|&&byte| byte == b'\n').count();
        self.dropped_lines.fetch_add(line_count as u64, Relaxed);
    }

    fn lock_queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl LogSink {
    pub fn new(file: Descriptor) -> Arc<Self> {
        let status = nix::sys::stat::fstat(&file);
        let is_regular_file = status.is_ok_and(|status| status.st_mode & libc::S_IFMT == libc::S_IFREG);
        let max_atomic_write = if is_regular_file { usize::MAX } else { libc::PIPE_BUF };
        Arc::new(Self { file, max_atomic_write, ends_in_partial_line: AtomicBool::new(false) })
    }

    pub fn file(&self) -> &Descriptor {
        &self.file
    }

    pub fn is_regular_file(&self) -> bool {
        self.max_atomic_write == usize::MAX
    }

    /// Returns the length of the longest line that cannot be interleaved with another process's lines.
    pub fn max_line_length(&self) -> usize {
        self.max_atomic_write
    }

    /// Writes `lines`, blocking if necessary. Returns the part that could not be written, which is usually empty.
    fn write<'a>(&self, lines: &'a [u8]) -> &'a [u8] {
        if self.ends_in_partial_line.load(Relaxed) {
            let newline_result = nix::unistd::write(&self.file, b"\n");
            if newline_result.is_err() {
                return lines;
            }
        }
        self.ends_in_partial_line.store(false, Relaxed);

        let mut unwritten = lines;
        while !unwritten.is_empty() {
            match nix::unistd::write(&self.file, self.atomic_prefix(unwritten)) {
                Ok(written @ 1..) => {
                    let last_byte = unwritten[written - 1];
                    self.ends_in_partial_line.store(last_byte != b'\n', Relaxed);
                    unwritten = &unwritten[written..];
                }
                Err(Errno::EAGAIN) => self.wait_until_writable(),
                Err(Errno::EINTR) => {}
                Ok(0) | Err(_) => break,
            }
        }
        unwritten
    }

    /// Returns as many of the first lines as fit in one atomic write. If not even the first line fits, returns the part
    /// of that line that does.
    fn atomic_prefix<'a>(&self, lines: &'a [u8]) -> &'a [u8] {
        let prefix = &lines[..lines.len().min(self.max_atomic_write)];
        match prefix.iter().rposition(|&byte| byte == b'\n') {
            Some(last_newline) => &prefix[..=last_newline],
            None => prefix,
        }
    }

    fn wait_until_writable(&self) {
        let mut watched = [PollFd::new(self.file.as_fd(), PollFlags::POLLOUT)];
        // If `poll` fails, the caller only tries its write again too early.
        _ = poll(&mut watched, PollTimeout::NONE);
    }
}
