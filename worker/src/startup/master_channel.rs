//! A child's end of its channel to the master. The channel is the child's standard input.
//!
//! Any thread can send on it with [`try_send`] or [`send_blocking`]. Only the event loop's thread receives, through the
//! process's one [`MasterChannel`].
//!
//! Log lines travel on this channel, so the code that sends must not log anything itself.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use serde::de::DeserializeOwned;
use taberna_ipc::channel::{self, Channel, Peer};
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::message::{ToChild, ToMaster};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::heartbeat::HeartbeatTimer;
use crate::sys;

/// How long [`send_blocking`] waits for space in the channel.
const SEND_TIMEOUT_MILLIS: u16 = 2000;

/// The signals by which an operator controls the server. Ctrl-C and service managers send them to all the server's
/// processes, but only the master may act on them, so children block them. [`MasterChannel::next_event`] still reads
/// SIGTERM, and reports it to the master.
const OPERATOR_SIGNALS: [Signal; 5] =
    [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGUSR1, Signal::SIGUSR2];

/// Sends a message to the master, and returns whether that succeeded. It never waits: if the master is busy and the
/// channel is full, the message is not sent.
pub fn try_send(message: &ToMaster) -> bool {
    channel::send_now(io::stdin().as_fd(), message).is_ok()
}

/// Sends a message that should not be lost. If the channel is full, this blocks the thread for up to
/// [`SEND_TIMEOUT_MILLIS`], and then tries once more.
pub fn send_blocking(message: &ToMaster) {
    if try_send(message) {
        return;
    }
    // The second attempt is made however the wait ends. If that fails too, there is no other way to reach the master.
    _ = poll(&mut [PollFd::new(io::stdin().as_fd(), PollFlags::POLLOUT)], SEND_TIMEOUT_MILLIS);
    try_send(message);
}

/// The source of the events that every role's main loop waits for: messages from the master, and heartbeat times.
pub struct MasterChannel {
    receiver: MessageReceiver,
    sigterm: AsyncFd<SignalFd>,
    heartbeat_timer: HeartbeatTimer,
    /// The number of a [`ToChild::Barrier`] that has been received, and not yet answered. With a barrier, the master
    /// asks the child to confirm that all earlier messages have taken effect.
    pending_barrier: Option<u64>,
}

/// Something that a role's main loop must act on.
pub enum MasterEvent {
    /// The master has sent this message.
    Message(ToChild),
    /// A message from the master was lost, because this process was at its descriptor limit and could not receive the
    /// message's descriptors.
    MessageLost,
    /// The role must now send a [`ToMaster::Heartbeat`], and do its periodic work.
    HeartbeatDue,
}

impl MasterChannel {
    /// Opens the channel and blocks the operator's signals. Call it before any thread is started, so that all threads
    /// inherit the signal mask.
    pub fn new() -> io::Result<Self> {
        let socket = Descriptor::new(io::stdin().as_fd().try_clone_to_owned()?);
        SigSet::from_iter(OPERATOR_SIGNALS).thread_set_mask()?;
        let sigterm = SignalFd::with_flags(&Signal::SIGTERM.into(), SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
        Ok(Self {
            receiver: MessageReceiver::new(socket, Peer::Master)?,
            sigterm: sys::register_with_event_loop(sigterm, Interest::READABLE)?,
            heartbeat_timer: HeartbeatTimer::new(),
            pending_barrier: None,
        })
    }

    /// Waits for the next message, and does nothing else. This is for a child that is starting, and for one-shot
    /// children.
    ///
    /// If the master has exited, or receiving fails in any other way, the result is [`ToChild::Quit`]. The child then
    /// exits too and closes its listeners, so that a new master can bind the ports.
    pub async fn next_message(&mut self) -> ToChild {
        self.receiver.receive().await.unwrap_or(ToChild::Quit)
    }

    /// Waits for the next event that the role must act on. If the master has exited, that is a [`ToChild::Quit`].
    ///
    /// Barriers, [`ToChild::DebugLog`] and SIGTERM are the same for all roles, so they are handled here. The caller
    /// must have finished with one event before it asks for the next, because the answer to a barrier tells the master
    /// that all earlier messages have taken effect. Nothing is lost if the future is dropped.
    pub async fn next_event(&mut self) -> MasterEvent {
        loop {
            if let Some(number) = self.pending_barrier {
                answer_barrier(number).await;
                self.pending_barrier = None;
            }
            tokio::select! {
                received = self.receiver.receive() => match received {
                    Ok(ToChild::Barrier(number)) => self.pending_barrier = Some(number),
                    Ok(ToChild::DebugLog(is_enabled)) => taberna_ipc::log::debug::set_enabled(is_enabled),
                    Ok(message) => return MasterEvent::Message(message),
                    Err(error) if error.kind() == ErrorKind::InvalidData => return MasterEvent::MessageLost,
                    Err(_) => return MasterEvent::Message(ToChild::Quit),
                },
                () = self.heartbeat_timer.tick() => return MasterEvent::HeartbeatDue,
                Ok(mut readiness) = self.sigterm.readable() => match readiness.get_inner().read_signal() {
                    Ok(Some(_)) => {
                        try_send(&ToMaster::SigtermReceived);
                    }
                    _ => readiness.clear_ready(),
                },
            }
        }
    }
}

async fn answer_barrier(number: u64) {
    // Earlier messages may have cancelled some tasks. Yielding lets the runtime drop them, which closes their sockets.
    tokio::task::yield_now().await;
    try_send(&ToMaster::BarrierPassed(number));
}

/// Receives the messages of one channel without blocking the event loop. The sender is the master or the router.
pub struct MessageReceiver(AsyncFd<Channel>);

impl MessageReceiver {
    pub fn new(socket: Descriptor, peer: Peer) -> io::Result<Self> {
        let channel = sys::register_with_event_loop(Channel::new(socket, peer), Interest::READABLE)?;
        Ok(Self(channel))
    }

    /// Waits for the next message. It fails as [`Channel::receive`] does, but never with `WouldBlock`. No message is
    /// lost if the future is dropped.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        loop {
            let mut readiness = self.0.readable_mut().await?;
            match readiness.get_inner_mut().receive() {
                Err(error) if error.kind() == ErrorKind::WouldBlock => readiness.clear_ready(),
                received => return received,
            }
        }
    }
}
