//! A keeper: it holds a pool's keys and signs for its workers. It has no network socket and can open no file.
//!
//! A keeper on an errand parses what the master will not, answers, and exits.

mod der;
pub mod identity;
pub mod pem;
pub mod signing;

use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{MsgFlags, recv, send};
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::keeper::{self, KeeperStart, KeeperTask, MAX_PACKET, SignAnswer};
use taberna_ipc::message::{SandboxLayers, ToChild, ToMaster};
use taberna_ipc::start::Confinement;
use tokio::sync::mpsc;
use zeroize::Zeroizing;

use self::signing::Keys;
use crate::startup::master_channel::{self, MasterChannel, MasterEvent};
use crate::startup::sandbox::policy::{Rights, Shared};
use crate::startup::{self, sandbox};

/// It ends when its workers have, since even one that drains may have a handshake to finish.
pub async fn run(start: KeeperStart, confinement: &Confinement, mut link: MasterChannel) -> Result<()> {
    let layers = confine(confinement)?;
    let keys: &Keys = Box::leak(Box::default());
    keys.replace(start.keys);
    let (alive, mut all_ended) = mpsc::channel::<()>(1);
    // A thread for each, so that none waits for another's signature.
    for (index, socket) in start.sockets.into_iter().enumerate() {
        let (thread, alive) = (std::thread::Builder::new().stack_size(256 * 1024), alive.clone());
        thread
            .spawn(move || {
                serve(keys, index, &socket);
                drop(alive);
            })
            .context("a keeper cannot start its threads")?;
    }
    drop(alive);
    startup::report_ready(layers);
    let mut is_draining = false;
    loop {
        let wake = tokio::select! {
            wake = link.next() => wake,
            None = all_ended.recv(), if is_draining => return Ok(()),
        };
        match wake {
            MasterEvent::Order(ToChild::Keys(new)) => keys.replace(new),
            MasterEvent::Order(ToChild::Drain { .. }) => is_draining = true,
            MasterEvent::Order(ToChild::Quit) => return Ok(()),
            MasterEvent::Order(_) | MasterEvent::LostOrder => {}
            MasterEvent::Heartbeat => {
                master_channel::tell(&ToMaster::Heartbeat(Default::default()));
                keys.forget_withdrawn();
            }
        }
    }
}

pub fn run_errand(errand: KeeperTask, confinement: &Confinement) -> Result<()> {
    let layers = confine(confinement)?;
    let answer = Zeroizing::new(match errand {
        KeeperTask::Examine(materials, algorithms) => {
            let examine = |material| identity::examine(material, &algorithms).map_err(|error| format!("{error:#}"));
            keeper::encode(&materials.iter().map(examine).collect::<Vec<_>>())
        }
        KeeperTask::MakeKey(names) => keeper::encode(&identity::make_key(&names).map_err(|error| format!("{error:#}"))),
    });
    startup::report_answer(&answer, layers);
    Ok(())
}

fn confine(confinement: &Confinement) -> Result<SandboxLayers> {
    startup::become_unprivileged(c"taberna-keeper", confinement)?;
    sandbox::confine(confinement, Rights::Keys, &[], &Shared::default())
}

/// Until the worker and the master have both closed the other end.
fn serve(keys: &Keys, index: usize, socket: &Descriptor) {
    let number = socket.as_fd().as_raw_fd();
    // A worker that does not read its answers loses them.
    let answer = |packet: &[u8]| _ = send(number, packet, MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL);
    answer(&keeper::encode(&SignAnswer::Here));
    let mut packet = [0; MAX_PACKET];
    loop {
        let length = match recv(number, &mut packet, MsgFlags::empty()) {
            Err(Errno::EINTR | Errno::ECONNRESET) => continue,
            // An empty packet reads like the end.
            Ok(0) if poll(&mut [PollFd::new(socket.as_fd(), PollFlags::empty())], PollTimeout::ZERO) == Ok(0) => 0,
            Ok(0) | Err(_) => return,
            Ok(length) => length,
        };
        match keys.answer(&packet[..length]) {
            Some(packet) => answer(&packet),
            None => _ = master_channel::tell(&ToMaster::BadWorker(index)),
        }
    }
}
