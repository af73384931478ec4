//! What every role does first: hear from the master, give up its privileges, enter the sandbox, and say so.

pub mod master_channel;
pub mod sandbox;

use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use taberna_ipc::channel::MAX_PIECE;
use taberna_ipc::log::events::{self, Fields};
use taberna_ipc::message::{Level, PANIC_MESSAGE, SandboxLayers, ToChild, ToMaster};
use taberna_ipc::start::{Confinement, Start};

use self::master_channel::MasterChannel;
use crate::sys;

/// Sets the process up, and runs `role` on its event loop once the master has said what to be.
pub fn run(role: impl AsyncFnOnce(Start, MasterChannel) -> Result<()>) -> ExitCode {
    sys::close_inherited_descriptors();
    sys::tune_allocator();
    events::install(forward);
    std::panic::set_hook(Box::new(|panic| {
        forward(Level::Error, vec![("msg".into(), PANIC_MESSAGE.into()), ("error".into(), panic.to_string())]);
    }));

    let serve = async {
        let mut link = MasterChannel::new().context("standard input is not a channel to the master")?;
        let ToChild::Start(start) = link.order().await else { bail!("the master sent no settings") };
        role(*start, link).await
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .enable_time()
        .build_local(tokio::runtime::LocalOptions::default());
    let outcome = runtime.context("cannot start the event loop").and_then(|runtime| {
        let outcome = runtime.block_on(serve);
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            report_fault(&error);
            ExitCode::FAILURE
        }
    }
}

/// Names the process for `ps`, and stops being root.
pub fn become_unprivileged(name: &std::ffi::CStr, confinement: &Confinement) -> Result<()> {
    nix::sys::prctl::set_name(name)?;
    // The generator's first use probes the system in ways that the sandbox forbids.
    aws_lc_rs::rand::fill(&mut [0]).ok().context("cannot get random bytes")?;
    // The master's working directory may lie where this process has no business.
    std::env::set_current_dir("/")?;
    sandbox::drop_privileges(confinement)
}

pub fn report_fault(error: &anyhow::Error) {
    master_channel::tell_surely(&ToMaster::Fault(format!("{error:#}")));
}

/// Traffic may follow.
pub fn report_ready(layers: SandboxLayers) {
    crate::sys::release_start_up_pages();
    master_channel::tell_surely(&ToMaster::Ready(layers));
}

/// The end of an errand.
pub fn report_answer(answer: &[u8], layers: SandboxLayers) {
    for piece in answer.chunks(MAX_PIECE - 8) {
        master_channel::tell_surely(&ToMaster::Piece(piece.to_vec()));
    }
    report_ready(layers);
}

/// Children cannot write the error log; the master does, and limits their rate.
fn forward(level: Level, mut fields: Fields) {
    for (_, value) in &mut fields {
        value.truncate(value.floor_char_boundary(2048));
    }
    master_channel::tell(&ToMaster::Log { level, fields });
}
