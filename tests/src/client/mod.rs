//! One blocking client for HTTP/1.1, 2 and 3, so that a test is written once for all three.

pub mod browser;
pub mod h1;
mod h2;
mod h3;
pub mod race;
pub mod raw_h2;
pub mod raw_h3;

use std::future::Future;
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::HeaderMap;
use rustls::client::Resumption;
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use socket2::{Domain, Socket, Type};
use tokio::runtime::Runtime;

pub use self::h3::first_flights;
use crate::{PATIENCE, pki};

pub const ALL: [Protocol; 3] = [Protocol::H1, Protocol::H2, Protocol::H3];

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

pub type TlsStream = StreamOwned<ClientConnection, TcpStream>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    H1,
    H2,
    H3,
}

/// Where and how to connect.
#[derive(Clone)]
pub struct Target {
    pub address: SocketAddr,
    /// For SNI, and the default Host.
    pub name: String,
    /// Any address of 127.0.0.0/8 will do.
    pub source: Option<IpAddr>,
    /// Sent ahead of TLS.
    pub preamble: Vec<u8>,
    /// Clones share session tickets.
    pub tls: ClientConfig,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub path: String,
    pub host: Option<String>,
    pub headers: Vec<(String, String)>,
}

#[derive(Debug, Default)]
pub struct Response {
    pub status: u16,
    pub headers: HeaderMap,
    /// The headers of each 103.
    pub early_hints: Vec<HeaderMap>,
    pub trailers: HeaderMap,
    pub body: Vec<u8>,
}

/// The server has said, by GOAWAY or its like, that it did not act on the request.
#[derive(Debug)]
pub struct Unprocessed;

pub struct Connection {
    pub protocol: Protocol,
    /// DER; empty without TLS.
    pub certificate: Vec<u8>,
    pub resumed: bool,
    host: String,
    transport: Transport,
}

enum Transport {
    H1(h1::Client),
    H2(h2::Client),
    H3(h3::Client),
}

/// A response whose body is still to be read.
pub struct Download<'a> {
    pub response: Response,
    body: Box<dyn BodyReader + Send + 'a>,
}

trait BodyReader {
    /// None at the end, by when `trailers` has been filled.
    fn next(&mut self, trailers: &mut HeaderMap) -> Result<Option<Bytes>>;
}

/// Runs `future` on the harness's runtime, for [`PATIENCE`] at most.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, future).await }).expect("the server did not answer")
}

impl Target {
    pub fn new(address: SocketAddr, name: &str) -> Self {
        let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
        let mut tls = builder
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(pki::roots())
            .with_no_client_auth();
        tls.resumption = Resumption::disabled();
        Self { address, name: name.to_owned(), source: None, preamble: Vec::new(), tls }
    }

    pub fn from_address(mut self, source: &str) -> Self {
        self.source = Some(source.parse().unwrap());
        self
    }

    pub fn resuming(mut self) -> Self {
        self.tls.resumption = Resumption::default();
        self.tls.enable_early_data = true;
        self
    }

    pub fn connect(&self, protocol: Protocol) -> Result<Connection> {
        let (transport, certificate, resumed) = match protocol {
            Protocol::H1 => {
                let stream = self.tls_stream("http/1.1")?;
                let (certificate, resumed) = handshake_facts(&stream.conn);
                (Transport::H1(h1::Client::new(stream)), certificate, resumed)
            }
            Protocol::H2 => h2::Client::connect(self)
                .map(|(client, (certificate, resumed))| (Transport::H2(client), certificate, resumed))?,
            Protocol::H3 => {
                h3::Client::connect(self).map(|(client, certificate)| (Transport::H3(client), certificate, false))?
            }
        };
        Ok(Connection { protocol, certificate, resumed, host: self.name.clone(), transport })
    }

    /// The body of `/`, on a connection of its own.
    pub fn home_page(&self, protocol: Protocol) -> Result<String> {
        Ok(self.fetch(protocol, "/".into())?.text())
    }

    /// On a connection of its own, or on a second one if a GOAWAY from old workers crosses the request.
    pub fn fetch(&self, protocol: Protocol, request: Request) -> Result<Response> {
        match self.connect(protocol)?.send(request.clone()) {
            Err(error) if error.is::<Unprocessed>() => self.connect(protocol)?.send(request),
            outcome => outcome,
        }
    }

    /// HTTP/1.1 without TLS.
    pub fn plain(&self) -> Connection {
        Connection::plain(self.tcp().unwrap(), &self.name)
    }

    pub fn tcp(&self) -> Result<TcpStream> {
        let socket = Socket::new(Domain::for_address(self.address), Type::STREAM, None)?;
        self.source.map(|source| socket.bind(&SocketAddr::new(source, 0).into())).transpose()?;
        socket.set_tcp_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        socket.connect(&self.address.into())?;
        std::io::Write::write_all(&mut &socket, &self.preamble)?;
        Ok(socket.into())
    }

    /// An empty `alpn` offers none.
    pub fn tls_config(&self, alpn: &str) -> Arc<ClientConfig> {
        let mut config = self.tls.clone();
        config.alpn_protocols = [alpn.as_bytes().to_vec()].into_iter().filter(|alpn| !alpn.is_empty()).collect();
        Arc::new(config)
    }

