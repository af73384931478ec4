//! The HTTPS client through which instant-acme talks to the ACME server.
//!
//! instant-acme sets no limits of its own, so this client limits the time of each request, the size of each response,
//! and the number of requests. It is made for one request at a time, and keeps one connection open between requests.
//!
//! Resolving a host name blocks the event loop, so only the ACME child may use this client.

use std::net::{SocketAddr, ToSocketAddrs};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use http::header::{HOST, RETRY_AFTER};
use http::{HeaderMap, Method, Request, StatusCode, Uri};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient, Problem};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::net::TcpStream;
use tokio::time::timeout;

const HTTPS_PORT: u16 = 443;
/// The limit on a TCP connect to one of the server's addresses.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The limit on a whole request, including the connect. The error message in `HttpsClient::request` repeats the number.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_ADDRESSES_TO_TRY: usize = 4;
const MAX_RESPONSE_BODY_SIZE: usize = 256 * 1024;
/// The most requests that the ACME child may send in its whole life. An order with 100 names needs about 500 requests.
const MAX_REQUESTS: usize = 1000;
const MAX_BAD_NONCE_ATTEMPTS: usize = 8;

/// The `Retry-After` to add if the response to a GET lacks that header. instant-acme fails on renewal information
/// without this header, although RFC 9773 only recommends it.
const DEFAULT_RETRY_AFTER_SECONDS: u64 = 6 * 3600;
/// A longer `Retry-After` is reduced to this, because instant-acme panics on a huge one.
const MAX_RETRY_AFTER_SECONDS: u64 = 7 * 86_400;

/// hyper's handle for sending requests on one open connection.
type RequestSender = SendRequest<BodyWrapper<Bytes>>;

/// An HTTP/1.1 client over TLS. Its clones share the open connection and the count of requests.
#[derive(Clone)]
pub struct HttpsClient {
    tls_connector: tokio_rustls::TlsConnector,
    state: Arc<Mutex<ClientState>>,
}

#[derive(Default)]
struct ClientState {
    idle_connection: Option<IdleConnection>,
    request_count: usize,
    /// The `Retry-After` of the last response. It is None while a request is in flight, and if that request has failed
    /// without a response.
    retry_after_seconds: Option<u64>,
    /// Whether the status of the last response was 400 or higher.
    is_last_response_error: bool,
}

/// The connection of the last request, which the next request can use again.
struct IdleConnection {
    /// The host and port that the connection leads to, as they are written in the URL.
    host_and_port: String,
    sender: RequestSender,
}

impl HttpsClient {
    /// Creates a client that accepts only servers whose certificates lead to one of `trusted_roots_pem`.
    pub fn new(trusted_roots_pem: &[u8]) -> Result<Self> {
        let mut trusted_roots = rustls::RootCertStore::empty();
        // Certificates that cannot be parsed are skipped, because the other certificates of the file may be enough.
        let certificates = CertificateDer::pem_slice_iter(trusted_roots_pem).flatten();
        trusted_roots.add_parsable_certificates(certificates);
        ensure!(!trusted_roots.is_empty(), "server.acme.ca_file has no certificate in PEM; name a file that has");

        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let tls_config = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_root_certificates(trusted_roots)
            .with_no_client_auth();
        Ok(Self { tls_connector: Arc::new(tls_config).into(), state: Arc::default() })
    }

    /// Returns the `Retry-After` of the last response, whatever its status was.
    pub fn retry_after_of_last_response(&self) -> Option<Duration> {
        self.lock_state().retry_after_seconds.map(Duration::from_secs)
    }

    /// Returns the `Retry-After` of the last response, but only if that response was an error.
    pub fn retry_after_seconds_of_last_error(&self) -> Option<u64> {
        let state = self.lock_state();
        if state.is_last_response_error { state.retry_after_seconds } else { None }
    }

    /// Sends one request, and reads the whole response. "It" in the error messages is the URL, or the server behind it.
    async fn send(&self, mut request: Request<BodyWrapper<Bytes>>) -> Result<BytesResponse> {
        let url = request.uri().clone();
        let host_and_port = https_host_and_port(&url).context("it is not an https URL")?;
        self.begin_request()?;
        let idle_connection = self.take_idle_connection(host_and_port);
        let mut sender = match idle_connection {
            Some(connection) if connection.sender.is_ready() => connection.sender,
            _ => self.connect(&url).await?,
        };

        // hyper sends the URI as it is, so the host must be moved from the URI to a header.
        request.headers_mut().insert(HOST, host_and_port.parse()?);
        let request_target = url.path_and_query().map_or("/", |target| target.as_str());
        *request.uri_mut() = request_target.parse()?;
        let method = request.method().clone();
        let (mut head, body) = sender.send_request(request).await?.into_parts();
        let body = read_body(body).await?;

        let retry_after_seconds = normalize_retry_after(&mut head.headers, &method);
        let is_error = head.status >= StatusCode::BAD_REQUEST;
        let mut state = self.lock_state();
        state.idle_connection = Some(IdleConnection { host_and_port: host_and_port.to_owned(), sender });
        state.retry_after_seconds = retry_after_seconds;
        state.is_last_response_error = is_error;

        // An ACME error is a JSON object. For any other error page, the status explains more than a JSON error would.
        let is_json_object = body.trim_ascii().starts_with(b"{");
        ensure!(!is_error || is_json_object, "it answers {}", head.status);
        Ok(BytesResponse { parts: head, body: Box::new(body) })
    }

