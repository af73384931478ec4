//! A worker: sets its parts up, enters the sandbox, and then follows the master's orders.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use http::HeaderValue;
use taberna_ipc::channel::Peer;
use taberna_ipc::message::{ToChild, ToMaster};
use taberna_ipc::report::Event;
use taberna_ipc::settings::PoolSettings;
use taberna_ipc::start::{Confinement, Inspection, Listener, ListenerKind, Tolerance, WorkerStart};
use tokio::task::JoinSet;

use crate::connections::{Caps, Connections, Ledger};
use crate::files::root::Root;
use crate::http::core::Core;
use crate::http::exchange::{Client, Handshake};
use crate::http::fields::lasting_value;
use crate::http::logins::Logins;
use crate::http::passwords::Passwords;
use crate::link::{self, Cue, Link, Receiver};
use crate::log::access::AccessLogs;
use crate::metrics::tally;
use crate::sandbox::policy::Rights;
use crate::tls::Tls;
use crate::transport::send_queue::SendQueue;
use crate::transport::socket::TcpListener;
use crate::transport::udp::SlotSocket;
use crate::transport::{inbox, quic, tcp};
use crate::{child, inspection, roots, sandbox};

const DROP_REPORT_INTERVAL: Duration = Duration::from_secs(10);

pub struct Worker {
    pub core: Core,
    pub connections: Connections,
    pub tls: Tls,
    pub send_queue: SendQueue,
    /// One for each listener.
    pub doors: Vec<Door>,
}

/// What clients of one listener are told.
pub struct Door {
    pub kind: ListenerKind,
    https_port: u16,
    alt_svc: Option<HeaderValue>,
}

/// The sockets, until the master says to use them.
#[derive(Default)]
struct Sockets {
    streams: Vec<(usize, TcpListener)>,
    slots: Vec<Arc<SlotSocket>>,
    inbox: Option<Receiver>,
}

pub async fn run(start: WorkerStart, confinement: &Confinement, link: Link) -> Result<()> {
    let pool: &'static PoolSettings = Box::leak(Box::new(Arc::unwrap_or_clone(start.settings)));
    let limits = pool.server.limits;
    let caps = Caps {
        connections: limits.max_connections,
        spans_listeners: confinement.tenant,
        per_client: limits.max_connections_per_ip,
    };
    let ledger = Ledger::new(start.ledger.as_fd(), start.listeners.len(), start.seat, caps, &*start.quic_secret);
    let ledger = ledger.context("cannot map the connection ledger")?;
    let doors = start.listeners.iter().map(|listener| Door::new(listener, &start.listeners[0], pool)).collect();
    let mut sockets = Sockets {
        inbox: start.inbox.map(|inbox| Receiver::new(inbox, Peer::Router)).transpose()?,
        ..Sockets::default()
    };
    for (index, listener) in start.listeners.into_iter().enumerate() {
        sockets.streams.extend(listener.stream.map(TcpListener::new).transpose()?.map(|stream| (index, stream)));
        sockets.slots.extend(listener.slot.map(SlotSocket::new).transpose().context("cannot set up a QUIC socket")?);
    }

    let roots = open_roots_and_drop_privileges(pool, confinement, start.tolerance)?;
    let logins = start.logins.map(|memory| Logins::new(memory.as_fd())).transpose().context("cannot map the logins")?;
    let logs = AccessLogs::new(start.logs, pool.server.access_log_format);
    let core = Core::new(pool, &roots, logs, Passwords::new(logins, &*start.quic_secret));
    let tls = Tls::new(&pool.server.tls, core.names, &start.ticket_keys, start.sessions.as_fd())
        .context("cannot set up TLS")?;
    tls.set_certificates(&start.certificates);
    drop((start.certificates, start.ticket_keys, start.ledger, start.sessions));
    let (connections, send_queue) = (Connections::new(ledger), SendQueue::default());
    let worker: &Worker = Box::leak(Box::new(Worker { core, connections, tls, send_queue, doors }));
    let quic = quic::Setup::new(worker, start.quic_secret)?;

    let distinct: BTreeMap<u32, &Root> = roots.iter().flatten().map(|root| (root.id, *root)).collect();
    let directories: Vec<BorrowedFd> =
        distinct.values().flat_map(|root| root.folders()).filter_map(|folder| folder.directory().ok()).collect();
    let slots: Vec<RawFd> = sockets.slots.iter().map(|slot| slot.as_raw_fd()).collect();
    let layers = sandbox::confine(confinement, Rights::SocketsAndFiles, &directories, &slots)?;
    if let Some(Inspection::BeforeReady(time)) = start.inspection {
        inspection::for_check(&worker.core.sites, time).await;
    }
    link::tell_surely(&ToMaster::Ready(layers));
    serve(worker, pool, sockets, &quic, link, start.inspection == Some(Inspection::WhileServing)).await
}

