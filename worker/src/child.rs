//! A child's start: receive its orders, prepare, give up its privileges, enter the sandbox, report, serve.

use std::os::fd::{BorrowedFd, RawFd};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use taberna_ipc::message::{Level, ToChild, ToMaster};
use taberna_ipc::start::{Confinement, Role};

use crate::files::offload;
use crate::link::{self, Link};
use crate::log::events::{self, Fields};
use crate::sandbox::policy::Rights;
use crate::{metrics, router, sandbox, sys, worker};

const PASSWORD_THREADS: usize = 1;

/// Runs as a child of the master, with the channel on standard input.
pub fn run() -> ExitCode {
    sys::close_inherited_descriptors();
    sys::tune_allocator();
    events::install(forward);
    std::panic::set_hook(Box::new(|panic| {
        forward(Level::Error, vec![("msg".into(), "panicked".into()), ("error".into(), panic.to_string())]);
    }));

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .enable_time()
        .max_blocking_threads(offload::THREADS + PASSWORD_THREADS)
        .thread_stack_size(512 * 1024)
        .thread_keep_alive(Duration::from_secs(5))
        .thread_name("taberna-files")
        .build_local(tokio::runtime::LocalOptions::default());
    match runtime.context("cannot start the event loop").and_then(|runtime| {
        let outcome = runtime.block_on(serve());
        // A thread stuck on a dead disk must not hold the exit up.
        runtime.shutdown_background();
        outcome
    }) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            report_fault(&error);
            ExitCode::FAILURE
        }
    }
}

async fn serve() -> Result<()> {
    let mut link = Link::new().context("standard input is not a channel to the master")?;
    let ToChild::Start(start) = link.order().await else { bail!("the master sent no settings") };
    match start.role {
        Role::Worker(role) => worker::run(*role, &start.confinement, link).await,
        Role::Router(role) => router::run(role, &start.confinement, link).await,
        Role::Metrics(listeners) => metrics::endpoint::run(listeners, &start.confinement, link).await,
    }
}

pub(crate) fn report_fault(error: &anyhow::Error) {
    link::tell_surely(&ToMaster::Fault(format!("{error:#}")));
}

/// Names the process for `ps`, and stops being root.
pub(crate) fn become_unprivileged(name: &std::ffi::CStr, confinement: &Confinement) -> Result<()> {
    nix::sys::prctl::set_name(name)?;
    // The generator's first use probes the system in ways that the sandbox forbids.
    aws_lc_rs::rand::fill(&mut [0]).ok().context("cannot get random bytes")?;
    sandbox::drop_privileges(confinement)
}

/// Enters the sandbox and tells the master so. Threads and traffic may follow.
pub(crate) fn confine(confinement: &Confinement, rights: Rights, roots: &[BorrowedFd], slots: &[RawFd]) -> Result<()> {
    link::tell_surely(&ToMaster::Ready(sandbox::confine(confinement, rights, roots, slots)?));
    Ok(())
}

/// Children cannot write the error log; the master does, and limits their rate.
fn forward(level: Level, mut fields: Fields) {
    for (_, value) in &mut fields {
        value.truncate(value.floor_char_boundary(2048));
    }
    link::tell(&ToMaster::Log { level, fields });
}
