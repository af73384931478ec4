//! One module for each kind of child.

mod acme;
pub mod keeper;
mod metrics;
pub mod router;
mod web;

use std::process::ExitCode;

use taberna_ipc::start::Role;

/// Runs as a child of the master, with the channel on standard input.
pub fn run_child() -> ExitCode {
    crate::startup::run(async |start, link| match start.role {
        Role::Worker(role) => web::run(*role, &start.confinement, link).await,
        Role::Router(role) => router::run(role, &start.confinement, link).await,
        Role::Metrics(listeners) => metrics::run(listeners, &start.confinement, link).await,
        Role::Keeper(role) => keeper::run(role, &start.confinement, link).await,
        Role::Acme(role) => acme::run(*role, &start.confinement, link).await,
        Role::Errand(errand) => keeper::run_errand(errand, &start.confinement),
    })
}