/// The operator's roots may lie under directories that the worker cannot enter. A tenant's may not.
fn open_roots_and_drop_privileges(
    pool: &PoolSettings,
    confinement: &Confinement,
    tolerance: Tolerance,
) -> Result<Vec<Option<&'static Root>>> {
    let user =
        confinement.account.as_ref().map_or_else(|| nix::unistd::geteuid().to_string(), |account| account.name.clone());
    let early = (!confinement.tenant).then(|| roots::open(pool));
    child::become_unprivileged(c"taberna-worker", confinement)?;
    let roots = early.unwrap_or_else(|| roots::open(pool));
    let (mut faults, can_start) = roots::check(&pool.vhosts, &roots, &user, tolerance);
    // The one that is returned gets reported like any other error.
    let fatal = faults.pop_if(|_| !can_start);
    faults.iter().for_each(child::report_fault);
    fatal.map_or(Ok(roots), Err)
}

async fn serve(
    worker: &'static Worker,
    pool: &PoolSettings,
    mut sockets: Sockets,
    quic: &quic::Setup,
    mut link: Link,
    inspects: bool,
) -> Result<()> {
    // Without tokio's budget, which would refuse the writes of a long queue.
    tokio::task::spawn_local(tokio::task::unconstrained(worker.send_queue.run()));
    let mut acceptors = JoinSet::new();
    // These end by themselves during a drain, once nothing more can be on its way to them.
    let mut stragglers = JoinSet::new();
    let mut endpoints = Vec::new();
    let mut dropped_lines = DroppedLines::default();
    while !(worker.connections.drain().is_some() && stragglers.is_empty() && worker.connections.is_empty()) {
        let cue = tokio::select! {
            cue = link.cue() => cue,
            Some(_) = stragglers.join_next() => continue,
            () = worker.connections.emptied() => continue,
        };
        match cue {
            Cue::Order(ToChild::Activate) => {
                let Sockets { streams, slots, inbox } = std::mem::take(&mut sockets);
                for (listener, stream) in streams {
                    acceptors.spawn_local(tcp::accept(worker, listener, stream));
                }
                for (listener, slot) in slots.iter().enumerate() {
                    let endpoint = quic.endpoint(slot)?;
                    stragglers.spawn_local(quic::accept(worker, listener, endpoint.clone()));
                    endpoints.push(endpoint);
                }
                if inspects {
                    tokio::task::spawn_local(inspection::for_start_up(&worker.core.sites));
                }
                if let Some(inbox) = inbox {
                    stragglers.spawn_local(inbox::receive(worker, inbox, slots));
                }
            }
            Cue::Order(ToChild::Drain { grace }) => {
                acceptors.shutdown().await;
                worker.connections.start_drain(grace);
            }
            Cue::Order(ToChild::Quit) => break,
            Cue::Order(ToChild::ReopenLogs(logs)) => worker.core.logs.reopen(logs),
            Cue::Order(ToChild::Certificates(certificates)) => worker.tls.set_certificates(&certificates),
            Cue::Order(ToChild::TicketKeys(keys)) => worker.tls.set_ticket_keys(&keys),
            Cue::Order(_) => {}
            Cue::Beat => {
                link::tell(&worker.connections.heartbeat());
                worker.core.logs.flush();
                dropped_lines.note(worker, false);
                tally::report(&pool.vhosts);
            }
        }
    }

    // Requests that are cut off are logged as their tasks end.
    drop((acceptors, stragglers));
    worker.connections.abort_all();
    quic::close(&endpoints).await;
    worker.core.logs.flush();
    worker.core.logs.finish();
    dropped_lines.note(worker, true);
    tally::report(&pool.vhosts);
    Ok(())
}

#[derive(Default)]
struct DroppedLines {
    unreported: u64,
    reported_at: Option<Instant>,
}

impl DroppedLines {
    fn note(&mut self, worker: &Worker, exiting: bool) {
        let dropped = worker.core.logs.take_dropped();
        tally::add(Event::LogLineDropped, dropped);
        self.unreported += dropped;
        if self.unreported > 0 && (exiting || self.reported_at.is_none_or(|at| at.elapsed() > DROP_REPORT_INTERVAL)) {
            let reason = "the disk is full or the log's reader is stalled";
            tracing::warn!(lines = std::mem::take(&mut self.unreported), reason, "dropped access log lines");
            self.reported_at = Some(Instant::now());
        }
    }
}

impl Door {
    fn new(listener: &Listener, first: &Listener, pool: &PoolSettings) -> Self {
        let is_https = listener.kind == ListenerKind::Https;
        let https = [listener, first].into_iter().find(|listener| listener.kind == ListenerKind::Https);
        let https_port = pool.server.public_port.or(https.map(|https| https.port)).unwrap_or(443);
        let alt_svc = is_https.then(|| lasting_value(&format!("h3=\":{https_port}\"; ma=86400")));
        Self { kind: listener.kind, https_port, alt_svc }
    }

    pub fn tcp_client(&self, peer: Option<SocketAddr>, handshake: Option<Handshake>) -> Rc<Client> {
        Rc::new(Client { alt_svc: self.alt_svc.clone(), ..self.client(peer, handshake) })
    }

    pub fn client(&self, peer: Option<SocketAddr>, handshake: Option<Handshake>) -> Client {
        Client {
            peer,
            kind: self.kind,
            https_port: self.https_port,
            alt_svc: None,
            handshake,
            peer_text: OnceCell::new(),
            listing_turns: OnceCell::new(),
            login_attempts: OnceCell::new(),
        }
    }
}
