//! A worker: sets its parts up, enters the sandbox, and then follows the master's orders.

mod inbox;
mod quic;
mod roots;
mod tcp;
mod worker;

use std::collections::BTreeMap;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use taberna_ipc::channel::Peer;
use taberna_ipc::message::{ToChild, ToMaster};
use taberna_ipc::report::Counter;
use taberna_ipc::settings::PoolSettings;
use taberna_ipc::start::{BadRootPolicy, Confinement, InspectionMode, WorkerStart};
use tokio::task::JoinSet;

use self::worker::{Listener, Worker};
use crate::access_log::AccessLogs;
use crate::files::root::Root;
use crate::http::context::HttpContext;
use crate::http::logins::Logins;
use crate::http::passwords::Passwords;
use crate::net::connections::{ConnectionLimits, ConnectionTable, SharedCounts};
use crate::net::quic::endpoint::Setup;
use crate::net::quic::udp::SlotSocket;
use crate::net::tcp::send_queue::SendQueue;
use crate::net::tcp::socket::TcpListener;
use crate::net::tls::{Keeper, Tls};
use crate::protocols::http3;
use crate::protocols::requests::MAX_STREAMS;
use crate::startup::master_channel::{self, MasterChannel, MasterEvent, Receiver};
use crate::startup::sandbox::policy::{Rights, Shared};
use crate::startup::{self, sandbox};
use crate::{counters, inspection};

const DROP_REPORT_INTERVAL: Duration = Duration::from_secs(10);

/// The sockets, until the master says to use them.
#[derive(Default)]
struct Sockets {
    streams: Vec<(usize, TcpListener)>,
    slots: Vec<Arc<SlotSocket>>,
    inbox: Option<Receiver>,
}

pub async fn run(start: WorkerStart, confinement: &Confinement, link: MasterChannel) -> Result<()> {
    let pool: &'static PoolSettings = Box::leak(Box::new(Arc::unwrap_or_clone(start.settings)));
    let limits = pool.server.limits;
    let caps = ConnectionLimits {
        connections: limits.max_connections,
        spans_listeners: confinement.tenant,
        per_client: limits.max_connections_per_ip,
    };
    let ledger = SharedCounts::new(start.ledger.as_fd(), start.listeners.len(), start.index, caps, &*start.quic_secret);
    let ledger = ledger.context("cannot map the connection ledger")?;
    let listeners = start.listeners.iter().map(|listener| Listener::new(listener, &start.listeners[0], pool)).collect();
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
    let streams = start.logs.iter().filter(|(target, _)| confinement.tenant && target.standard_stream().is_some());
    let keeper = start.keeper.map(|socket| Keeper::new(socket, master_channel::tell));
    let shared = Shared {
        inherited: sockets
            .slots
            .iter()
            .map(|slot| slot.as_raw_fd())
            .chain(keeper.as_ref().map(Keeper::as_raw_fd))
            .collect(),
        listeners: sockets.streams.iter().map(|(_, listener)| listener.as_raw_fd()).collect(),
        streams: streams.map(|(_, stream)| stream.as_fd().as_raw_fd()).collect(),
    };
    let logs = AccessLogs::new(start.logs, pool.server.access_log_format);
    let http_context = HttpContext::new(pool, &roots, logs, Passwords::new(logins, &*start.quic_secret));
    let http3_settings = http3::settings_payload(&pool.server);
    let tls = Tls::new(
        &pool.server.tls,
        http_context.names,
        &start.ticket_keys,
        start.sessions.as_fd(),
        http3_settings,
        keeper,
    )
    .context("cannot set up TLS")?;
    tls.set_certificates(&start.certificates);
    http_context.challenges.replace(start.certificates.challenges.clone());
    drop((start.certificates, start.ticket_keys, start.ledger, start.sessions));
    let (connections, send_queue) = (ConnectionTable::new(ledger), SendQueue::default());
    let worker: &Worker = Box::leak(Box::new(Worker { http_context, connections, tls, send_queue, listeners }));
    let setup = Box::leak(Box::new(Setup::new(worker.tls.quic.clone(), &pool.server, MAX_STREAMS, start.quic_secret)?));

    let distinct: BTreeMap<u32, &Root> = roots.iter().flatten().map(|root| (root.id, *root)).collect();
    let directories: Vec<BorrowedFd> =
        distinct.values().flat_map(|root| root.folders()).filter_map(|folder| folder.directory().ok()).collect();
    let layers = sandbox::confine(confinement, Rights::SocketsAndFiles, &directories, &shared)?;
    if let Some(InspectionMode::BeforeReady(time)) = start.inspection {
        inspection::for_check(&worker.http_context.sites, time, master_channel::tell_surely).await;
    }
    startup::report_ready(layers);
    serve(worker, pool, sockets, setup, link, start.inspection == Some(InspectionMode::WhileServing)).await
}

