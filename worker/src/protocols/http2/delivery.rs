//! Sends the body of one HTTP/2 response. The connection's scheduler decides when each of its chunks may go.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::{Reason, SendStream};
use tokio::sync::Semaphore;

use super::send_budget::attach_guard;
use super::session::Session;
use crate::http::body::{Body, MAX_CHUNK_SIZE};
use crate::http::exchange::Exchange;
use crate::http::fields::PRIORITY;
use crate::net::lazy_timeout;
use crate::protocols::scheduler::{BodyInfo, BodyReader, Priority, Sink, Turn};

/// A body of up to this size that is in memory is given to h2 whole, if the scheduler allows that much at once,
/// whatever the client's flow-control window is. That takes no further memory, and the request then needs no task of
/// its own.
pub const MAX_WHOLE_QUEUED_BODY_BYTES: u64 = 128 * 1024;

/// How much of each body is sent in the order of the requests, if the client uses stream dependencies (RFC 7540 §5.3).
///
/// Chromium makes each request depend on an earlier one, and expects the responses in that order. So it sends no signal
/// when the first image becomes urgent. This amount covers a large image. Sending whole bodies in that order would make
/// small files wait behind downloads.
const UNSHARED_BYTES_WITH_DEPENDENCIES: u64 = 256 * 1024;

/// Sends one body's chunks as DATA frames.
struct DataFrameSink<'a> {
    session: &'a Session,
    stream: &'a mut SendStream<Bytes>,
    /// The count of body bytes for the access log.
    bytes_sent: &'a mut u64,
    has_trailer: bool,
    /// This is set if the trailer must wait until the last chunk is written. That chunk holds the semaphore's only
    /// permit, so the permit returns when h2 drops the chunk.
    last_chunk_dropped: Option<Arc<Semaphore>>,
}

/// Sends all of `body` except its trailer, which the caller may send as soon as this returns.
///
/// Returns None if the body cannot be read, h2 refuses a chunk, or the client has cancelled the request. The stream is
/// then reset.
pub async fn send_body(
    session: &Session,
    exchange: &mut Exchange,
    body: &mut Body,
    stream: &mut SendStream<Bytes>,
) -> Option<()> {
    let headers = &exchange.request.headers;
    let expects_request_order =
        session.frame_scanner.borrow().priority_signals.uses_stream_dependencies() && headers.contains_key(PRIORITY);
    let info = BodyInfo {
        stream_id: stream.stream_id().as_u32().into(),
        priority: Priority::from_request_headers(headers),
        length: body.remaining(),
        unshared_bytes: if expects_request_order { UNSHARED_BYTES_WITH_DEPENDENCIES } else { 0 },
    };
    let mut sink = DataFrameSink {
        session,
        stream,
        bytes_sent: &mut exchange.bytes_sent,
        has_trailer: body.has_trailer(),
        last_chunk_dropped: None,
    };
    if session.scheduler.send(info, body, &mut sink).await.is_err() {
        stream.send_reset(Reason::INTERNAL_ERROR);
        return None;
    }
    match sink.last_chunk_dropped {
        Some(last_chunk_dropped) => Box::pin(wait_for_end_of_tls_record(session, stream, &last_chunk_dropped)).await,
        None => Some(()),
    }
}

/// Waits until h2 has written the body's last chunk, and the TLS record with that chunk has ended. Returns None if the
/// client resets the stream first.
///
/// After a GOAWAY, curl 7.88 loses the end of a body that shares a TLS record with its trailer. So this is needed while
/// the worker drains, which means that the worker has sent GOAWAY and finishes its requests in order to exit.
async fn wait_for_end_of_tls_record(
    session: &Session,
    stream: &mut SendStream<Bytes>,
    last_chunk_dropped: &Semaphore,
) -> Option<()> {
    let record_ended = async {
        last_chunk_dropped.acquire().await.ok()?.forget();
        // h2 drops a small chunk as soon as it has copied it into its own buffer, so one more flush is needed.
        session.activity.wake();
        session.tls_record_ended.notified().await;
        Some(())
    };
    lazy_timeout::unless_cancelled(pin!(record_ended), |context| stream.poll_reset(context).is_ready()).await?
}

impl Sink for DataFrameSink<'_> {
    fn poll_send(&mut self, context: &mut Context, body: &mut BodyReader, turn: Turn) -> Poll<io::Result<usize>> {
        let can_queue_whole =
            body.is_in_memory() && body.remaining() <= MAX_WHOLE_QUEUED_BODY_BYTES.min(turn.max_bytes as u64);
        let mut chunk = if can_queue_whole {
            ready!(body.poll_peek(context, turn.max_bytes))?
        } else {
            ready!(self.poll_chunk_within_window(context, body, turn.max_bytes))?
        };
        let length = chunk.len();
        let is_last_chunk = length as u64 == body.remaining();
        if !body.is_in_memory() {
            chunk = self.session.scheduler.budget.count_until_written(chunk);
        }
        if is_last_chunk && self.has_trailer && self.session.connections.current_drain().is_some() {
            let semaphore = Arc::new(Semaphore::new(1));
            // The semaphore is new, so this cannot fail.
            let permit = Arc::clone(&semaphore).try_acquire_owned();
            chunk = attach_guard(chunk, permit);
            self.last_chunk_dropped = Some(semaphore);
        }
        let is_end_of_stream = is_last_chunk && !self.has_trailer;
        self.stream.send_data(chunk, is_end_of_stream).map_err(io::Error::other)?;
        *self.bytes_sent += length as u64;
        Poll::Ready(Ok(length))
    }

    fn is_cancelled(&mut self, context: &mut Context) -> bool {
        self.stream.poll_reset(context).is_ready()
    }
}

impl DataFrameSink<'_> {
    /// Reads the next chunk, but no more than the client's flow-control window takes. So a stalled stream holds no
    /// buffer.
    ///
    /// h2 gives out the connection's window ("capacity") in the order in which streams reserve it. A stream must
    /// therefore not keep more reserved than it is about to send, or more urgent streams could not get that part.
    fn poll_chunk_within_window(
        &mut self,
        context: &mut Context,
        body: &mut BodyReader,
        max_bytes: usize,
    ) -> Poll<io::Result<Bytes>> {
        let wanted_bytes = body.remaining().min(max_bytes.min(MAX_CHUNK_SIZE) as u64) as usize;
        self.stream.reserve_capacity(wanted_bytes);
        let mut capacity = self.stream.capacity();
        if capacity == 0 {
            // A reservation of one byte is enough to be woken when the window opens.
            self.stream.reserve_capacity(1);
            let granted = ready!(self.stream.poll_capacity(context)).ok_or(io::ErrorKind::ConnectionReset)?;
            capacity = granted.map_err(io::Error::other)?;
        }

        let chunk: Poll<Bytes> = body.poll_peek(context, wanted_bytes.min(capacity))?;
        let ready_bytes = match &chunk {
            Poll::Ready(chunk) => chunk.len(),
            Poll::Pending => 0,
        };
        if ready_bytes < wanted_bytes {
            // This gives the rest of the reservation back.
            self.stream.reserve_capacity(ready_bytes);
        }
        chunk.map(Ok)
    }
}
