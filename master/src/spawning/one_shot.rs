//! Children that are waited for, never by the master's loop: one on an errand, or a worker on trial.

use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::poll::{PollFd, PollFlags, poll};
use serde::de::DeserializeOwned;
use taberna_ipc::acme::{AcmeOutcome, AcmeProgress, AcmeStart};
use taberna_ipc::channel::Channel;
use taberna_ipc::keeper::{self, KeeperTask};
use taberna_ipc::message::{SandboxLayers, ToChild, ToMaster};
use taberna_ipc::start::{Account, Confinement, Role, SandboxMode, Start};
use zeroize::Zeroizing;

use super::executable::Executable;
use crate::faults::Faults;
use crate::ids::PoolId;

const TIME_LIMIT: Duration = Duration::from_secs(20);
const TIME_WITH_AUTHORITY: Duration = Duration::from_secs(180);
const MAX_ANSWER: usize = 64 * 1024 * 1024;
const MAX_FAULTS: usize = 20_000;

/// Starts children for errands.
#[derive(Clone)]
pub struct OneShotRunner {
    executable: Executable,
    confinement: Confinement,
    /// For a child that reads network bytes.
    asked_for: SandboxMode,
}

impl OneShotRunner {
    /// They run as `like` says, but never as root. Where the kernel lacks a layer, the workers will say so.
    pub fn new(executable: &Executable, like: &Confinement) -> Self {
        let nobody =
            nix::unistd::geteuid().is_root().then(|| Account { name: "nobody".into(), uid: 65_534, gid: 65_534 });
        let sandbox = if like.sandbox == SandboxMode::Off { SandboxMode::Off } else { SandboxMode::Auto };
        let confinement =
            Confinement { account: like.account.clone().or(nobody), sandbox, memory_limit: None, tenant: false };
        Self { executable: executable.clone(), confinement, asked_for: like.sandbox }
    }

    /// Each errand gets a process of its own, so that one pool's files can do nothing to another's.
    pub fn ask_keeper<T: DeserializeOwned>(&self, pool: &PoolId, errand: KeeperTask) -> Result<T> {
        self.ask(pool, Role::Errand(errand), |_| bail!("a keeper has spoken out of turn"))
    }

    /// The child goes on each time that `note` has returned.
    pub fn ask_authority(&self, start: AcmeStart, note: impl FnMut(AcmeProgress) -> Result<()>) -> Result<AcmeOutcome> {
        self.ask(&PoolId::Main, Role::Acme(Box::new(start)), note)
    }

    fn ask<T: DeserializeOwned>(
        &self,
        pool: &PoolId,
        role: Role,
        mut note: impl FnMut(AcmeProgress) -> Result<()>,
    ) -> Result<T> {
        let confinement = Confinement {
            sandbox: if let Role::Acme(_) = role { self.asked_for } else { self.confinement.sandbox },
            ..self.confinement.clone()
        };
        let mut answer = Zeroizing::new(Vec::new());
        until_ready(&self.executable, pool, Start { confinement, role }, |message| {
            match message {
                ToMaster::Piece(piece) if answer.len() < MAX_ANSWER => answer.extend(&*Zeroizing::new(piece)),
                ToMaster::Acme(progress) => return note(progress).map(|()| Some(ToChild::Activate)),
                _ => {}
            }
            Ok(None)
        })?;
        keeper::decode(&answer).context("a child's answer is malformed")
    }
}

/// Runs a child until it is ready, and then ends it. `note` gets what else it says, but for its faults, and may reply.
pub fn until_ready(
    executable: &Executable,
    pool: &PoolId,
    start: Start,
    mut note: impl FnMut(ToMaster) -> Result<Option<ToChild>>,
) -> Result<SandboxLayers> {
    let (name, limit) = match start.role {
        Role::Errand(_) => ("keeper".into(), TIME_LIMIT),
        Role::Acme(_) => ("child for ACME".into(), TIME_WITH_AUTHORITY),
        _ => (pool.to_string(), TIME_LIMIT),
    };
    let (child, mut channel) = executable.spawn(pool, start).with_context(|| format!("cannot start a {name}"))?;
    let mut faults = Faults::default();
    let verdict = await_verdict(&mut channel, limit, |message| match message {
        ToMaster::Fault(fault) if faults.len() < MAX_FAULTS => {
            faults.push(pool.blame(&fault.replace(char::is_control, " ")));
            Ok(None)
        }
        other => note(other),
    });
    let (exit, layers) = (child.end(), verdict?);
    if layers.is_none() && faults.is_empty() {
        faults.push(format!("a {name} {exit} before it was ready"));
    }
    Ok(layers.ok_or(faults)?)
}

fn await_verdict(
    channel: &mut Channel,
    limit: Duration,
    mut note: impl FnMut(ToMaster) -> Result<Option<ToChild>>,
) -> Result<Option<SandboxLayers>> {
    let deadline = Instant::now() + limit;
    while Instant::now() < deadline {
        _ = channel.flush();
        match channel.receive() {
            Ok(ToMaster::Ready(layers)) => return Ok(Some(layers)),
            Ok(message) => _ = note(message)?.map(|reply| channel.send(&reply)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                let writable =
                    if channel.has_queued() && !channel.is_held_up() { PollFlags::POLLOUT } else { PollFlags::empty() };
                _ = poll(&mut [PollFd::new(channel.as_fd(), PollFlags::POLLIN | writable)], 100_u16);
            }
            Err(_) => break,
        }
    }
    Ok(None)
}
