//! A stream connection's life round its HTTP: accept, PROXY header, TLS handshake, timeouts and close.

use std::cell::RefCell;
use std::future::{Future, poll_fn};
use std::net::SocketAddr;
use std::ops::ControlFlow;
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use rustls::ServerConnection;
use taberna_ipc::report::Event;
use taberna_ipc::start::ListenerKind;

use super::arrival::Arrival;
use super::send_queue::SendQueue;
use super::socket::{Socket, TcpListener};
use super::wire::Wire;
use super::{h1, h2, proxy_protocol, quic};
use crate::connections::watchdog::{Alarm, Phase, Watchdog};
use crate::connections::{Admission, ROOM_POLL, Transport};
use crate::metrics::tally;
use crate::worker::Worker;

/// A wire under its watchdog.
pub struct Line {
    pub wire: Rc<RefCell<Wire>>,
    pub watchdog: Watchdog,
    send_queue: &'static SendQueue,
}

/// How a connection ends.
pub enum Ending {
    /// Send what goes without waiting, and close.
    Abrupt,
    /// Send everything, and close.
    Orderly,
    /// Then wait this long for the client to hang up. Closing with its bytes unread, or still to come, would reset
    /// the connection and destroy what it has yet to read (RFC 9112 §9.6).
    Linger(Duration),
}

pub async fn accept(worker: &'static Worker, listener: usize, socket: TcpListener) {
    let connections = &worker.connections;
    // How many to take without yielding; it grows while the lighter worker takes none, as when it hangs.
    let (mut allowance, mut burst) = (0_u32, 1_u32);
    loop {
        socket.readable().await;
        if allowance > 0 {
            allowance -= 1;
        } else if let Some(lighter) = connections.ledger().lighter_load() {
            tokio::time::sleep(Duration::from_millis(1)).await;
            burst = if connections.ledger().lighter_load() == Some(lighter) { (burst * 2).min(64) } else { 1 };
            allowance = burst - 1;
        }
        if !connections.can_admit(listener) {
            // Meanwhile clients wait in the kernel's queue. QUIC's cannot wait as long, so they get first pick.
            while !connections.can_admit(listener) {
                tokio::time::sleep(ROOM_POLL).await;
            }
            if quic::has_waiting() {
                tokio::time::sleep(ROOM_POLL).await;
            }
            continue;
        }
        let Some(accepted) = socket.try_accept(|| _ = connections.evict(None)).await else {
            (allowance, burst) = (0, 1);
            continue;
        };
        let admission = loop {
            match connections.admit(listener, Transport::Tcp) {
                Some(admission) => break admission,
                // Another worker took the last place after we looked.
                None => tokio::time::sleep(ROOM_POLL).await,
            }
        };
        tokio::task::spawn_local(serve(worker, listener, accepted, None, admission));
    }
}

