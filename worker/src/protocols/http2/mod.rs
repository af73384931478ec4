//! HTTP/2, through h2.

mod allowance;
mod delivery;
mod priority_signals;
pub mod scan;
mod session;

use std::cell::{Cell, RefCell};
use std::future::{Future, poll_fn};
use std::ops::ControlFlow;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::{Request, StatusCode, header};
use tokio::sync::Notify;

use self::allowance::Allowance;
use self::delivery::{QUEUED_WHOLE, send_in_turns};
use self::session::Session;
use super::requests::{self, MAX_DISCARDED_BODY, MAX_STREAMS};
use super::scheduler::{SMALL_BODY, Scheduler};
use crate::http::body::CHUNK;
use crate::http::context::HttpContext;
use crate::http::exchange::{Client, Exchange};
use crate::http::fields::CONTENT_DIGEST;
use crate::net::connections::{ConnectionTable, InFlight, Phase, Watchdog, WatchdogEvent};
use crate::net::tcp::connection::{Connection, Ending, until};
use crate::net::tcp::stream::StreamIo;
use crate::net::waiting;

pub async fn serve(
    http_context: &'static HttpContext,
    connections: &'static ConnectionTable,
    tcp: &mut Connection,
    client: Rc<Client>,
) -> Ending {
    let session = Rc::new(Session {
        http_context,
        connections,
        client,
        frames: RefCell::default(),
        scheduler: Scheduler::new(Allowance::new()),
        resets: Cell::default(),
        activity: Rc::clone(tcp.watchdog.activity()),
        record_ended: Notify::new(),
    });
    let mut connection = {
        let mut preface = Box::pin(
            h2::server::Builder::new()
                .max_concurrent_streams(MAX_STREAMS)
                .max_pending_accept_reset_streams(MAX_STREAMS as usize)
                .max_header_list_size(
                    requests::max_field_section_size(http_context.settings.limits.max_header_bytes) as u32
                )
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
        if session.frames.borrow_mut().signals.take_error(activity.requests() as usize) {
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
        Ok(()) | Err(WatchdogEvent::Retire) if downloading => Ending::Linger(Duration::from_secs(30)),
        Ok(()) | Err(WatchdogEvent::Retire) => Ending::Linger(Duration::from_millis(500)),
        Err(WatchdogEvent::Abort | WatchdogEvent::Evicted) => Ending::Abrupt,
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
    // h2 has refused the fields that are forbidden by name.
    if head.headers.values().any(|value| requests::has_outer_whitespace(value.as_bytes()))
        || head.uri.path_and_query().is_none() && head.method != http::Method::CONNECT
    {
        reply.send_reset(Reason::PROTOCOL_ERROR);
        return None;
    }
    let http_context = session.http_context;
    let mut exchange = Exchange::new(http_context, Rc::clone(&session.client), head);
    let nothing_to_read = incoming.is_end_stream() || requests::should_skip_body(&exchange.request);
    let in_time = nothing_to_read
        || Box::pin(waiting::within(http_context.settings.timeouts.read, discard(&session, &mut incoming, &mut reply)))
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

    if (1..=SMALL_BODY).contains(&body.remaining()) && body.is_in_memory() && session.connections.drain().is_none() {
        let chunk = body.chunk(CHUNK).await.ok()?;
        exchange.bytes_sent += chunk.len() as u64;
        stream.send_data(chunk, body.remaining() == 0 && !body.has_trailer()).ok()?;
    }
    if body.remaining() > 0 {
        Box::pin(send_in_turns(&session, &mut exchange, &mut body, &mut stream)).await?;
    }
    if let Some(digest) = body.take_trailer() {
        stream.send_trailers([(CONTENT_DIGEST, digest)].into_iter().collect()).ok()?;
    }
    Some(())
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
