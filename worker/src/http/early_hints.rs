//! Decides whether a request may get a 103 Early Hints response (RFC 8297) before its final response. Some clients and
//! proxies mistake a 103 for the final response.

use http::header::{HeaderValue, USER_AGENT};
use http::{HeaderMap, Method, Version};
use taberna_ipc::settings::EarlyHints;
use taberna_ipc::start::ListenerKind;

use super::exchange::Exchange;

pub fn may_send(exchange: &Exchange) -> bool {
    let settings = &exchange.http_context.settings.files;
    let request = &exchange.request;
    // The plain and Unix listeners usually face a proxy, so each has a setting of its own.
    let is_enabled_on_listener = match exchange.client.listener_kind {
        ListenerKind::Plain => settings.early_hints_on_plain,
        ListenerKind::Unix => settings.early_hints_on_unix,
        ListenerKind::Https | ListenerKind::Redirect => true,
    };
    if !is_enabled_on_listener || request.method != Method::GET {
        return false;
    }
    match request.version {
        Version::HTTP_2 | Version::HTTP_3 => settings.early_hints != EarlyHints::Off,
        Version::HTTP_11 => settings.early_hints == EarlyHints::All && !is_python_client(&request.headers),
        _ => false,
    }
}

/// Python's `http.client` mistakes a 103 for the final response.
fn is_python_client(headers: &HeaderMap) -> bool {
    const PYTHON: &[u8] = b"python";
    let user_agent = headers.get(USER_AGENT).map(HeaderValue::as_bytes).unwrap_or_default();
    user_agent.windows(PYTHON.len()).any(|window| window.eq_ignore_ascii_case(PYTHON))
}