/// The operator's roots may lie under directories that the worker cannot enter. A tenant's may not.
fn open_roots_and_drop_privileges(
    pool: &PoolSettings,
    confinement: &Confinement,
    tolerance: BadRootPolicy,
) -> Result<Vec<Option<&'static Root>>> {
    let user =
        confinement.account.as_ref().map_or_else(|| nix::unistd::geteuid().to_string(), |account| account.name.clone());
    let early = (!confinement.tenant).then(|| roots::open(pool, confinement));
    startup::become_unprivileged(c"taberna-worker", confinement)?;
    let roots = early.unwrap_or_else(|| roots::open(pool, confinement));
    let (mut faults, can_start) = roots::check(&pool.vhosts, &roots, &user, tolerance);
    // The one that is returned gets reported like any other error.
    let fatal = faults.pop_if(|_| !can_start);
    faults.iter().for_each(startup::report_fault);
    fatal.map_or(Ok(roots), Err)
}

async fn serve(
    worker: &'static Worker,
    pool: &PoolSettings,
    mut sockets: Sockets,
    setup: &'static Setup,
    mut link: MasterChannel,
    inspects: bool,
) -> Result<()> {
    // Without tokio's budget, which would refuse the writes of a long queue.
    let mut sender = tokio::task::spawn_local(tokio::task::unconstrained(worker.send_queue.run()));
    let mut acceptors = JoinSet::new();
    // These end by themselves during a drain, once nothing more can be on its way to them.
    let mut stragglers = JoinSet::new();
    let mut endpoints = Vec::new();
    let mut dropped_lines = DroppedLines::default();
    while !(worker.connections.drain().is_some() && stragglers.is_empty() && worker.connections.is_empty()) {
        let wake = tokio::select! {
            wake = link.next() => wake,
            // All connections depend on these, so after a panic in one the worker has to be replaced.
            _ = &mut sender => bail!("it can no longer send"),
            Some(_) = acceptors.join_next() => bail!("it can no longer accept"),
            Some(ended) = stragglers.join_next() => match ended {
                Ok(Some(())) => continue,
                _ => bail!("it can no longer accept"),
            },
            () = worker.connections.emptied() => continue,
        };
        match wake {
            MasterEvent::Order(ToChild::Activate) => {
                let Sockets { streams, slots, inbox } = std::mem::take(&mut sockets);
                for (listener, stream) in streams {
                    acceptors.spawn_local(tcp::accept(worker, listener, stream));
                }
                for (listener, slot) in slots.iter().enumerate() {
                    let endpoint = setup.endpoint(slot)?;
                    stragglers.spawn_local(quic::accept(worker, setup, listener, endpoint.clone()));
                    endpoints.push(endpoint);
                }
                if inspects {
                    tokio::task::spawn_local(inspection::for_start_up(
                        &worker.http_context.sites,
                        master_channel::tell,
                    ));
                }
                if let Some(inbox) = inbox {
                    stragglers.spawn_local(inbox::receive(worker, inbox, slots));
                }
            }
            MasterEvent::Order(ToChild::Drain { grace }) => {
                acceptors.shutdown().await;
                worker.connections.start_drain(grace);
            }
            MasterEvent::Order(ToChild::Quit) => break,
            MasterEvent::Order(ToChild::ReopenLogs(logs)) => worker.http_context.logs.reopen(logs),
            MasterEvent::Order(ToChild::Certificates(certificates)) => {
                worker.tls.set_certificates(&certificates);
                worker.http_context.challenges.replace(certificates.challenges);
            }
            MasterEvent::Order(ToChild::TicketKeys(keys)) => worker.tls.set_ticket_keys(&keys),
            MasterEvent::Order(_) => {}
            // Only new logs come with descriptors.
            MasterEvent::LostOrder => {
                worker.connections.evict(None);
                master_channel::tell_surely(&ToMaster::WantLogs);
            }
            MasterEvent::Heartbeat => {
                master_channel::tell(&worker.connections.heartbeat());
                worker.http_context.logs.flush();
                dropped_lines.note(worker, false);
                counters::report(&pool.vhosts, master_channel::tell);
            }
        }
    }

    // Requests that are cut off are logged as their tasks end.
    drop((acceptors, stragglers));
    worker.connections.abort_all();
    quic::close(&endpoints).await;
    worker.http_context.logs.flush();
    worker.http_context.logs.finish();
    dropped_lines.note(worker, true);
    counters::report(&pool.vhosts, master_channel::tell);
    Ok(())
}

#[derive(Default)]
struct DroppedLines {
    unreported: u64,
    reported_at: Option<Instant>,
}

impl DroppedLines {
    fn note(&mut self, worker: &Worker, exiting: bool) {
        let dropped = worker.http_context.logs.take_dropped();
        counters::add(Counter::LogLineDropped, dropped);
        self.unreported += dropped;
        if self.unreported > 0 && (exiting || self.reported_at.is_none_or(|at| at.elapsed() > DROP_REPORT_INTERVAL)) {
            let reason = "the disk is full or the log's reader is stalled";
            tracing::warn!(lines = std::mem::take(&mut self.unreported), reason, "dropped access log lines");
            self.reported_at = Some(Instant::now());
        }
    }
}
