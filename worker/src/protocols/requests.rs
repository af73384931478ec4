//! What the three protocols share in handling a request, besides the core.

use std::future::{Future, poll_fn};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use http::Method;
use http::header::{self, HeaderMap};
use http::request::Parts;

use crate::http::fields::{ORDINARY_HEAD, head_size};
use crate::net::connections::Activity;

/// Concurrent requests on an HTTP/2 or HTTP/3 connection.
pub const MAX_STREAMS: u32 = 250;
/// We take no request bodies. One of up to this size is read and dropped, so that the connection stays usable.
pub const MAX_DISCARDED_BODY: u64 = 256 * 1024;

/// Runs a request on the connection's task as far as it goes. Only one that has to wait gets a task of its own.
pub fn start(context: &mut Context, activity: &Rc<Activity>, mut request: Pin<Box<impl Future + 'static>>) {
    if request.as_mut().poll(context).is_pending() {
        spawn(activity, request);
    }
}

/// Gives some of a connection's work a task of its own. A panic on it ends the connection.
pub fn spawn(activity: &Rc<Activity>, mut work: Pin<Box<impl Future + 'static>>) {
    let activity = Rc::clone(activity);
    tokio::task::spawn_local(poll_fn(move |context| {
        let before = activity.phase();
        let progress = activity.isolate(|| work.as_mut().poll(context).map(drop)).unwrap_or(Poll::Ready(()));
        if progress.is_ready() || activity.phase() != before {
            activity.wake();
        }
        progress
    }));
}

/// Whether to answer without reading the body: the client waits for our word, or has too much to say, or has sent a
/// head that we would rather not hold on to meanwhile.
pub fn should_skip_body(request: &Parts) -> bool {
    let headers = &request.headers;
    request.method == Method::CONNECT
        || head_size(request) > ORDINARY_HEAD
        || headers.contains_key(header::EXPECT)
        || declared_length(headers).is_some_and(|length| length.is_none_or(|length| length > MAX_DISCARDED_BODY))
}

/// None without a Content-Length; `Some(None)` if its lines are not all one number.
pub fn declared_length(headers: &HeaderMap) -> Option<Option<u64>> {
    let parse =
        |line: &http::HeaderValue| line.to_str().ok().filter(|text| !text.starts_with('+'))?.parse::<u64>().ok();
    headers.get_all(header::CONTENT_LENGTH).iter().map(parse).reduce(|a, b| a.filter(|_| a == b))
}

/// The size of a field section that HTTP/2 and HTTP/3 announce. They count more for each field than the core does, and h2
/// answers without our headers or a log line, so this only stops what is far too large.
pub fn max_field_section_size(max_header_bytes: usize) -> usize {
    2 * max_header_bytes.max(64 * 1024) + 8 * 1024
}

/// Such a value makes an HTTP/2 or HTTP/3 request malformed (RFC 9113 §8.2.1, RFC 9114 §10.3).
pub fn has_outer_whitespace(value: &[u8]) -> bool {
    value.trim_ascii().len() != value.len()
}
