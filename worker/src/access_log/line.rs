//! Formats one line of the access log: as JSON, in the combined format of Apache and nginx, or in a short format.
//!
//! A line for a pipe must fit in one atomic write, or it could be mixed with another worker's line. So the texts that
//! come from the client are truncated. The space for them is divided into equal *shares*, and each text may use a fixed
//! number of shares.

use std::cell::RefCell;
use std::io::Write;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use taberna_ipc::settings::LogFormat;

use super::escaping::{Spaces, append_hex_escaped, append_json_string};

/// The parts of a line that are not the client's text never take more bytes than this. Those are the keys, the time,
/// the numbers, the protocol and the address.
const MAX_FIXED_PART_LENGTH: usize = 352;
/// In each format, the shares of the client's texts add up to at most this. The method and the user get one share each.
/// In JSON one share also caps the protocol and the address, but those count toward the fixed part.
const TOTAL_SHARES: usize = 32;
const JSON_URI_SHARES: usize = 17;
const JSON_USER_AGENT_SHARES: usize = 5;
const JSON_HOST_SHARES: usize = 3;
const JSON_REFERER_SHARES: usize = 5;
const COMBINED_URI_SHARES: usize = 18;
const COMBINED_REFERER_SHARES: usize = 6;
const COMBINED_USER_AGENT_SHARES: usize = 6;
const SHORT_URI_SHARES: usize = 18;

const COMBINED_TIME_PATTERN: &str = "%d/%b/%Y:%H:%M:%S +0000";
/// This is the start of an RFC 3339 time. The microseconds and the `Z` are added for each line.
const JSON_TIME_PATTERN: &str = "%Y-%m-%dT%H:%M:%S.";
const MICROS_PER_SECOND: u32 = 1_000_000;

/// What the access log records about one request. The byte strings come from the client, and may hold any bytes.
pub struct AccessLogLine<'a> {
    /// The client's IP address, with or without a port. It is `@` for a client on a Unix socket.
    pub remote: &'a str,
    /// The HTTP version, such as `HTTP/1.1`.
    pub protocol: &'a str,
    pub method: &'a [u8],
    /// The path and the query. It may be empty if the request was malformed.
    pub uri: &'a [u8],
    pub status: u16,
    /// The number of body bytes that were sent.
    pub bytes_sent: u64,
    pub duration: Duration,
    pub user_agent: &'a [u8],
    pub host: &'a [u8],
    pub referer: &'a [u8],
    /// The user name from HTTP authentication.
    pub user: Option<&'a str>,
}

pub struct LineFormatter {
    format: LogFormat,
    cached_time: RefCell<CachedTime>,
}

/// The time of the latest line. It is formatted only once in each second.
#[derive(Default)]
struct CachedTime {
    unix_seconds: u64,
    /// The text is empty until the first line.
    text: String,
}

impl LineFormatter {
    pub fn new(format: LogFormat) -> Self {
        Self { format, cached_time: RefCell::default() }
    }

    /// Appends `line` to `out`, with the current time and a newline, in at most `max_line_length` bytes.
    pub fn append_line(&self, line: &AccessLogLine, out: &mut Vec<u8>, max_line_length: usize) {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let mut time = self.cached_time.borrow_mut();
        if time.unix_seconds != now.as_secs() || time.text.is_empty() {
            *time = CachedTime::new(now.as_secs(), self.format);
        }
        let share_length = (max_line_length - MAX_FIXED_PART_LENGTH) / TOTAL_SHARES;
        match self.format {
            LogFormat::Json => line.append_json(out, &time.text, now.subsec_micros(), share_length),
            LogFormat::Combined => line.append_combined(out, &time.text, share_length),
            LogFormat::Short => line.append_short(out, share_length),
        }
    }
}

impl CachedTime {
    fn new(unix_seconds: u64, format: LogFormat) -> Self {
        let pattern = if format == LogFormat::Combined { COMBINED_TIME_PATTERN } else { JSON_TIME_PATTERN };
        let timestamp = jiff::Timestamp::from_second(unix_seconds as i64).unwrap_or_default();
        Self { unix_seconds, text: timestamp.strftime(pattern).to_string() }
    }
}

