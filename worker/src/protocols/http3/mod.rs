//! HTTP/3 (RFC 9114) over quinn's streams. This file has a connection's life: its handshake, its requests and its end.

mod client_streams;
mod codes;
pub mod control_frames;
mod decompressor;
mod delivery;
mod frames;
pub mod head;
pub mod qpack;
mod request;
mod server_streams;
mod session;
mod settings;

use std::cell::{Cell, OnceCell, RefCell};
use std::future::{Future, poll_fn};
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use h3::error::Code;
use quinn::crypto::rustls::HandshakeData;
use quinn::{Connecting, RecvStream, SendStream, VarInt, ZeroRttAccepted};
use tokio::sync::watch;

use self::codes::{REQUEST_ID_STEP, to_quic};
use self::decompressor::Decompressor;
use self::frames::FrameReader;
use self::server_streams::ServerStreams;
use self::session::Session;
pub use self::settings::settings_payload;
use super::requests;
use super::scheduler::Scheduler;
use crate::http::context::HttpContext;
use crate::http::exchange::Client;
use crate::net::connections::{Activity, ConnectionPermit, Phase, ROOM_POLL, Watchdog, WatchdogEvent};
use crate::net::quic::endpoint::{Handshaking, MAX_HANDSHAKES};
use crate::net::quic::send_window::SendWindow;
use crate::net::waiting;

/// H3_NO_ERROR.
pub const NO_ERROR: VarInt = VarInt::from_u32(0x100);
/// Each lost packet doubles a handshake's wait, so on a bad link it needs `read_header_timeout` this many times more.
const EXTENSIONS: u8 = 3;
/// With this many unfinished, none is extended.
const MANY_HANDSHAKES: usize = MAX_HANDSHAKES / 4;
/// A GOAWAY with the highest id asks for no more requests and refuses none (§5.2).
const HIGHEST_REQUEST: u64 = (1 << 62) - REQUEST_ID_STEP;
/// An idle client that gives no credit for the last GOAWAY for this long goes without it.
const LAST_GOAWAY_TIMEOUT: Duration = Duration::from_secs(1);
/// After a GOAWAY, Firefox neither uses a connection nor closes it, and opens no other while it lasts. So once such a
/// connection is idle we close it soon, and allow no time for slow reading.
const FIREFOX_GRACE: Duration = Duration::from_millis(250);

type Boxed<T> = Pin<Box<dyn Future<Output = T>>>;

/// Dropping it closes the connection, which ends the connection's other tasks.
struct Driver {
    session: Rc<Session>,
    streams: ServerStreams,
    watchdog: Watchdog,
    handshake: Option<(Boxed<()>, Handshaking)>,
    extensions: u8,
    /// The first request that our last GOAWAY refuses.
    first_refused: Option<u64>,
    oldest_acknowledged: Option<Boxed<()>>,
}

/// `client` says who the client is, from its address and its SNI.
pub async fn serve(
    http_context: &'static HttpContext,
    client: impl FnOnce(SocketAddr, Option<&str>) -> Option<Client>,
    connecting: Connecting,
    gauge: SendWindow,
    handshaking: Handshaking,
    admission: ConnectionPermit,
) {
    let mut watchdog = Watchdog::new(admission, &http_context.settings.timeouts);
    let mut opening = Box::pin(open(http_context, client, connecting, gauge, Rc::clone(watchdog.activity())));
    let mut extensions = EXTENSIONS;
    let in_time = |context: &mut Context| match opening.as_mut().poll(context) {
        Poll::Pending => poll_handshake_time(&mut watchdog, context, &mut extensions).map(|_| None),
        ready => ready,
    };
    let Some((session, streams, completion)) = poll_fn(in_time).await else { return };
    drop(opening);
    let handshake = Some((Box::pin(async { _ = completion.await }) as Boxed<()>, handshaking));
    let mut driver =
        Driver { session, streams, watchdog, handshake, extensions, first_refused: None, oldest_acknowledged: None };
    if driver.run().await == WatchdogEvent::Retire {
        Box::pin(driver.say_goodbye()).await;
    }
}