/// `routed_peer` is the client's address if the router has found it out already.
pub async fn serve(
    worker: &'static Worker,
    listener: usize,
    socket: OwnedFd,
    routed_peer: Option<SocketAddr>,
    admission: Admission,
) -> Option<()> {
    let (door, settings) = (&worker.doors[listener], worker.core.settings);
    let mut watchdog = Watchdog::new(admission, &settings.timeouts);
    let arrival = Arrival::new(socket);
    let peer = match routed_peer {
        _ if door.kind == ListenerKind::Unix => None,
        Some(peer) => Some(peer),
        None => {
            let mut client = pin!(proxy_protocol::client(&arrival, &settings.proxies));
            let in_time = |context: &mut Context| match client.as_mut().poll(context) {
                Poll::Pending => watchdog.poll(context, Phase::Head, || 0).map(|_| None),
                ready => ready,
            };
            Some(poll_fn(in_time).await?)
        }
    };
    // A proxy carries many clients.
    if peer.is_some_and(|peer| !settings.proxies.trusts(peer.ip()) && !watchdog.admission().attribute_to(peer.ip())) {
        return None;
    }

    let tls =
        (door.kind == ListenerKind::Https).then(|| ServerConnection::new(worker.tls.tcp.clone())).transpose().ok()?;
    let socket = Socket::new(arrival.into_socket()).ok()?;
    let mut line =
        Line { wire: Rc::new(RefCell::new(Wire::new(socket, tls))), watchdog, send_queue: &worker.send_queue };
    let wire = Rc::downgrade(&line.wire);
    let unacknowledged = move || Some(wire.upgrade()?.try_borrow().ok()?.socket.unacknowledged());
    // A FIN counts as one.
    _ = line.watchdog.activity().has_unsent.set(Box::new(move || unacknowledged() > Some(1)));
    let ending = if line.handshake().await {
        let (handshake, speaks_h2) = match line.wire.borrow().tls() {
            Some(tls) => (Some(worker.tls.handshake(tls.server_name())?), tls.alpn_protocol() == Some(b"h2")),
            None => (None, false),
        };
        let client = door.tcp_client(peer, handshake);
        match speaks_h2 {
            true => Box::pin(h2::serve(worker, &mut line, client)).await,
            false => Box::pin(h1::serve(worker, &mut line, client)).await,
        }
    } else {
        Ending::Abrupt
    };
    line.close(ending).await;
    Some(())
}

impl Line {
    /// Runs `step` whenever there is news, sends what it wrote, and times the phase that it reports.
    pub async fn drive<T>(
        &mut self,
        mut step: impl FnMut(&mut Context, &Watchdog) -> ControlFlow<T, Phase>,
    ) -> Result<T, Alarm> {
        poll_fn(|context| {
            let phase = match step(context, &self.watchdog) {
                ControlFlow::Break(done) => return Poll::Ready(Ok(done)),
                ControlFlow::Continue(phase) => phase,
            };
            let phase = match self.send_queue.poll_send(&self.wire, context) {
                Poll::Ready(Err(_)) => return Poll::Ready(Err(Alarm::Abort)),
                Poll::Ready(Ok(())) => phase,
                Poll::Pending => Phase::Sending,
            };
            self.watchdog.poll(context, phase, || self.wire.borrow().delivered()).map(Err)
        })
        .await
    }

    async fn handshake(&mut self) -> bool {
        let wire = Rc::clone(&self.wire);
        if wire.borrow().tls().is_none() {
            return true;
        }
        let outcome = self.drive(|context, _| until(wire.borrow_mut().poll_handshake(context), Phase::Head)).await;
        let succeeded = matches!(outcome, Ok(Ok(())));
        tally::count(if succeeded { Event::TcpHandshake } else { Event::TcpHandshakeFailed });
        self.watchdog.restart();
        succeeded
    }

    async fn close(mut self, ending: Ending) {
        let wire = Rc::clone(&self.wire);
        if let Ending::Abrupt = ending {
            _ = poll_fn(|context| Poll::Ready(wire.borrow_mut().poll_send(context))).await;
            return;
        }
        wire.borrow_mut().say_goodbye();
        let sent = self.drive(|context, _| until(wire.borrow_mut().poll_send(context), Phase::Sending)).await;
        if let (Ok(Ok(())), Ending::Linger(patience)) = (sent, ending) {
            wire.borrow().socket.shut_down_writes();
            let hang_up = |context: &mut Context, _: &Watchdog| {
                let mut wire = wire.borrow_mut();
                // The FIN counts as one.
                let phase = if wire.socket.unacknowledged() > 1 { Phase::Sending } else { Phase::Closing(patience) };
                until(wire.poll_hang_up(context), phase)
            };
            _ = self.drive(hang_up).await;
        }
    }
}

/// A step for [`Line::drive`] that is in `phase` until `poll` is ready.
pub fn until<T>(poll: Poll<T>, phase: Phase) -> ControlFlow<T, Phase> {
    match poll {
        Poll::Ready(value) => ControlFlow::Break(value),
        Poll::Pending => ControlFlow::Continue(phase),
    }
}
