//! The access log: lines gathered into batches.

mod line;

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Instant;

use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::settings::{LogFormat, LogTarget};

use self::line::Formatter;
pub use self::line::Line;
use taberna_ipc::log::writer::{FINISH_TIME, Sink, Writer};

const BATCH_BYTES: usize = 60 * 1024;

pub struct AccessLogs {
    logs: Vec<Log>,
    /// The first is for all regular files. A pipe gets its own, since its reader can stall.
    writers: Vec<Writer>,
    formatter: Formatter,
}

#[derive(Clone, Copy)]
pub struct LogId(usize);

struct Log {
    target: LogTarget,
    sink: RefCell<Arc<Sink>>,
    writer: usize,
    batch: RefCell<Vec<u8>>,
}

impl AccessLogs {
    pub fn new(mut files: Vec<(LogTarget, Descriptor)>, format: LogFormat) -> Self {
        files.sort_by(|a, b| a.0.cmp(&b.0));
        let mut writers = vec![Writer::default()];
        let log = |(target, file)| {
            let sink = Sink::new(file);
            writers.extend((!sink.is_regular()).then(Writer::default));
            let writer = if sink.is_regular() { 0 } else { writers.len() - 1 };
            Log { target, sink: sink.into(), writer, batch: RefCell::default() }
        };
        Self { logs: files.into_iter().map(log).collect(), writers, formatter: Formatter::new(format) }
    }

    pub fn id(&self, target: &LogTarget) -> Option<LogId> {
        self.logs.binary_search_by(|log| log.target.cmp(target)).ok().map(LogId)
    }

    pub fn append(&self, id: LogId, line: &Line) {
        crate::heartbeat::hasten();
        let log = &self.logs[id.0];
        let mut batch = log.batch.borrow_mut();
        self.formatter.push(line, &mut batch, log.sink.borrow().max_line());
        if batch.len() >= BATCH_BYTES {
            let next = Vec::with_capacity(BATCH_BYTES + 4096);
            self.writers[log.writer].submit(&log.sink.borrow(), std::mem::replace(&mut batch, next));
        }
    }

    /// Hands all gathered lines to the writer.
    pub fn flush(&self) {
        for log in self.logs.iter().filter(|log| !log.batch.borrow().is_empty()) {
            self.writers[log.writer].submit(&log.sink.borrow(), log.batch.take());
        }
    }

    pub fn reopen(&self, files: Vec<(LogTarget, Descriptor)>) {
        self.flush();
        for (target, file) in files {
            if let Some(id) = self.id(&target) {
                self.logs[id.0].sink.replace(Sink::new(file));
            }
        }
    }

    pub fn finish(&self) {
        let deadline = Instant::now() + FINISH_TIME;
        self.writers.iter().for_each(|writer| writer.finish(deadline));
    }

    /// The lines dropped since the last call.
    pub fn take_dropped(&self) -> u64 {
        self.writers.iter().map(Writer::take_dropped).sum()
    }
}
