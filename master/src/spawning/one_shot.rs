//! One-shot children: each is started, waited for until it reports that it is ready, and then killed.
//!
//! There are three kinds: a *keeper* with one task on private keys, the ACME child with one task at the CA, and a child
//! in a *dry run*, which only shows that the child can start. A child with a task sends its answer in chunks before it
//! reports that it is ready.
//!
//! The calls here block for as long as the child runs, so the master's loop must not make them. A child may be hostile,
//! so its time and the size of its answer are limited, and callers must not trust what it sends.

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
use taberna_ipc::start::{Account, Confinement, Role, SandboxMode, StartMessage};
use zeroize::Zeroizing;

use super::executable::Executable;
use crate::faults::Faults;
use crate::ids::PoolId;

/// How long a keeper's task or a dry run may take.
const CHILD_TIMEOUT: Duration = Duration::from_secs(20);
/// How long the ACME child may take. It has to wait for the CA.
const ACME_CHILD_TIMEOUT: Duration = Duration::from_secs(180);
/// The longest wait in `poll`. After it, the deadline is checked and queued messages are tried again.
const POLL_TIMEOUT_MILLIS: u16 = 100;
const MAX_ANSWER_BYTES: usize = 64 * 1024 * 1024;
const MAX_FAULTS: usize = 20_000;
/// The uid of the user `nobody`, and the gid of its group.
const NOBODY_ID: u32 = 65_534;

/// Runs tasks in one-shot children.
#[derive(Clone)]
pub struct OneShotRunner {
    executable: Executable,
    /// The confinement of a keeper. The ACME child's differs only in the sandbox mode.
    confinement: Confinement,
    /// The sandbox mode that the operator has configured. The ACME child gets it unchanged, because it reads network
    /// bytes.
    configured_sandbox: SandboxMode,
}

impl OneShotRunner {
    /// Returns a runner whose children have the account in `worker_confinement`. If that has none and the master is
    /// root, they run as `nobody`, so that they do not keep root's rights.
    ///
    /// A keeper runs even if the kernel lacks a required sandbox layer. The workers report that problem when they
    /// start.
    pub fn new(executable: &Executable, worker_confinement: &Confinement) -> Self {
        let is_root = nix::unistd::geteuid().is_root();
        let mut account = worker_confinement.account.clone();
        if account.is_none() && is_root {
            account = Some(Account { name: "nobody".into(), uid: NOBODY_ID, gid: NOBODY_ID });
        }
        let configured_sandbox = worker_confinement.sandbox;
        let sandbox = if configured_sandbox == SandboxMode::Off { SandboxMode::Off } else { SandboxMode::Auto };
        let confinement = Confinement { account, sandbox, memory_limit: None, is_tenant: false };
        Self { executable: executable.clone(), confinement, configured_sandbox }
    }

    /// Runs `task` in a new keeper, and returns its answer. `T` must be the type of answer that the task has.
    ///
    /// Each task gets a process of its own, so that a malicious file of one pool cannot reach the keys of another.
    pub fn run_keeper_task<T: DeserializeOwned>(&self, pool: &PoolId, task: KeeperTask) -> Result<T> {
        let start = StartMessage { confinement: self.confinement.clone(), role: Role::OneShotKeeper(task) };
        self.run_task(pool, start, |_| bail!("a keeper has spoken out of turn"))
    }

    /// Runs a task in a new ACME child, and returns its outcome.
    ///
    /// After each progress message, the child waits until `on_progress` has returned. If `on_progress` fails, the
    /// child is killed.
    pub fn run_acme_task(
        &self,
        acme_start: AcmeStart,
        on_progress: impl FnMut(AcmeProgress) -> Result<()>,
    ) -> Result<AcmeOutcome> {
        let confinement = Confinement { sandbox: self.configured_sandbox, ..self.confinement.clone() };
        let start = StartMessage { confinement, role: Role::Acme(Box::new(acme_start)) };
        self.run_task(&PoolId::Main, start, on_progress)
    }

