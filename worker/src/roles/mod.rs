//! The roles that a child process can have, with one module for each.
//!
//! Every role must follow the start-up steps that [`crate::startup`] describes.

mod acme;
pub mod keeper;
mod metrics;
pub mod router;
mod web;

use std::process::ExitCode;

use taberna_ipc::start::Role;

/// Runs this process as a child of the master, in the role that the master's first message names. Standard input must
/// be the channel to the master.
pub fn run_child() -> ExitCode {
    crate::startup::run(async |start, master| {
        let confinement = &start.confinement;
        match start.role {
            Role::Worker(worker_start) => web::run(*worker_start, confinement, master).await,
            Role::Router(router_start) => router::run(router_start, confinement, master).await,
            Role::Metrics(listeners) => metrics::run(listeners, confinement, master).await,
            Role::Keeper(keeper_start) => keeper::run(keeper_start, confinement, master).await,
            Role::Acme(acme_start) => acme::run(*acme_start, confinement, master).await,
            Role::OneShotKeeper(task) => keeper::run_one_shot(task, confinement),
        }
    })
}