/// Returns as soon as the ClientHello is in, so that 0-RTT requests are served at once.
async fn open(
    http_context: &'static HttpContext,
    client: impl FnOnce(SocketAddr, Option<&str>) -> Option<Client>,
    mut connecting: Connecting,
    gauge: SendWindow,
    activity: Rc<Activity>,
) -> Option<(Rc<Session>, ServerStreams, ZeroRttAccepted)> {
    let hello = connecting.handshake_data().await.ok()?.downcast::<HandshakeData>().ok()?;
    let client = Rc::new(client(connecting.remote_address(), hello.server_name.as_deref())?);
    let (connection, completion) = connecting.into_0rtt().ok()?;
    let streams = ServerStreams::open(&connection, &settings_payload(http_context.settings)).await?;
    let session = Session {
        http_context,
        client,
        connection,
        activity,
        established: watch::Sender::new(false),
        next_request: Cell::new(0),
        decompressor: Decompressor::default(),
        section_bytes: Cell::new(0),
        scheduler: Scheduler::new(gauge),
        read_by: Cell::new(None),
        is_firefox: OnceCell::new(),
        unacknowledged: RefCell::default(),
    };
    Some((Rc::new(session), streams, completion))
}

/// Looks after the unidirectional streams until the connection closes.
async fn watch_streams(session: Rc<Session>, ours_stopped: impl Future<Output = ()>) {
    tokio::select! {
        () = client_streams::accept_all(Rc::clone(&session)) => {}
        () = ours_stopped => session.close(Code::H3_CLOSED_CRITICAL_STREAM),
    }
}

impl Driver {
    /// Serves requests until the connection should close.
    async fn run(&mut self) -> WatchdogEvent {
        let session = Rc::clone(&self.session);
        requests::spawn(&session.activity, Box::pin(watch_streams(Rc::clone(&session), self.streams.stopped())));
        let mut accepting = pin!(session.connection.accept_bi());
        poll_fn(|context| {
            // The table comes before the requests. So do our own streams, since
            // responses would use up the client's flow-control credit.
            if let Err(error) = session.decompressor.read_encoder_stream(context).and_then(|()| self.flush(context)) {
                session.close(error);
            }
            while let Poll::Ready(accepted) = accepting.as_mut().poll(context) {
                let Ok((send, receive)) = accepted else { return Poll::Ready(WatchdogEvent::Abort) };
                accepting.set(session.connection.accept_bi());
                self.start_request(context, send, receive);
            }
            self.announce_drain();
            session.decompressor.take_feedback(context, self.streams.decoder_queue());
            if let Err(error) = self.flush(context) {
                session.close(error);
            }
            self.poll_alarm(context)
        })
        .await
    }

    /// What the client has given no credit for stays queued.
    fn flush(&mut self, context: &mut Context) -> Result<(), Code> {
        match self.streams.poll_flush(context) {
            Poll::Ready(outcome) => outcome,
            Poll::Pending => Ok(()),
        }
    }

    fn start_request(&mut self, context: &mut Context, mut send: SendStream, receive: RecvStream) {
        let session = &self.session;
        let id = u64::from(send.id());
        session.next_request.set(id + REQUEST_ID_STEP);
        if self.first_refused.is_some_and(|first_refused| id >= first_refused) {
            // It fails only if the stream has ended already.
            _ = send.reset(to_quic(Code::H3_REQUEST_REJECTED));
            session.abandon(FrameReader::new(receive), Code::H3_REQUEST_REJECTED);
            return;
        }
        let request = request::answer(Rc::clone(session), send, receive, session.activity.begin_request());
        requests::start(context, &session.activity, Box::pin(request));
    }

    /// The first GOAWAY refuses nothing, so that requests already on their way are served. The second follows the grace.
    fn announce_drain(&mut self) {
        if let Some(drain) = self.watchdog.drain() {
            let is_in_grace = drain.since.elapsed() < drain.grace;
            self.go_away(if is_in_grace { HIGHEST_REQUEST } else { self.session.next_request.get() });
        }
    }

    /// Queues a GOAWAY, unless an earlier one has refused as much. Says whether it did.
    fn go_away(&mut self, first_refused: u64) -> bool {
        let refuses_more = self.first_refused.is_none_or(|announced| first_refused < announced);
        if refuses_more {
            self.first_refused = Some(first_refused);
            self.streams.queue_goaway(first_refused);
        }
        refuses_more
    }

