//! The router role: a child process that exists only if there are tenants. Each tenant has its own pool of workers, but
//! all share the HTTPS ports. The router reads the server name (SNI) of each new connection, and hands the connection
//! to the pool that serves that name.
//!
//! The router has no keys and no files, and it parses nothing of a connection after the ClientHello. Everything that it
//! parses is untrusted. It must never wait for a pool, because one stuck tenant would then delay all the others.

mod byte_reader;
pub mod hello;
pub mod initial;
mod quic;
mod routing_table;
mod tcp;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::sys::resource::{Resource, getrlimit};
use taberna_ipc::message::{ToChild, ToMaster};
use taberna_ipc::report::ConnectionCounts;
use taberna_ipc::start::{Confinement, RouterStart};
use tokio::task::JoinSet;

use self::routing_table::RoutingTable;
use self::tcp::TcpRouter;
use crate::counters;
use crate::net::quic::udp::SlotSocket;
use crate::net::tcp::pending_tasks::PendingTasks;
use crate::net::tcp::socket::ListeningSocket;
use crate::startup::master_channel::{self, MasterChannel, MasterEvent};
use crate::startup::sandbox::policy::{Rights, SharedDescriptors};
use crate::startup::{self, sandbox};

/// The largest number of TCP connections whose ClientHello is still arriving. Their bytes stay in the kernel.
const MAX_PENDING_CONNECTIONS: usize = 4096;
/// During a drain, the router checks this often whether any connection is still pending.
const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The router's two sockets on one HTTPS listen address.
struct ListenerSockets {
    tcp: ListeningSocket,
    udp: Arc<SlotSocket>,
}

/// Runs the router until it has drained, or the master stops it. `start` comes from the master's first message.
pub async fn run(start: RouterStart, confinement: &Confinement, master: MasterChannel) -> Result<()> {
    let mut listeners = Vec::new();
    for listener in start.listeners {
        let (tcp_socket, udp_slot) =
            listener.stream_socket.zip(listener.udp_slot).context("a listener lacks a socket")?;
        listeners.push(ListenerSockets { tcp: ListeningSocket::new(tcp_socket)?, udp: SlotSocket::new(udp_slot)? });
    }
    let max_pending = max_pending_connections();
    startup::become_unprivileged(c"taberna-router", confinement)?;
    let sandbox_layers = sandbox::confine(confinement, Rights::SocketsOnly, &[], &SharedDescriptors::default())?;
    startup::report_ready(sandbox_layers);

    // These are needed until the process exits, so they are leaked.
    let routing_table: &'static RoutingTable = Box::leak(Box::default());
    let pending_connections = PendingTasks::new(max_pending, start.hello_timeout);
    let tcp_router = Box::leak(Box::new(TcpRouter { routing_table, pending_connections, proxies: start.proxies }));
    event_loop(routing_table, tcp_router, listeners, start.hello_timeout, master).await
}

/// Pending connections may use at most half of the descriptors that the process may have.
fn max_pending_connections() -> usize {
    match getrlimit(Resource::RLIMIT_NOFILE) {
        Ok((soft_limit, _hard_limit)) => MAX_PENDING_CONNECTIONS.min(soft_limit as usize / 2),
        Err(_) => MAX_PENDING_CONNECTIONS,
    }
}

/// Acts on the master's messages. The listeners stay unused until the master activates the router.
async fn event_loop(
    routing_table: &'static RoutingTable,
    tcp_router: &'static TcpRouter,
    mut unused_listeners: Vec<ListenerSockets>,
    hello_timeout: Duration,
    mut master: MasterChannel,
) -> Result<()> {
    let mut tcp_tasks = JoinSet::new();
    let mut quic_tasks = JoinSet::new();
    let mut is_draining = false;
    loop {
        let event = tokio::select! {
            event = master.next_event() => event,
            () = tokio::time::sleep(DRAIN_POLL_INTERVAL), if is_draining => match tcp_router.pending_connections.len() {
                0 => return Ok(()),
                _ => continue,
            },
        };
        match event {
            MasterEvent::Message(ToChild::Routes(routes)) => routing_table.replace(routes),
            MasterEvent::Message(ToChild::Activate) => {
                for (listener_index, sockets) in unused_listeners.drain(..).enumerate() {
                    tcp_tasks.spawn_local(tcp_router.accept_loop(listener_index, sockets.tcp));
                    quic_tasks.spawn_local(quic::receive_loop(
                        routing_table,
                        hello_timeout,
                        listener_index,
                        sockets.udp,
                    ));
                }
            }
            MasterEvent::Message(ToChild::Drain { .. }) => {
                // The QUIC tasks keep running, to route the datagrams that are already queued.
                tcp_tasks.shutdown().await;
                is_draining = true;
            }
            MasterEvent::Message(ToChild::Quit) => return Ok(()),
            MasterEvent::Message(_) => {}
            MasterEvent::MessageLost => bail!("it has no descriptors left for its routes"),
            MasterEvent::HeartbeatDue => {
                // These tasks end only after a panic or a socket error. The master then replaces the router.
                let tcp_task_ended = tcp_tasks.try_join_next().is_some();
                let quic_task_ended = quic_tasks.try_join_next().is_some();
                if tcp_task_ended || quic_task_ended {
                    bail!("it can no longer accept");
                }
                let counts = ConnectionCounts { tcp: tcp_router.pending_connections.len() as u32, quic: 0 };
                master_channel::try_send(&ToMaster::Heartbeat(counts));
                counters::report_to_master(&[], master_channel::try_send);
            }
        }
    }
}
