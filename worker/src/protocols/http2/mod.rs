//! HTTP/2, through h2.

mod allowance;
pub mod scan;

use std::cell::{Cell, RefCell};
use std::future::{Future, poll_fn};
use std::ops::ControlFlow;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::{Request, StatusCode, Version, header};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use self::allowance::Allowance;
use self::scan::{H2Frames, H2Resets};
use super::requests::{self, MAX_DISCARDED_BODY, MAX_STREAMS};
use super::scheduler::{Place, Priority, Scheduler};
use crate::http::body::{Body, CHUNK};
use crate::http::core::Core;
use crate::http::exchange::{Client, Exchange};
use crate::http::fields::CONTENT_DIGEST;
use crate::net::connections::{Activity, Alarm, Connections, InFlight, Phase, Watchdog};
use crate::net::tcp::connection::{Connection, Ending, until};
use crate::net::tcp::stream::{Observer, Stream, StreamIo};
use crate::net::waiting;

/// How many chunks of files a connection may hold, whatever windows its client announces.
const BUFFERED_CHUNKS: usize = 4;
/// A cached body up to this size is queued whole if the link has room: that takes no memory, and saves the request a task.
const QUEUED_WHOLE: u64 = 128 * 1024;

struct Session {
    core: &'static Core,
    connections: &'static Connections,
    client: Rc<Client>,
    frames: RefCell<H2Frames>,
    scheduler: Scheduler<Allowance>,
    resets: Cell<H2Resets>,
    chunks: Arc<Semaphore>,
    activity: Rc<Activity>,
    record_ended: Notify,
}

/// Gives its buffer back when h2 has written it.
struct BufferedChunk {
    bytes: Bytes,
    _buffer: OwnedSemaphorePermit,
}

pub async fn serve(
    core: &'static Core,
    connections: &'static Connections,
    tcp: &mut Connection,
    client: Rc<Client>,
) -> Ending {
    let session = Rc::new(Session {
        core,
        connections,
        client,
        frames: RefCell::default(),
        scheduler: Scheduler::new(Allowance::new()),
        resets: Cell::default(),
        chunks: Arc::new(Semaphore::new(BUFFERED_CHUNKS)),
        activity: Rc::clone(tcp.watchdog.activity()),
        record_ended: Notify::new(),
    });
    let mut connection = {
        let mut preface = Box::pin(
            h2::server::Builder::new()
                .max_concurrent_streams(MAX_STREAMS)
                .max_pending_accept_reset_streams(MAX_STREAMS as usize)
                .max_header_list_size(requests::library_head_limit(core.settings.limits.max_header_bytes) as u32)
                .max_send_buffer_size(2 * CHUNK)
                .handshake::<_, Bytes>(StreamIo { stream: Rc::clone(&tcp.stream), observer: Rc::clone(&session) }),
        );
        match tcp.drive(|context, _| until(preface.as_mut().poll(context), Phase::Head)).await {
            Ok(Ok(connection)) => connection,
            Ok(Err(_)) | Err(_) => return Ending::Abrupt,
        }
    };

    let (stream, mut going_away) = (Rc::clone(&tcp.stream), false);
    let step = |context: &mut Context, watchdog: &Watchdog| {
        let activity = watchdog.activity();
        if watchdog.drain().is_some() && !std::mem::replace(&mut going_away, true) {
            // Two GOAWAYs with a ping between, so that requests already on their way are served.
            connection.graceful_shutdown();
        }
        while let Poll::Ready(accepted) = connection.poll_accept(context) {
            let Some(Ok((request, reply))) = accepted else { return ControlFlow::Break(()) };
            requests::start(
                context,
                activity,
                Box::pin(answer(Rc::clone(&session), request, reply, activity.begin_request())),
            );
        }
        if std::mem::take(&mut session.frames.borrow_mut().has_bad_update) {
            connection.abrupt_shutdown(Reason::PROTOCOL_ERROR);
            activity.wake();
        }
        session.scheduler.room.refill(&mut stream.borrow_mut(), context);
        ControlFlow::Continue(match activity.phase() {
            Some(phase) => phase,
            None if connection.has_streams() => Phase::Sending,
            None if session.frames.borrow().in_header_block() => Phase::Head,
            None => Phase::Idle,
        })
    };
    let outcome = tcp.drive(step).await;
    if outcome.is_err() {
        connection.abrupt_shutdown(Reason::NO_ERROR);
        _ = poll_fn(|context| Poll::Ready(connection.poll_closed(context))).await;
    }
    // A client that is still working through a download sends window updates, and needs them not to be reset.
    let downloading = tcp.stream.borrow().sent() > QUEUED_WHOLE;
    match outcome {
        Ok(()) | Err(Alarm::Retire) if downloading => Ending::Linger(Duration::from_secs(30)),
        Ok(()) | Err(Alarm::Retire) => Ending::Linger(Duration::from_millis(500)),
        Err(Alarm::Abort | Alarm::Evicted) => Ending::Abrupt,
    }
}

