//! One request from its head to its last byte. It is logged and counted when dropped, however it ended.

use std::cell::OnceCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use http::header::{HOST, HeaderValue, REFERER, USER_AGENT};
use http::request::Parts;
use http::{Method, Request, Version};
use taberna_ipc::certificate::Certificate;
use taberna_ipc::report::Protocol;
use taberna_ipc::start::ListenerKind;

use super::client_address::Origin;
use super::context::HttpContext;
use super::fields::{ORDINARY_HEAD, PRIORITY, head_size, header_value};
use super::passwords::Attempts;
use super::site::Site;
use crate::access_log::Line;
use crate::counters;

/// Logged for a request whose client left before it was answered, as nginx does.
const CLIENT_LEFT: u16 = 499;

/// What a connection knows of its client.
pub struct Client {
    /// None on the Unix socket.
    pub peer: Option<SocketAddr>,
    pub kind: ListenerKind,
    /// The port on which clients reach HTTPS.
    pub https_port: u16,
    pub alt_svc: Option<HeaderValue>,
    pub handshake: Option<Handshake>,
    pub peer_text: OnceCell<String>,
    /// Limits the listings that one connection has in the queue or in memory.
    pub listing_turns: OnceCell<Arc<tokio::sync::Semaphore>>,
    pub login_attempts: OnceCell<Box<Attempts>>,
}

pub struct Handshake {
    pub sni: Option<String>,
    pub site: usize,
    pub certificate: Arc<Certificate>,
}

pub struct Exchange {
    pub(super) http_context: &'static HttpContext,
    pub(super) client: Rc<Client>,
    pub request: Parts,
    pub(super) head_size: usize,
    pub(super) started: Instant,
    pub(super) site: Option<&'static Site>,
    pub(super) status: u16,
    /// Body bytes handed to the transport.
    pub bytes_sent: u64,
    pub(super) origin: Origin,
    /// Who has logged in.
    pub(super) user: Option<&'static str>,
    /// If the head could not be parsed, `request` is a blank, and this is what is known of its first line.
    unparsed: Option<Box<[u8]>>,
}

impl Exchange {
    pub fn new(http_context: &'static HttpContext, client: Rc<Client>, request: Parts) -> Self {
        let origin = Origin::of(client.peer.map(|peer| peer.ip()), &request.headers, &http_context.settings.proxies);
        let started = Instant::now();
        Self {
            http_context,
            client,
            head_size: head_size(&request),
            request,
            started,
            site: None,
            status: CLIENT_LEFT,
            bytes_sent: 0,
            origin,
            user: None,
            unparsed: None,
        }
    }

    /// For refusing a request whose head could not be read.
    pub fn unparsed(
        http_context: &'static HttpContext,
        client: Rc<Client>,
        version: Version,
        first_line: &[u8],
    ) -> Self {
        let mut exchange = Self::new(http_context, client, Request::new(()).into_parts().0);
        exchange.request.version = version;
        exchange.unparsed = Some(first_line.into());
        exchange
    }

    /// Logs a request that is not HTTP, and whose stream has been reset for that.
    pub fn log_malformed(http_context: &'static HttpContext, client: Rc<Client>, version: Version) {
        Self::unparsed(http_context, client, version, b"").status = 400;
    }

    pub(super) fn is_get_or_head(&self) -> bool {
        matches!(self.request.method, Method::GET | Method::HEAD)
    }

    /// Keeps only what the log and the scheduler need while the body goes out, in copies: a slice would keep its whole buffer.
    pub(super) fn shed_head(&mut self) {
        let copy = |bytes: &[u8]| bytes[..bytes.len().min(ORDINARY_HEAD / 2)].to_vec();
        let kept = [HOST, PRIORITY, REFERER, USER_AGENT]
            .into_iter()
            .filter_map(|name| Some((name.clone(), header_value(copy(self.request.headers.get(name)?.as_bytes())))));
        self.request.headers = kept.collect();
        self.request.uri = copy(self.request.uri.to_string().as_bytes()).try_into().unwrap_or_default();
    }

    fn log(&self) {
        let Some(log) = self.site.map_or(self.http_context.log, |site| site.log) else { return };
        let forwarded = self.origin.forwarded().map(|address| address.to_string());
        let peer =
            || self.client.peer_text.get_or_init(|| self.client.peer.map_or("@".into(), |peer| peer.to_string()));
        let request = &self.request;
        let field = |name| request.headers.get(name).map_or(&[][..], HeaderValue::as_bytes);
        let target = request.uri.path_and_query().map_or("", |target| target.as_str());
        let (method, uri) = match &self.unparsed {
            None => (request.method.as_str().as_bytes(), target.as_bytes()),
            Some(line) => {
                let mut words = line.trim_ascii().split(|&byte| byte == b' ');
                (words.next().unwrap_or_default(), words.next().unwrap_or_default())
            }
        };
        let line = Line {
            remote: forwarded.as_ref().unwrap_or_else(peer),
            proto: match request.version {
                Version::HTTP_10 => "HTTP/1.0",
                Version::HTTP_2 => "HTTP/2.0",
                Version::HTTP_3 => "HTTP/3.0",
                _ => "HTTP/1.1",
            },
            method,
            uri,
            status: self.status,
            bytes: self.bytes_sent,
            duration: self.started.elapsed(),
            user_agent: field(USER_AGENT),
            referer: field(REFERER),
            user: self.user,
            host: request.uri.authority().map_or_else(|| field(HOST), |authority| authority.as_str().as_bytes()),
        };
        self.http_context.logs.append(log, &line);
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.log();
        if self.http_context.settings.metrics {
            let protocol = match self.request.version {
                Version::HTTP_2 => Protocol::Http2,
                Version::HTTP_3 => Protocol::Http3,
                _ => Protocol::Http1,
            };
            let site = self.site.map(|site| site.index);
            counters::request(site, protocol, (self.status / 100) as u8, self.bytes_sent, self.started.elapsed());
        }
    }
}
