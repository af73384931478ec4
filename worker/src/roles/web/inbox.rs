//! Receives new connections from the router.
//!
//! With tenants, a router process accepts all HTTPS connections and reads their SNI. It then sends each TCP socket, and
//! the first datagrams of each QUIC connection, to a worker of the right pool. That channel is the worker's inbox.

use std::cell::Cell;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::sync::Arc;

use taberna_ipc::message::RouterToWorker;
use taberna_ipc::report::Counter;

use super::tcp;
use super::worker::Worker;
use crate::counters;
use crate::net::connections::{CONNECTION_LIMIT_REASON, Transport, close_log};
use crate::net::quic::udp::SlotSocket;
use crate::startup::master_channel::MessageReceiver;

/// At the connection limit, this many TCP connections may wait for a permit (a place under that limit), as they would
/// in a listener's queue.
const MAX_WAITING_CONNECTIONS: usize = 128;

/// Handles the router's messages. It returns when the router has closed the inbox, and so can deliver nothing more, or
/// if the inbox fails.
///
/// `udp_slots` holds the worker's UDP socket for each HTTPS listener, by listener index.
pub async fn receive_loop(worker: &'static Worker, mut inbox: MessageReceiver, udp_slots: Vec<Arc<SlotSocket>>) {
    let waiting_count = Rc::new(Cell::new(0));
    loop {
        // A flood of new connections must not starve the worker's other tasks.
        tokio::task::coop::consume_budget().await;
        match inbox.receive().await {
            Ok(RouterToWorker::Stream { listener: listener_index, peer, socket }) => {
                // The router reads network bytes, so the index that it sends is not trusted.
                let is_https_listener = listener_index < udp_slots.len();
                if is_https_listener && let Ok(socket) = socket.into_owned() {
                    admit_connection(worker, listener_index, socket, peer, &waiting_count);
                }
            }
            Ok(RouterToWorker::Datagram { listener: listener_index, peer, local_ip, bytes }) => {
                if let Some(udp_slot) = udp_slots.get(listener_index) {
                    udp_slot.queue_forwarded(peer, local_ip, &bytes);
                }
            }
            // The worker is out of descriptors, so the kernel has closed the socket that the router sent. Evicting a
            // connection, if one can be evicted, frees a descriptor for the next socket.
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                worker.connections.evict(None);
            }
            Err(_) => return,
        }
    }
}

/// Serves the connection at once, lets it wait for a permit, or closes it.
fn admit_connection(
    worker: &'static Worker,
    listener_index: usize,
    socket: OwnedFd,
    peer: SocketAddr,
    waiting_count: &Rc<Cell<usize>>,
) {
    if let Some(permit) = worker.connections.admit(listener_index, Transport::Tcp) {
        tokio::task::spawn_local(tcp::serve(worker, listener_index, socket, Some(peer), permit));
    } else if waiting_count.get() < MAX_WAITING_CONNECTIONS {
        waiting_count.update(|count| count + 1);
        tokio::task::spawn_local(wait_and_serve(worker, listener_index, socket, peer, Rc::clone(waiting_count)));
    } else {
        note_refusal(peer);
    }
}

fn note_refusal(peer: SocketAddr) {
    counters::increment(Counter::ConnectionRefused);
    close_log::log_refusal(Some(peer), Transport::Tcp, CONNECTION_LIMIT_REASON);
}

/// Waits for a permit, and then serves the connection. The caller must have counted the connection in `waiting_count`.
async fn wait_and_serve(
    worker: &'static Worker,
    listener_index: usize,
    socket: OwnedFd,
    peer: SocketAddr,
    waiting_count: Rc<Cell<usize>>,
) {
    let timeout = worker.http_context.settings.timeouts.read_header;
    let permit = worker.connections.retry_admit(timeout, listener_index, Transport::Tcp).await;
    waiting_count.update(|count| count - 1);
    match permit {
        Some(permit) => tcp::serve(worker, listener_index, socket, Some(peer), permit).await,
        None => note_refusal(peer),
    }
}
