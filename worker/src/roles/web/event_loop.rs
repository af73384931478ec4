//! The main loop of a worker. It acts on the master's messages and watches the tasks that accept connections. Each
//! connection runs on a task of its own.
//!
//! The master first activates the worker. Later it may start a drain: the worker then stops accepting, and exits when
//! its last connection has ended.

use anyhow::{Result, bail};
use quinn::Endpoint;
use taberna_ipc::message::{ToChild, ToMaster};
use taberna_ipc::settings::PoolSettings;
use taberna_ipc::start::InspectionMode;
use tokio::task::JoinSet;

use super::dropped_log_lines::DroppedLogLines;
use super::quic::{self, EndpointFailed};
use super::sockets::Sockets;
use super::worker::Worker;
use super::{inbox, tcp};
use crate::net::quic::endpoint::QuicServer;
use crate::startup::master_channel::{self, MasterChannel, MasterEvent};
use crate::{counters, inspection};

/// The tasks that take in new connections. Dropping this aborts them.
#[derive(Default)]
struct AcceptTasks {
    /// One task for each listening TCP or Unix socket. They run until a drain aborts them.
    streams: JoinSet<()>,
    /// One task for each QUIC endpoint, and one for the router's inbox. During a drain they end by themselves, once no
    /// more clients can be on their way to this worker.
    quic_and_inbox: JoinSet<Result<(), EndpointFailed>>,
}

/// Serves until the drain is complete or the master says to quit. After an error, the master replaces the worker.
pub async fn run(
    worker: &'static Worker,
    pool: &PoolSettings,
    mut unused_sockets: Sockets,
    quic_setup: &'static QuicServer,
    mut master: MasterChannel,
    inspection_mode: Option<InspectionMode>,
) -> Result<()> {
    // This task is exempt from tokio's cooperative budget, which would refuse the writes of a long queue.
    let mut send_task = tokio::task::spawn_local(tokio::task::unconstrained(worker.send_queue.run()));
    let mut accept_tasks = AcceptTasks::default();
    let mut quic_endpoints = Vec::new();
    let mut dropped_log_lines = DroppedLogLines::default();
    while !is_drain_complete(worker, &accept_tasks) {
        let event = tokio::select! {
            event = master.next_event() => event,
            // All connections depend on the following tasks, so after a panic in one the worker has to be replaced.
            _ = &mut send_task => bail!("it can no longer send"),
            Some(_) = accept_tasks.streams.join_next() => bail!("it can no longer accept"),
            Some(task_result) = accept_tasks.quic_and_inbox.join_next() => match task_result {
                Ok(Ok(())) => continue,
                Ok(Err(EndpointFailed)) | Err(_) => bail!("it can no longer accept"),
            },
            () = worker.connections.wait_for_last_close() => continue,
        };
        match event {
            MasterEvent::Message(ToChild::Activate) => {
                let sockets = std::mem::take(&mut unused_sockets);
                activate(worker, sockets, quic_setup, inspection_mode, &mut accept_tasks, &mut quic_endpoints)?;
            }
            MasterEvent::Message(ToChild::Drain { grace }) => {
                accept_tasks.streams.shutdown().await;
                worker.connections.start_drain(grace);
            }
            MasterEvent::Message(ToChild::Quit) => break,
            MasterEvent::Message(ToChild::ReopenLogs(log_files)) => worker.http_context.access_logs.reopen(log_files),
            MasterEvent::Message(ToChild::Certificates(certificates)) => {
                worker.tls.set_certificates(&certificates);
                worker.http_context.acme_challenges.replace(certificates.challenges);
            }
            MasterEvent::Message(ToChild::TicketKeys(keys)) => worker.tls.set_ticket_keys(&keys),
            MasterEvent::Message(_) => {}
            // A message was lost because the worker had no free descriptor. Only `ReopenLogs` carries descriptors, so
            // the worker closes a connection to free one, and asks for the log files again.
            MasterEvent::MessageLost => {
                worker.connections.evict(None);
                master_channel::send_blocking(&ToMaster::WantLogs);
            }
            MasterEvent::HeartbeatDue => {
                master_channel::try_send(&worker.connections.heartbeat_message());
                worker.http_context.access_logs.flush();
                dropped_log_lines.count_new_drops(&worker.http_context.access_logs);
                dropped_log_lines.warn_if_due();
                counters::report_to_master(&pool.vhosts, master_channel::try_send);
            }
        }
    }

    drop(accept_tasks);
    // Requests that are cut off here are logged as their tasks end, which happens while `quic::close` waits.
    worker.connections.abort_all();
    quic::close(&quic_endpoints).await;
    worker.http_context.access_logs.flush();
    worker.http_context.access_logs.finish();
    dropped_log_lines.count_new_drops(&worker.http_context.access_logs);
    dropped_log_lines.warn_now();
    counters::report_to_master(&pool.vhosts, master_channel::try_send);
    Ok(())
}

fn is_drain_complete(worker: &Worker, accept_tasks: &AcceptTasks) -> bool {
    let is_draining = worker.connections.current_drain().is_some();
    is_draining && accept_tasks.quic_and_inbox.is_empty() && worker.connections.is_empty()
}

/// Starts to accept connections on `sockets`. The new tasks and endpoints are added to the last two arguments.
fn activate(
    worker: &'static Worker,
    sockets: Sockets,
    quic_setup: &'static QuicServer,
    inspection_mode: Option<InspectionMode>,
    accept_tasks: &mut AcceptTasks,
    quic_endpoints: &mut Vec<Endpoint>,
) -> Result<()> {
    let Sockets { stream_listeners, udp_slots, inbox } = sockets;
    for listener in stream_listeners {
        accept_tasks.streams.spawn_local(tcp::accept_loop(worker, listener.listener_index, listener.socket));
    }
    for (listener_index, udp_slot) in udp_slots.iter().enumerate() {
        let endpoint = quic_setup.create_endpoint(udp_slot)?;
        let accept_loop = quic::accept_loop(worker, quic_setup, listener_index, endpoint.clone());
        accept_tasks.quic_and_inbox.spawn_local(accept_loop);
        quic_endpoints.push(endpoint);
    }
    // An inspection searches the sites for things that will not work as their owners expect, and logs them.
    if inspection_mode == Some(InspectionMode::WhileServing) {
        tokio::task::spawn_local(inspection::run_at_start_up(&worker.http_context.sites, master_channel::try_send));
    }
    if let Some(inbox) = inbox {
        accept_tasks.quic_and_inbox.spawn_local(async move {
            inbox::receive_loop(worker, inbox, udp_slots).await;
            Ok(())
        });
    }
    Ok(())
}
