//! HTTPS to the authority, with the limits that instant-acme leaves to us.

use std::net::ToSocketAddrs;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use http::header::{HOST, RETRY_AFTER};
use http::{Request, Uri};
use http_body_util::{BodyExt, Limited};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::net::TcpStream;
use tokio::time::timeout;

const CONNECT_TIME: Duration = Duration::from_secs(5);
const REQUEST_TIME: Duration = Duration::from_secs(30);
const MAX_BODY: usize = 256 * 1024;
/// For one errand: an order with 100 names takes about 500.
const MAX_REQUESTS: usize = 1000;
/// instant-acme fails without a `Retry-After` where RFC 9773 only recommends one, and panics at a huge one.
const USUAL_PAUSE: u64 = 6 * 3600;
const LONGEST_PAUSE: u64 = 7 * 86_400;
const NONCE_TRIES: usize = 8;

type Sender = SendRequest<BodyWrapper<Bytes>>;

#[derive(Clone)]
pub struct Client {
    tls: tokio_rustls::TlsConnector,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// With the host that it leads to.
    idle: Option<(String, Sender)>,
    requests: usize,
    /// Of the last response.
    retry_after: Option<u64>,
    has_failed: bool,
}

impl Client {
    pub fn new(roots_in_pem: &[u8]) -> Result<Self> {
        let mut roots = rustls::RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(roots_in_pem).flatten());
        ensure!(!roots.is_empty(), "server.acme.ca_file has no certificate in PEM; name a file that has");
        let tls = rustls::ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self { tls: Arc::new(tls).into(), state: Arc::default() })
    }

    /// What the last response asked for, if it was an error.
    pub fn retry_after(&self) -> Option<u64> {
        Some(self.state()).filter(|state| state.has_failed)?.retry_after
    }

    /// How long the last response asked us to wait before we look again.
    pub fn pause(&self) -> Option<Duration> {
        self.state().retry_after.map(Duration::from_secs)
    }

    async fn exchange(&self, mut request: Request<BodyWrapper<Bytes>>) -> Result<BytesResponse> {
        let url = request.uri().clone();
        let authority =
            url.authority().filter(|_| url.scheme_str() == Some("https")).context("it is not an https URL")?;
        let idle = {
            let mut state = self.state();
            (state.requests, state.retry_after) = (state.requests + 1, None);
            ensure!(state.requests <= MAX_REQUESTS, "it has taken too many requests");
            state.idle.take().filter(|(host, _)| host == authority.as_str())
        };
        let mut sender = match idle {
            Some((_, sender)) if sender.is_ready() => sender,
            _ => self.connect(&url).await?,
        };
        request.headers_mut().insert(HOST, authority.as_str().parse()?);
        *request.uri_mut() = url.path_and_query().map_or("/", |target| target.as_str()).parse()?;
        let is_get = request.method() == http::Method::GET;
        let (mut parts, body) = sender.send_request(request).await?.into_parts();
        let body =
            Limited::new(body, MAX_BODY).collect().await.map_err(|error| anyhow!("cannot read its answer: {error}"))?;

        let retry_after = parts.headers.remove(RETRY_AFTER).and_then(|value| seconds(value.to_str().ok()?));
        parts
            .headers
            .extend(retry_after.or(is_get.then_some(USUAL_PAUSE)).map(|seconds| (RETRY_AFTER, seconds.into())));
        let mut state = self.state();
        (state.idle, state.retry_after) = (Some((authority.to_string(), sender)), retry_after);
        state.has_failed = parts.status.as_u16() >= 400;
        let body = body.to_bytes();
        ensure!(!state.has_failed || body.trim_ascii().starts_with(b"{"), "it answers {}", parts.status);
        Ok(BytesResponse { parts, body: Box::new(body) })
    }

    async fn connect(&self, url: &Uri) -> Result<Sender> {
        let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
        let mut failure = anyhow!("{host} has no address");
        // This blocks, but nothing else is going on, and the master ends a child that hangs.
        for address in (host, url.port_u16().unwrap_or(443)).to_socket_addrs()?.take(4) {
            match timeout(CONNECT_TIME, TcpStream::connect(address)).await.unwrap_or_else(|late| Err(late.into())) {
                Ok(socket) => {
                    socket.set_nodelay(true)?;
                    let stream = self.tls.connect(ServerName::try_from(host.to_owned())?, socket).await?;
                    let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
                    tokio::spawn(connection);
                    return Ok(sender);
                }
                Err(error) => failure = error.into(),
            }
        }
        Err(failure)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl HttpClient for Client {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let (client, url) = (self.clone(), request.uri().clone());
        Box::pin(async move {
            let outcome = timeout(REQUEST_TIME, client.exchange(request))
                .await
                .unwrap_or_else(|_| Err(anyhow!("no answer in 30 s")));
            outcome.map_err(|error| Error::Other(format!("{url}: {error:#}").into()))
        })
    }
}

/// instant-acme tries only three times.
pub async fn again_on_bad_nonce<T>(mut step: impl AsyncFnMut() -> Result<T, Error>) -> Result<T, Error> {
    for _ in 1..NONCE_TRIES {
        match step().await {
            Err(Error::Api(problem)) if problem.r#type.as_ref().is_some_and(|kind| kind.ends_with(":badNonce")) => {}
            outcome => return outcome,
        }
    }
    step().await
}

fn seconds(retry_after: &str) -> Option<u64> {
    let until_date =
        || Some(httpdate::parse_http_date(retry_after).ok()?.duration_since(SystemTime::now()).ok()?.as_secs());
    retry_after.trim().parse().ok().or_else(until_date).map(|seconds: u64| seconds.min(LONGEST_PAUSE))
}
