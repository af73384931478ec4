//! One blocking client for HTTP/1.1, HTTP/2 and HTTP/3, so that a test is written once for all three.
//!
//! The blocking methods use [`block_on`], so they must not be called from async code.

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
use crate::{WAIT_TIMEOUT, pki};

/// All three protocols.
pub const ALL: [Protocol; 3] = [Protocol::H1, Protocol::H2, Protocol::H3];

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

pub type TlsStream = StreamOwned<ClientConnection, TcpStream>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    H1,
    H2,
    H3,
}

/// A server to connect to, and the client's settings for the connection.
#[derive(Clone)]
pub struct Target {
    pub address: SocketAddr,
    /// The server name for SNI. It is also the host of requests that do not set their own.
    pub name: String,
    /// The client's own address. Any address in 127.0.0.0/8 works without further set-up.
    pub source: Option<IpAddr>,
    /// Bytes that are sent on a TCP connection before anything else, such as a PROXY header.
    pub preamble: Vec<u8>,
    /// The TLS settings. Clones of a target share their session tickets.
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
    /// The headers of each 103 (Early Hints) response.
    pub early_hints: Vec<HeaderMap>,
    pub trailers: HeaderMap,
    pub body: Vec<u8>,
}

/// The error for a request that the server declared unprocessed, for example with GOAWAY. A retry is safe.
#[derive(Debug)]
pub struct Unprocessed;

pub struct Connection {
    pub protocol: Protocol,
    /// The server's certificate in DER. It is empty on a connection without TLS.
    pub certificate: Vec<u8>,
    /// Whether the TLS session was resumed. It is always false for HTTP/3.
    pub resumed: bool,
    host: String,
    transport: Transport,
}

/// What the client has learned from a handshake. The fields mean the same as in [`Connection`].
struct HandshakeInfo {
    certificate: Vec<u8>,
    resumed: bool,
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
    /// Returns the body's next chunk. At the end it fills `trailers` and returns `None`.
    fn next(&mut self, trailers: &mut HeaderMap) -> Result<Option<Bytes>>;
}

