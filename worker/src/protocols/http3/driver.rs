//! The task of one HTTP/3 connection. It starts the requests, completes the handshake, applies the timeouts, and
//! announces the end of the connection with GOAWAY frames (RFC 9114 §5.2).
//!
//! A worker *drains* before it exits: it finishes the requests that it has, and closes its connections. The drain's
//! *grace period* is the time for which it still accepts new requests on those connections.

use std::future::{Future, poll_fn};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use h3::error::Code;
use quinn::{RecvStream, SendStream, ZeroRttAccepted};

use super::client_streams;
use super::codes::{REQUEST_ID_STEP, to_quic_code};
use super::handshake_timeout::HandshakeTimeout;
use super::request;
use super::request_frames::FrameReader;
use super::server_streams::ServerStreams;
use super::session::Session;
use crate::net::connections::{ADMISSION_RETRY_INTERVAL, Phase, Watchdog, WatchdogEvent};
use crate::net::lazy_timeout;
use crate::net::quic::endpoint::PendingHandshake;
use crate::protocols::requests::{self, MAX_CONCURRENT_STREAMS};

/// The highest id that a request stream can have. A GOAWAY with this id asks the client to start no more requests, but
/// rejects none (RFC 9114 §5.2).
const MAX_REQUEST_ID: u64 = (1 << 62) - REQUEST_ID_STEP;
/// If the client gives no flow-control credit for the final GOAWAY in this time, the connection closes without it.
const FINAL_GOAWAY_TIMEOUT: Duration = Duration::from_secs(1);
/// The close is delayed by this many round trips after the final GOAWAY, so that the GOAWAY arrives first.
const CLOSE_DELAY_ROUND_TRIPS: u32 = 3;
const MIN_CLOSE_DELAY: Duration = Duration::from_millis(25);
const MAX_CLOSE_DELAY: Duration = Duration::from_secs(1);
/// How long an idle connection from Firefox stays open during a drain.
///
/// After a GOAWAY, Firefox neither uses the connection nor closes it, and it opens no other while this one is open. So
/// the server closes it soon, and allows no extra time for slow reading.
const FIREFOX_DRAIN_IDLE_TIMEOUT: Duration = Duration::from_millis(250);
/// When the queue of unacknowledged streams is longer than this, all its acknowledged streams are removed.
const MAX_UNACKNOWLEDGED_QUEUE_LENGTH: usize = 4 * MAX_CONCURRENT_STREAMS as usize;

type BoxedFuture = Pin<Box<dyn Future<Output = ()>>>;

/// A connection whose ClientHello has arrived. Its handshake may not be complete yet.
pub struct OpenedConnection {
    pub session: Rc<Session>,
    pub server_streams: ServerStreams,
    /// Resolves when the handshake has succeeded or failed.
    pub handshake_completion: ZeroRttAccepted,
}

/// The state of the connection's task. Dropping it closes the connection, which ends the connection's other tasks.
pub struct Driver {
    session: Rc<Session>,
    server_streams: ServerStreams,
    /// Applies the timeouts, and holds the connection's permit.
    watchdog: Watchdog,
    /// This is None once the handshake is complete and the connection counts against the connection limit.
    pending_handshake: Option<HandshakeWait>,
    handshake_timeout: HandshakeTimeout,
    /// The id in the latest GOAWAY. Requests with this id or a higher one are rejected.
    first_rejected_id: Option<u64>,
    /// Resolves when the client has acknowledged the oldest response that is still unacknowledged.
    oldest_acknowledgment: Option<BoxedFuture>,
}

struct HandshakeWait {
    /// At first, this resolves when the QUIC handshake ends. If the worker is then at its connection limit, this future
    /// is replaced by the delay before the next try.
    wait: BoxedFuture,
    /// Counts this connection among the worker's unfinished handshakes.
    guard: PendingHandshake,
}

#[derive(PartialEq)]
enum HandshakeOutcome {
    Accepted,
    /// The handshake has failed, or the client's address has too many connections.
    Rejected,
}

impl Driver {
    pub fn new(
        opened: OpenedConnection,
        watchdog: Watchdog,
        handshake_guard: PendingHandshake,
        handshake_timeout: HandshakeTimeout,
    ) -> Self {
        let OpenedConnection { session, server_streams, handshake_completion } = opened;
        let wait = Box::pin(async {
            // This future's result says whether 0-RTT was accepted, and has a meaning only for clients.
            handshake_completion.await;
        });
        Self {
            session,
            server_streams,
            watchdog,
            pending_handshake: Some(HandshakeWait { wait, guard: handshake_guard }),
            handshake_timeout,
            first_rejected_id: None,
            oldest_acknowledgment: None,
        }
    }

