//! The HTTP/3 client, built on the h3 crate.

use std::future::poll_fn;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Error, Result};
use bytes::{Buf, Bytes};
use h3::client::{RequestStream, SendRequest};
use h3::error::{Code, StreamError};
use http::HeaderMap;
use quinn::crypto::rustls::QuicClientConfig;
use rustls::pki_types::CertificateDer;

use super::{BodyReader, Download, HandshakeInfo, Response, Target, Unprocessed, block_on};

/// The size of the UDP receive buffer, the same as Chromium's. On loopback, a buffer of the kernel's default size
/// overflows, and the server has to retransmit.
const RECEIVE_BUFFER: usize = 1024 * 1024;

pub struct Client {
    pub endpoint: quinn::Endpoint,
    connection: quinn::Connection,
    sender: SendRequest<h3_quinn::OpenStreams, Bytes>,
}

impl Target {
    /// Starts a QUIC handshake from a new UDP socket. It must be called inside a tokio runtime.
    pub fn start_quic(&self) -> Result<(quinn::Endpoint, quinn::Connecting)> {
        self.start_quic_with(quinn::TransportConfig::default())
    }

    pub fn start_quic_with(&self, transport: quinn::TransportConfig) -> Result<(quinn::Endpoint, quinn::Connecting)> {
        let any: IpAddr =
            if self.address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = std::net::UdpSocket::bind((self.source.unwrap_or(any), 0))?;
        socket2::SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER)?;
        let endpoint = quinn::Endpoint::new(Default::default(), None, socket, Arc::new(quinn::TokioRuntime))?;
        let mut config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(self.tls_config("h3"))?));
        config.transport_config(Arc::new(transport));
        let connecting = endpoint.connect_with(config, self.address, &self.name)?;
        Ok((endpoint, connecting))
    }
}

/// Returns the first datagrams of each of `count` new QUIC clients. Nothing is sent.
pub fn first_flights(target: &Target, count: usize) -> Vec<Vec<Vec<u8>>> {
    let config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(target.tls_config("h3")).unwrap()));
    let mut endpoint = quinn_proto::Endpoint::new(Default::default(), None, false, None);
    let flight = |_| {
        let (_, mut connection) =
            endpoint.connect(Instant::now(), config.clone(), target.address, &target.name).unwrap();
        let datagram = || {
            let mut bytes = Vec::new();
            connection.poll_transmit(Instant::now(), 1, &mut bytes).map(|_| bytes)
        };
        std::iter::from_fn(datagram).collect()
    };
    (0..count).map(flight).collect()
}

impl Client {
    pub fn connect(target: &Target) -> Result<(Self, HandshakeInfo)> {
        block_on(async {
            let (endpoint, connecting) = target.start_quic()?;
            let connection = connecting.await?;
            let chain = connection
                .peer_identity()
                .and_then(|chain| chain.downcast::<Vec<CertificateDer>>().ok())
                .context("no certificate")?;
            let (mut driver, sender) = h3::client::new(h3_quinn::Connection::new(connection.clone())).await?;
            tokio::spawn(async move { poll_fn(|context| driver.poll_close(context)).await });
            Ok((
                Self { endpoint, connection, sender },
                HandshakeInfo { certificate: chain[0].to_vec(), resumed: false },
            ))
        })
    }

    pub fn begin(&mut self, request: http::Request<()>) -> Result<Download<'static>> {
        let head = block_on(async {
            let mut stream = self.sender.send_request(request).await?;
            // This fails if the server has already answered and stopped the stream. The response is still readable.
            _ = stream.finish().await;
            let mut response = Response::default();
            loop {
                let head = stream.recv_response().await?.into_parts().0;
                if !head.status.is_informational() {
                    response.status = head.status.as_u16();
                    response.headers = head.headers;
                    return Ok(Download { response, body: Box::new(stream) });
                }
                response.early_hints.push(head.headers);
            }
        });
        head.map_err(|error| match error {
            StreamError::RemoteClosing | StreamError::RemoteTerminate { code: Code::H3_REQUEST_REJECTED } => {
                Error::new(Unprocessed)
            }
            error => error.into(),
        })
    }

    pub fn await_close(&mut self) {
        let reason = block_on(self.connection.closed());
        assert!(!matches!(reason, quinn::ConnectionError::TimedOut), "the server did not close the connection");
    }
}

impl BodyReader for RequestStream<h3_quinn::BidiStream<Bytes>, Bytes> {
    fn next(&mut self, trailers: &mut HeaderMap) -> Result<Option<Bytes>> {
        let chunk = block_on(self.recv_data())?.map(|mut data| data.copy_to_bytes(data.remaining()));
        if chunk.is_none() {
            trailers.extend(block_on(self.recv_trailers())?.unwrap_or_default());
        }
        Ok(chunk)
    }
}
