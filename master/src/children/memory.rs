//! Memory that processes share.

use std::io;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use taberna_ipc::descriptor::Descriptor;

/// Zeroed memory whose size nobody can change, so that no process can make another fault on it.
pub fn shared_memory(name: &str, size: u64) -> io::Result<Descriptor> {
    let memory = std::fs::File::from(memfd_create(name, MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
    memory.set_len(size)?;
    fcntl(&memory, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL))?;
    Ok(Descriptor::new(memory))
}