    /// Runs a child, joins the chunks of its answer, and decodes them.
    fn run_task<T: DeserializeOwned>(
        &self,
        pool: &PoolId,
        start: StartMessage,
        mut on_progress: impl FnMut(AcmeProgress) -> Result<()>,
    ) -> Result<T> {
        // The answer may hold private keys, so it and its chunks are zeroed when they are dropped.
        let mut answer = Zeroizing::new(Vec::new());
        run_until_ready(&self.executable, pool, start, |message| match message {
            ToMaster::ResultChunk(chunk) if answer.len() < MAX_ANSWER_BYTES => {
                let chunk = Zeroizing::new(chunk);
                answer.extend_from_slice(&chunk);
                Ok(None)
            }
            ToMaster::Acme(progress) => {
                on_progress(progress)?;
                // To the ACME child, `Activate` means that it may continue.
                Ok(Some(ToChild::Activate))
            }
            _ => Ok(None),
        })?;
        keeper::decode(&answer).context("a child's answer is malformed")
    }
}

/// Runs a child until it is ready, and then kills it. Returns the sandbox layers that were in force in it.
///
/// The faults that the child reports are collected, and are the error if it never becomes ready. `on_message` gets
/// its other messages, and may return a reply.
pub fn run_until_ready(
    executable: &Executable,
    pool: &PoolId,
    start: StartMessage,
    mut on_message: impl FnMut(ToMaster) -> Result<Option<ToChild>>,
) -> Result<SandboxLayers> {
    let child_name = match start.role {
        Role::OneShotKeeper(_) => "keeper".into(),
        Role::Acme(_) => "child for ACME".into(),
        _ => pool.to_string(),
    };
    let timeout = if matches!(start.role, Role::Acme(_)) { ACME_CHILD_TIMEOUT } else { CHILD_TIMEOUT };
    let (child, mut channel) = executable.spawn(pool, start).with_context(|| format!("cannot start a {child_name}"))?;

    let mut faults = Faults::default();
    let outcome = receive_until_ready(&mut channel, timeout, |message| match message {
        ToMaster::Fault(fault) if faults.len() < MAX_FAULTS => {
            faults.push(pool.prefix_with_tenant(&fault.replace(char::is_control, " ")));
            Ok(None)
        }
        other => on_message(other),
    });
    // The child must be reaped before any error is returned.
    let exit = child.kill_and_wait();
    if let Some(layers) = outcome? {
        return Ok(layers);
    }
    if faults.is_empty() {
        faults.push(format!("a {child_name} {exit} before it was ready"));
    }
    Err(faults.into())
}

/// Passes a child's messages to `on_message` until the child reports that it is ready.
///
/// Returns None if the timeout passes first, or the child closes the channel, or it sends a malformed message.
fn receive_until_ready(
    channel: &mut Channel,
    timeout: Duration,
    mut on_message: impl FnMut(ToMaster) -> Result<Option<ToChild>>,
) -> Result<Option<SandboxLayers>> {
    let deadline = Instant::now() + timeout;
    // Errors in sending are ignored. A child that has exited may have left faults that are still to be read, and a
    // child that misses a message runs into the timeout.
    while Instant::now() < deadline {
        _ = channel.flush();
        match channel.receive() {
            Ok(ToMaster::Ready(layers)) => return Ok(Some(layers)),
            Ok(message) => {
                if let Some(reply) = on_message(message)? {
                    _ = channel.send(&reply);
                }
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => wait_for_channel(channel),
            Err(_) => break,
        }
    }
    Ok(None)
}

/// Waits a short time for a message to arrive, or for room to send what is queued.
fn wait_for_channel(channel: &Channel) {
    let mut events = PollFlags::POLLIN;
    if channel.has_queued_packets() && !channel.needs_timed_retry() {
        events |= PollFlags::POLLOUT;
    }
    // The caller tries the channel again whatever `poll` returns.
    _ = poll(&mut [PollFd::new(channel.as_fd(), events)], POLL_TIMEOUT_MILLIS);
}
