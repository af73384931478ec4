//! Landlock: the roots can be read, and nothing else that this kernel can restrict is allowed.

use std::os::fd::BorrowedFd;

use anyhow::Result;
use landlock::{
    Access, AccessFs, AccessNet, LandlockStatus, PathBeneath, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetStatus,
    Scope,
};

use super::policy::{LANDLOCK_ABI, ON_ROOTS};

/// Returns the ABI in force, or 0 if the kernel has no Landlock.
pub fn restrict(roots: &[BorrowedFd]) -> Result<u8> {
    let mut ruleset = Ruleset::default()
        .handle_access(AccessFs::from_all(LANDLOCK_ABI))?
        .handle_access(AccessNet::from_all(LANDLOCK_ABI))?
        .scope(Scope::from_all(LANDLOCK_ABI))?
        .create()?;
    for root in roots {
        ruleset = ruleset.add_rule(PathBeneath::new(root, ON_ROOTS))?;
    }
    let status = ruleset.restrict_self()?;
    Ok(match status.landlock {
        LandlockStatus::Available { effective_abi, .. } if status.ruleset != RulesetStatus::NotEnforced => {
            (effective_abi as u8).min(LANDLOCK_ABI as u8)
        }
        _ => 0,
    })
}
