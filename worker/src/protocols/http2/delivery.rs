//! Sending one HTTP/2 body, in turn with the connection's others.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::{Reason, SendStream};
use tokio::sync::Semaphore;

use super::allowance::attach;
use super::session::Session;
use crate::http::body::{Body, CHUNK};
use crate::http::exchange::Exchange;
use crate::http::fields::PRIORITY;
use crate::net::waiting;
use crate::protocols::scheduler::{Candidate, Priority, ReadAhead, Sink, Turn};

/// A cached body up to this size is queued whole if the link has room: that takes no memory, and saves the request a task.
pub const QUEUED_WHOLE: u64 = 128 * 1024;

/// Chromium chains its requests, and so says nothing when the first picture becomes urgent. It gets as much as a large
/// picture in that order. Following the chain to the end would put small files behind downloads.
const HEAD_START: u64 = 256 * 1024;

struct DataFrames<'a> {
    session: &'a Session,
    stream: &'a mut SendStream<Bytes>,
    bytes_sent: &'a mut u64,
    has_trailer: bool,
    /// Set if the trailer must wait for the last chunk. It gets its one permit back when h2 lets go of that chunk.
    last_chunk: Option<Arc<Semaphore>>,
}

pub async fn send_in_turns(
    session: &Session,
    exchange: &mut Exchange,
    body: &mut Body,
    stream: &mut SendStream<Bytes>,
) -> Option<()> {
    let headers = &exchange.request.headers;
    let is_chained = session.frames.borrow().signals.chains_requests() && headers.contains_key(PRIORITY);
    let candidate = Candidate {
        stream: stream.stream_id().as_u32().into(),
        priority: Priority::of_request(headers),
        length: body.remaining(),
        head_start: if is_chained { HEAD_START } else { 0 },
    };
    let has_trailer = body.has_trailer();
    let mut frames =
        DataFrames { session, stream, bytes_sent: &mut exchange.bytes_sent, has_trailer, last_chunk: None };
    if session.scheduler.send(candidate, body, &mut frames).await.is_err() {
        stream.send_reset(Reason::INTERNAL_ERROR);
        return None;
    }
    match frames.last_chunk {
        Some(last_chunk) => Box::pin(await_end_of_record(session, stream, &last_chunk)).await,
        None => Some(()),
    }
}

/// Returns when h2 has written the last chunk, so that the trailer does not join it in its TLS record. After a GOAWAY,
/// curl 7.88 loses the end of a body that shares a record with its trailer.
async fn await_end_of_record(session: &Session, stream: &mut SendStream<Bytes>, last_chunk: &Semaphore) -> Option<()> {
    let written = async {
        last_chunk.acquire().await.ok()?.forget();
        // h2 lets go of a small chunk once it has copied it, so wait for one more flush.
        session.activity.wake();
        session.record_ended.notified().await;
        Some(())
    };
    waiting::unless(pin!(written), |context| stream.poll_reset(context).is_ready()).await?
}

impl Sink for DataFrames<'_> {
    fn poll_send(&mut self, context: &mut Context, body: &mut ReadAhead, turn: Turn) -> Poll<io::Result<usize>> {
        let mut chunk = if body.is_in_memory() && body.remaining() <= QUEUED_WHOLE.min(turn.limit as u64) {
            ready!(body.poll_peek(context, turn.limit))?
        } else {
            ready!(self.poll_chunk_within_window(context, body, turn.limit))?
        };
        let length = chunk.len();
        let is_last = length as u64 == body.remaining();
        if !body.is_in_memory() {
            chunk = self.session.scheduler.room.count_until_written(chunk);
        }
        if is_last && self.has_trailer && self.session.connections.drain().is_some() {
            let last_chunk = self.last_chunk.insert(Arc::new(Semaphore::new(1)));
            chunk = attach(chunk, Arc::clone(last_chunk).try_acquire_owned());
        }
        self.stream.send_data(chunk, is_last && !self.has_trailer).map_err(io::Error::other)?;
        *self.bytes_sent += length as u64;
        Poll::Ready(Ok(length))
    }

    fn is_cancelled(&mut self, context: &mut Context) -> bool {
        self.stream.poll_reset(context).is_ready()
    }
}

impl DataFrames<'_> {
    /// Reads only what the client's window takes, so that a stalled stream holds no buffer.
    ///
    /// h2 shares the connection's window out in the order of asking. So a stream never keeps more of it than it is about
    /// to send, or that would be kept from the more urgent.
    fn poll_chunk_within_window(
        &mut self,
        context: &mut Context,
        body: &mut ReadAhead,
        limit: usize,
    ) -> Poll<io::Result<Bytes>> {
        let wanted = body.remaining().min(limit.min(CHUNK) as u64) as usize;
        self.stream.reserve_capacity(wanted);
        let mut window = self.stream.capacity();
        if window == 0 {
            self.stream.reserve_capacity(1);
            let granted = ready!(self.stream.poll_capacity(context)).ok_or(io::ErrorKind::ConnectionReset)?;
            window = granted.map_err(io::Error::other)?;
        }
        let chunk = body.poll_peek(context, wanted.min(window))?;
        let needed = if let Poll::Ready(chunk) = &chunk { chunk.len() } else { 0 };
        if needed < wanted {
            self.stream.reserve_capacity(needed);
        }
        chunk.map(Ok)
    }
}
