//! Compiles the policy's lists of system calls into seccomp filters, and installs them.
//!
//! A seccompiler filter has only one action for all the calls that match it. So there is one filter for each error
//! number that calls can fail with, and one filter that kills the process for any call that is not allowed. The kernel
//! runs all filters on each call, and takes the strictest action.

use std::collections::BTreeMap;

use anyhow::Result;
use libc::{c_int, c_long};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter, SeccompRule, TargetArch,
};

use super::policy::{self, Rights, SharedDescriptors};
use super::syscall_rule::{Condition, SyscallRule};

// These are the indexes of the arguments of `shutdown`, and of `getsockopt` and `setsockopt`.
const SHUTDOWN_SOCKET_ARGUMENT: u8 = 0;
const SHUTDOWN_HOW_ARGUMENT: u8 = 1;
const SOCKET_OPTION_LEVEL_ARGUMENT: u8 = 1;
const SOCKET_OPTION_NAME_ARGUMENT: u8 = 2;

/// The calls that match a filter, as seccompiler takes them. A call matches if it meets any one of the rules under its
/// number, or if that list of rules is empty.
type RulesBySyscall = BTreeMap<c_long, Vec<SeccompRule>>;

/// Restricts the calling thread, and all threads that it starts later. Returns false if this kernel or this
/// architecture has no seccomp filters.
pub fn restrict(rights: Rights, shared_descriptors: &SharedDescriptors) -> Result<bool> {
    let Ok(architecture) = TargetArch::try_from(std::env::consts::ARCH) else { return Ok(false) };
    for filter in build_filters(rights, shared_descriptors, architecture)? {
        let program = BpfProgram::try_from(filter)?;
        match seccompiler::apply_filter(&program) {
            Ok(()) => {}
            Err(error) if is_unsupported_by_kernel(&error) => return Ok(false),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(true)
}

fn is_unsupported_by_kernel(error: &seccompiler::Error) -> bool {
    match error {
        seccompiler::Error::Seccomp(error) => matches!(error.raw_os_error(), Some(libc::ENOSYS | libc::EINVAL)),
        _ => false,
    }
}

/// Returns the filters in the order in which they must be installed. The filter that kills is last, because it also
/// forbids the installation of more filters.
fn build_filters(
    rights: Rights,
    shared_descriptors: &SharedDescriptors,
    architecture: TargetArch,
) -> Result<Vec<SeccompFilter>> {
    let mut filters = Vec::new();
    let mut allowed = RulesBySyscall::new();

    for failing in policy::failing_syscalls(rights, shared_descriptors) {
        if failing.rules.is_empty() {
            continue;
        }
        let mut matching = RulesBySyscall::new();
        for SyscallRule { syscall, condition } in &failing.rules {
            matching.insert(*syscall, compile_condition(condition)?);
            // Killing is stricter than failing, so the last filter must allow a call that is always to fail.
            if matches!(condition, Condition::Always) {
                allowed.insert(*syscall, Vec::new());
            }
        }
        let on_mismatch = SeccompAction::Allow;
        let on_match = SeccompAction::Errno(failing.errno as u32);
        filters.push(SeccompFilter::new(matching, on_mismatch, on_match, architecture)?);
    }

    for SyscallRule { syscall, condition } in policy::allowed_syscalls(rights, shared_descriptors) {
        allowed.insert(syscall, compile_condition(&condition)?);
    }
    let on_mismatch = SeccompAction::KillProcess;
    let on_match = SeccompAction::Allow;
    filters.push(SeccompFilter::new(allowed, on_mismatch, on_match, architecture)?);
    Ok(filters)
}

/// Translates a condition into seccompiler's rules. The rules are alternatives, and a call meets one rule if all of
/// that rule's comparisons are true.
fn compile_condition(condition: &Condition) -> Result<Vec<SeccompRule>> {
    let mut rules = Vec::new();
    match condition {
        Condition::Always => {}
        Condition::OneOf { argument, values } => {
            for &value in values {
                rules.push(SeccompRule::new(vec![compare(*argument, SeccompCmpOp::Eq, value)?])?);
            }
        }
        Condition::NoneOf { argument, values } => {
            rules.push(SeccompRule::new(differs_from_all(*argument, values)?)?);
        }
        Condition::Flags(tests) => {
            let mut comparisons = Vec::new();
            for test in tests {
                let mask = low_32_bits(test.required | test.forbidden);
                comparisons.push(compare(test.argument, SeccompCmpOp::MaskedEq(mask), test.required)?);
            }
            rules.push(SeccompRule::new(comparisons)?);
        }
        Condition::SocketOption { level, name } => {
            let has_level = compare(SOCKET_OPTION_LEVEL_ARGUMENT, SeccompCmpOp::Eq, *level)?;
            let has_name = compare(SOCKET_OPTION_NAME_ARGUMENT, SeccompCmpOp::Eq, *name)?;
            rules.push(SeccompRule::new(vec![has_level, has_name])?);
        }
        Condition::Shutdown { how, excluded_sockets } => {
            let mut comparisons = differs_from_all(SHUTDOWN_SOCKET_ARGUMENT, excluded_sockets)?;
            comparisons.push(compare(SHUTDOWN_HOW_ARGUMENT, SeccompCmpOp::Eq, *how)?);
            rules.push(SeccompRule::new(comparisons)?);
        }
    }
    Ok(rules)
}

fn differs_from_all(argument: u8, values: &[c_int]) -> Result<Vec<SeccompCondition>> {
    values.iter().map(|&value| compare(argument, SeccompCmpOp::Ne, value)).collect()
}

/// Makes a comparison of the low 32 bits of an argument with `value`.
fn compare(argument: u8, operator: SeccompCmpOp, value: c_int) -> Result<SeccompCondition> {
    Ok(SeccompCondition::new(argument, SeccompCmpArgLen::Dword, operator, low_32_bits(value))?)
}

/// Widens `value` without extending its sign.
fn low_32_bits(value: c_int) -> u64 {
    u64::from(value as u32)
}
