//! Opens the log files that a plan names: the error log and the access logs.
//!
//! Opening a file blocks on its file system, so the master's loop must not call [`open`], [`reopen`] or [`check`].

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;

use nix::fcntl::OFlag;
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::settings::LogTarget;

use crate::faults::Faults;
use crate::ids::PoolId;
use crate::paths;
use crate::plan::Plan;

/// Open logs, by their configured target.
pub type LogFiles = BTreeMap<LogTarget, Descriptor>;

/// Opens each of the plan's logs, also those that are open already. If a log cannot be opened, the first rule that fits
/// applies:
///
/// 1. If it is in `old_files`, the old descriptor stays in use. The fault goes to `plan.non_fatal_faults`.
/// 2. If it is a tenant's, that tenant's pool is marked as unable to start. The fault goes to `plan.non_fatal_faults`.
/// 3. The fault goes to `faults`, which means that the plan must not be used.
pub fn open(plan: &mut Plan, old_files: &LogFiles, faults: &mut Faults) -> LogFiles {
    let mut files = LogFiles::new();
    for (target, pool) in targets(plan) {
        if files.contains_key(&target) {
            continue;
        }
        let fault = match open_target(&target, &pool, OFlag::O_CREAT) {
            Ok(file) => {
                files.insert(target, file);
                continue;
            }
            Err(error) => describe_failure(&target, &pool, &error),
        };
        if let Some(old_file) = old_files.get(&target) {
            plan.non_fatal_faults.push(format!("{fault} (the open file stays in use)"));
            files.insert(target, old_file.clone());
        } else if pool.tenant().is_some() {
            plan.non_fatal_faults.push(fault);
            if let Some(pool_plan) = plan.pools.get_mut(&pool) {
                pool_plan.can_start = false;
            }
        } else {
            faults.push(fault);
        }
    }
    files
}

/// Opens the logs again after a log rotation. A log that cannot be opened is left out of the result, and adds a fault.
pub fn reopen(targets: Vec<(LogTarget, PoolId)>, faults: &mut Faults) -> LogFiles {
    let mut files = LogFiles::new();
    let mut tried_targets = BTreeSet::new();
    for (target, pool) in targets {
        let is_first_try = tried_targets.insert(target.clone());
        if !is_first_try {
            continue;
        }
        match open_target(&target, &pool, OFlag::O_CREAT) {
            Ok(file) => {
                files.insert(target, file);
            }
            Err(error) => {
                let fault = describe_failure(&target, &pool, &error);
                faults.push(format!("{fault} (the open file stays in use)"));
            }
        }
    }
    files
}

/// Adds a fault for each log that [`open`] could not open, among those that `should_check` selects. It creates no file.
pub fn check(plan: &Plan, should_check: impl Fn(&LogTarget, &PoolId) -> bool, faults: &mut Faults) {
    for (target, pool) in targets(plan) {
        if should_check(&target, &pool)
            && let Err(error) = check_target(&target, &pool)
        {
            faults.push(describe_failure(&target, &pool, &error));
        }
    }
}

/// Lists the plan's logs, each with a pool that uses it. A log that several pools use is listed several times.
///
/// The operator's logs come first, so that a log which tenants share with the server is opened as the server's.
pub fn targets(plan: &Plan) -> Vec<(LogTarget, PoolId)> {
    let mut targets = Vec::new();
    for target in plan.process.error_log.iter().chain(&plan.access_log) {
        targets.push((target.clone(), PoolId::Main));
    }
    for (pool, pool_plan) in &plan.pools {
        for target in pool_plan.settings.log_targets() {
            targets.push((target, pool.clone()));
        }
    }
    targets
}

/// Succeeds if the log can be opened, or is missing and could be created.
fn check_target(target: &LogTarget, pool: &PoolId) -> io::Result<()> {
    let Err(error) = open_target(target, pool, OFlag::empty()) else {
        return Ok(());
    };
    match target {
        LogTarget::File(path) if error.kind() == ErrorKind::NotFound => paths::check_can_create(path),
        _ => Err(error),
    }
}

/// Opens a log for appending. If the target names a standard stream, the master's own stream is duplicated.
fn open_target(target: &LogTarget, pool: &PoolId, extra_flags: OFlag) -> io::Result<Descriptor> {
    let standard_stream = target.standard_stream();
    if let LogTarget::File(path) = target
        && standard_stream.is_none()
    {
        let file = paths::open_with_timeout(path, OFlag::O_WRONLY | OFlag::O_APPEND | extra_flags, pool)?;
        return Ok(Descriptor::new(file));
    }
    let duplicate = if standard_stream == Some(libc::STDOUT_FILENO) {
        io::stdout().as_fd().try_clone_to_owned()?
    } else {
        io::stderr().as_fd().try_clone_to_owned()?
    };
    Ok(Descriptor::new(duplicate))
}

fn describe_failure(target: &LogTarget, pool: &PoolId, error: &io::Error) -> String {
    let name = if let LogTarget::File(path) = target { format!("{path:?}") } else { "stderr".into() };
    let hint = match error.raw_os_error() {
        // An error without an errno is one of taberna's own, and its text has a hint already.
        None => "",
        Some(libc::ENXIO) => "; start the program that reads this FIFO first",
        Some(_) => "; name a file in a folder that exists and that taberna can write to",
    };
    pool.prefix_with_tenant(&format!("cannot open log {name}: {error}{hint}"))
}
