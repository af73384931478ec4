//! A worker's access logs. Lines are collected into batches, and writer threads write the batches.
//!
//! Everything here is called on the event loop, which waits for a log only in [`AccessLogs::finish`]. A writer that
//! falls too far behind drops lines and counts them.
//!
//! The worker must call [`AccessLogs::flush`] on each heartbeat (its periodic report to the master). Before it exits,
//! it must call `flush` and then [`AccessLogs::finish`].

mod escaping;
mod line;

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Instant;

use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::log::writer::{FINISH_TIMEOUT, LogSink, LogWriter};
use taberna_ipc::settings::{LogFormat, LogTarget};

pub use self::line::AccessLogLine;
use self::line::LineFormatter;

/// A batch is handed to its writer as soon as it has this many bytes.
const FULL_BATCH_SIZE: usize = 60 * 1024;
/// The buffer of a batch also has space for the line that takes it over [`FULL_BATCH_SIZE`].
const BATCH_CAPACITY: usize = FULL_BATCH_SIZE + 4096;
/// The position in `AccessLogs::writers` of the writer that all regular files share.
const REGULAR_FILE_WRITER_INDEX: usize = 0;

pub struct AccessLogs {
    /// The logs are sorted by their target.
    logs: Vec<AccessLog>,
    /// All regular files share one writer. Any other log, such as a pipe, has its own, because its reader can stall.
    writers: Vec<LogWriter>,
    formatter: LineFormatter,
}

/// Identifies one of the logs in an [`AccessLogs`].
#[derive(Clone, Copy)]
pub struct LogId(usize);

struct AccessLog {
    target: LogTarget,
    /// The open file. It is replaced when the log is reopened.
    sink: RefCell<Arc<LogSink>>,
    writer_index: usize,
    /// The lines that have not yet been handed to the writer.
    batch: RefCell<Vec<u8>>,
}

impl AccessLogs {
    /// `files` are the logs that the master has opened for this worker.
    pub fn new(mut files: Vec<(LogTarget, Descriptor)>, format: LogFormat) -> Self {
        files.sort_by(|(first_target, _), (second_target, _)| first_target.cmp(second_target));
        let mut writers = vec![LogWriter::default()];
        let mut logs = Vec::with_capacity(files.len());
        for (target, file) in files {
            let sink = LogSink::new(file);
            let mut writer_index = REGULAR_FILE_WRITER_INDEX;
            if !sink.is_regular_file() {
                writer_index = writers.len();
                writers.push(LogWriter::default());
            }
            logs.push(AccessLog { target, sink: RefCell::new(sink), writer_index, batch: RefCell::default() });
        }
        Self { logs, writers, formatter: LineFormatter::new(format) }
    }

    /// Returns the id of the log that writes to `target`, if there is one.
    pub fn find_id(&self, target: &LogTarget) -> Option<LogId> {
        let index = self.logs.binary_search_by(|log| log.target.cmp(target)).ok()?;
        Some(LogId(index))
    }

    /// Adds a line to the log's batch, and hands the batch to the writer if it is then full.
    pub fn append(&self, id: LogId, line: &AccessLogLine) {
        // The next heartbeat flushes the batch, so it should come soon.
        crate::heartbeat::note_activity();
        let log = &self.logs[id.0];
        let mut batch = log.batch.borrow_mut();
        self.formatter.append_line(line, &mut batch, log.sink.borrow().max_line_length());
        if batch.len() >= FULL_BATCH_SIZE {
            let full_batch = std::mem::replace(&mut *batch, Vec::with_capacity(BATCH_CAPACITY));
            self.submit(log, full_batch);
        }
    }

    /// Hands all collected lines to the writers. It does not wait until they are written.
    pub fn flush(&self) {
        for log in &self.logs {
            if !log.batch.borrow().is_empty() {
                self.submit(log, log.batch.take());
            }
        }
    }

    /// Switches to files that the master has opened anew, as after log rotation. Earlier lines go to the old files.
    pub fn reopen(&self, files: Vec<(LogTarget, Descriptor)>) {
        self.flush();
        for (target, file) in files {
            if let Some(id) = self.find_id(&target) {
                self.logs[id.0].sink.replace(LogSink::new(file));
            }
        }
    }

    /// Blocks until the writers have written all flushed lines, or until a short timeout. It is for the worker's exit.
    pub fn finish(&self) {
        let deadline = Instant::now() + FINISH_TIMEOUT;
        for writer in &self.writers {
            writer.finish(deadline);
        }
    }

    /// Returns the number of lines that the writers have dropped since the last call.
    pub fn take_dropped_line_count(&self) -> u64 {
        self.writers.iter().map(LogWriter::take_dropped_line_count).sum()
    }

    fn submit(&self, log: &AccessLog, batch: Vec<u8>) {
        self.writers[log.writer_index].submit(&log.sink.borrow(), batch);
    }
}
