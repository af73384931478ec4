//! Starting a child: what it is made from, what it is given, and the process itself.

pub mod executable;
pub mod kit;
pub mod recipe;
pub mod secrets;
pub mod trial;

use std::io;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::Signal;
use nix::sys::wait::WaitStatus;
use taberna_ipc::descriptor::Descriptor;

/// Zeroed memory whose size nobody can change, so that no process can make another fault on it.
pub fn shared_memory(name: &str, size: u64) -> io::Result<Descriptor> {
    let memory = std::fs::File::from(memfd_create(name, MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
    memory.set_len(size)?;
    fcntl(&memory, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL))?;
    Ok(Descriptor::new(memory))
}

/// How a process ended, in words that follow its name.
pub fn describe_end(status: WaitStatus) -> String {
    match status {
        WaitStatus::Exited(_, code) => format!("exited with status {code}"),
        WaitStatus::Signaled(_, Signal::SIGSYS, _) => {
            "was killed by SIGSYS, for a system call that the sandbox forbids".into()
        }
        WaitStatus::Signaled(_, Signal::SIGABRT, _) => {
            "was killed by SIGABRT, for want of memory or after a panic".into()
        }
        WaitStatus::Signaled(_, signal, _) => format!("was killed by {signal}"),
        _ => "ended".into(),
    }
}
