//! The steps with which every child starts, whatever its role.
//!
//! [`run`] sets the process up, waits for the master's first message, and calls the role. The role must then call these
//! functions, in this order:
//!
//! 1. [`become_unprivileged`], before it starts a thread.
//! 2. [`sandbox::confine`], also before it starts a thread, and before it reads any untrusted input.
//! 3. [`report_ready`]. A one-shot child instead does its task, and then calls [`report_result`].

pub mod master_channel;
pub mod sandbox;

use std::ffi::CStr;
use std::panic::PanicHookInfo;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use taberna_ipc::channel::MAX_PAYLOAD_SIZE;
use taberna_ipc::log::events::{self, LogFields};
use taberna_ipc::message::{Level, PANIC_MESSAGE, SandboxLayers, ToChild, ToMaster};
use taberna_ipc::start::{Confinement, StartMessage};

use self::master_channel::MasterChannel;
use crate::sys;

/// A chunk must fit in one packet, together with the variant number and the length that its message adds.
const MAX_RESULT_CHUNK_SIZE: usize = MAX_PAYLOAD_SIZE - 8;
/// Longer values in a log line are cut to this many bytes, because the whole line must fit in one packet.
const MAX_LOG_VALUE_LENGTH: usize = 2048;

/// The main function of a child. It sets the process up, and calls `run_role` on the event loop with the master's first
/// message. If that returns an error, the error is sent to the master.
pub fn run(run_role: impl AsyncFnOnce(StartMessage, MasterChannel) -> Result<()>) -> ExitCode {
    sys::close_inherited_descriptors();
    sys::tune_allocator();
    events::install(send_log_line);
    std::panic::set_hook(Box::new(log_panic));

    let result = run_event_loop(async {
        let mut master = MasterChannel::new().context("standard input is not a channel to the master")?;
        let ToChild::Start(start) = master.next_message().await else { bail!("the master sent no settings") };
        run_role(*start, master).await
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            report_fault(&error);
            ExitCode::FAILURE
        }
    }
}

/// Runs `main_task` on a single-threaded runtime. When it ends, other tasks and blocking threads are not waited for.
fn run_event_loop(main_task: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .enable_time()
        .build_local(tokio::runtime::LocalOptions::default())
        .context("cannot start the event loop")?;
    let result = runtime.block_on(main_task);
    runtime.shutdown_background();
    result
}

/// Sets the name that `ps` shows for the process, and gives up root and all capabilities.
pub fn become_unprivileged(process_name: &CStr, confinement: &Confinement) -> Result<()> {
    nix::sys::prctl::set_name(process_name)?;
    // The random number generator is used once now, because its first use makes system calls that the sandbox forbids.
    if aws_lc_rs::rand::fill(&mut [0]).is_err() {
        bail!("cannot get random bytes");
    }
    // The working directory is inherited from the master, and may be one that this process should have no access to.
    std::env::set_current_dir("/")?;
    sandbox::drop_privileges(confinement)
}

/// Sends a problem to the master, which reports it to the operator.
pub fn report_fault(error: &anyhow::Error) {
    master_channel::send_blocking(&ToMaster::Fault(format!("{error:#}")));
}

/// Reports to the master that this child is in its sandbox. From then on, the master may direct traffic to the child.
/// From a one-shot child, the same message means that its result is complete.
pub fn report_ready(layers: SandboxLayers) {
    sys::release_start_up_pages();
    master_channel::send_blocking(&ToMaster::Ready(layers));
}

/// Sends the encoded result of a one-shot child's task to the master. The master may kill the child after this.
pub fn report_result(encoded_result: &[u8], layers: SandboxLayers) {
    for chunk in encoded_result.chunks(MAX_RESULT_CHUNK_SIZE) {
        master_channel::send_blocking(&ToMaster::ResultChunk(chunk.to_vec()));
    }
    report_ready(layers);
}

fn log_panic(panic: &PanicHookInfo) {
    let fields = vec![("msg".into(), PANIC_MESSAGE.into()), ("error".into(), panic.to_string())];
    send_log_line(Level::Error, fields);
}

/// Sends a line for the error log to the master, or drops it if the channel is full. Children cannot write to that log
/// themselves. The master writes their lines, and limits their rate.
fn send_log_line(level: Level, mut fields: LogFields) {
    for (_, value) in &mut fields {
        value.truncate(value.floor_char_boundary(MAX_LOG_VALUE_LENGTH));
    }
    master_channel::try_send(&ToMaster::log_line(level, fields));
}
