//! The HTTP/2 client, built on the h2 crate.

use std::future::poll_fn;

use anyhow::{Error, Result};
use bytes::Bytes;
use h2::client::SendRequest;
use h2::{Reason, RecvStream};
use http::HeaderMap;
use tokio::task::JoinHandle;

use super::{BodyReader, Download, HandshakeInfo, Response, Target, Unprocessed, block_on};

/// The flow control window of each stream, and of the connection.
const WINDOW_SIZE: u32 = 1 << 20;

pub struct Client {
    sender: SendRequest<Bytes>,
    /// The task that does the connection's I/O. It ends when the connection closes.
    driver: JoinHandle<Result<(), h2::Error>>,
}

impl Client {
    pub fn connect(target: &Target) -> Result<(Self, HandshakeInfo)> {
        let tcp = target.tcp()?;
        tcp.set_nonblocking(true)?;
        block_on(async {
            let connector = tokio_rustls::TlsConnector::from(target.tls_config("h2"));
            let stream =
                connector.connect(target.name.clone().try_into()?, tokio::net::TcpStream::from_std(tcp)?).await?;
            let handshake = HandshakeInfo::from_tls(stream.get_ref().1);
            let (sender, connection) = h2::client::Builder::new()
                .initial_window_size(WINDOW_SIZE)
                .initial_connection_window_size(WINDOW_SIZE)
                .handshake(stream)
                .await?;
            Ok((Self { sender, driver: tokio::spawn(connection) }, handshake))
        })
    }

    pub fn begin(&mut self, request: http::Request<()>) -> Result<Download<'static>> {
        let head = block_on(async {
            let (mut pending, _) = self.sender.clone().ready().await?.send_request(request, true)?;
            let mut early_hints = Vec::new();
            while let Some(interim) = poll_fn(|context| pending.poll_informational(context)).await {
                early_hints.push(interim?.into_parts().0.headers);
            }
            Ok::<_, h2::Error>((early_hints, pending.await?.into_parts()))
        });
        // h2 reports a GOAWAY as an error only to streams above the GOAWAY's last stream id.
        let is_unprocessed = |error: &h2::Error| error.is_go_away() && error.reason() == Some(Reason::NO_ERROR);
        let (early_hints, (head, body)) =
            head.map_err(|error| if is_unprocessed(&error) { Error::new(Unprocessed) } else { error.into() })?;
        Ok(Download {
            response: Response {
                status: head.status.as_u16(),
                headers: head.headers,
                early_hints,
                ..Response::default()
            },
            body: Box::new(body),
        })
    }

    pub fn await_close(&mut self) {
        // A close with an error counts as a close too.
        _ = block_on(&mut self.driver);
    }
}

impl BodyReader for RecvStream {
    fn next(&mut self, trailers: &mut HeaderMap) -> Result<Option<Bytes>> {
        let chunk = block_on(self.data()).transpose()?;
        match &chunk {
            Some(chunk) => self.flow_control().release_capacity(chunk.len())?,
            None => trailers.extend(block_on(self.trailers())?.unwrap_or_default()),
        }
        Ok(chunk)
    }
}
