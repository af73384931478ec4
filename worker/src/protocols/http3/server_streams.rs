//! Our control stream and our QPACK decoder stream. We insert nothing into the client's table, so need no encoder stream.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use h3::error::Code;
use quinn::{Connection, SendStream};

use super::codes::{frame_type, stream_type};
use super::control_frames::write_frame;
use crate::net::quic::varint::Varint;

/// A client that lets this much pile up is not reading the stream.
const MAX_UNSENT: usize = 64 * 1024;

pub struct ServerStreams {
    control: Outgoing,
    decoder: Outgoing,
}

/// The client may give no flow-control credit for a long time, as when its reader has paused. Its bytes then wait here.
struct Outgoing {
    stream: SendStream,
    unsent: Vec<u8>,
}

impl ServerStreams {
    /// None if the connection has closed.
    pub async fn open(connection: &Connection, settings: &[u8]) -> Option<Self> {
        let mut control = Outgoing::open(connection, stream_type::CONTROL).await?;
        write_frame(frame_type::SETTINGS, settings, &mut control.unsent);
        Some(Self { control, decoder: Outgoing::open(connection, stream_type::QPACK_DECODER).await? })
    }

    /// Ends when the client asks us to stop either stream, which it must not do, or when the connection closes.
    pub fn stopped(&self) -> impl Future<Output = ()> + use<> {
        let control = self.control.stream.stopped();
        let decoder = self.decoder.stream.stopped();
        async {
            tokio::select! {
                _ = control => {}
                _ = decoder => {}
            }
        }
    }

    /// The GOAWAY refuses the request `first_refused` and all later ones.
    pub fn queue_goaway(&mut self, first_refused: u64) {
        let mut payload = Vec::new();
        Varint::write(first_refused, &mut payload);
        write_frame(frame_type::GOAWAY, &payload, &mut self.control.unsent);
    }

    /// What is appended to this goes out on the decoder stream.
    pub fn decoder_queue(&mut self) -> &mut Vec<u8> {
        &mut self.decoder.unsent
    }

    /// Ready when quinn has all that was queued. An error is the code to close the connection with.
    pub fn poll_flush(&mut self, context: &mut Context) -> Poll<Result<(), Code>> {
        let control = self.control.poll_flush(context)?;
        let decoder = self.decoder.poll_flush(context)?;
        if control.is_ready() && decoder.is_ready() { Poll::Ready(Ok(())) } else { Poll::Pending }
    }
}

impl Outgoing {
    async fn open(connection: &Connection, kind: u64) -> Option<Self> {
        let stream = connection.open_uni().await.ok()?;
        // Ahead of every response.
        stream.set_priority(1).ok()?;
        let mut unsent = Vec::new();
        Varint::write(kind, &mut unsent);
        Some(Self { stream, unsent })
    }

    fn poll_flush(&mut self, context: &mut Context) -> Poll<Result<(), Code>> {
        if self.unsent.len() > MAX_UNSENT {
            return Poll::Ready(Err(Code::H3_EXCESSIVE_LOAD));
        }
        while !self.unsent.is_empty() {
            let written = ready!(Pin::new(&mut self.stream).poll_write(context, &self.unsent));
            self.unsent.drain(..written.map_err(|_| Code::H3_CLOSED_CRITICAL_STREAM)?);
        }
        Poll::Ready(Ok(()))
    }
}
