//! Connections and first datagrams that the router hands to this worker.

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
use crate::net::connections::Transport;
use crate::net::quic::udp::SlotSocket;
use crate::startup::master_channel::Receiver;

/// Connections that wait for room at the cap, as they would in a listener's queue.
const MAX_WAITING: usize = 128;

/// Ends when the router has let go of the inbox, and so can deliver nothing more.
pub async fn receive(worker: &'static Worker, mut inbox: Receiver, slots: Vec<Arc<SlotSocket>>) -> Option<()> {
    let waiting = Rc::new(Cell::new(0));
    loop {
        tokio::task::coop::consume_budget().await;
        match inbox.next().await {
            Ok(RouterToWorker::Stream { listener, peer, socket }) if listener < slots.len() => {
                let Ok(socket) = socket.into_owned() else { continue };
                match worker.connections.admit(listener, Transport::Tcp) {
                    Some(admission) => {
                        drop(tokio::task::spawn_local(tcp::serve(worker, listener, socket, Some(peer), admission)))
                    }
                    None if waiting.get() < MAX_WAITING => {
                        waiting.update(|count| count + 1);
                        tokio::task::spawn_local(wait_for_room(worker, listener, socket, peer, Rc::clone(&waiting)));
                    }
                    None => counters::count(Counter::ConnectionRefused),
                }
            }
            Ok(RouterToWorker::Datagram { listener, peer, local, bytes }) => {
                if let Some(slot) = slots.get(listener) {
                    slot.inject(peer, local, &bytes);
                }
            }
            Ok(RouterToWorker::Stream { .. }) => {}
            // We are out of descriptors, and the kernel has closed the one that was sent.
            Err(error) if error.kind() == ErrorKind::InvalidData => _ = worker.connections.evict(None),
            Err(_) => return Some(()),
        }
    }
}

async fn wait_for_room(
    worker: &'static Worker,
    listener: usize,
    socket: OwnedFd,
    peer: SocketAddr,
    waiting: Rc<Cell<usize>>,
) {
    let admission = worker
        .connections
        .admit_within(worker.http_context.settings.timeouts.read_header, listener, Transport::Tcp)
        .await;
    waiting.update(|count| count - 1);
    match admission {
        Some(admission) => _ = tcp::serve(worker, listener, socket, Some(peer), admission).await,
        None => counters::count(Counter::ConnectionRefused),
    }
}
