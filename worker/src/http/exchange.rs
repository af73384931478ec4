//! An exchange is one request and its response, from the request's head to the response's last byte.
//!
//! Dropping an exchange writes its access log line and updates the metrics, no matter how the request has ended. So a
//! transport must keep the exchange until the body is sent, and must add the body bytes that it sends to `bytes_sent`.

use std::cell::OnceCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use http::header::{HOST, HeaderMap, HeaderValue, REFERER, USER_AGENT};
use http::request::Parts;
use http::{Method, Request, StatusCode, Version};
use taberna_ipc::certificate::Certificate;
use taberna_ipc::report::Protocol;
use taberna_ipc::start::ListenerKind;
use tokio::sync::Semaphore;

use super::client_address::ClientAddress;
use super::context::HttpContext;
use super::fields::{MAX_ORDINARY_HEAD_SIZE, PRIORITY, head_size, header_value};
use super::passwords::ConnectionLoginAttempts;
use super::site::Site;
use crate::access_log::AccessLogLine;
use crate::counters;

/// The status that is logged for a request whose client left before the response was ready. nginx uses the same number.
const STATUS_CLIENT_CLOSED_REQUEST: u16 = 499;

/// When a large request head is shrunk, the URI and each header value that is kept are cut to this length.
const MAX_KEPT_VALUE_LENGTH: usize = MAX_ORDINARY_HEAD_SIZE / 2;

/// The state of one connection that all its requests share. The client here is the connection's peer, which may be a
/// proxy. [`ClientAddress`] describes the client of a single request.
pub struct Client {
    /// The peer's address, or the address that a PROXY protocol header has named. It is None on the Unix socket.
    pub peer: Option<SocketAddr>,
    pub listener_kind: ListenerKind,
    /// The port on which clients reach HTTPS. Redirects from plain HTTP lead to it.
    pub https_port: u16,
    /// The `Alt-Svc` value that offers HTTP/3. Only TLS connections over TCP have one.
    pub alt_svc: Option<HeaderValue>,
    /// This is None on a connection without TLS.
    pub handshake: Option<TlsHandshakeInfo>,
    /// `peer` as the access log shows it. It is formatted on first use.
    pub peer_log_text: OnceCell<String>,
    /// This semaphore limits how many directory listings the connection has waiting for a thread or held in memory.
    pub listing_permits: OnceCell<Arc<Semaphore>>,
    pub login_attempts: OnceCell<Box<ConnectionLoginAttempts>>,
}

/// What a connection's TLS handshake has established.
pub struct TlsHandshakeInfo {
    pub sni: Option<String>,
    /// The index in [`HttpContext::sites`] of the site that the SNI has selected.
    pub site_index: usize,
    /// The certificate of that site.
    pub certificate: Arc<Certificate>,
}

/// One request, and what the access log needs to know about its response. `dispatch.rs` has the methods that produce
/// the response.
pub struct Exchange {
    pub(super) http_context: &'static HttpContext,
    pub(super) client: Rc<Client>,
    /// The request's head. Once the response has been produced, most of a large head is gone.
    pub request: Parts,
    /// The size of the head as it arrived, measured by [`head_size`].
    pub(super) head_size: usize,
    pub(super) started_at: Instant,
    /// The site that answers the request. It is None before the site is chosen, and if there is no such site.
    pub(super) site: Option<&'static Site>,
    /// The response's status code, for the access log and the metrics.
    pub(super) status: u16,
    /// The number of body bytes that have been handed to the transport.
    pub bytes_sent: u64,
    /// The length of the response's body. If fewer bytes are sent, the response has been cut short.
    pub(super) body_length: u64,
    pub(super) client_address: ClientAddress,
    /// The name of the user, after a successful login.
    pub(super) user: Option<&'static str>,
    /// If the head could not be parsed, this holds what is known of its request line, and `request` is a placeholder.
    unparsed_request_line: Option<Box<[u8]>>,
}

impl Exchange {
    pub fn new(http_context: &'static HttpContext, client: Rc<Client>, request: Parts) -> Self {
        let peer_ip = client.peer.map(|peer| peer.ip());
        let client_address = ClientAddress::new(peer_ip, &request.headers, &http_context.settings.proxies);
        let started_at = Instant::now();
        Self {
            http_context,
            client,
            head_size: head_size(&request),
            request,
            started_at,
            site: None,
            status: STATUS_CLIENT_CLOSED_REQUEST,
            bytes_sent: 0,
            body_length: 0,
            client_address,
            user: None,
            unparsed_request_line: None,
        }
    }

