//! The access log: one JSON object a line, gathered into batches.

use std::cell::RefCell;
use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::settings::LogTarget;

use super::writer::{FINISH_TIME, Sink, Writer};

const BATCH_BYTES: usize = 60 * 1024;
/// More than a line's keys, numbers and address ever take.
const FIXED_PART: usize = 320;

pub struct AccessLogs {
    logs: Vec<Log>,
    /// The first is for all regular files. A pipe gets its own, since its reader can stall.
    writers: Vec<Writer>,
    /// A second since 1970, and its text up to the fraction.
    second: RefCell<(u64, String)>,
}

#[derive(Clone, Copy)]
pub struct LogId(usize);

struct Log {
    target: LogTarget,
    sink: RefCell<Arc<Sink>>,
    writer: usize,
    batch: RefCell<Vec<u8>>,
}

pub struct Line<'a> {
    pub remote: &'a str,
    pub proto: &'a str,
    pub method: &'a str,
    pub uri: &'a str,
    pub status: u16,
    pub bytes: u64,
    pub duration: Duration,
    pub user_agent: &'a [u8],
    pub host: &'a [u8],
}

impl AccessLogs {
    pub fn new(mut files: Vec<(LogTarget, Descriptor)>) -> Self {
        files.sort_by(|a, b| a.0.cmp(&b.0));
        let mut writers = vec![Writer::default()];
        let log = |(target, file)| {
            let sink = Sink::new(file);
            writers.extend((!sink.is_regular()).then(Writer::default));
            let writer = if sink.is_regular() { 0 } else { writers.len() - 1 };
            Log { target, sink: sink.into(), writer, batch: RefCell::default() }
        };
        Self { logs: files.into_iter().map(log).collect(), writers, second: RefCell::default() }
    }

    pub fn id(&self, target: &LogTarget) -> Option<LogId> {
        self.logs.binary_search_by(|log| log.target.cmp(target)).ok().map(LogId)
    }

    pub fn append(&self, id: LogId, line: &Line) {
        let log = &self.logs[id.0];
        let mut batch = log.batch.borrow_mut();
        batch.extend_from_slice(b"{\"time\":\"");
        self.push_time(&mut batch);
        line.push_fields(&mut batch, log.sink.borrow().max_line());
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

    fn push_time(&self, out: &mut Vec<u8>) {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let mut second = self.second.borrow_mut();
        if second.0 != now.as_secs() || second.1.is_empty() {
            let time = jiff::Timestamp::from_second(now.as_secs() as i64).unwrap_or_default();
            *second = (now.as_secs(), time.strftime("%Y-%m-%dT%H:%M:%S.").to_string());
        }
        out.extend_from_slice(second.1.as_bytes());
        // The leading 1 keeps the fraction's zeros.
        out.extend_from_slice(&itoa::Buffer::new().format(1_000_000 + now.subsec_micros()).as_bytes()[1..]);
        out.extend_from_slice(b"Z\"");
    }
}

impl Line<'_> {
    /// Everything after the time. The client's texts are cut so that the line fits `max_line`.
    fn push_fields(&self, out: &mut Vec<u8>, max_line: usize) {
        let room = max_line - FIXED_PART;
        let text = |out: &mut Vec<u8>, key: &str, value: &[u8], limit: usize| {
            out.extend_from_slice(key.as_bytes());
            push_json_string(out, value, limit);
        };
        let number = |out: &mut Vec<u8>, key: &str, value: u64| {
            out.extend_from_slice(key.as_bytes());
            out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
        };
        text(out, r#","level":"INFO","msg":"request","remote":"#, self.remote.as_bytes(), room);
        text(out, r#","proto":"#, self.proto.as_bytes(), room);
        text(out, r#","method":"#, self.method.as_bytes(), room / 32);
        text(out, r#","uri":"#, self.uri.as_bytes(), room / 32 * 22);
        number(out, r#","status":"#, self.status.into());
        number(out, r#","bytes":"#, self.bytes);
        number(out, r#","duration":"#, self.duration.as_nanos() as u64);
        text(out, r#","ua":"#, self.user_agent, room / 32 * 6);
        text(out, r#","host":"#, self.host, room / 32 * 3);
        out.extend_from_slice(b"}\n");
    }
}

/// Writes at most `limit` bytes between the quotes. Bytes that are not UTF-8 become U+FFFD.
fn push_json_string(out: &mut Vec<u8>, value: &[u8], limit: usize) {
    out.push(b'"');
    let is_plain = |byte: u8| (b' '..0x7f).contains(&byte) & (byte != b'"') & (byte != b'\\');
    // No early exit, so that the common case is vectorized.
    if value.iter().fold(true, |plain, &byte| plain & is_plain(byte)) {
        out.extend_from_slice(&value[..value.len().min(limit)]);
    } else {
        let start = out.len();
        for character in String::from_utf8_lossy(value).chars() {
            let before = out.len();
            _ = match character {
                '"' | '\\' => write!(out, "\\{character}"),
                // Terminals and some line splitters act on these.
                _ if character.is_control() || matches!(character, '\u{2028}' | '\u{2029}') => {
                    write!(out, "\\u{:04x}", character as u32)
                }
                _ => write!(out, "{character}"),
            };
            if out.len() - start > limit {
                out.truncate(before);
                break;
            }
        }
    }
    out.push(b'"');
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_bytes_become_one_json_string(value: Vec<u8>) {
            let mut out = Vec::new();
            push_json_string(&mut out, &value, usize::MAX);
            prop_assert!(!out.contains(&b'\n'));
            prop_assert_eq!(serde_json::from_slice::<String>(&out).unwrap(), String::from_utf8_lossy(&value));
        }

        #[test]
        fn a_line_for_a_pipe_fits_one_atomic_write(seed in prop::collection::vec(any::<u8>(), 1..4)) {
            let long = seed.repeat(5000);
            let text = String::from_utf8_lossy(&long);
            let remote = "[ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff%4294967295]:65535";
            let line = Line {
                remote, proto: "HTTP/1.1", method: &text, uri: &text, status: 200, bytes: u64::MAX,
                duration: Duration::from_nanos(u64::MAX), user_agent: &long, host: &long,
            };
            let mut out = br#"{"time":"2000-01-01T00:00:00.000000Z""#.to_vec();
            line.push_fields(&mut out, libc::PIPE_BUF);
            prop_assert!(out.len() <= libc::PIPE_BUF);
            prop_assert_eq!(&serde_json::from_slice::<serde_json::Value>(&out).unwrap()["remote"], remote);
        }
    }
}
