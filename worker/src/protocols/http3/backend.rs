//! h3's QUIC traits over quinn, for the unidirectional streams only.

use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use h3::error::Code;
use h3::frame::FrameStream;
use h3::quic::{self, ConnectionErrorIncoming, StreamErrorIncoming, StreamId, WriteBuf};
use h3::server::RequestResolver;
use h3::stream::BufRecvStream;
use quinn::{ConnectionError, ReadError, VarInt, WriteError};

use super::numbers::{code, stream_id};
use super::scan::H3Control;
use crate::net::quic::gauge::Gauge;
use crate::protocols::scheduler::{Scheduler, Update};

pub type Control = h3::server::Connection<Backend, Bytes>;
pub type Boxed<T> = Pin<Box<dyn Future<Output = T>>>;
type Outcome<T> = Poll<Result<T, StreamErrorIncoming>>;

/// Turns one encoded field section into a request.
pub type Decoder = RequestResolver<Backend, Bytes>;

pub struct Backend {
    connection: quinn::Connection,
    scheduler: Rc<Scheduler<Gauge>>,
    accepting: Option<Boxed<Result<quinn::RecvStream, ConnectionError>>>,
    opening: Option<Boxed<Result<quinn::SendStream, ConnectionError>>>,
}

pub struct Incoming {
    stream: quinn::RecvStream,
    connection: quinn::Connection,
    scheduler: Rc<Scheduler<Gauge>>,
    frames: H3Control,
}

pub struct Outgoing {
    stream: quinn::SendStream,
    unsent: Option<WriteBuf<Bytes>>,
}

/// What h3 holds in place of a request stream. Its verdict on a head comes back as an error, which we act on.
pub struct Detached(StreamId);

pub fn decoder(control: &Control, id: StreamId) -> Decoder {
    control.create_resolver(FrameStream::new(BufRecvStream::new(Detached(id))))
}

impl Backend {
    pub fn new(connection: quinn::Connection, scheduler: Rc<Scheduler<Gauge>>) -> Self {
        Self { connection, scheduler, accepting: None, opening: None }
    }
}

impl quic::Connection<Bytes> for Backend {
    type RecvStream = Incoming;
    type OpenStreams = Self;

    fn poll_accept_recv(&mut self, context: &mut Context) -> Poll<Result<Incoming, ConnectionErrorIncoming>> {
        let accepting = self.accepting.get_or_insert_with(|| {
            let connection = self.connection.clone();
            Box::pin(async move { connection.accept_uni().await })
        });
        let accepted = ready!(accepting.as_mut().poll(context));
        self.accepting = None;
        Poll::Ready(Ok(Incoming {
            stream: accepted.map_err(lost)?,
            connection: self.connection.clone(),
            scheduler: Rc::clone(&self.scheduler),
            frames: H3Control::default(),
        }))
    }

    fn poll_accept_bidi(&mut self, _: &mut Context) -> Poll<Result<Detached, ConnectionErrorIncoming>> {
        Poll::Pending
    }

    fn opener(&self) -> Self {
        Self::new(self.connection.clone(), Rc::clone(&self.scheduler))
    }
}

impl quic::OpenStreams<Bytes> for Backend {
    type BidiStream = Detached;
    type SendStream = Outgoing;

    fn poll_open_send(&mut self, context: &mut Context) -> Outcome<Outgoing> {
        let opening = self.opening.get_or_insert_with(|| {
            let connection = self.connection.clone();
            Box::pin(async move { connection.open_uni().await })
        });
        let opened = ready!(opening.as_mut().poll(context));
        self.opening = None;
        let stream = opened.map_err(lost_under_stream)?;
        // A GOAWAY must not queue behind downloads.
        _ = stream.set_priority(1);
        Poll::Ready(Ok(Outgoing { stream, unsent: None }))
    }

    fn poll_open_bidi(&mut self, _: &mut Context) -> Outcome<Detached> {
        Poll::Ready(Err(StreamErrorIncoming::Unknown("a server opens no request streams".into())))
    }

    fn close(&mut self, error: Code, reason: &[u8]) {
        self.connection.close(code(error), reason);
    }
}

impl quic::RecvStream for Incoming {
    type Buf = Bytes;

