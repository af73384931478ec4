//! Children that are waited for, never by the master's loop: a keeper on an errand, or a worker on trial.

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, poll};
use serde::de::DeserializeOwned;
use taberna_ipc::channel::Channel;
use taberna_ipc::keeper::{self, Errand};
use taberna_ipc::message::{Layers, ToMaster};
use taberna_ipc::start::{Account, Confinement, Role, SandboxMode, Start};
use zeroize::Zeroizing;

use super::executable::Executable;
use crate::faults::Faults;
use crate::ids::PoolId;

const TIME_LIMIT: Duration = Duration::from_secs(20);
const MAX_ANSWER: usize = 64 * 1024 * 1024;
const MAX_FAULTS: usize = 20_000;

/// For errands.
#[derive(Clone)]
pub struct Keepers {
    executable: Executable,
    confinement: Confinement,
}

impl Keepers {
    /// They run as `like` says, but never as root. Where the kernel lacks a layer, the workers will say so.
    pub fn new(executable: &Executable, like: &Confinement) -> Self {
        let nobody =
            nix::unistd::geteuid().is_root().then(|| Account { name: "nobody".into(), uid: 65_534, gid: 65_534 });
        let sandbox = if like.sandbox == SandboxMode::Off { SandboxMode::Off } else { SandboxMode::Auto };
        let confinement =
            Confinement { account: like.account.clone().or(nobody), sandbox, memory_limit: None, tenant: false };
        Self { executable: executable.clone(), confinement }
    }

    /// Each gets a process of its own, so that one pool's files can do nothing to another's.
    pub fn run<T: DeserializeOwned>(&self, pool: &PoolId, errand: Errand) -> Result<T> {
        let start = Start { confinement: self.confinement.clone(), role: Role::Errand(errand) };
        let mut answer = Zeroizing::new(Vec::new());
        until_ready(&self.executable, pool, start, |message| match message {
            ToMaster::Piece(piece) if answer.len() < MAX_ANSWER => answer.extend(&*Zeroizing::new(piece)),
            _ => {}
        })?;
        keeper::decode(&answer).context("a keeper's answer is malformed")
    }
}

/// Runs a child until it is ready, and then ends it. `note` gets what else it says, but for its faults.
pub fn until_ready(
    executable: &Executable,
    pool: &PoolId,
    start: Start,
    mut note: impl FnMut(ToMaster),
) -> Result<Layers> {
    let name = if let Role::Errand(_) = start.role { "keeper".into() } else { pool.to_string() };
    let (child, mut channel) = executable.spawn(pool, start).with_context(|| format!("cannot start a {name}"))?;
    let mut faults = Faults::default();
    let layers = await_verdict(&mut channel, |message| match message {
        ToMaster::Fault(fault) if faults.len() < MAX_FAULTS => {
            faults.push(pool.blame(&fault.replace(char::is_control, " ")))
        }
        other => note(other),
    });
    let exit = child.end();
    if layers.is_none() && faults.is_empty() {
        faults.push(format!("a {name} {exit} before it was ready"));
    }
    Ok(layers.ok_or(faults)?)
}

fn await_verdict(channel: &mut Channel, mut note: impl FnMut(ToMaster)) -> Option<Layers> {
    let deadline = Instant::now() + TIME_LIMIT;
    while Instant::now() < deadline {
        _ = channel.flush();
        match channel.receive() {
            Ok(ToMaster::Ready(layers)) => return Some(layers),
            Ok(message) => note(message),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                let writable =
                    if channel.has_queued() && !channel.is_held_up() { PollFlags::POLLOUT } else { PollFlags::empty() };
                _ = poll(&mut [PollFd::new(channel.as_fd(), PollFlags::POLLIN | writable)], 100_u16);
            }
            Err(_) => break,
        }
    }
    None
}
