//! hyper, h2 and h3 over rustls and quinn, used as their manuals show, answering from memory with no sandbox.
//! Where taberna is behind a peer, this shows whose gap it is.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, LazyLock};

use anyhow::Result;
use bytes::Bytes;
use http::{HeaderMap, Response};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::task::spawn_local;

use crate::contenders::{FILES, HEADERS};

pub const FLAG: &str = "--bare-server";

static ANSWERS: LazyLock<HashMap<&str, (HeaderMap, Bytes)>> = LazyLock::new(|| {
    let date = "Sun, 09 Sep 2001 01:46:40 GMT";
    let answer = |(path, _): (&'static str, usize)| {
        let body = Bytes::from_static(std::fs::read(format!("www{path}")).unwrap().leak());
        let own = [
            ("etag", "\"01234567890123456789\""),
            ("last-modified", date),
            ("accept-ranges", "bytes"),
            ("content-type", "text/plain; charset=utf-8"),
        ];
        let rest = [
            ("content-length", &*body.len().to_string().leak()),
            ("alt-svc", "h3=\":44444\"; ma=86400"),
            ("date", date),
        ];
        let fields = own.into_iter().chain(HEADERS).chain(rest);
        (
            path,
            (
                fields
                    .map(|(name, value)| (http::HeaderName::from_static(name), http::HeaderValue::from_static(value)))
                    .collect(),
                body,
            ),
        )
    };
    FILES.into_iter().map(answer).collect()
});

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
        let (listener, acceptor) = (
            tokio::net::TcpListener::bind(("127.0.0.1", port)).await.unwrap(),
            tokio_rustls::TlsAcceptor::from(Arc::new(tls)),
        );
        loop {
            tokio::select! {
                Some(incoming) = endpoint.accept() => spawn_local(over_quic(incoming)),
                Ok((socket, _)) = listener.accept() => spawn_local(over_tcp(acceptor.clone(), socket)),
            };
        }
    })
}

fn answer(path: &str) -> (Response<()>, Bytes) {
    let ((headers, body), mut response) = (ANSWERS.get(path).cloned().unwrap_or_default(), Response::new(()));
    *response.headers_mut() = headers;
    (response, body)
}

async fn over_tcp(acceptor: tokio_rustls::TlsAcceptor, socket: tokio::net::TcpStream) -> Result<()> {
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
    let mut connection = h2::server::handshake(stream).await?;
    while let Some((request, mut reply)) = connection.accept().await.transpose()? {
        let (head, body) = answer(request.uri().path());
        reply.send_response(head, false)?.send_data(body, true)?;
    }
    Ok(())
}

async fn over_quic(incoming: quinn::Incoming) -> Result<()> {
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
