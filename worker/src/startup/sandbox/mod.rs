//! Confinement of a child. [`policy`] states each role's rights; the other files only apply them.

mod landlock;
pub mod policy;
mod privileges;
mod seccomp;

use std::os::fd::BorrowedFd;

use anyhow::{Context, Result, bail};
use taberna_ipc::message::SandboxLayers;
use taberna_ipc::start::{Confinement, SandboxMode};

pub use self::privileges::drop_privileges;

/// Applies Landlock and seccomp for good. The process must have one thread, and have dropped its privileges.
pub fn confine(
    confinement: &Confinement,
    rights: policy::Rights,
    roots: &[BorrowedFd],
    shared: &policy::Shared,
) -> Result<SandboxLayers> {
    let mut layers = SandboxLayers { uid: nix::unistd::geteuid().as_raw(), ..SandboxLayers::default() };
    if confinement.sandbox == SandboxMode::Off {
        return Ok(layers);
    }
    layers.landlock = landlock::restrict(roots, rights).context("cannot apply Landlock")?;
    layers.seccomp = seccomp::restrict(rights, shared).context("cannot apply seccomp")?;

    let lacking = match (layers.landlock, layers.seccomp) {
        (0, _) => "Landlock (Linux 5.13 or later, with landlock in the lsm= boot parameter)",
        (_, false) => "seccomp filters",
        _ => return Ok(layers),
    };
    if confinement.tenant {
        bail!("tenants need a sandbox, and this kernel lacks {lacking}; use a kernel that has it");
    }
    if confinement.sandbox == SandboxMode::Required {
        bail!("sandbox = \"required\", and this kernel lacks {lacking}; use a kernel that has it, or set \"auto\"");
    }
    Ok(layers)
}
