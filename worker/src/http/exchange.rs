//! One request from its head to its last byte. It is logged and counted when dropped, however it ended.

use std::cell::OnceCell;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use http::header::{HOST, HeaderValue, USER_AGENT};
use http::request::Parts;
use http::{Request, Version};
use taberna_ipc::report::Protocol;
use taberna_ipc::start::{Certificate, ListenerKind};

use super::client_address;
use super::core::Core;
use super::fields::{ORDINARY_HEAD, head_size, header_value};
use super::site::Site;
use crate::log::access::Line;
use crate::metrics::tally;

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
}

pub struct Handshake {
    pub sni: Option<String>,
    pub site: usize,
    pub certificate: Arc<Certificate>,
}

pub struct Exchange {
    pub(super) core: &'static Core,
    pub(super) client: Rc<Client>,
    pub request: Parts,
    pub(super) head_size: usize,
    pub(super) started: Instant,
    pub(super) site: Option<&'static Site>,
    pub(super) status: u16,
    /// Body bytes handed to the transport.
    pub bytes_sent: u64,
    forwarded: Option<IpAddr>,
    /// False if the head could not be parsed, and `request` is a blank.
    parsed: bool,
}

impl Exchange {
    pub fn new(core: &'static Core, client: Rc<Client>, request: Parts) -> Self {
        let proxies = &core.settings.proxies;
        let from_proxy = client.peer.is_none_or(|peer| proxies.trusts(peer.ip()));
        let forwarded = from_proxy.then(|| client_address::forwarded(&request.headers, proxies)).flatten();
        let started = Instant::now();
        Self {
            core,
            client,
            head_size: head_size(&request),
            request,
            started,
            site: None,
            status: CLIENT_LEFT,
            bytes_sent: 0,
            forwarded,
            parsed: true,
        }
    }

    /// For refusing a request whose head could not be read.
    pub fn unparsed(core: &'static Core, client: Rc<Client>, version: Version) -> Self {
        let mut exchange = Self::new(core, client, Request::new(()).into_parts().0);
        exchange.request.version = version;
        exchange.parsed = false;
        exchange
    }

    pub(super) fn client_address(&self) -> Option<IpAddr> {
        self.forwarded.or(self.client.peer.map(|peer| peer.ip().to_canonical()))
    }

    /// Keeps only what the log needs while the body goes out, in copies: a slice would keep its whole buffer.
    pub(super) fn shed_head(&mut self) {
        let copy = |bytes: &[u8]| bytes[..bytes.len().min(ORDINARY_HEAD / 2)].to_vec();
        let kept = [HOST, USER_AGENT]
            .into_iter()
            .filter_map(|name| Some((name.clone(), header_value(copy(self.request.headers.get(name)?.as_bytes())))));
        self.request.headers = kept.collect();
        self.request.uri = copy(self.request.uri.to_string().as_bytes()).try_into().unwrap_or_default();
    }

    fn log(&self) {
        let Some(log) = self.site.map_or(self.core.log, |site| site.log) else { return };
        let forwarded = self.forwarded.map(|address| address.to_string());
        let peer =
            || self.client.peer_text.get_or_init(|| self.client.peer.map_or("@".into(), |peer| peer.to_string()));
        let request = &self.request;
        let field = |name| request.headers.get(name).map_or(&[][..], HeaderValue::as_bytes);
        let target = request.uri.path_and_query().map_or("", |target| target.as_str());
        let line = Line {
            remote: forwarded.as_ref().unwrap_or_else(peer),
            proto: match request.version {
                Version::HTTP_10 => "HTTP/1.0",
                Version::HTTP_2 => "HTTP/2.0",
                Version::HTTP_3 => "HTTP/3.0",
                _ => "HTTP/1.1",
            },
            method: if self.parsed { request.method.as_str() } else { "" },
            uri: if self.parsed { target } else { "" },
            status: self.status,
            bytes: self.bytes_sent,
            duration: self.started.elapsed(),
            user_agent: field(USER_AGENT),
            host: request.uri.authority().map_or_else(|| field(HOST), |authority| authority.as_str().as_bytes()),
        };
        self.core.logs.append(log, &line);
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.log();
        if self.core.settings.metrics {
            let protocol = match self.request.version {
                Version::HTTP_2 => Protocol::Http2,
                Version::HTTP_3 => Protocol::Http3,
                _ => Protocol::Http1,
            };
            let site = self.site.map(|site| site.index);
            tally::request(site, protocol, (self.status / 100) as u8, self.bytes_sent, self.started.elapsed());
        }
    }
}
