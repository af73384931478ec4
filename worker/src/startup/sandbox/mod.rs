//! Confines a child, so that an attacker who takes it over gains as little as possible.
//!
//! [`policy`] states what each role may do. The other modules only apply that.
//!
//! A child must call [`drop_privileges`] and then [`confine`], while it still has only one thread. Neither can be
//! undone.

mod landlock;
pub mod policy;
mod privileges;
mod seccomp;
mod syscall_rule;

use std::os::fd::BorrowedFd;

use anyhow::{Context, Result, bail};
use taberna_ipc::message::SandboxLayers;
use taberna_ipc::start::{Confinement, SandboxMode};

pub use self::privileges::drop_privileges;

/// Applies Landlock and seccomp for the rest of the process's life, and returns which of them are enforced. With
/// [`SandboxMode::Off`], it applies neither.
///
/// `readable_paths` are the open files and directories that the child may still read afterwards.
///
/// If the kernel lacks Landlock or seccomp, that is an error only for a tenant's worker or if the sandbox is required.
pub fn confine(
    confinement: &Confinement,
    rights: policy::Rights,
    readable_paths: &[BorrowedFd],
    shared_descriptors: &policy::SharedDescriptors,
) -> Result<SandboxLayers> {
    let mut layers = SandboxLayers { uid: nix::unistd::geteuid().as_raw(), ..SandboxLayers::default() };
    if confinement.sandbox == SandboxMode::Off {
        return Ok(layers);
    }
    layers.landlock_abi = landlock::restrict(readable_paths, rights).context("cannot apply Landlock")?;
    layers.has_seccomp = seccomp::restrict(rights, shared_descriptors).context("cannot apply seccomp")?;

    let Some(missing) = missing_kernel_feature(layers) else { return Ok(layers) };
    if confinement.is_tenant {
        bail!("tenants need a sandbox, and this kernel lacks {missing}; use a kernel that has it");
    }
    if confinement.sandbox == SandboxMode::Required {
        bail!("sandbox = \"required\", and this kernel lacks {missing}; use a kernel that has it, or set \"auto\"");
    }
    Ok(layers)
}

/// Describes the first of Landlock and seccomp that is not enforced, for an error message.
fn missing_kernel_feature(layers: SandboxLayers) -> Option<&'static str> {
    if layers.landlock_abi == 0 {
        Some("Landlock (Linux 5.13 or later, with landlock in the lsm= boot parameter)")
    } else if !layers.has_seccomp {
        Some("seccomp filters")
    } else {
        None
    }
}
