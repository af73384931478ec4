//! The limits, header checks and task handling that more than one version of HTTP needs.
//!
//! Code that needs a further task for a connection must get it from [`spawn_task`] or [`poll_or_spawn`]. These make
//! sure that a panic on the task closes the connection, and that the connection's own task sees the task's progress.

use std::future::{Future, poll_fn};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use http::Method;
use http::header::{self, HeaderMap, HeaderValue};
use http::request::Parts;

use crate::http::fields::{MAX_ORDINARY_HEAD_SIZE, head_size};
use crate::net::connections::ConnectionActivity;

/// The most requests that a client may have open at the same time on one HTTP/2 or HTTP/3 connection.
pub const MAX_CONCURRENT_STREAMS: u32 = 250;
/// The server has no use for request bodies. It reads and discards a body of up to this size, so that the connection
/// stays usable.
pub const MAX_DISCARDED_BODY_BYTES: u64 = 256 * 1024;

/// What the Content-Length lines of a request say.
#[derive(Clone, Copy)]
pub enum ContentLength {
    Absent,
    /// All lines have this number.
    Valid(u64),
    /// A line is not a number, or two lines have different numbers.
    Invalid,
}

/// Polls a new request once, on the connection's task. The request gets a task of its own only if it has to wait.
pub fn poll_or_spawn(
    context: &mut Context,
    activity: &Rc<ConnectionActivity>,
    mut request: Pin<Box<impl Future + 'static>>,
) {
    if request.as_mut().poll(context).is_pending() {
        spawn_task(activity, request);
    }
}

/// Runs `work` on a new task, for the connection that `activity` belongs to. A panic in `work` closes that connection.
///
/// The connection's own task chooses its timeout by the connection's phase (idle, receiving or sending). So that task
/// is woken when `work` ends, and whenever `work` changes the phase.
pub fn spawn_task(activity: &Rc<ConnectionActivity>, mut work: Pin<Box<impl Future + 'static>>) {
    let activity = Rc::clone(activity);
    tokio::task::spawn_local(poll_fn(move |context| {
        let phase_before = activity.phase();
        // None means that `work` has panicked, and so has ended.
        let has_ended = activity.catch_panic(|| work.as_mut().poll(context).is_ready()).unwrap_or(true);
        if has_ended || activity.phase() != phase_before {
            activity.wake();
        }
        if has_ended { Poll::Ready(()) } else { Poll::Pending }
    }));
}

/// Returns whether the request should be answered without reading its body first. That is so in these cases:
///
/// - The client waits for a response before it sends more (CONNECT, or an Expect header).
/// - The head is too large to keep in memory while the body arrives.
/// - The Content-Length is invalid, or over [`MAX_DISCARDED_BODY_BYTES`].
pub fn should_skip_body(request: &Parts) -> bool {
    if request.method == Method::CONNECT
        || head_size(request) > MAX_ORDINARY_HEAD_SIZE
        || request.headers.contains_key(header::EXPECT)
    {
        return true;
    }
    match ContentLength::from_headers(&request.headers) {
        ContentLength::Absent => false,
        ContentLength::Valid(length) => length > MAX_DISCARDED_BODY_BYTES,
        ContentLength::Invalid => true,
    }
}

impl ContentLength {
    pub fn from_headers(headers: &HeaderMap) -> Self {
        let mut content_length = Self::Absent;
        for line in headers.get_all(header::CONTENT_LENGTH) {
            let Some(length) = parse_length(line) else { return Self::Invalid };
            if matches!(content_length, Self::Valid(earlier_length) if earlier_length != length) {
                return Self::Invalid;
            }
            content_length = Self::Valid(length);
        }
        content_length
    }
}

fn parse_length(line: &HeaderValue) -> Option<u64> {
    let text = line.to_str().ok()?;
    // Rust's parser accepts a plus sign, but HTTP allows only digits (RFC 9110 §8.6).
    if text.starts_with('+') {
        return None;
    }
    text.parse().ok()
}

/// Returns the limit on a request's header section that the server announces in its HTTP/2 and HTTP/3 settings.
///
/// It is well above the configured `max_header_bytes`, which `crate::http` enforces, and so stops only a section that
/// is far too large. There are two reasons. HTTP/2 and HTTP/3 count more overhead for each field than `crate::http`
/// does. And the h2 crate answers an oversized request by itself, without the server's usual response headers and
/// without a line in the access log.
pub fn max_field_section_size(max_header_bytes: usize) -> usize {
    const MIN_BASE_BYTES: usize = 64 * 1024;
    const MARGIN_BYTES: usize = 8 * 1024;
    2 * max_header_bytes.max(MIN_BASE_BYTES) + MARGIN_BYTES
}

/// Returns whether a field value starts or ends with whitespace. Such a value makes an HTTP/2 or HTTP/3 request
/// malformed (RFC 9113 §8.2.1, RFC 9114 §10.3).
pub fn has_outer_whitespace(value: &[u8]) -> bool {
    value.trim_ascii().len() != value.len()
}
