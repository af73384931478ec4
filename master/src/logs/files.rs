//! Opening log files.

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

pub type LogFiles = BTreeMap<LogTarget, Descriptor>;

/// Opens each of the plan's logs anew. One that fails stays as it is in `old`, if it is there, and is a local fault.
/// Otherwise a tenant's log takes that tenant down, and any other is added to `faults`.
pub fn open(plan: &mut Plan, old: &LogFiles, faults: &mut Faults) -> LogFiles {
    let mut files = LogFiles::new();
    for (target, pool) in targets(plan) {
        if files.contains_key(&target) {
            continue;
        }
        match (
            open_one(&target, &pool, OFlag::O_CREAT).map_err(|error| fault(&target, &pool, &error)),
            old.get(&target),
        ) {
            (Ok(file), _) => drop(files.insert(target, file)),
            (Err(fault), Some(old)) => {
                plan.local_faults.push(format!("{fault} (the open file stays in use)"));
                files.insert(target, old.clone());
            }
            (Err(fault), None) if pool.tenant().is_some() => {
                plan.local_faults.push(fault);
                if let Some(planned) = plan.pools.get_mut(&pool) {
                    planned.viable = false;
                }
            }
            (Err(fault), None) => faults.push(fault),
        }
    }
    files
}

/// After a rotation. Those that fail are left out.
pub fn reopen(targets: Vec<(LogTarget, PoolId)>, faults: &mut Faults) -> LogFiles {
    let (mut files, mut seen) = (LogFiles::new(), BTreeSet::new());
    for (target, pool) in targets.into_iter().filter(|(target, _)| seen.insert(target.clone())) {
        match open_one(&target, &pool, OFlag::O_CREAT) {
            Ok(file) => _ = files.insert(target, file),
            Err(error) => faults.push(format!("{} (the open file stays in use)", fault(&target, &pool, &error))),
        }
    }
    files
}

/// What [`open`] would find wrong with the logs that matter, without creating anything.
pub fn check(plan: &Plan, matters: impl Fn(&LogTarget, &PoolId) -> bool, faults: &mut Faults) {
    for (target, pool) in targets(plan).into_iter().filter(|(target, pool)| matters(target, pool)) {
        let outcome = match (open_one(&target, &pool, OFlag::empty()), &target) {
            (Err(error), LogTarget::File(path)) if error.kind() == ErrorKind::NotFound => paths::can_create(path),
            (opened, _) => opened.map(drop),
        };
        if let Err(error) = outcome {
            faults.push(fault(&target, &pool, &error));
        }
    }
}

/// The operator's come first, so that a log which tenants share with the server counts as the server's.
pub fn targets(plan: &Plan) -> Vec<(LogTarget, PoolId)> {
    let of_pools = plan
        .pools
        .iter()
        .flat_map(|(pool, planned)| planned.settings.log_targets().into_iter().map(|target| (target, pool.clone())));
    let of_server = plan.process.error_log.iter().chain(&plan.access_log).map(|target| (target.clone(), PoolId::Main));
    of_server.chain(of_pools).collect()
}

fn open_one(target: &LogTarget, pool: &PoolId, create: OFlag) -> io::Result<Descriptor> {
    let duplicate = |stream: std::os::fd::BorrowedFd| stream.try_clone_to_owned().map(Descriptor::new);
    match target {
        LogTarget::File(path) if target.standard_stream().is_none() => {
            paths::open(path, OFlag::O_WRONLY | OFlag::O_APPEND | create, pool).map(Descriptor::new)
        }
        _ if target.standard_stream() == Some(libc::STDOUT_FILENO) => duplicate(io::stdout().as_fd()),
        _ => duplicate(io::stderr().as_fd()),
    }
}

fn fault(target: &LogTarget, pool: &PoolId, error: &io::Error) -> String {
    let name = if let LogTarget::File(path) = target { format!("{path:?}") } else { "stderr".into() };
    let cure = match error.raw_os_error() {
        None => "",
        Some(libc::ENXIO) => "; start the program that reads this FIFO first",
        Some(_) => "; name a file in a folder that exists and that taberna can write to",
    };
    pool.blame(&format!("cannot open log {name}: {error}{cure}"))
}
