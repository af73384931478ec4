//! This program confines itself with a worker's own code and policy, attempts one operation, and exits with the errno,
//! or with 0 on success.
//!
//! Usage: `sandbox_probe on|off ROOT ATTEMPT PATH`. With `off`, the operation must succeed, which shows that only the
//! sandbox stops it.

use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use anyhow::Result;
use nix::fcntl::{AT_FDCWD, OFlag, OpenHow, openat2};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use taberna_ipc::start::{Confinement, SandboxMode};
use taberna_worker::testing::sandbox::{
    self,
    policy::{Rights, SharedDescriptors},
};

/// The exit code for an error that has no errno.
const UNKNOWN_ERROR: i32 = 255;

fn main() -> Result<ExitCode> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [mode, root, attempt, path] = &arguments[..] else { anyhow::bail!("wrong arguments") };
    let root = std::fs::File::open(root)?;
    let parent = nix::unistd::getppid();
    // The uid stays, so that file modes and signal permissions stop nothing: only the sandbox can.
    let sandbox = if mode == "on" { SandboxMode::Required } else { SandboxMode::Off };
    let confinement = Confinement { account: None, sandbox, memory_limit: None, is_tenant: false };
    sandbox::drop_privileges(&confinement)?;
    sandbox::confine(&confinement, Rights::Worker, &[root.as_fd()], &SharedDescriptors::default())?;

    // Files are opened by absolute path and without RESOLVE_BENEATH, so none of the server's path checks applies.
    let open =
        |flags| openat2(AT_FDCWD, path.as_str(), OpenHow::new().flags(flags)).map(drop).map_err(std::io::Error::from);
    let outcome = match attempt.as_str() {
        "read" => open(OFlag::O_RDONLY),
        "write" => open(OFlag::O_WRONLY),
        "create" => open(OFlag::O_WRONLY | OFlag::O_CREAT),
        "truncate" => open(OFlag::O_RDONLY | OFlag::O_TRUNC),
        "unlink" => std::fs::remove_file(path),
        "socket" => {
            socket(AddressFamily::Inet, SockType::Stream, SockFlag::empty(), None).map(drop).map_err(Into::into)
        }
        "execute" => Err(Command::new(path).exec()),
        "signal" => nix::sys::signal::kill(parent, None).map_err(Into::into),
        _ => anyhow::bail!("unknown attempt"),
    };
    let exit_code = match outcome {
        Ok(()) => 0,
        Err(error) => error.raw_os_error().unwrap_or(UNKNOWN_ERROR),
    };
    Ok(ExitCode::from(exit_code as u8))
}