    /// Serves requests until the connection should close, and returns the reason.
    pub async fn run(&mut self) -> WatchdogEvent {
        let session = Rc::clone(&self.session);
        self.spawn_unidirectional_streams_task();
        let mut next_request = pin!(session.connection.accept_bi());
        poll_fn(|context| {
            if let Err(code) = self.prepare_for_requests(context) {
                session.close(code);
            }
            while let Poll::Ready(accepted) = next_request.as_mut().poll(context) {
                let Ok((send_stream, receive_stream)) = accepted else { return Poll::Ready(WatchdogEvent::Abort) };
                next_request.set(session.connection.accept_bi());
                self.start_request(context, send_stream, receive_stream);
            }
            self.queue_goaway_if_draining();
            session.qpack_decoder.take_instructions(context, self.server_streams.decoder_stream_queue());
            if let Err(code) = self.flush_server_streams(context) {
                session.close(code);
            }
            self.poll_close_reason(context)
        })
        .await
    }

    /// Sends a GOAWAY that rejects all further requests, and gives the frame time to arrive before the close. Does
    /// nothing if an earlier GOAWAY has rejected those requests. The GOAWAY tells the client that a request which
    /// crosses the close was not processed, and may be retried.
    pub async fn send_final_goaway(&mut self) {
        let is_queued = self.queue_goaway(self.session.next_request_id.get());
        if !is_queued {
            return;
        }
        // The connection closes next in any case, so neither a timeout nor an error matters here.
        lazy_timeout::with_timeout(FINAL_GOAWAY_TIMEOUT, poll_fn(|context| self.server_streams.poll_flush(context)))
            .await;
        let delay = self.session.connection.rtt() * CLOSE_DELAY_ROUND_TRIPS;
        tokio::time::sleep(delay.clamp(MIN_CLOSE_DELAY, MAX_CLOSE_DELAY)).await;
    }

    fn spawn_unidirectional_streams_task(&self) {
        let task = watch_unidirectional_streams(Rc::clone(&self.session), self.server_streams.stopped());
        requests::spawn_task(&self.session.activity, Box::pin(task));
    }

    /// Does the work that must come before new requests. An error is the code to close the connection with.
    fn prepare_for_requests(&mut self, context: &mut Context) -> Result<(), Code> {
        // The requests may refer to new entries of the QPACK table.
        self.session.qpack_decoder.read_encoder_stream(context)?;
        // The responses could use up the client's flow-control credit, and leave none for these streams.
        self.flush_server_streams(context)
    }

    /// Sends what it can without waiting. Bytes for which the client has given no flow-control credit stay queued.
    fn flush_server_streams(&mut self, context: &mut Context) -> Result<(), Code> {
        match self.server_streams.poll_flush(context) {
            Poll::Ready(result) => result,
            Poll::Pending => Ok(()),
        }
    }

    fn start_request(&mut self, context: &mut Context, mut send_stream: SendStream, receive_stream: RecvStream) {
        let session = &self.session;
        let request_id = u64::from(send_stream.id());
        session.next_request_id.set(request_id + REQUEST_ID_STEP);
        if self.first_rejected_id.is_some_and(|first_rejected_id| request_id >= first_rejected_id) {
            // The reset fails only if the stream has ended already.
            _ = send_stream.reset(to_quic_code(Code::H3_REQUEST_REJECTED));
            session.stop_reading(FrameReader::new(receive_stream), Code::H3_REQUEST_REJECTED);
            return;
        }
        let in_flight = session.activity.begin_request();
        let answer = Box::pin(request::answer(Rc::clone(session), send_stream, receive_stream, in_flight));
        requests::poll_or_spawn(context, &session.activity, answer);
    }

    /// A drain has two GOAWAY frames. The first rejects nothing, so that requests already on their way are served. The
    /// second follows the grace period, and rejects all requests that have not arrived.
    fn queue_goaway_if_draining(&mut self) {
        let Some(drain) = self.watchdog.current_drain() else { return };
        let is_in_grace_period = drain.started_at.elapsed() < drain.grace;
        let first_rejected_id = if is_in_grace_period { MAX_REQUEST_ID } else { self.session.next_request_id.get() };
        self.queue_goaway(first_rejected_id);
    }

    /// Queues a GOAWAY, unless an earlier one has rejected the same requests or more. Returns whether it queued one.
    fn queue_goaway(&mut self, first_rejected_id: u64) -> bool {
        if self.first_rejected_id.is_some_and(|earlier_id| earlier_id <= first_rejected_id) {
            return false;
        }
        self.first_rejected_id = Some(first_rejected_id);
        self.server_streams.queue_goaway(first_rejected_id);
        true
    }