/// Runs `future` on the harness's runtime, for [`WAIT_TIMEOUT`] at most.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    RUNTIME.block_on(async { tokio::time::timeout(WAIT_TIMEOUT, future).await }).expect("the server did not answer")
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

    /// Sets the client's own address.
    pub fn with_source_address(mut self, source: &str) -> Self {
        self.source = Some(source.parse().unwrap());
        self
    }

    /// Turns on session resumption and early data.
    pub fn resuming(mut self) -> Self {
        self.tls.resumption = Resumption::default();
        self.tls.enable_early_data = true;
        self
    }

    pub fn connect(&self, protocol: Protocol) -> Result<Connection> {
        let (transport, handshake) = match protocol {
            Protocol::H1 => {
                let stream = self.tls_stream("http/1.1")?;
                let handshake = HandshakeInfo::from_tls(&stream.conn);
                (Transport::H1(h1::Client::new(stream)), handshake)
            }
            Protocol::H2 => {
                let (client, handshake) = h2::Client::connect(self)?;
                (Transport::H2(client), handshake)
            }
            Protocol::H3 => {
                let (client, handshake) = h3::Client::connect(self)?;
                (Transport::H3(client), handshake)
            }
        };
        let HandshakeInfo { certificate, resumed } = handshake;
        Ok(Connection { protocol, certificate, resumed, host: self.name.clone(), transport })
    }

    /// Returns the body of `/`, which it requests on a new connection.
    pub fn home_page(&self, protocol: Protocol) -> Result<String> {
        Ok(self.fetch(protocol, "/".into())?.text())
    }

    /// Sends one request on a new connection. It retries once if the request was [`Unprocessed`], which happens when an
    /// old worker sends GOAWAY at the same moment.
    pub fn fetch(&self, protocol: Protocol, request: Request) -> Result<Response> {
        match self.connect(protocol)?.send(request.clone()) {
            Err(error) if error.is::<Unprocessed>() => self.connect(protocol)?.send(request),
            outcome => outcome,
        }
    }

    /// Opens an HTTP/1.1 connection without TLS.
    pub fn plain(&self) -> Connection {
        Connection::plain(self.tcp().unwrap(), &self.name)
    }

    /// Opens a TCP connection and sends the preamble.
    pub fn tcp(&self) -> Result<TcpStream> {
        let socket = Socket::new(Domain::for_address(self.address), Type::STREAM, None)?;
        if let Some(source) = self.source {
            socket.bind(&SocketAddr::new(source, 0).into())?;
        }
        socket.set_tcp_nodelay(true)?;
        socket.set_read_timeout(Some(WAIT_TIMEOUT))?;
        socket.set_write_timeout(Some(WAIT_TIMEOUT))?;
        socket.connect(&self.address.into())?;
        std::io::Write::write_all(&mut &socket, &self.preamble)?;
        Ok(socket.into())
    }

    /// Returns TLS settings that offer the protocol `alpn`, or no protocol if `alpn` is empty.
    pub fn tls_config(&self, alpn: &str) -> Arc<ClientConfig> {
        let mut config = self.tls.clone();
        config.alpn_protocols = if alpn.is_empty() { Vec::new() } else { vec![alpn.as_bytes().to_vec()] };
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

impl HandshakeInfo {
    fn from_tls(tls: &ClientConnection) -> Self {
        Self {
            certificate: tls.peer_certificates().unwrap()[0].to_vec(),
            resumed: tls.handshake_kind() == Some(rustls::HandshakeKind::Resumed),
        }
    }
}

impl Request {
    pub fn new(method: &str, path: &str) -> Self {
        Self { method: method.into(), path: path.into(), host: None, headers: Vec::new() }
    }

    pub fn get(path: &str) -> Self {
        Self::new("GET", path)
    }

    /// Adds a header line.
    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Returns a GET with the `Accept` header that a browser sends for a page.
    pub fn page(path: &str) -> Self {
        Self::get(path).with("accept", "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8")
    }

    /// Adds credentials for Basic authentication.
    pub fn login(self, user: &str, password: &str) -> Self {
        self.with("authorization", &format!("Basic {}", STANDARD.encode(format!("{user}:{password}"))))
    }

    pub fn host(mut self, host: &str) -> Self {
        self.host = Some(host.into());
        self
    }

    fn to_http(&self, host: &str) -> Result<http::Request<()>> {
        let mut builder = http::Request::builder().method(&*self.method).uri(format!("https://{host}{}", self.path));
        for (name, value) in &self.headers {
            builder = builder.header(name, value.as_bytes());
        }
        Ok(builder.body(())?)
    }
}

impl<T: AsRef<str>> From<T> for Request {
    fn from(path: T) -> Self {
        Self::get(path.as_ref())
    }
}

impl Response {
    /// Returns the header's values joined with commas, or an empty string if the header is absent.
    pub fn header(&self, name: &str) -> String {
        joined(&self.headers, name)
    }

    pub fn trailer(&self, name: &str) -> String {
        joined(&self.trailers, name)
    }

    /// Returns `Content-Digest`, whether it came as a header or as a trailer.
    pub fn digest(&self) -> String {
        self.header("content-digest") + &self.trailer("content-digest")
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

/// Returns all values of the field `name`, joined with commas.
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
        let request = request.into();
        let protocol = self.protocol;
        self.send(request.clone()).with_context(|| format!("{protocol:?} {request:?}")).unwrap()
    }

    pub fn send(&mut self, request: impl Into<Request>) -> Result<Response> {
        self.begin(request)?.finish()
    }

    /// Sends a request, and returns as soon as the response's headers have arrived.
    pub fn begin(&mut self, request: impl Into<Request>) -> Result<Download<'_>> {
        let request = request.into();
        let host = request.host.as_ref().unwrap_or(&self.host);
        match &mut self.transport {
            Transport::H1(client) => client.begin(&request, host),
            Transport::H2(client) => client.begin(request.to_http(host)?),
            Transport::H3(client) => client.begin(request.to_http(host)?),
        }
    }

    /// Works like [`Self::begin`], but further requests may be sent before the body is read. It panics on HTTP/1.1.
    #[track_caller]
    pub fn begin_concurrent(&mut self, request: Request) -> Download<'static> {
        let request = request.to_http(&self.host).unwrap();
        match &mut self.transport {
            Transport::H1(_) => panic!("HTTP/1.1 has one request at a time"),
            Transport::H2(client) => client.begin(request).unwrap(),
            Transport::H3(client) => client.begin(request).unwrap(),
        }
    }

    /// Returns the QUIC endpoint of an HTTP/3 connection, for use with [`change_port`].
    pub fn endpoint(&self) -> Option<quinn::Endpoint> {
        if let Transport::H3(client) = &self.transport { Some(client.endpoint.clone()) } else { None }
    }

    /// Waits for the server to close the connection.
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

/// Moves a QUIC client to a new UDP port, as a NAT does when it rebinds.
pub fn change_port(endpoint: &quinn::Endpoint) {
    block_on(async { endpoint.rebind(std::net::UdpSocket::bind("127.0.0.1:0")?) }).unwrap();
}

impl std::fmt::Display for Unprocessed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the server did not process the request")
    }
}

impl std::error::Error for Unprocessed {}
