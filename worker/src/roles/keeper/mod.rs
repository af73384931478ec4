//! The keepers, which are the only children that see the private keys of certificates. A keeper has no network socket,
//! and can open no file.
//!
//! - A long-running keeper ([`run`]) holds a pool's keys, and signs TLS handshakes for the workers of its group. So a
//!   worker that is taken over has no key to steal.
//! - A one-shot keeper ([`run_one_shot`]) validates certificate files or generates a key, sends the result to the
//!   master, and exits. So the master, which may be root, never has to parse a certificate or a key.

pub mod certificate_tasks;
mod chain;
mod compression;
mod der;
pub mod pem;
pub mod signing;
mod worker_socket;

use anyhow::{Context, Result};
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::keeper::{self, KeeperStart, KeeperTask};
use taberna_ipc::message::{SandboxLayers, ToChild, ToMaster};
use taberna_ipc::report::ConnectionCounts;
use taberna_ipc::start::Confinement;
use tokio::sync::mpsc;
use zeroize::Zeroizing;

use self::signing::KeyStore;
use crate::startup::master_channel::{self, MasterChannel, MasterEvent};
use crate::startup::sandbox::policy::{Rights, SharedDescriptors};
use crate::startup::{self, sandbox};

const SIGNING_THREAD_STACK_SIZE: usize = 256 * 1024;

/// The main function of a long-running keeper.
///
/// When the keeper drains, it exits only after all its workers have, because a draining worker may still have a
/// handshake to finish.
pub async fn run(start: KeeperStart, confinement: &Confinement, mut master: MasterChannel) -> Result<()> {
    let layers = enter_sandbox(confinement)?;
    let key_store: &'static KeyStore = Box::leak(Box::default());
    key_store.replace(start.keys);
    let mut all_threads_ended = start_signing_threads(key_store, start.worker_sockets)?;
    startup::report_ready(layers);

    let mut is_draining = false;
    loop {
        let event = tokio::select! {
            event = master.next_event() => event,
            None = all_threads_ended.recv(), if is_draining => return Ok(()),
        };
        match event {
            MasterEvent::Message(ToChild::PrivateKeys(keys)) => key_store.replace(keys),
            MasterEvent::Message(ToChild::Drain { .. }) => is_draining = true,
            MasterEvent::Message(ToChild::Quit) => return Ok(()),
            MasterEvent::Message(_) | MasterEvent::MessageLost => {}
            MasterEvent::HeartbeatDue => {
                master_channel::try_send(&ToMaster::Heartbeat(ConnectionCounts::default()));
                key_store.remove_old_withdrawn_keys();
            }
        }
    }
}

/// Starts one thread for each worker, so that no worker has to wait for another worker's signature.
///
/// Returns a channel on which nothing is ever sent. Each thread holds a sender, so the channel closes when all the
/// threads have ended.
fn start_signing_threads(key_store: &'static KeyStore, worker_sockets: Vec<Descriptor>) -> Result<mpsc::Receiver<()>> {
    let (sender, receiver) = mpsc::channel(1);
    for (worker_index, socket) in worker_sockets.into_iter().enumerate() {
        let thread_sender = sender.clone();
        let thread_main = move || {
            worker_socket::serve(key_store, worker_index, &socket);
            drop(thread_sender);
        };
        let builder = std::thread::Builder::new().stack_size(SIGNING_THREAD_STACK_SIZE);
        builder.spawn(thread_main).context("a keeper cannot start its threads")?;
    }
    Ok(receiver)
}

/// The main function of a one-shot keeper. If the task fails, for example on a bad certificate, the error is part of
/// the result that is sent to the master.
pub fn run_one_shot(task: KeeperTask, confinement: &Confinement) -> Result<()> {
    let layers = enter_sandbox(confinement)?;
    let encoded_result = Zeroizing::new(perform_task(task));
    startup::report_result(&encoded_result, layers);
    Ok(())
}

/// Returns the task's result in encoded form. It contains private keys.
fn perform_task(task: KeeperTask) -> Vec<u8> {
    let error_text = |error: anyhow::Error| format!("{error:#}");
    match task {
        KeeperTask::ValidateCertificates(all_files, algorithms) => {
            let mut results = Vec::with_capacity(all_files.len());
            for files in &all_files {
                results.push(certificate_tasks::validate(files, &algorithms).map_err(error_text));
            }
            keeper::encode(&results)
        }
        KeeperTask::GenerateKey(names) => {
            let result = certificate_tasks::generate_key(&names).map_err(error_text);
            keeper::encode(&result)
        }
    }
}

fn enter_sandbox(confinement: &Confinement) -> Result<SandboxLayers> {
    startup::become_unprivileged(c"taberna-keeper", confinement)?;
    sandbox::confine(confinement, Rights::Keeper, &[], &SharedDescriptors::default())
}