    /// Creates an exchange for a request whose head could not be parsed, so that the transport can refuse it.
    /// `request_line` may be incomplete or empty.
    pub fn from_unparsed_head(
        http_context: &'static HttpContext,
        client: Rc<Client>,
        version: Version,
        request_line: &[u8],
    ) -> Self {
        let (placeholder_head, ()) = Request::new(()).into_parts();
        let mut exchange = Self::new(http_context, client, placeholder_head);
        exchange.request.version = version;
        exchange.unparsed_request_line = Some(request_line.into());
        exchange
    }

    /// Logs a 400 for a request that is not valid HTTP, and whose stream has been reset for that reason.
    pub fn log_malformed(http_context: &'static HttpContext, client: Rc<Client>, version: Version) {
        let mut exchange = Self::from_unparsed_head(http_context, client, version, b"");
        exchange.status = StatusCode::BAD_REQUEST.as_u16();
        // Dropping the exchange logs it.
        drop(exchange);
    }

    pub(super) fn is_get_or_head(&self) -> bool {
        matches!(self.request.method, Method::GET | Method::HEAD)
    }

    /// Frees the memory of a large request head, which would otherwise stay allocated while the body is sent.
    ///
    /// It keeps only what the access log and the scheduler of response bodies need. These values are copied, because a
    /// slice would keep the whole buffer of the head alive.
    pub(super) fn shrink_request_head(&mut self) {
        let truncated_copy = |bytes: &[u8]| bytes[..bytes.len().min(MAX_KEPT_VALUE_LENGTH)].to_vec();
        let mut kept_headers = HeaderMap::new();
        for name in [HOST, PRIORITY, REFERER, USER_AGENT] {
            if let Some(value) = self.request.headers.get(&name) {
                kept_headers.insert(name, header_value(truncated_copy(value.as_bytes())));
            }
        }
        self.request.headers = kept_headers;
        let uri = truncated_copy(self.request.uri.to_string().as_bytes());
        self.request.uri = uri.try_into().unwrap_or_default();
    }

    fn write_access_log(&self) {
        let log_id = match self.site {
            Some(site) => site.access_log,
            None => self.http_context.default_access_log,
        };
        let Some(log_id) = log_id else { return };

        let request = &self.request;
        let header_or_empty = |name| request.headers.get(name).map(HeaderValue::as_bytes).unwrap_or_default();
        let method;
        let target;
        if let Some(request_line) = &self.unparsed_request_line {
            let mut words = request_line.trim_ascii().split(|&byte| byte == b' ');
            method = words.next().unwrap_or_default();
            target = words.next().unwrap_or_default();
        } else {
            method = request.method.as_str().as_bytes();
            target = request.uri.path_and_query().map_or("", |target| target.as_str()).as_bytes();
        }
        let host = match request.uri.authority() {
            Some(authority) => authority.as_str().as_bytes(),
            None => header_or_empty(HOST),
        };
        let forwarded_address = self.client_address.forwarded_address().map(|address| address.to_string());
        let line = AccessLogLine {
            remote: forwarded_address.as_deref().unwrap_or_else(|| self.client.peer_for_log()),
            protocol: version_name(request.version),
            method,
            uri: target,
            status: self.status,
            bytes_sent: self.bytes_sent,
            duration: self.started_at.elapsed(),
            user_agent: header_or_empty(USER_AGENT),
            referer: header_or_empty(REFERER),
            user: self.user,
            host,
        };
        self.http_context.access_logs.append(log_id, &line);
    }

    fn update_metrics(&self) {
        let protocol = match self.request.version {
            Version::HTTP_2 => Protocol::Http2,
            Version::HTTP_3 => Protocol::Http3,
            _ => Protocol::Http1,
        };
        let site_index = self.site.map(|site| site.index);
        let status_class = (self.status / 100) as u8;
        counters::record_request(site_index, protocol, status_class, self.bytes_sent, self.started_at.elapsed());
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.write_access_log();
        if self.bytes_sent < self.body_length {
            taberna_ipc::debug!(
                remote = self.client.peer_for_log(),
                vhost = self.site.map(|site| site.vhost.names[0].as_str()),
                path = self.request.uri.path(),
                bytes = self.bytes_sent,
                length = self.body_length,
                "response cut short"
            );
        }
        if self.http_context.settings.is_metrics_enabled {
            self.update_metrics();
        }
    }
}

impl Client {
    /// Returns the peer's address and port, or `@` on the Unix socket.
    fn peer_for_log(&self) -> &str {
        self.peer_log_text.get_or_init(|| match self.peer {
            Some(peer) => peer.to_string(),
            None => "@".into(),
        })
    }
}

fn version_name(version: Version) -> &'static str {
    match version {
        Version::HTTP_10 => "HTTP/1.0",
        Version::HTTP_2 => "HTTP/2.0",
        Version::HTTP_3 => "HTTP/3.0",
        _ => "HTTP/1.1",
    }
}
