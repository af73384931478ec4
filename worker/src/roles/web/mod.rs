//! The worker role: a child process that serves HTTP for the vhosts of one pool.
//!
//! This file sets the worker up and enters the sandbox, and `event_loop.rs` then runs it. The order of the set-up
//! matters: some steps need root's rights, and other steps make system calls that the sandbox forbids. The worker
//! accepts no connection until the master activates it.

mod dropped_log_lines;
mod event_loop;
mod inbox;
mod quic;
mod roots;
mod sockets;
mod tcp;
mod worker;

use std::collections::BTreeMap;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use anyhow::{Context, Result};
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::settings::{LogTarget, PoolSettings};
use taberna_ipc::start::{BadRootPolicy, Confinement, InspectionMode, WorkerStart};

use self::sockets::Sockets;
use self::worker::{ListenerInfo, Worker};
use crate::access_log::AccessLogs;
use crate::files::root::Root;
use crate::http::context::HttpContext;
use crate::http::passwords::{LoginCache, PasswordChecker};
use crate::inspection;
use crate::net::connections::{ConnectionLimits, ConnectionTable, SharedCounts};
use crate::net::quic::endpoint::QuicServer;
use crate::net::tcp::send_queue::PostponedSendQueue;
use crate::net::tls::{KeeperClient, TlsContext};
use crate::protocols::http3;
use crate::protocols::requests::MAX_CONCURRENT_STREAMS;
use crate::startup::master_channel::{self, MasterChannel};
use crate::startup::sandbox::policy::{Rights, SharedDescriptors};
use crate::startup::{self, sandbox};

/// Runs a worker until it has drained its connections, or the master stops it. `start` comes from the master's first
/// message.
pub async fn run(start: WorkerStart, confinement: &Confinement, master: MasterChannel) -> Result<()> {
    let shared_counts = map_shared_counts(&start, confinement)?;
    // The settings and the worker's state are needed until the process exits, so they are leaked.
    let pool: &'static PoolSettings = Box::leak(Box::new(Arc::unwrap_or_clone(start.settings)));
    let listeners =
        start.listeners.iter().map(|listener| ListenerInfo::new(listener, &start.listeners[0], pool)).collect();
    let sockets = Sockets::new(start.inbox, start.listeners)?;

    let roots = open_roots_and_drop_privileges(pool, confinement, start.bad_root_policy)?;

    let login_cache = match start.login_memory {
        Some(shared_memory) => Some(LoginCache::new(shared_memory.as_fd()).context("cannot map the logins")?),
        None => None,
    };
    // The keeper is the process that holds the private keys, and signs TLS handshakes for the worker.
    let keeper = start.keeper_socket.map(|socket| KeeperClient::new(socket, master_channel::try_send));
    let shared_descriptors = list_shared_descriptors(&sockets, keeper.as_ref(), &start.logs, confinement);
    let access_logs = AccessLogs::new(start.logs, pool.server.access_log_format);
    let password_checker = PasswordChecker::new(login_cache, &*start.quic_secret);
    let http_context = HttpContext::new(pool, &roots, access_logs, password_checker);
    let tls = TlsContext::new(
        &pool.server.tls,
        http_context.vhost_names,
        &start.ticket_keys,
        start.quic_session_memory.as_fd(),
        http3::settings_payload(&pool.server),
        keeper,
    )
    .context("cannot set up TLS")?;
    tls.set_certificates(&start.certificates);
    http_context.acme_challenges.replace(start.certificates.challenges.clone());

    // These have been copied or mapped. Without the drops they would stay in memory, or open, until the worker exits.
    drop(start.certificates);
    drop(start.ticket_keys);
    drop(start.shared_counts_memory);
    drop(start.quic_session_memory);

    let connections = ConnectionTable::new(shared_counts);
    let send_queue = PostponedSendQueue::default();
    let worker: &'static Worker = Box::leak(Box::new(Worker { http_context, connections, tls, send_queue, listeners }));
    let quic_setup =
        QuicServer::new(worker.tls.quic_config.clone(), &pool.server, MAX_CONCURRENT_STREAMS, start.quic_secret)?;
    let quic_setup: &'static QuicServer = Box::leak(Box::new(quic_setup));

    let directories = readable_directories(&roots);
    let sandbox_layers = sandbox::confine(confinement, Rights::Worker, &directories, &shared_descriptors)?;
    if let Some(InspectionMode::BeforeReady(time_limit)) = start.inspection {
        inspection::run_for_check(&worker.http_context.sites, time_limit, master_channel::send_blocking).await;
    }
    startup::report_ready(sandbox_layers);
    event_loop::run(worker, pool, sockets, quic_setup, master, start.inspection).await
}