    fn poll_data(&mut self, context: &mut Context) -> Outcome<Option<Bytes>> {
        loop {
            let mut buffer = [0; 512];
            let count = ready!(self.stream.poll_read(context, &mut buffer)).map_err(|error| match error {
                ReadError::Reset(code) => StreamErrorIncoming::StreamTerminated { error_code: code.into() },
                ReadError::ConnectionLost(error) => lost_under_stream(error),
                error => StreamErrorIncoming::Unknown(error.into()),
            })?;
            match self
                .frames
                .feed(&buffer[..count], |stream, priority| self.scheduler.update(stream, Update::Whole(priority)))
            {
                Ok(_) if count == 0 => return Poll::Ready(Ok(None)),
                Ok(passed) if passed.is_empty() => {}
                Ok(passed) => return Poll::Ready(Ok(Some(passed.into()))),
                Err(error) => {
                    self.connection.close(code(error), b"");
                    return Poll::Ready(Err(lost_under_stream(ConnectionError::LocallyClosed)));
                }
            }
        }
    }

    fn stop_sending(&mut self, error: u64) {
        _ = self.stream.stop(VarInt::from_u64(error).unwrap_or(VarInt::MAX));
    }

    fn recv_id(&self) -> StreamId {
        stream_id(self.stream.id().into())
    }
}

impl quic::SendStream<Bytes> for Outgoing {
    fn send_data<T: Into<WriteBuf<Bytes>>>(&mut self, data: T) -> Result<(), StreamErrorIncoming> {
        match self.unsent.replace(data.into()) {
            None => Ok(()),
            Some(_) => Err(StreamErrorIncoming::Unknown("the client does not read the control stream".into())),
        }
    }

    fn poll_ready(&mut self, context: &mut Context) -> Outcome<()> {
        while let Some(unsent) = self.unsent.as_mut().filter(|unsent| unsent.has_remaining()) {
            let count =
                ready!(Pin::new(&mut self.stream).poll_write(context, unsent.chunk())).map_err(
                    |error| match error {
                        WriteError::Stopped(code) => StreamErrorIncoming::StreamTerminated { error_code: code.into() },
                        WriteError::ConnectionLost(error) => lost_under_stream(error),
                        error => StreamErrorIncoming::Unknown(error.into()),
                    },
                )?;
            unsent.advance(count);
        }
        self.unsent = None;
        Poll::Ready(Ok(()))
    }

    fn poll_finish(&mut self, _: &mut Context) -> Outcome<()> {
        Poll::Ready(self.stream.finish().map_err(|error| StreamErrorIncoming::Unknown(error.into())))
    }

    fn reset(&mut self, error: u64) {
        _ = self.stream.reset(VarInt::from_u64(error).unwrap_or(VarInt::MAX));
    }

    fn send_id(&self) -> StreamId {
        stream_id(self.stream.id().into())
    }
}

impl quic::RecvStream for Detached {
    type Buf = Bytes;

    fn poll_data(&mut self, _: &mut Context) -> Outcome<Option<Bytes>> {
        Poll::Ready(Ok(None))
    }

    fn stop_sending(&mut self, _: u64) {}

    fn recv_id(&self) -> StreamId {
        self.0
    }
}

impl quic::SendStream<Bytes> for Detached {
    fn send_data<T: Into<WriteBuf<Bytes>>>(&mut self, _: T) -> Result<(), StreamErrorIncoming> {
        Ok(())
    }

    fn poll_ready(&mut self, _: &mut Context) -> Outcome<()> {
        Poll::Ready(Ok(()))
    }

    fn poll_finish(&mut self, _: &mut Context) -> Outcome<()> {
        Poll::Ready(Ok(()))
    }

    fn reset(&mut self, _: u64) {}

    fn send_id(&self) -> StreamId {
        self.0
    }
}

fn lost(error: ConnectionError) -> ConnectionErrorIncoming {
    match error {
        ConnectionError::ApplicationClosed(close) => {
            ConnectionErrorIncoming::ApplicationClose { error_code: close.error_code.into() }
        }
        ConnectionError::TimedOut => ConnectionErrorIncoming::Timeout,
        error => ConnectionErrorIncoming::Undefined(Arc::new(error)),
    }
}

fn lost_under_stream(error: ConnectionError) -> StreamErrorIncoming {
    StreamErrorIncoming::ConnectionErrorIncoming { connection_error: lost(error) }
}
