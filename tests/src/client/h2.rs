//! HTTP/2, through the h2 crate's client.

use std::future::poll_fn;

use anyhow::{Error, Result};
use bytes::Bytes;
use h2::client::SendRequest;
use h2::{Reason, RecvStream};
use http::HeaderMap;
use tokio::task::JoinHandle;

use super::{BodyReader, Download, Response, Target, Unprocessed, block_on, handshake_facts};

pub struct Client {
    sender: SendRequest<Bytes>,
    driver: JoinHandle<Result<(), h2::Error>>,
}

impl Client {
    pub fn connect(target: &Target) -> Result<(Self, (Vec<u8>, bool))> {
        let tcp = target.tcp()?;
        tcp.set_nonblocking(true)?;
        block_on(async {
            let connector = tokio_rustls::TlsConnector::from(target.tls_config("h2"));
            let stream =
                connector.connect(target.name.clone().try_into()?, tokio::net::TcpStream::from_std(tcp)?).await?;
            let facts = handshake_facts(stream.get_ref().1);
            let (sender, connection) = h2::client::Builder::new()
                .initial_window_size(1 << 20)
                .initial_connection_window_size(1 << 20)
                .handshake(stream)
                .await?;
            Ok((Self { sender, driver: tokio::spawn(connection) }, facts))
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
        // h2 gives a GOAWAY as the error only to streams beyond its last id.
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
