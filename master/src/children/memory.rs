//! Creates memory that several processes can share.

use std::fs::File;
use std::io;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use taberna_ipc::descriptor::Descriptor;

/// Returns a memfd of `size` zero bytes. `name` only appears in `/proc`.
///
/// The size is sealed. Otherwise one process could shrink the memory, and another that has it mapped would get SIGBUS.
pub fn shared_memory(name: &str, size: u64) -> io::Result<Descriptor> {
    let memory = File::from(memfd_create(name, MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
    memory.set_len(size)?;
    let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
    fcntl(&memory, FcntlArg::F_ADD_SEALS(seals))?;
    Ok(Descriptor::new(memory))
}
