//! HTTP/3. The h3 crate runs the control streams and decodes request heads. Request streams stay in our hands, so
//! that their frames are bounded, bodies are not copied, and we know when the client has everything.

mod backend;
mod delivery;
mod frames;
mod numbers;
pub mod qpack;
mod request;
pub mod scan;
mod session;

use std::cell::{Cell, RefCell};
use std::future::{Future, poll_fn};
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use h3::error::Code;
use h3::quic::StreamId;
use quinn::crypto::rustls::HandshakeData;
use quinn::{Connecting, RecvStream, SendStream, VarInt, ZeroRttAccepted};
use tokio::sync::watch;

use self::backend::{Backend, Boxed, Control};
use self::numbers::{HIGHEST_REQUEST, code, stream_id};
use self::session::Session;
use super::requests;
use super::scheduler::Scheduler;
use crate::http::core::Core;
use crate::http::exchange::Client;
use crate::net::connections::{Activity, Admission, Alarm, Phase, ROOM_POLL, Watchdog};
use crate::net::quic::endpoint::{Handshaking, MAX_HANDSHAKES};
use crate::net::quic::gauge::Gauge;
use crate::net::waiting;

/// H3_NO_ERROR.
pub const NO_ERROR: VarInt = VarInt::from_u32(0x100);
/// Each lost packet doubles a handshake's wait, so on a bad link it needs `read_header_timeout` this many times more.
const EXTENSIONS: u8 = 3;
/// With this many unfinished, none is extended.
const MANY_HANDSHAKES: usize = MAX_HANDSHAKES / 4;

struct Driver {
    session: Rc<Session>,
    control: Control,
    watchdog: Watchdog,
    handshake: Option<(Boxed<()>, Handshaking)>,
    extensions: u8,
    /// The first request that we have not seen.
    next_request: u64,
    goaway: Option<StreamId>,
    oldest_acknowledged: Option<Boxed<()>>,
}

enum Turn {
    /// Send a GOAWAY that refuses this request and later ones.
    GoAway(u64),
    Close(Alarm),
}

/// `client` says who the client is, from its address and its SNI.
pub async fn serve(
    core: &'static Core,
    client: impl FnOnce(SocketAddr, Option<&str>) -> Option<Client>,
    connecting: Connecting,
    gauge: Gauge,
    handshaking: Handshaking,
    admission: Admission,
) {
    let mut watchdog = Watchdog::new(admission, &core.settings.timeouts);
    let mut opening = Box::pin(open(core, client, connecting, gauge, Rc::clone(watchdog.activity())));
    let mut extensions = EXTENSIONS;
    let in_time = |context: &mut Context| match opening.as_mut().poll(context) {
        Poll::Pending => poll_handshake_time(&mut watchdog, context, &mut extensions).map(|_| None),
        ready => ready,
    };
    let Some((session, control, completion)) = poll_fn(in_time).await else { return };
    drop(opening);
    let handshake = Some((Box::pin(async { _ = completion.await }) as Boxed<()>, handshaking));
    let mut driver = Driver {
        session,
        control,
        watchdog,
        handshake,
        extensions,
        next_request: 0,
        goaway: None,
        oldest_acknowledged: None,
    };

    let connection = driver.session.connection.clone();
    let mut accepting = pin!(connection.accept_bi());
    let alarm = loop {
        let turn = poll_fn(|context| {
            while let Poll::Ready(accepted) = accepting.as_mut().poll(context) {
                let Ok((send, receive)) = accepted else { return Poll::Ready(Turn::Close(Alarm::Abort)) };
                accepting.set(connection.accept_bi());
                driver.start_request(context, send, receive);
            }
            driver.poll(context)
        });
        match turn.await {
            Turn::GoAway(first_refused) => driver.go_away(first_refused).await,
            Turn::Close(alarm) => break alarm,
        }
    };
    if alarm == Alarm::Retire && driver.goaway != Some(stream_id(driver.next_request)) {
        // The GOAWAY has to get there first: it tells the client that a request crossing it may be retried.
        driver.go_away(driver.next_request).await;
        tokio::time::sleep((connection.rtt() * 3).clamp(Duration::from_millis(25), Duration::from_secs(1))).await;
    }
    connection.close(NO_ERROR, b"");
}