    /// A GOAWAY has to get there before the close: it tells the client that a request crossing it may be retried.
    async fn say_goodbye(&mut self) {
        if self.go_away(self.session.next_request.get()) {
            waiting::within(LAST_GOAWAY_TIMEOUT, poll_fn(|context| self.streams.poll_flush(context))).await;
            let delivery = self.session.connection.rtt() * 3;
            tokio::time::sleep(delivery.clamp(Duration::from_millis(25), Duration::from_secs(1))).await;
        }
    }

    fn poll_alarm(&mut self, context: &mut Context) -> Poll<WatchdogEvent> {
        if self.poll_handshake(context) == Poll::Ready(false) {
            return Poll::Ready(WatchdogEvent::Abort);
        }
        let all_acknowledged = self.poll_acknowledged(context).is_ready();
        let phase = match self.session.activity.phase() {
            _ if self.handshake.is_some() => {
                return poll_handshake_time(&mut self.watchdog, context, &mut self.extensions);
            }
            _ if !all_acknowledged => Phase::Sending,
            phase => phase.unwrap_or(Phase::Idle),
        };
        if self.session.is_firefox.get() == Some(&true) {
            self.watchdog.max_grace = FIREFOX_GRACE;
        } else {
            self.watchdog.reading_until = self.session.read_by.get();
        }
        self.watchdog.poll(context, phase, || self.session.connection.stats().udp_tx.bytes)
    }

    /// Ready with whether the client is welcome.
    fn poll_handshake(&mut self, context: &mut Context) -> Poll<bool> {
        let Some((completion, _)) = &mut self.handshake else { return Poll::Ready(true) };
        let (session, admission) = (&self.session, self.watchdog.admission());
        loop {
            ready!(completion.as_mut().poll(context));
            if session.connection.close_reason().is_some() {
                return Poll::Ready(false);
            }
            // Only now is the address known to be the client's own. Until it has a place, it counts as unfinished.
            if admission.claim_place() {
                break;
            }
            *completion = Box::pin(tokio::time::sleep(ROOM_POLL));
        }
        if let Some((_, handshaking)) = self.handshake.take() {
            handshaking.succeed();
        }
        let client = session.connection.remote_address().ip();
        let welcome = session.http_context.settings.proxies.trusts(client) || admission.attribute_to(client);
        session.established.send_replace(welcome);
        Poll::Ready(welcome)
    }

    fn poll_acknowledged(&mut self, context: &mut Context) -> Poll<()> {
        let mut streams = self.session.unacknowledged.borrow_mut();
        // Only MAX_STREAMS can be open, so the rest are done, behind one that the client is holding up.
        if streams.len() > 4 * requests::MAX_STREAMS as usize {
            streams.retain(|stream| !is_acknowledged(stream));
        }
        loop {
            if let Some(oldest) = &mut self.oldest_acknowledged {
                ready!(oldest.as_mut().poll(context));
                self.oldest_acknowledged = None;
            }
            let Some(oldest) = streams.pop_front() else { return Poll::Ready(()) };
            if !is_acknowledged(&oldest) {
                self.oldest_acknowledged = Some(Box::pin(async move { _ = oldest.stopped().await }));
            }
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.session.close(Code::H3_NO_ERROR);
    }
}

fn poll_handshake_time(watchdog: &mut Watchdog, context: &mut Context, extensions: &mut u8) -> Poll<WatchdogEvent> {
    loop {
        let alarm = ready!(watchdog.poll(context, Phase::Head, || 0));
        let may_extend = *extensions > 0 && Handshaking::count() < MANY_HANDSHAKES && watchdog.drain().is_none();
        if alarm != WatchdogEvent::Abort || !may_extend {
            return Poll::Ready(alarm);
        }
        *extensions -= 1;
        watchdog.restart();
    }
}

fn is_acknowledged(stream: &SendStream) -> bool {
    pin!(stream.stopped()).poll(&mut Context::from_waker(Waker::noop())).is_ready()
}