/// Dropping `reply` or the stream unfinished resets the stream.
async fn answer(
    session: Rc<Session>,
    request: Request<RecvStream>,
    mut reply: SendResponse<Bytes>,
    mut in_flight: InFlight,
) -> Option<()> {
    let (head, mut incoming) = request.into_parts();
    if requests::has_forbidden_fields(&head.headers)
        || head.uri.path_and_query().is_none() && head.method != http::Method::CONNECT
    {
        reply.send_reset(Reason::PROTOCOL_ERROR);
        return None;
    }
    let core = session.core;
    let mut exchange = Exchange::new(core, Rc::clone(&session.client), head);
    let nothing_to_read = incoming.is_end_stream() || requests::should_skip_body(&exchange.request);
    let in_time = nothing_to_read
        || Box::pin(waiting::within(core.settings.timeouts.read, discard(&session, &mut incoming, &mut reply)))
            .await
            .transpose()
            .ok()?
            .is_some();
    in_flight.arrived();

    let response = match in_time {
        true => waiting::unless(pin!(exchange.respond()), |context| reply.poll_reset(context).is_ready()).await?,
        false => exchange.refuse(StatusCode::REQUEST_TIMEOUT),
    };
    if !response.early_hints.is_empty() {
        let mut hints = http::Response::new(());
        *hints.status_mut() = StatusCode::EARLY_HINTS;
        *hints.headers_mut() = response.early_hints.iter().map(|link| (header::LINK, link.clone())).collect();
        reply.send_informational(hints).ok()?;
    }
    let (head, mut body) = response.into_parts();
    let mut stream = reply.send_response(head, body.remaining() == 0 && !body.has_trailer()).ok()?;

    let priority = Priority::of_request(&exchange.request.headers);
    let place = (body.remaining() > 0).then(|| session.scheduler.join(stream.stream_id().as_u32().into(), priority));
    while let Some(place) = place.as_ref().filter(|_| body.remaining() > 0) {
        let room = waiting::unless(pin!(place.turn()), |context| stream.poll_reset(context).is_ready()).await?;
        let chunk = match body.is_in_memory() && body.remaining() <= QUEUED_WHOLE.min(room as u64) {
            true => body.chunk(room).await.ok(),
            false => Box::pin(chunk_within_window(&session, place, &mut stream, &mut body, room)).await,
        };
        let Some(chunk) = chunk else {
            stream.send_reset(Reason::INTERNAL_ERROR);
            return None;
        };
        exchange.bytes_sent += chunk.len() as u64;
        place.note_sent(chunk.len());
        match (body.remaining(), body.has_trailer()) {
            (0, true) if session.connections.drain().is_some() => {
                Box::pin(place.aside(send_apart(&session, &mut stream, chunk))).await?
            }
            (remaining, has_trailer) => stream.send_data(chunk, remaining == 0 && !has_trailer).ok()?,
        }
    }
    if let Some(digest) = body.take_trailer() {
        stream.send_trailers([(CONTENT_DIGEST, digest)].into_iter().collect()).ok()?;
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

async fn discard(
    session: &Session,
    incoming: &mut RecvStream,
    reply: &mut SendResponse<Bytes>,
) -> Result<(), h2::Error> {
    let mut total = 0;
    while let Some(data) = incoming.data().await.transpose()? {
        incoming.flow_control().release_capacity(data.len())?;
        total += data.len() as u64;
        if total > MAX_DISCARDED_BODY {
            return Ok(());
        }
    }
    // h2 drops pseudo-headers from trailers without a word (RFC 9113 §8.1). We can tell if nothing else was there.
    if incoming.trailers().await?.is_some_and(|trailers| trailers.is_empty())
        && !session.frames.borrow().has_sent_empty_block
    {
        reply.send_reset(Reason::PROTOCOL_ERROR);
        return Err(Reason::PROTOCOL_ERROR.into());
    }
    Ok(())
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

impl Observer for Session {
    fn received(&self, bytes: &[u8]) {
        self.frames.borrow_mut().feed(bytes, |stream, priority| self.scheduler.update(stream, priority));
    }

    fn written(&self, bytes: &[u8]) {
        let mut resets = self.resets.get();
        for _ in 0..resets.feed(bytes) {
            Exchange::log_malformed(self.core, Rc::clone(&self.client), Version::HTTP_2);
        }
        self.resets.set(resets);
    }

    /// For [`send_apart`].
    fn flushed(&self, stream: &mut Stream) {
        if self.connections.drain().is_some() {
            _ = stream.encrypt_gathered();
            self.record_ended.notify_waiters();
        }
    }
}

impl AsRef<[u8]> for BufferedChunk {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
