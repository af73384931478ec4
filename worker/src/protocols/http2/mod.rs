//! Serves HTTP/2 (RFC 9113) with the h2 crate.
//!
//! This file has the connection's task, which accepts requests and does all reading and writing on the socket.

mod delivery;
mod frame;
pub mod frame_scanner;
mod priority_signals;
mod request;
mod reset_scanner;
mod send_budget;
mod session;

use std::cell::RefCell;
use std::future::{Future, poll_fn};
use std::ops::ControlFlow;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use h2::Reason;
use h2::server::Builder;

use self::delivery::MAX_WHOLE_QUEUED_BODY_BYTES;
use self::session::Session;
use super::requests::{self, MAX_CONCURRENT_STREAMS};
use crate::http::body::MAX_CHUNK_SIZE;
use crate::http::context::HttpContext;
use crate::http::exchange::Client;
use crate::net::connections::close_log::CLOSED_BY_CLIENT;
use crate::net::connections::{ConnectionTable, Phase, Watchdog, WatchdogEvent};
use crate::net::tcp::connection::{CloseMode, Connection, step_from_poll};
use crate::net::tcp::stream::{Stream, StreamIo};

/// How long the server waits for the client to close its side, after the server has sent everything.
const LINGER_TIMEOUT: Duration = Duration::from_millis(500);
/// Replaces [`LINGER_TIMEOUT`] on a connection that has sent more than [`MAX_WHOLE_QUEUED_BODY_BYTES`] in total. A
/// client that is still reading a download sends WINDOW_UPDATE frames. A closed socket would answer those with a TCP
/// reset, and the client would lose the rest.
const DOWNLOAD_LINGER_TIMEOUT: Duration = Duration::from_secs(30);

type H2Connection = h2::server::Connection<StreamIo<Session>, Bytes>;

/// Serves requests until the connection should close, and returns how the caller must close it.
pub async fn serve(
    http_context: &'static HttpContext,
    connections: &'static ConnectionTable,
    tcp: &mut Connection,
    client: Rc<Client>,
) -> CloseMode {
    let session = Rc::new(Session::new(http_context, connections, client, Rc::clone(tcp.watchdog.activity())));
    let mut connection: H2Connection = {
        let io = StreamIo { stream: Rc::clone(&tcp.stream), observer: Rc::clone(&session) };
        let mut handshake = Box::pin(h2_builder(http_context).handshake(io));
        match tcp.drive(|context, _| step_from_poll(handshake.as_mut().poll(context), Phase::ReadingHead)).await {
            Ok(Ok(connection)) => connection,
            Ok(Err(error)) => {
                tcp.close_log().record_close(error);
                return CloseMode::Abrupt;
            }
            Err(_) => return CloseMode::Abrupt,
        }
    };

    let tcp_stream = Rc::clone(&tcp.stream);
    let mut has_begun_shutdown = false;
    let poll = |context: &mut Context, watchdog: &Watchdog| {
        // A draining worker finishes the requests that it has, and then exits.
        if watchdog.current_drain().is_some() && !has_begun_shutdown {
            has_begun_shutdown = true;
            // h2 sends two GOAWAY frames with a PING between them, so that requests already on their way are served.
            connection.graceful_shutdown();
        }
        poll_connection(&mut connection, &session, &tcp_stream, context)
    };
    // An error comes from the watchdog, which applies the timeouts.
    let outcome = tcp.drive(poll).await;
    // This counts only if no more specific reason has been recorded.
    tcp.close_log().record_close(if has_begun_shutdown { "the worker is draining" } else { CLOSED_BY_CLIENT });
    if outcome.is_err() {
        connection.abrupt_shutdown(Reason::NO_ERROR);
        // One poll lets h2 write its GOAWAY. The connection closes whether that succeeds or not.
        _ = poll_fn(|context| Poll::Ready(connection.poll_closed(context))).await;
    }
    let may_be_downloading = tcp.stream.borrow().bytes_sent() > MAX_WHOLE_QUEUED_BODY_BYTES;
    match outcome {
        Ok(()) | Err(WatchdogEvent::CloseGracefully) if may_be_downloading => {
            CloseMode::Linger(DOWNLOAD_LINGER_TIMEOUT)
        }
        Ok(()) | Err(WatchdogEvent::CloseGracefully) => CloseMode::Linger(LINGER_TIMEOUT),
        Err(WatchdogEvent::Abort | WatchdogEvent::EvictedOrExiting) => CloseMode::Abrupt,
    }
}

fn h2_builder(http_context: &HttpContext) -> Builder {
    let max_section_size = requests::max_field_section_size(http_context.settings.limits.max_header_bytes);
    let mut builder = Builder::new();
    builder
        .max_concurrent_streams(MAX_CONCURRENT_STREAMS)
        .max_pending_accept_reset_streams(MAX_CONCURRENT_STREAMS as usize)
        .max_header_list_size(max_section_size as u32)
        .max_send_buffer_size(2 * MAX_CHUNK_SIZE);
    builder
}

/// Lets h2 read and write, starts the new requests, and refills the send budget.
///
/// Returns `Break` if the connection has ended, and otherwise what the connection now waits for.
fn poll_connection(
    connection: &mut H2Connection,
    session: &Rc<Session>,
    tcp_stream: &RefCell<Stream>,
    context: &mut Context,
) -> ControlFlow<(), Phase> {
    let activity = &session.activity;
    while let Poll::Ready(accepted) = connection.poll_accept(context) {
        let (request, responder) = match accepted {
            Some(Ok(stream)) => stream,
            Some(Err(error)) => {
                activity.close_log.record_close(error);
                return ControlFlow::Break(());
            }
            None => return ControlFlow::Break(()),
        };
        let in_flight = activity.begin_request();
        let answer = Box::pin(request::answer(Rc::clone(session), request, responder, in_flight));
        requests::poll_or_spawn(context, activity, answer);
    }

    let requests_in_flight = activity.requests_in_flight() as usize;
    let has_priority_error =
        session.frame_scanner.borrow_mut().priority_signals.take_protocol_error(requests_in_flight);
    if has_priority_error {
        activity.close_log.record_close("the client has sent an invalid priority signal");
        connection.abrupt_shutdown(Reason::PROTOCOL_ERROR);
        // h2 writes the GOAWAY only when it is polled again.
        activity.wake();
    }
    session.scheduler.budget.refill(&mut tcp_stream.borrow_mut(), context);

    let phase = match activity.phase() {
        Some(phase_of_requests) => phase_of_requests,
        // No request is in flight, but h2 may still hold data of their streams.
        None if connection.has_streams() => Phase::Sending,
        None if session.frame_scanner.borrow().is_in_header_block() => Phase::ReadingHead,
        None => Phase::Idle,
    };
    ControlFlow::Continue(phase)
}