impl AccessLogLine<'_> {
    fn append_json(&self, out: &mut Vec<u8>, time_to_the_second: &str, micros: u32, share_length: usize) {
        // In both closures, `prefix` is all the fixed text between the previous value and this one.
        let append_string = |out: &mut Vec<u8>, prefix: &str, value: &[u8], shares: usize| {
            out.extend_from_slice(prefix.as_bytes());
            append_json_string(out, value, shares * share_length);
        };
        let append_number = |out: &mut Vec<u8>, prefix: &str, value: u64| {
            out.extend_from_slice(prefix.as_bytes());
            out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
        };
        out.extend_from_slice(b"{\"time\":\"");
        out.extend_from_slice(time_to_the_second.as_bytes());
        // Adding a million and dropping the leading 1 pads the microseconds with zeros to six digits.
        out.extend_from_slice(&itoa::Buffer::new().format(MICROS_PER_SECOND + micros).as_bytes()[1..]);
        append_string(out, r#"Z","level":"INFO","msg":"request","remote":"#, self.remote.as_bytes(), 1);
        append_string(out, r#","proto":"#, self.protocol.as_bytes(), 1);
        append_string(out, r#","method":"#, self.method, 1);
        append_string(out, r#","uri":"#, self.uri, JSON_URI_SHARES);
        append_number(out, r#","status":"#, self.status.into());
        append_number(out, r#","bytes":"#, self.bytes_sent);
        append_number(out, r#","duration":"#, self.duration.as_nanos() as u64);
        append_string(out, r#","ua":"#, self.user_agent, JSON_USER_AGENT_SHARES);
        append_string(out, r#","host":"#, self.host, JSON_HOST_SHARES);
        append_string(out, r#","referer":"#, self.referer, JSON_REFERER_SHARES);
        if let Some(user) = self.user {
            append_string(out, r#","user":"#, user.as_bytes(), 1);
        }
        out.extend_from_slice(b"}\n");
    }

    /// Appends `ADDRESS - USER [TIME] "METHOD URI PROTOCOL" STATUS BYTES "REFERER" "USER AGENT"`.
    fn append_combined(&self, out: &mut Vec<u8>, time: &str, share_length: usize) {
        // Writing to a `Vec` cannot fail, so this function ignores the results.
        _ = match self.remote.parse::<SocketAddr>() {
            Ok(address) => write!(out, "{} - ", address.ip()),
            Err(_) if self.remote == "@" => write!(out, "unix: - "),
            // An address that a proxy has forwarded has no port to remove.
            Err(_) => write!(out, "{} - ", self.remote),
        };
        // The user name is not in quotes, so a space in it would start another field.
        append_hex_escaped(out, self.user.unwrap_or_default().as_bytes(), share_length, Spaces::Escape);
        _ = write!(out, " [{time}] \"");
        append_hex_escaped(out, self.method, share_length, Spaces::Keep);
        if !self.uri.is_empty() {
            out.push(b' ');
            append_hex_escaped(out, self.uri, COMBINED_URI_SHARES * share_length, Spaces::Keep);
            _ = write!(out, " {}", self.protocol);
        }
        _ = write!(out, "\" {} {} \"", self.status, self.bytes_sent);
        append_hex_escaped(out, self.referer, COMBINED_REFERER_SHARES * share_length, Spaces::Keep);
        out.extend_from_slice(b"\" \"");
        append_hex_escaped(out, self.user_agent, COMBINED_USER_AGENT_SHARES * share_length, Spaces::Keep);
        out.extend_from_slice(b"\"\n");
    }

    /// Appends a line for a person at a terminal, such as `200 GET /  (512 bytes, 1 ms, HTTP/1.1)`.
    fn append_short(&self, out: &mut Vec<u8>, share_length: usize) {
        // Writing to a `Vec` cannot fail, so this function ignores the results.
        _ = write!(out, "{} ", self.status);
        append_hex_escaped(out, self.method, share_length, Spaces::Keep);
        out.push(b' ');
        append_hex_escaped(out, self.uri, SHORT_URI_SHARES * share_length, Spaces::Keep);
        _ = writeln!(out, "  ({} bytes, {} ms, {})", self.bytes_sent, self.duration.as_millis(), self.protocol);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn format_for_pipe(line: &AccessLogLine, format: LogFormat) -> String {
        let mut out = Vec::new();
        LineFormatter::new(format).append_line(line, &mut out, libc::PIPE_BUF);
        String::from_utf8(out).unwrap()
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn a_line_for_a_pipe_fits_one_atomic_write_and_keeps_its_fields(seed in prop::collection::vec(any::<u8>(), 1..4)) {
            let long_bytes = seed.repeat(5000);
            let long_text = String::from_utf8_lossy(&long_bytes);
            let remote = "[ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff%4294967295]:65535";
            let line = AccessLogLine {
                remote,
                protocol: "HTTP/1.1",
                method: &long_bytes,
                uri: &long_bytes,
                status: 200,
                bytes_sent: u64::MAX,
                duration: Duration::from_nanos(u64::MAX),
                user_agent: &long_bytes,
                host: &long_bytes,
                referer: &long_bytes,
                user: Some(&long_text),
            };
            let json = format_for_pipe(&line, LogFormat::Json);
            let combined = format_for_pipe(&line, LogFormat::Combined);
            prop_assert!(json.len().max(combined.len()) <= libc::PIPE_BUF);
            prop_assert_eq!(&serde_json::from_str::<serde_json::Value>(&json).unwrap()["remote"], remote);
            prop_assert_eq!(combined.matches('"').count(), 6);
            prop_assert_eq!(combined.matches(char::is_control).count(), 1);
            prop_assert!(combined.split(' ').nth(3).unwrap().starts_with('['));
        }
    }
}