/// Returns as soon as the ClientHello is in, so that 0-RTT requests are served at once.
async fn open(
    core: &'static Core,
    client: impl FnOnce(SocketAddr, Option<&str>) -> Option<Client>,
    mut connecting: Connecting,
    gauge: Gauge,
    activity: Rc<Activity>,
) -> Option<(Rc<Session>, Control, ZeroRttAccepted)> {
    let hello = connecting.handshake_data().await.ok()?.downcast::<HandshakeData>().ok()?;
    let client = Rc::new(client(connecting.remote_address(), hello.server_name.as_deref())?);
    let (connection, completion) = connecting.into_0rtt().ok()?;
    let mut builder = h3::server::builder();
    builder.max_field_section_size(requests::library_head_limit(core.settings.limits.max_header_bytes) as u64);
    let scheduler = Rc::new(Scheduler::new(gauge));
    let control =
        builder.send_grease(false).build(Backend::new(connection.clone(), Rc::clone(&scheduler))).await.ok()?;
    let session = Session {
        core,
        client,
        connection,
        activity,
        established: watch::Sender::new(false),
        head_bytes: Cell::new(0),
        chunk_bytes: Cell::new(0),
        scheduler,
        read_by: Cell::new(None),
        unacknowledged: RefCell::default(),
    };
    Some((Rc::new(session), control, completion))
}

impl Driver {
    fn start_request(&mut self, context: &mut Context, mut send: SendStream, mut receive: RecvStream) {
        let id = u64::from(send.id());
        if self.goaway.is_some_and(|first_refused| stream_id(id) >= first_refused) {
            _ = send.reset(code(Code::H3_REQUEST_REJECTED));
            _ = receive.stop(code(Code::H3_REQUEST_REJECTED));
            return;
        }
        self.next_request = id + 4;
        let decoder = backend::decoder(&self.control, stream_id(id));
        let activity = &self.session.activity;
        requests::start(
            context,
            activity,
            Box::pin(request::answer(Rc::clone(&self.session), decoder, send, receive, activity.begin_request())),
        );
    }

    fn poll(&mut self, context: &mut Context) -> Poll<Turn> {
        // It accepts nothing; this runs the control streams.
        if matches!(self.control.poll_accept_request_stream(context), Poll::Ready(Err(_)))
            || self.poll_handshake(context) == Poll::Ready(false)
        {
            return Poll::Ready(Turn::Close(Alarm::Abort));
        }
        if let Some(drain) = self.watchdog.drain() {
            let first_refused = if drain.since.elapsed() < drain.grace { HIGHEST_REQUEST } else { self.next_request };
            if self.goaway.is_none_or(|announced| stream_id(first_refused) < announced) {
                return Poll::Ready(Turn::GoAway(first_refused));
            }
        }
        let all_acknowledged = self.poll_acknowledged(context).is_ready();
        let phase = match self.session.activity.phase() {
            _ if self.handshake.is_some() => {
                return poll_handshake_time(&mut self.watchdog, context, &mut self.extensions).map(Turn::Close);
            }
            _ if !all_acknowledged => Phase::Sending,
            phase => phase.unwrap_or(Phase::Idle),
        };
        self.watchdog.reading_until = self.session.read_by.get();
        self.watchdog.poll(context, phase, || self.session.connection.stats().udp_tx.bytes).map(Turn::Close)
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
        let welcome = session.core.settings.proxies.trusts(client) || admission.attribute_to(client);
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

    async fn go_away(&mut self, first_refused: u64) {
        // A client that gives the control stream no room only goes without the warning.
        let send = self.control.inner.shutdown(&mut self.goaway, stream_id(first_refused));
        waiting::within(Duration::from_secs(1), send).await;
    }
}

fn poll_handshake_time(watchdog: &mut Watchdog, context: &mut Context, extensions: &mut u8) -> Poll<Alarm> {
    loop {
        let alarm = ready!(watchdog.poll(context, Phase::Head, || 0));
        let may_extend = *extensions > 0 && Handshaking::count() < MANY_HANDSHAKES && watchdog.drain().is_none();
        if alarm != Alarm::Abort || !may_extend {
            return Poll::Ready(alarm);
        }
        *extensions -= 1;
        watchdog.restart();
    }
}

fn is_acknowledged(stream: &SendStream) -> bool {
    pin!(stream.stopped()).poll(&mut Context::from_waker(Waker::noop())).is_ready()
}
