//! A child's side of its channel to the master, which is its standard input.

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

use crate::heartbeat::Heartbeat;
use crate::sys;

/// Sends a message if the channel has room, and says whether it did. It never waits for a busy master.
pub fn tell(message: &ToMaster) -> bool {
    channel::send_now(io::stdin().as_fd(), message).is_ok()
}

/// Sends a message that must not be lost, waiting a moment for room.
pub fn tell_surely(message: &ToMaster) {
    if !tell(message) {
        _ = poll(&mut [PollFd::new(io::stdin().as_fd(), PollFlags::POLLOUT)], 2000_u16);
        tell(message);
    }
}

/// Reads messages without blocking the event loop.
pub struct Receiver(AsyncFd<Channel>);

impl Receiver {
    pub fn new(socket: Descriptor, peer: Peer) -> io::Result<Self> {
        sys::register(Channel::new(socket, peer), Interest::READABLE).map(Self)
    }

    pub async fn next<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        loop {
            let mut ready = self.0.readable_mut().await?;
            match ready.get_inner_mut().receive() {
                Err(error) if error.kind() == ErrorKind::WouldBlock => ready.clear_ready(),
                received => return received,
            }
        }
    }
}

/// The part of a child's life that is the same for every role.
pub struct MasterChannel {
    master: Receiver,
    terminate: AsyncFd<SignalFd>,
    heartbeat: Heartbeat,
}

pub enum MasterEvent {
    Order(ToChild),
    /// There was no room for its descriptors.
    LostOrder,
    /// Time to send a heartbeat, and to do periodic work.
    Heartbeat,
}

impl MasterChannel {
    pub fn new() -> io::Result<Self> {
        let socket = Descriptor::new(io::stdin().as_fd().try_clone_to_owned()?);
        // Ctrl-C and service managers signal the whole group. Only the master acts on that.
        let operator_signals = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGUSR1, Signal::SIGUSR2];
        SigSet::from_iter(operator_signals).thread_set_mask()?;
        let terminate = SignalFd::with_flags(&Signal::SIGTERM.into(), SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
        Ok(Self {
            master: Receiver::new(socket, Peer::Master)?,
            terminate: sys::register(terminate, Interest::READABLE)?,
            heartbeat: Heartbeat::new(),
        })
    }

    /// The next order. A master that is gone says `Quit`, so that a restart can bind the ports.
    pub async fn order(&mut self) -> ToChild {
        self.master.next().await.unwrap_or(ToChild::Quit)
    }

    /// The next thing for the role to act on. Barriers and SIGTERM are dealt with here.
    pub async fn next(&mut self) -> MasterEvent {
        loop {
            tokio::select! {
                order = self.master.next() => match order {
                    Err(error) if error.kind() == ErrorKind::InvalidData => return MasterEvent::LostOrder,
                    Ok(ToChild::Barrier(number)) => {
                        // Tasks that the orders before it cancelled get to close their sockets.
                        tokio::task::yield_now().await;
                        tell(&ToMaster::Passed(number));
                    }
                    Ok(ToChild::DebugLog(is_enabled)) => taberna_ipc::log::debug::set_enabled(is_enabled),
                    order => return MasterEvent::Order(order.unwrap_or(ToChild::Quit)),
                },
                () = self.heartbeat.next() => return MasterEvent::Heartbeat,
                Ok(mut ready) = self.terminate.readable() => match ready.get_inner().read_signal() {
                    Ok(Some(_)) => _ = tell(&ToMaster::Terminated),
                    _ => ready.clear_ready(),
                },
            }
        }
    }
}