    /// Counts a request, and forgets the last `Retry-After`. It fails if there have been too many requests.
    fn begin_request(&self) -> Result<()> {
        let mut state = self.lock_state();
        state.request_count += 1;
        state.retry_after_seconds = None;
        ensure!(state.request_count <= MAX_REQUESTS, "it has taken too many requests");
        Ok(())
    }

    /// Returns the idle connection if it leads to `host_and_port`. An idle connection to another server is closed.
    fn take_idle_connection(&self, host_and_port: &str) -> Option<IdleConnection> {
        let connection = self.lock_state().idle_connection.take()?;
        if connection.host_and_port == host_and_port { Some(connection) } else { None }
    }

    /// Connects to the first of the host's addresses that accepts a TCP connection.
    async fn connect(&self, url: &Uri) -> Result<RequestSender> {
        // An IPv6 address is in brackets in a URL.
        let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
        let port = url.port_u16().unwrap_or(HTTPS_PORT);
        // This blocks, but the child has no other work to do, and the master kills a child that hangs.
        let addresses = (host, port).to_socket_addrs()?;

        let mut last_error = anyhow!("{host} has no address");
        for address in addresses.take(MAX_ADDRESSES_TO_TRY) {
            match connect_tcp(address).await {
                Ok(socket) => return self.handshake(host, socket).await,
                Err(error) => last_error = error.into(),
            }
        }
        Err(last_error)
    }

    /// Sets up TLS and HTTP/1.1 on a new connection, and spawns the task that does the connection's I/O.
    async fn handshake(&self, host: &str, socket: TcpStream) -> Result<RequestSender> {
        socket.set_nodelay(true)?;
        let server_name = ServerName::try_from(host.to_owned())?;
        let tls_stream = self.tls_connector.connect(server_name, socket).await?;
        let (sender, connection) = http1::handshake(TokioIo::new(tls_stream)).await?;
        // The task's result is not needed, because a request fails when its connection does.
        tokio::spawn(connection);
        Ok(sender)
    }

    fn lock_state(&self) -> MutexGuard<'_, ClientState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl HttpClient for HttpsClient {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let client = self.clone();
        let url = request.uri().clone();
        Box::pin(async move {
            let result = match timeout(REQUEST_TIMEOUT, client.send(request)).await {
                Ok(result) => result,
                Err(_) => Err(anyhow!("no answer in 30 s")),
            };
            result.map_err(|error| Error::Other(format!("{url}: {error:#}").into()))
        })
    }
}

/// Calls `operation` again while it fails with `badNonce`, up to [`MAX_BAD_NONCE_ATTEMPTS`] times in all.
///
/// A server may reject any nonce, and expects the client to retry (RFC 8555 §6.5). instant-acme tries only three times.
pub async fn retry_on_bad_nonce<T>(mut operation: impl AsyncFnMut() -> Result<T, Error>) -> Result<T, Error> {
    for _ in 1..MAX_BAD_NONCE_ATTEMPTS {
        match operation().await {
            Err(Error::Api(problem)) if is_bad_nonce(&problem) => {}
            result => return result,
        }
    }
    operation().await
}

fn is_bad_nonce(problem: &Problem) -> bool {
    problem.r#type.as_ref().is_some_and(|problem_type| problem_type.ends_with(":badNonce"))
}

/// Returns the host and port as they are written in `url`. Returns None unless it is an absolute `https` URL.
fn https_host_and_port(url: &Uri) -> Option<&str> {
    if url.scheme_str() != Some("https") {
        return None;
    }
    Some(url.authority()?.as_str())
}

async fn connect_tcp(address: SocketAddr) -> std::io::Result<TcpStream> {
    match timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
        Ok(result) => result,
        Err(elapsed) => Err(elapsed.into()),
    }
}

async fn read_body(body: Incoming) -> Result<Bytes> {
    match Limited::new(body, MAX_RESPONSE_BODY_SIZE).collect().await {
        Ok(collected) => Ok(collected.to_bytes()),
        Err(error) => Err(anyhow!("cannot read its answer: {error}")),
    }
}

/// Rewrites a response's `Retry-After` into a form that instant-acme can handle. Returns the seconds that the server
/// itself has asked for, up to [`MAX_RETRY_AFTER_SECONDS`], if it sent a valid header.
fn normalize_retry_after(headers: &mut HeaderMap, request_method: &Method) -> Option<u64> {
    let header = headers.remove(RETRY_AFTER);
    let requested_seconds = header.and_then(|value| parse_retry_after(value.to_str().ok()?));
    if let Some(seconds) = requested_seconds {
        headers.insert(RETRY_AFTER, seconds.into());
    } else if request_method == Method::GET {
        headers.insert(RETRY_AFTER, DEFAULT_RETRY_AFTER_SECONDS.into());
    }
    requested_seconds
}

/// Parses a number of seconds or a date (RFC 9110 §10.2.3), and returns the seconds from now, up to
/// [`MAX_RETRY_AFTER_SECONDS`]. Returns None if the value is malformed, or is a date in the past.
fn parse_retry_after(value: &str) -> Option<u64> {
    let seconds = match value.trim().parse::<u64>() {
        Ok(seconds) => seconds,
        Err(_) => {
            let date = httpdate::parse_http_date(value).ok()?;
            date.duration_since(SystemTime::now()).ok()?.as_secs()
        }
    };
    Some(seconds.min(MAX_RETRY_AFTER_SECONDS))
}
