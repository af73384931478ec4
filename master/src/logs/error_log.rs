//! The error log: logfmt, written by a thread of its own so that a stalled reader stops nothing.

use std::fmt::Write;
use std::os::fd::AsFd;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use jiff::Timestamp;
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::log::events::{self, Fields};
use taberna_ipc::log::writer::{FINISH_TIME, Sink, Writer};
use taberna_ipc::message::Level;

/// So that a line with two long values still fits one write to a pipe.
const MAX_VALUE: usize = 1500;

static SINK: Mutex<Option<Arc<Sink>>> = Mutex::new(None);
static THRESHOLD: Mutex<Level> = Mutex::new(Level::Info);
static WRITER: LazyLock<Writer> = LazyLock::new(Writer::default);

/// Sends `tracing` events to standard error until [`redirect`].
pub fn install() {
    redirect(std::io::stderr().as_fd().try_clone_to_owned().ok().map(Descriptor::new));
    events::install(write);
}

/// None turns the log off.
pub fn redirect(file: Option<Descriptor>) {
    *SINK.lock().unwrap_or_else(PoisonError::into_inner) = file.map(Sink::new);
}

/// Lines that are less severe than `threshold` are left out from now on.
pub fn set_level(threshold: Level) {
    *THRESHOLD.lock().unwrap_or_else(PoisonError::into_inner) = threshold;
    taberna_ipc::log::debug::set_enabled(threshold == Level::Debug);
}

pub fn file() -> Option<Descriptor> {
    SINK.lock().unwrap_or_else(PoisonError::into_inner).as_ref().map(|sink| sink.file().clone())
}

pub fn write(level: Level, fields: Fields) {
    let threshold = *THRESHOLD.lock().unwrap_or_else(PoisonError::into_inner);
    if !level.is_at_least(threshold) {
        return;
    }
    if let Some(sink) = &*SINK.lock().unwrap_or_else(PoisonError::into_inner) {
        WRITER.submit(sink, line(Timestamp::now(), level, &fields).into_bytes());
    }
}

pub fn finish() {
    WRITER.finish(std::time::Instant::now() + FINISH_TIME);
}

pub fn take_dropped() -> u64 {
    WRITER.take_dropped()
}

fn line(time: Timestamp, level: Level, fields: &Fields) -> String {
    let level = match level {
        Level::Debug => "DEBUG",
        Level::Info => "INFO",
        Level::Warn => "WARN",
        Level::Error => "ERROR",
    };
    let mut line = format!("time={time:.3} level={level}");
    for (key, value) in fields {
        let value = &value[..value.floor_char_boundary(MAX_VALUE)];
        let is_bare =
            !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"=\\".contains(&byte));
        _ = write!(line, " {key}={}", if is_bare { value.to_owned() } else { quote(value) });
    }
    line + "\n"
}

fn quote(value: &str) -> String {
    let mut quoted = String::from('"');
    for character in value.chars() {
        _ = match character {
            '"' | '\\' => write!(quoted, "\\{character}"),
            '\n' => write!(quoted, "\\n"),
            _ if character.is_control() || matches!(character, '\u{2028}' | '\u{2029}') => {
                write!(quoted, "\\u{:04x}", character as u32)
            }
            _ => write!(quoted, "{character}"),
        };
    }
    quoted + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_value_can_end_the_line_or_add_a_field() {
        let fields = [("msg", "listening"), ("a", "x=1"), ("b", "\"\n\x1b[0m é"), ("c", "")]
            .map(|(key, value)| (key.into(), value.into()));
        let expected = r#"time=1970-01-01T00:00:00.000Z level=WARN msg=listening a="x=1" b="\"\n\u001b[0m é" c="""#;
        assert_eq!(line(Timestamp::UNIX_EPOCH, Level::Warn, &fields.to_vec()), format!("{expected}\n"));
    }
}