/// Maps the shared memory in which the pool's workers count their connections.
fn map_shared_counts(start: &WorkerStart, confinement: &Confinement) -> Result<SharedCounts> {
    let configured_limits = start.settings.server.limits;
    let limits = ConnectionLimits {
        max_connections: configured_limits.max_connections,
        spans_listeners: confinement.is_tenant,
        max_per_client: configured_limits.max_connections_per_ip,
    };
    SharedCounts::new(
        start.shared_counts_memory.as_fd(),
        start.listeners.len(),
        start.index,
        limits,
        &*start.quic_secret,
    )
    .context("cannot map the shared connection counts")
}

/// Opens the document root of each vhost, gives up root's rights, and checks that the worker can read the roots.
///
/// The operator's own roots may lie under directories that the worker's user cannot enter, so they are opened before
/// the rights are given up. A tenant must not gain access in that way, so its roots are opened afterwards.
fn open_roots_and_drop_privileges(
    pool: &PoolSettings,
    confinement: &Confinement,
    bad_root_policy: BadRootPolicy,
) -> Result<Vec<Option<&'static Root>>> {
    let user_name = match &confinement.account {
        Some(account) => account.name.clone(),
        None => nix::unistd::geteuid().to_string(),
    };
    let roots;
    if confinement.is_tenant {
        startup::become_unprivileged(c"taberna-worker", confinement)?;
        roots = roots::open(pool, confinement);
    } else {
        roots = roots::open(pool, confinement);
        startup::become_unprivileged(c"taberna-worker", confinement)?;
    }

    let mut report = roots::check_access(&pool.vhosts, &roots, &user_name, bad_root_policy);
    // If the worker cannot start, the last fault is returned, and is then reported like any other fatal error.
    let fatal_fault = if report.can_start { None } else { report.faults.pop() };
    for fault in &report.faults {
        startup::report_fault(fault);
    }
    match fatal_fault {
        Some(fault) => Err(fault),
        None => Ok(roots),
    }
}

/// Lists the descriptors that the worker shares with other processes. The sandbox restricts what it may do with them.
fn list_shared_descriptors(
    sockets: &Sockets,
    keeper: Option<&KeeperClient>,
    log_files: &[(LogTarget, Descriptor)],
    confinement: &Confinement,
) -> SharedDescriptors {
    let mut shared = SharedDescriptors::default();
    for udp_slot in &sockets.udp_slots {
        shared.sockets_for_later_workers.push(udp_slot.as_raw_fd());
    }
    if let Some(keeper) = keeper {
        shared.sockets_for_later_workers.push(keeper.as_raw_fd());
    }
    for stream_listener in &sockets.stream_listeners {
        shared.listeners.push(stream_listener.socket.as_raw_fd());
    }
    for (target, file) in log_files {
        if confinement.is_tenant && target.standard_stream().is_some() {
            shared.standard_streams.push(file.as_fd().as_raw_fd());
        }
    }
    shared
}

/// Returns the directories under which the sandbox must allow reading: the open base directories of every distinct
/// root.
fn readable_directories(roots: &[Option<&'static Root>]) -> Vec<BorrowedFd<'static>> {
    let roots_by_id: BTreeMap<u32, &'static Root> = roots.iter().flatten().map(|root| (root.id, *root)).collect();
    let folders = roots_by_id.into_values().flat_map(|root| root.base_directories());
    folders.filter_map(|folder| folder.descriptor().ok()).collect()
}
