//! Compiles the policy's system call lists into seccomp filters.

use std::collections::BTreeMap;

use anyhow::Result;
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter, SeccompRule, TargetArch,
};

use super::policy::{self, Only, Rights, Shared};

/// Returns false if this kernel or architecture has no seccomp filters.
pub fn restrict(rights: Rights, shared: &Shared) -> Result<bool> {
    let Ok(architecture) = TargetArch::try_from(std::env::consts::ARCH) else { return Ok(false) };

    // A filter has one action for a match, and the strictest verdict of all filters wins. So each error number has a
    // filter of its own, and the allow-list, which comes last, lets the calls that always fail through to it.
    let mut filters = Vec::new();
    let mut allowed = BTreeMap::new();
    for (errno, calls) in policy::refused_softly(rights, shared).into_iter().filter(|(_, calls)| !calls.is_empty()) {
        let refused = calls.iter().map(|(call, only)| Ok((*call, rules(only)?))).collect::<Result<_>>()?;
        filters.push(SeccompFilter::new(
            refused,
            SeccompAction::Allow,
            SeccompAction::Errno(errno as u32),
            architecture,
        )?);
        allowed
            .extend(calls.iter().filter(|(_, only)| matches!(only, Only::Always)).map(|(call, _)| (*call, Vec::new())));
    }
    for (call, only) in policy::allowed(rights, shared) {
        allowed.insert(call, rules(&only)?);
    }
    filters.push(SeccompFilter::new(allowed, SeccompAction::KillProcess, SeccompAction::Allow, architecture)?);

    for filter in filters {
        match seccompiler::apply_filter(&BpfProgram::try_from(filter)?) {
            Err(seccompiler::Error::Seccomp(error))
                if matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EINVAL)) =>
            {
                return Ok(false);
            }
            applied => applied?,
        }
    }
    Ok(true)
}

/// A call is allowed if any one rule holds, or if there are none.
fn rules(only: &Only) -> Result<Vec<SeccompRule>> {
    let condition = |argument: u8, comparison: SeccompCmpOp, value: i32| {
        SeccompCondition::new(argument, SeccompCmpArgLen::Dword, comparison, u64::from(value as u32))
    };
    Ok(match only {
        Only::Always => Vec::new(),
        Only::OneOf(argument, values) => values
            .iter()
            .map(|&value| SeccompRule::new(vec![condition(*argument, SeccompCmpOp::Eq, value)?]))
            .collect::<Result<_, _>>()?,
        Only::NoneOf(argument, values) => {
            let others = values.iter().map(|&value| condition(*argument, SeccompCmpOp::Ne, value));
            vec![SeccompRule::new(others.collect::<Result<_, _>>()?)?]
        }
        Only::OnOthers { descriptors, second } => {
            let others = descriptors.iter().map(|&descriptor| condition(0, SeccompCmpOp::Ne, descriptor));
            vec![SeccompRule::new(others.chain([condition(1, SeccompCmpOp::Eq, *second)]).collect::<Result<_, _>>()?)?]
        }
        Only::Option(level, name) => {
            vec![SeccompRule::new(vec![
                condition(1, SeccompCmpOp::Eq, *level)?,
                condition(2, SeccompCmpOp::Eq, *name)?,
            ])?]
        }
        Only::Bits(tests) => {
            let conditions = tests.iter().map(|test| {
                condition(test.argument, SeccompCmpOp::MaskedEq(u64::from((test.set | test.clear) as u32)), test.set)
            });
            vec![SeccompRule::new(conditions.collect::<Result<_, _>>()?)?]
        }
    })
}
