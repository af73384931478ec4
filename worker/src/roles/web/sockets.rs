//! The sockets on which new connections reach a worker. The worker holds them unused until the master activates it.

use std::sync::Arc;

use anyhow::{Context, Result};
use taberna_ipc::channel::Peer;
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::start::Listener;

use crate::net::quic::udp::SlotSocket;
use crate::net::tcp::socket::ListeningSocket;
use crate::startup::master_channel::MessageReceiver;

#[derive(Default)]
pub struct Sockets {
    pub stream_listeners: Vec<StreamListener>,
    /// The worker's UDP socket for QUIC on each HTTPS address. The HTTPS listeners come first among all listeners, so
    /// an index in this list is also a listener index.
    pub udp_slots: Vec<Arc<SlotSocket>>,
    /// The channel on which the router hands over new connections. There is a router only if there are tenants.
    pub inbox: Option<MessageReceiver>,
}

/// A listening TCP or Unix socket.
pub struct StreamListener {
    /// The position of the listen address in the list that the master has sent.
    pub listener_index: usize,
    pub socket: ListeningSocket,
}

impl Sockets {
    /// Registers the descriptors that the master has sent with the event loop.
    pub fn new(inbox: Option<Descriptor>, listeners: Vec<Listener>) -> Result<Self> {
        let mut sockets = Self::default();
        if let Some(inbox) = inbox {
            sockets.inbox = Some(MessageReceiver::new(inbox, Peer::Router)?);
        }
        for (listener_index, listener) in listeners.into_iter().enumerate() {
            if let Some(descriptor) = listener.stream_socket {
                let socket = ListeningSocket::new(descriptor)?;
                sockets.stream_listeners.push(StreamListener { listener_index, socket });
            }
            if let Some(udp_slot) = listener.udp_slot {
                let socket = SlotSocket::new(udp_slot).context("cannot set up a QUIC socket")?;
                sockets.udp_slots.push(socket);
            }
        }
        Ok(sockets)
    }
}
