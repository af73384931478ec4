//! Landlock: the roots can be read, and nothing else that this kernel can restrict is allowed.

use std::os::fd::BorrowedFd;

use anyhow::Result;
use landlock::{
    Access, AccessFs, AccessNet, LandlockStatus, PathBeneath, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetStatus,
    Scope,
};

use super::policy::{LANDLOCK_ABI, ON_ROOTS, Rights};

/// Returns the ABI in force, or 0 if the kernel has no Landlock.
pub fn restrict(roots: &[BorrowedFd], rights: Rights) -> Result<u8> {
    let (denied_on_net, on_roots) = match rights {
        Rights::Authority => (AccessNet::BindTcp.into(), AccessFs::ReadFile.into()),
        _ => (AccessNet::from_all(LANDLOCK_ABI), ON_ROOTS),
    };
    let mut ruleset = Ruleset::default()
        .handle_access(AccessFs::from_all(LANDLOCK_ABI))?
        .handle_access(denied_on_net)?
        .scope(Scope::from_all(LANDLOCK_ABI))?
        .create()?;
    for root in roots {
        ruleset = ruleset.add_rule(PathBeneath::new(root, on_roots))?;
    }
    let status = ruleset.restrict_self()?;
    Ok(match status.landlock {
        LandlockStatus::Available { effective_abi, .. } if status.ruleset != RulesetStatus::NotEnforced => {
            (effective_abi as u8).min(LANDLOCK_ABI as u8)
        }
        _ => 0,
    })
}
