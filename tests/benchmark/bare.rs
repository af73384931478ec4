//! A minimal server made of hyper, h2 and h3 over rustls and quinn. It answers from memory and has no sandbox.
//!
//! Where taberna is slower than a peer, this server shows whether the cause is in taberna or in the libraries.

use std::cell::RefCell;
use std::collections::HashMap;
use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use anyhow::Result;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::io::{AsyncRead, AsyncWrite, BufWriter, ReadBuf};
use tokio::task::spawn_local;

use crate::contenders::HEADERS;

/// The argument that makes the benchmark's executable run as this server. The port follows it.
pub const FLAG: &str = "--bare-server";

#[derive(Clone)]
struct CachedResponse {
    headers: HeaderMap,
    body: Bytes,
}

thread_local! {
    /// The response for each path. The warm-up's requests fill this map.
    static RESPONSES: RefCell<HashMap<String, CachedResponse>> = RefCell::default();
}

pub fn serve(port: u16) {
    let chain = CertificateDer::pem_file_iter("site.crt").unwrap().map(Result::unwrap).collect();
    let builder = rustls::ServerConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let mut tls = builder.with_single_cert(chain, PrivateKeyDer::from_pem_file("site.key").unwrap()).unwrap();
    tls.alpn_protocols = ["h3", "h2", "http/1.1"].map(Into::into).into();
    crate::generator::run(async {
        let crypto = quinn::crypto::rustls::QuicServerConfig::try_from(tls.clone()).unwrap();
        let endpoint =
            quinn::Endpoint::server(quinn::ServerConfig::with_crypto(Arc::new(crypto)), ([127, 0, 0, 1], port).into())
                .unwrap();
        let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await.unwrap();
        let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(tls));
        loop {
            tokio::select! {
                Some(incoming) = endpoint.accept() => spawn_local(serve_quic(incoming)),
                Ok((socket, _)) = listener.accept() => spawn_local(serve_tcp(acceptor.clone(), socket)),
            };
        }
    })
}

fn answer(path: &str) -> (Response<()>, Bytes) {
    let CachedResponse { headers, body } = RESPONSES.with_borrow_mut(|responses| {
        responses.get(path).cloned().unwrap_or_else(|| responses.entry(path.to_owned()).or_insert(load(path)).clone())
    });
    let mut response = Response::new(());
    *response.headers_mut() = headers;
    (response, body)
}

fn load(path: &str) -> CachedResponse {
    const DATE: &str = "Sun, 09 Sep 2001 01:46:40 GMT";
    let body = Bytes::from_static(std::fs::read(format!("www{path}")).unwrap_or_default().leak());
    let basic_headers = [
        ("etag", "\"01234567890123456789\""),
        ("last-modified", DATE),
        ("accept-ranges", "bytes"),
        ("content-type", "text/plain; charset=utf-8"),
        ("content-length", &*body.len().to_string().leak()),
        ("alt-svc", "h3=\":44444\"; ma=86400"),
        ("date", DATE),
    ];
    let field = |(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value));
    CachedResponse { headers: basic_headers.into_iter().chain(HEADERS).map(field).collect(), body }
}

async fn serve_tcp(acceptor: tokio_rustls::TlsAcceptor, socket: tokio::net::TcpStream) -> Result<()> {
    socket.set_nodelay(true)?;
    let stream = acceptor.accept(socket).await?;
    if stream.get_ref().1.alpn_protocol() != Some(b"h2") {
        let service = hyper::service::service_fn(async |request| {
            let (head, body) = answer(request.uri().path());
            Ok::<_, Infallible>(head.map(|()| http_body_util::Full::new(body)))
        });
        return Ok(hyper::server::conn::http1::Builder::new()
            .serve_connection(hyper_util::rt::TokioIo::new(stream), service)
            .await?);
    }
    // h2 flushes after each frame. Sending once for a batch shows the library at its best.
    let buffered_stream = Rc::new(RefCell::new(BufWriter::with_capacity(64 * 1024, stream)));
    let mut connection = h2::server::handshake(Corked(Rc::clone(&buffered_stream))).await?;
    poll_fn(|context| {
        while let Poll::Ready(accepted) = connection.poll_accept(context) {
            let Some((request, mut reply)) = accepted.transpose()? else { return Poll::Ready(Ok(())) };
            let (head, body) = answer(request.uri().path());
            reply.send_response(head, false)?.send_data(body, true)?;
        }
        // `?` returns any error. If the flush is pending, the socket wakes this task later.
        _ = Pin::new(&mut *buffered_stream.borrow_mut()).poll_flush(context)?;
        Poll::Pending
    })
    .await
}

/// A stream that ignores flushes.
struct Corked<T>(Rc<RefCell<T>>);

impl<T: AsyncRead + Unpin> AsyncRead for Corked<T> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.borrow_mut()).poll_read(context, buffer)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Corked<T> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.0.borrow_mut()).poll_write(context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

async fn serve_quic(incoming: quinn::Incoming) -> Result<()> {
    let mut connection = h3::server::Connection::new(h3_quinn::Connection::new(incoming.await?)).await?;
    while let Some(resolver) = connection.accept().await? {
        spawn_local(async move {
            let (request, mut stream) = resolver.resolve_request().await?;
            let (head, body) = answer(request.uri().path());
            stream.send_response(head).await?;
            stream.send_data(body).await?;
            stream.finish().await
        });
    }
    Ok(())
}
