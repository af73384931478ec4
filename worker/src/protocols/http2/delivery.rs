//! Sending one HTTP/2 body, in turn with the connection's others.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use h2::{Reason, SendStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::allowance::Allowance;
use super::session::Session;
use crate::http::body::{Body, CHUNK};
use crate::http::exchange::Exchange;
use crate::http::fields::PRIORITY;
use crate::net::waiting;
use crate::protocols::scheduler::{Place, Priority};

/// How many chunks of files a connection may hold, whatever windows its client announces.
pub const BUFFERED_CHUNKS: usize = 4;
/// A cached body up to this size is queued whole if the link has room: that takes no memory, and saves the request a task.
pub const QUEUED_WHOLE: u64 = 128 * 1024;

/// Chromium chains its requests, and so says nothing when the first picture becomes urgent. It gets as much as a large
/// picture in that order. Following the chain to the end would put small files behind downloads.
const HEAD_START: u64 = 256 * 1024;

/// Gives its buffer back when h2 has written it.
struct BufferedChunk {
    bytes: Bytes,
    _buffer: OwnedSemaphorePermit,
}

pub async fn send_in_turns(
    session: &Session,
    exchange: &mut Exchange,
    body: &mut Body,
    stream: &mut SendStream<Bytes>,
) -> Option<()> {
    let priority = Priority::of_request(&exchange.request.headers);
    let place = &session.scheduler.join(stream.stream_id().as_u32().into(), priority);
    if exchange.request.headers.contains_key(PRIORITY) && session.frames.borrow().has_sent_dependency {
        place.give_head_start(HEAD_START);
    }
    while body.remaining() > 0 {
        let room = waiting::unless(pin!(place.turn()), |context| stream.poll_reset(context).is_ready()).await?;
        let chunk = match body.is_in_memory() && body.remaining() <= QUEUED_WHOLE.min(room as u64) {
            true => body.chunk(room).await.ok(),
            false => Box::pin(chunk_within_window(session, place, stream, body, room)).await,
        };
        let Some(chunk) = chunk else {
            stream.send_reset(Reason::INTERNAL_ERROR);
            return None;
        };
        exchange.bytes_sent += chunk.len() as u64;
        place.note_sent(chunk.len());
        match (body.remaining(), body.has_trailer()) {
            (0, true) if session.connections.drain().is_some() => {
                Box::pin(place.aside(send_apart(session, stream, chunk))).await?
            }
            (remaining, has_trailer) => stream.send_data(chunk, remaining == 0 && !has_trailer).ok()?,
        }
    }
    Some(())
}

/// Returns when h2 has written the chunk, so that nothing of this stream joins it in its TLS record. After a GOAWAY,
/// curl 7.88 loses the end of a body that shares a record with its trailer.
async fn send_apart(session: &Session, stream: &mut SendStream<Bytes>, bytes: Bytes) -> Option<()> {
    let written = Arc::new(Semaphore::new(1));
    let chunk = BufferedChunk { bytes, _buffer: Arc::clone(&written).try_acquire_owned().ok()? };
    stream.send_data(Bytes::from_owner(chunk), false).ok()?;
    let sent = async {
        _ = written.acquire().await;
        // h2 lets go of a small chunk once it has copied it, so wait for one more flush.
        session.activity.wake();
        session.record_ended.notified().await;
    };
    waiting::unless(pin!(sent), |context| stream.poll_reset(context).is_ready()).await
}

/// Reads only what the client's window takes, so that a stalled stream holds no buffer.
async fn chunk_within_window(
    session: &Session,
    place: &Place<'_, Allowance>,
    stream: &mut SendStream<Bytes>,
    body: &mut Body,
    mut room: usize,
) -> Option<Bytes> {
    loop {
        stream.reserve_capacity(body.remaining().min(room.min(CHUNK) as u64) as usize);
        if stream.capacity() > 0 {
            break;
        }
        // h2 shares the connection's window out in the order of asking, so more would be kept from the more urgent.
        stream.reserve_capacity(1);
        while stream.capacity() == 0 {
            place.aside(poll_fn(|context| stream.poll_capacity(context))).await?.ok()?;
        }
        room = waiting::unless(pin!(place.turn()), |context| stream.poll_reset(context).is_ready()).await?;
    }
    let limit = stream.capacity().min(room).min(CHUNK);
    let read = async {
        if body.is_in_memory() {
            return body.chunk(limit).await.ok();
        }
        let _buffer = Arc::clone(&session.chunks).acquire_owned().await.ok()?;
        Some(Bytes::from_owner(BufferedChunk { bytes: place.read(body, limit).await.ok()?, _buffer }))
    };
    waiting::unless(pin!(read), |context| stream.poll_reset(context).is_ready()).await?
}

impl AsRef<[u8]> for BufferedChunk {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
