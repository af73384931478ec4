//! One line of the access log, as JSON, in the combined format, or short.

use std::cell::RefCell;
use std::io::Write;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use taberna_ipc::settings::LogFormat;

/// More than a line's keys, numbers and address ever take.
const FIXED_PART: usize = 352;

pub struct Line<'a> {
    /// An address, with or without a port, or `@`.
    pub remote: &'a str,
    pub proto: &'a str,
    pub method: &'a [u8],
    pub uri: &'a [u8],
    pub status: u16,
    pub bytes: u64,
    pub duration: Duration,
    pub user_agent: &'a [u8],
    pub host: &'a [u8],
    pub referer: &'a [u8],
    pub user: Option<&'a str>,
}

pub struct Formatter {
    format: LogFormat,
    /// A second since 1970, and its text.
    second: RefCell<(u64, String)>,
}

impl Formatter {
    pub fn new(format: LogFormat) -> Self {
        Self { format, second: RefCell::default() }
    }

    /// The client's texts are cut so that the line fits `max_line`.
    pub fn push(&self, line: &Line, out: &mut Vec<u8>, max_line: usize) {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let mut second = self.second.borrow_mut();
        if second.0 != now.as_secs() || second.1.is_empty() {
            let pattern =
                if self.format == LogFormat::Combined { "%d/%b/%Y:%H:%M:%S +0000" } else { "%Y-%m-%dT%H:%M:%S." };
            let time = jiff::Timestamp::from_second(now.as_secs() as i64).unwrap_or_default();
            *second = (now.as_secs(), time.strftime(pattern).to_string());
        }
        // Each of the client's texts gets some shares of the room.
        let share = (max_line - FIXED_PART) / 32;
        match self.format {
            LogFormat::Json => line.push_json(out, &second.1, now.subsec_micros(), share),
            LogFormat::Combined => line.push_combined(out, &second.1, share),
            LogFormat::Short => line.push_short(out, share),
        }
    }
}

impl Line<'_> {
    fn push_json(&self, out: &mut Vec<u8>, second: &str, micros: u32, share: usize) {
        let text = |out: &mut Vec<u8>, key: &str, value: &[u8], shares: usize| {
            out.extend_from_slice(key.as_bytes());
            push_json_string(out, value, shares * share);
        };
        let number = |out: &mut Vec<u8>, key: &str, value: u64| {
            out.extend_from_slice(key.as_bytes());
            out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
        };
        out.extend_from_slice(b"{\"time\":\"");
        out.extend_from_slice(second.as_bytes());
        // The leading 1 keeps the fraction's zeros.
        out.extend_from_slice(&itoa::Buffer::new().format(1_000_000 + micros).as_bytes()[1..]);
        text(out, r#"Z","level":"INFO","msg":"request","remote":"#, self.remote.as_bytes(), 1);
        text(out, r#","proto":"#, self.proto.as_bytes(), 1);
        text(out, r#","method":"#, self.method, 1);
        text(out, r#","uri":"#, self.uri, 17);
        number(out, r#","status":"#, self.status.into());
        number(out, r#","bytes":"#, self.bytes);
        number(out, r#","duration":"#, self.duration.as_nanos() as u64);
        text(out, r#","ua":"#, self.user_agent, 5);
        text(out, r#","host":"#, self.host, 3);
        text(out, r#","referer":"#, self.referer, 5);
        if let Some(user) = self.user {
            text(out, r#","user":"#, user.as_bytes(), 1);
        }
        out.extend_from_slice(b"}\n");
    }

    fn push_short(&self, out: &mut Vec<u8>, share: usize) {
        _ = write!(out, "{} ", self.status);
        push_escaped(out, self.method, share, b' ');
        out.push(b' ');
        push_escaped(out, self.uri, 18 * share, b' ');
        _ = writeln!(out, "  ({} bytes, {} ms, {})", self.bytes, self.duration.as_millis(), self.proto);
    }

    fn push_combined(&self, out: &mut Vec<u8>, time: &str, share: usize) {
        _ = match (self.remote, self.remote.parse::<SocketAddr>()) {
            ("@", _) => write!(out, "unix: - "),
            (_, Ok(peer)) => write!(out, "{} - ", peer.ip()),
            (forwarded, Err(_)) => write!(out, "{forwarded} - "),
        };
        // It has no quotes round it, so a space would start another field.
        push_escaped(out, self.user.unwrap_or_default().as_bytes(), share, b'!');
        _ = write!(out, " [{time}] \"");
        push_escaped(out, self.method, share, b' ');
        if !self.uri.is_empty() {
            out.push(b' ');
            push_escaped(out, self.uri, 18 * share, b' ');
            _ = write!(out, " {}", self.proto);
        }
        _ = write!(out, "\" {} {} \"", self.status, self.bytes);
        push_escaped(out, self.referer, 6 * share, b' ');
        out.extend_from_slice(b"\" \"");
        push_escaped(out, self.user_agent, 6 * share, b' ');
        out.extend_from_slice(b"\"\n");
    }
}

/// As nginx does: `-` for nothing, and `\xHH` for quotes, backslashes and all below `lowest` or beyond ASCII.
fn push_escaped(out: &mut Vec<u8>, value: &[u8], limit: usize, lowest: u8) {
    let end = out.len().saturating_add(limit);
    for &byte in if value.is_empty() { b"-" } else { value } {
        let is_plain = (lowest..0x7f).contains(&byte) && byte != b'"' && byte != b'\\';
        match is_plain {
            true if out.len() < end => out.push(byte),
            false if out.len() + 4 <= end => _ = write!(out, "\\x{byte:02X}"),
            _ => break,
        }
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
        fn a_line_for_a_pipe_fits_one_atomic_write_and_keeps_its_fields(seed in prop::collection::vec(any::<u8>(), 1..4)) {
            let long = seed.repeat(5000);
            let text = String::from_utf8_lossy(&long);
            let remote = "[ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff%4294967295]:65535";
            let line = Line {
                remote, proto: "HTTP/1.1", method: &long, uri: &long, status: 200, bytes: u64::MAX, user: Some(&text),
                duration: Duration::from_nanos(u64::MAX), user_agent: &long, host: &long, referer: &long,
            };
            let [json, combined] = [LogFormat::Json, LogFormat::Combined].map(|format| {
                let mut out = Vec::new();
                Formatter::new(format).push(&line, &mut out, libc::PIPE_BUF);
                String::from_utf8(out).unwrap()
            });
            prop_assert!(json.len().max(combined.len()) <= libc::PIPE_BUF);
            prop_assert_eq!(&serde_json::from_str::<serde_json::Value>(&json).unwrap()["remote"], remote);
            prop_assert_eq!((combined.matches('"').count(), combined.matches(char::is_control).count()), (6, 1));
            prop_assert!(combined.split(' ').nth(3).unwrap().starts_with('['));
        }
    }
}
