//! Applies Landlock, which restricts the files that a process can open.
//!
//! The child may read the paths that the caller passes. Everything else that this kernel's Landlock can restrict is
//! denied, except that the ACME child may make TCP connections.

use std::os::fd::BorrowedFd;

use anyhow::Result;
use landlock::{
    Access, AccessFs, LandlockStatus, PathBeneath, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetStatus, Scope,
};

use super::policy::{self, MAX_LANDLOCK_ABI, Rights};

/// Restricts the calling thread, and all threads that it starts later. Each of `readable_paths` is an open file or
/// directory.
///
/// Returns the version of the Landlock ABI that is enforced, or 0 if the kernel has no Landlock.
pub fn restrict(readable_paths: &[BorrowedFd], rights: Rights) -> Result<u8> {
    // Landlock denies each kind of access that a ruleset "handles", except where a rule allows it.
    let mut ruleset = Ruleset::default()
        .handle_access(AccessFs::from_all(MAX_LANDLOCK_ABI))?
        .handle_access(policy::denied_tcp_access(rights))?
        .scope(Scope::from_all(MAX_LANDLOCK_ABI))?
        .create()?;
    for path in readable_paths {
        ruleset = ruleset.add_rule(PathBeneath::new(path, policy::access_to_readable_paths(rights)))?;
    }
    let status = ruleset.restrict_self()?;

    if status.ruleset == RulesetStatus::NotEnforced {
        return Ok(0);
    }
    match status.landlock {
        LandlockStatus::Available { effective_abi, .. } => Ok((effective_abi as u8).min(MAX_LANDLOCK_ABI as u8)),
        _ => Ok(0),
    }
}