    pub fn tls_client(&self, alpn: &str) -> ClientConnection {
        ClientConnection::new(self.tls_config(alpn), self.name.clone().try_into().unwrap()).unwrap()
    }

    pub fn tls_stream(&self, alpn: &str) -> Result<TlsStream> {
        let mut stream = StreamOwned::new(self.tls_client(alpn), self.tcp()?);
        while stream.conn.is_handshaking() {
            stream.conn.complete_io(&mut stream.sock)?;
        }
        Ok(stream)
    }
}

fn handshake_facts(tls: &ClientConnection) -> (Vec<u8>, bool) {
    (tls.peer_certificates().unwrap()[0].to_vec(), tls.handshake_kind() == Some(rustls::HandshakeKind::Resumed))
}

impl Request {
    pub fn new(method: &str, path: &str) -> Self {
        Self { method: method.into(), path: path.into(), host: None, headers: Vec::new() }
    }

    pub fn get(path: &str) -> Self {
        Self::new("GET", path)
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// As a browser asks for a page.
    pub fn page(path: &str) -> Self {
        Self::get(path).with("accept", "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8")
    }

    pub fn login(self, user: &str, password: &str) -> Self {
        self.with("authorization", &format!("Basic {}", STANDARD.encode(format!("{user}:{password}"))))
    }

    pub fn host(mut self, host: &str) -> Self {
        self.host = Some(host.into());
        self
    }

    fn to_http(&self, host: &str) -> Result<http::Request<()>> {
        let builder = http::Request::builder().method(&*self.method).uri(format!("https://{host}{}", self.path));
        Ok(self
            .headers
            .iter()
            .fold(builder, |builder, (name, value)| builder.header(name, value.as_bytes()))
            .body(())?)
    }
}

impl<T: AsRef<str>> From<T> for Request {
    fn from(path: T) -> Self {
        Self::get(path.as_ref())
    }
}

impl Response {
    /// All its lines joined; empty if there is none.
    pub fn header(&self, name: &str) -> String {
        joined(&self.headers, name)
    }

    pub fn trailer(&self, name: &str) -> String {
        joined(&self.trailers, name)
    }

    /// From the header or the trailer.
    pub fn digest(&self) -> String {
        self.header("content-digest") + &self.trailer("content-digest")
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

pub fn joined(headers: &HeaderMap, name: &str) -> String {
    headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes())).collect::<Vec<_>>().join(", ")
}

impl Connection {
    pub fn plain(stream: impl h1::Stream + 'static, host: &str) -> Self {
        Self {
            protocol: Protocol::H1,
            certificate: Vec::new(),
            resumed: false,
            host: host.into(),
            transport: Transport::H1(h1::Client::new(stream)),
        }
    }

    #[track_caller]
    pub fn get(&mut self, request: impl Into<Request>) -> Response {
        let (request, protocol) = (request.into(), self.protocol);
        self.send(request.clone()).with_context(|| format!("{protocol:?} {request:?}")).unwrap()
    }

    pub fn send(&mut self, request: impl Into<Request>) -> Result<Response> {
        self.begin(request)?.finish()
    }

    /// Returns when the head has come.
    pub fn begin(&mut self, request: impl Into<Request>) -> Result<Download<'_>> {
        let request = request.into();
        let host = request.host.as_ref().unwrap_or(&self.host);
        match &mut self.transport {
            Transport::H1(client) => client.begin(&request, host),
            Transport::H2(client) => client.begin(request.to_http(host)?),
            Transport::H3(client) => client.begin(request.to_http(host)?),
        }
    }

    /// As [`Self::begin`], on HTTP/2 or HTTP/3, where further requests may follow at once.
    #[track_caller]
    pub fn begin_beside_others(&mut self, request: Request) -> Download<'static> {
        let request = request.to_http(&self.host).unwrap();
        match &mut self.transport {
            Transport::H1(_) => panic!("HTTP/1.1 has one request at a time"),
            Transport::H2(client) => client.begin(request).unwrap(),
            Transport::H3(client) => client.begin(request).unwrap(),
        }
    }

    /// For moving an HTTP/3 connection to another port.
    pub fn endpoint(&self) -> Option<quinn::Endpoint> {
        if let Transport::H3(client) = &self.transport { Some(client.endpoint.clone()) } else { None }
    }

    /// Waits for the server to close it.
    pub fn await_close(&mut self) {
        match &mut self.transport {
            Transport::H1(client) => assert!(client.is_closed()),
            Transport::H2(client) => client.await_close(),
            Transport::H3(client) => client.await_close(),
        }
    }
}

impl Download<'_> {
    pub fn chunk(&mut self) -> Result<Option<Bytes>> {
        self.body.next(&mut self.response.trailers)
    }

    /// Reads until the body has at least `length` bytes, or is complete.
    pub fn read(&mut self, length: usize) -> Result<()> {
        while self.response.body.len() < length {
            let Some(chunk) = self.chunk()? else { break };
            self.response.body.extend_from_slice(&chunk);
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Response> {
        self.read(usize::MAX)?;
        Ok(self.response)
    }
}

pub fn change_port(endpoint: &quinn::Endpoint) {
    block_on(async { endpoint.rebind(std::net::UdpSocket::bind("127.0.0.1:0")?) }).unwrap();
}

impl std::fmt::Display for Unprocessed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the server did not process the request")
    }
}

impl std::error::Error for Unprocessed {}
