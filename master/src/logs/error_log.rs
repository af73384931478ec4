//! The error log, in logfmt (`key=value` pairs).
//!
//! Any thread may call these functions. Lines are queued and written by a separate thread, so a stalled reader of the
//! log blocks no caller. Call [`install`] once at the start, and [`finish`] before an exit or an exec, or the queued
//! lines are lost. The code here must not log anything itself.

use std::fmt::Write;
use std::os::fd::AsFd;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use jiff::Timestamp;
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::log::events::{self, LogFields};
use taberna_ipc::log::writer::{FINISH_TIMEOUT, LogSink, LogWriter};
use taberna_ipc::message::Level;

/// Longer values are cut, so that a line with two long values still fits one atomic write to a pipe.
const MAX_VALUE_BYTES: usize = 1500;
/// Unicode's two line breaks that are not control characters.
const LINE_SEPARATOR: char = '\u{2028}';
const PARAGRAPH_SEPARATOR: char = '\u{2029}';

/// Where lines go. It is None while the log is off.
static SINK: Mutex<Option<Arc<LogSink>>> = Mutex::new(None);
/// The least severe level that is written.
static THRESHOLD: Mutex<Level> = Mutex::new(Level::Info);
static WRITER: LazyLock<LogWriter> = LazyLock::new(LogWriter::default);

/// Sends this process's `tracing` events to the error log, which is standard error until [`redirect`] is called.
pub fn install() {
    // If standard error cannot be duplicated, the log is off, and there is nowhere to report that.
    let stderr = std::io::stderr().as_fd().try_clone_to_owned().ok();
    redirect(stderr.map(Descriptor::new));
    events::install(write);
}

/// Sends all further lines to `file`. None turns the log off.
pub fn redirect(file: Option<Descriptor>) {
    *lock_sink() = file.map(LogSink::new);
}

/// Lines that are less severe than `threshold` are left out from now on.
pub fn set_level(threshold: Level) {
    *THRESHOLD.lock().unwrap_or_else(PoisonError::into_inner) = threshold;
    taberna_ipc::log::debug::set_enabled(threshold == Level::Debug);
}

/// Returns the file that lines go to, or None if the log is off.
pub fn file() -> Option<Descriptor> {
    lock_sink().as_ref().map(|sink| sink.file().clone())
}

/// Queues one line. The values are escaped, but the keys are not. So fields from a child must first pass a `LineFilter`,
/// which drops unsafe keys.
pub fn write(level: Level, fields: LogFields) {
    let threshold = *THRESHOLD.lock().unwrap_or_else(PoisonError::into_inner);
    if !level.is_at_least(threshold) {
        return;
    }
    if let Some(sink) = &*lock_sink() {
        let line = format_line(Timestamp::now(), level, &fields);
        WRITER.submit(sink, line.into_bytes());
    }
}

/// Waits a short time for the queued lines to be written, and drops those that are left.
pub fn finish() {
    WRITER.finish(Instant::now() + FINISH_TIMEOUT);
}

/// Returns the number of lines that could not be written since the last call.
pub fn take_dropped_count() -> u64 {
    WRITER.take_dropped_line_count()
}

fn lock_sink() -> MutexGuard<'static, Option<Arc<LogSink>>> {
    SINK.lock().unwrap_or_else(PoisonError::into_inner)
}

fn format_line(time: Timestamp, level: Level, fields: &LogFields) -> String {
    let level = match level {
        Level::Debug => "DEBUG",
        Level::Info => "INFO",
        Level::Warn => "WARN",
        Level::Error => "ERROR",
    };
    let mut line = format!("time={time:.3} level={level}");
    for (key, value) in fields {
        let value = &value[..value.floor_char_boundary(MAX_VALUE_BYTES)];
        let value = if needs_quotes(value) { quote(value) } else { value.to_owned() };
        // A write to a `String` cannot fail.
        _ = write!(line, " {key}={value}");
    }
    line + "\n"
}

fn needs_quotes(value: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !matches!(byte, b'"' | b'=' | b'\\');
    value.is_empty() || !value.bytes().all(is_plain)
}

/// Puts `value` in quotes, and escapes every character that could end the value or the line, or control a terminal.
fn quote(value: &str) -> String {
    let mut quoted = String::from('"');
    for character in value.chars() {
        match character {
            '"' => quoted.push_str("\\\""),
            '\\' => quoted.push_str("\\\\"),
            '\n' => quoted.push_str("\\n"),
            _ if character.is_control() || matches!(character, LINE_SEPARATOR | PARAGRAPH_SEPARATOR) => {
                // A write to a `String` cannot fail.
                _ = write!(quoted, "\\u{:04x}", character as u32);
            }
            _ => quoted.push(character),
        }
    }
    quoted + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_value_can_end_the_line_or_add_a_field() {
        let pairs = [("msg", "listening"), ("a", "x=1"), ("b", "\"\n\x1b[0m é"), ("c", "")];
        let fields: LogFields = pairs.map(|(key, value)| (key.into(), value.into())).to_vec();
        let expected = r#"time=1970-01-01T00:00:00.000Z level=WARN msg=listening a="x=1" b="\"\n\u001b[0m é" c="""#;
        assert_eq!(format_line(Timestamp::UNIX_EPOCH, Level::Warn, &fields), format!("{expected}\n"));
    }
}