    /// Advances the handshake and applies the timeouts. It is ready when the connection should close.
    fn poll_close_reason(&mut self, context: &mut Context) -> Poll<WatchdogEvent> {
        if self.poll_handshake(context) == Poll::Ready(HandshakeOutcome::Rejected) {
            return Poll::Ready(WatchdogEvent::Abort);
        }
        let are_all_acknowledged = self.poll_responses_acknowledged(context).is_ready();
        if self.pending_handshake.is_some() {
            return self.handshake_timeout.poll(&mut self.watchdog, context);
        }
        let phase =
            if are_all_acknowledged { self.session.activity.phase().unwrap_or(Phase::Idle) } else { Phase::Sending };
        if self.session.is_firefox.get() == Some(&true) {
            self.watchdog.max_drain_grace = FIREFOX_DRAIN_IDLE_TIMEOUT;
        } else {
            self.watchdog.client_reading_until = self.session.slow_reader_finish_time.get();
        }
        let sent_bytes = || self.session.connection.stats().udp_tx.bytes;
        let event = ready!(self.watchdog.poll(context, phase, sent_bytes));
        self.watchdog.record_close_reason();
        Poll::Ready(event)
    }

    /// Waits for the QUIC handshake, and then applies the limits on connections.
    ///
    /// Only a complete handshake proves that the client's address is not forged. So only then does the connection count
    /// against the limit for its address. Likewise, a connection that arrived with an unproven address while the worker
    /// was full may evict another connection only then.
    fn poll_handshake(&mut self, context: &mut Context) -> Poll<HandshakeOutcome> {
        let Some(handshake) = &mut self.pending_handshake else { return Poll::Ready(HandshakeOutcome::Accepted) };
        let session = &self.session;
        let permit = self.watchdog.permit();
        loop {
            ready!(handshake.wait.as_mut().poll(context));
            if session.connection.close_reason().is_some() {
                return Poll::Ready(HandshakeOutcome::Rejected);
            }
            // The handshake counts as unfinished until the connection fits within the limit on all connections.
            if permit.try_count_toward_limit() {
                break;
            }
            handshake.wait = Box::pin(tokio::time::sleep(ADMISSION_RETRY_INTERVAL));
        }
        if let Some(handshake) = self.pending_handshake.take() {
            handshake.guard.mark_succeeded();
            permit.close_log().mark_established();
        }

        // A trusted proxy carries many clients, so the limit for one address does not apply to it.
        let address = session.connection.remote_address().ip();
        let is_accepted = session.http_context.settings.proxies.trusts(address) || permit.try_count_for_client(address);
        session.is_established.send_replace(is_accepted);
        Poll::Ready(if is_accepted { HandshakeOutcome::Accepted } else { HandshakeOutcome::Rejected })
    }

    /// Returns `Ready` when the client has acknowledged all finished responses. Until then, a close could lose their
    /// data.
    fn poll_responses_acknowledged(&mut self, context: &mut Context) -> Poll<()> {
        let mut streams = self.session.unacknowledged_streams.borrow_mut();
        // The loop below waits for the oldest stream only. If the client delays that one, the queue grows. Most of a
        // long queue has been acknowledged, because the number of open streams is limited.
        if streams.len() > MAX_UNACKNOWLEDGED_QUEUE_LENGTH {
            streams.retain(|stream| !is_acknowledged(stream));
        }
        loop {
            if let Some(acknowledgment) = &mut self.oldest_acknowledgment {
                ready!(acknowledgment.as_mut().poll(context));
                self.oldest_acknowledgment = None;
            }
            let Some(oldest_stream) = streams.pop_front() else { return Poll::Ready(()) };
            if !is_acknowledged(&oldest_stream) {
                self.oldest_acknowledgment = Some(Box::pin(async move {
                    // An error means that the connection is lost, and then there is nothing to wait for either.
                    _ = oldest_stream.stopped().await;
                }));
            }
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.session.close(Code::H3_NO_ERROR);
    }
}

/// Accepts the client's unidirectional streams until the connection closes. It closes the connection if the client asks
/// the server to stop sending on one of the server's unidirectional streams (RFC 9114 §6.2.1, RFC 9204 §4.2).
async fn watch_unidirectional_streams(session: Rc<Session>, server_stream_stopped: impl Future<Output = ()>) {
    tokio::select! {
        () = client_streams::accept_all(Rc::clone(&session)) => {}
        () = server_stream_stopped => session.close(Code::H3_CLOSED_CRITICAL_STREAM),
    }
}

/// Returns whether a finished stream needs no more waiting: the client has acknowledged all of it or has stopped it, or
/// the connection is lost.
fn is_acknowledged(stream: &SendStream) -> bool {
    let stopped = pin!(stream.stopped());
    stopped.poll(&mut Context::from_waker(Waker::noop())).is_ready()
}
