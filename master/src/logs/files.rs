//! Opening log files.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;

use nix::fcntl::OFlag;
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::settings::LogTarget;

use crate::faults::Faults;
use crate::paths::{self, Owner};
use crate::plan::{Plan, Unit};

pub type LogFiles = BTreeMap<LogTarget, Descriptor>;

/// Opens each of the plan's logs anew. One that fails stays as it is in `old`, if it is there, and is a local fault.
/// Otherwise a tenant's log takes that tenant down, and any other is added to `faults`.
pub fn open(plan: &mut Plan, old: &LogFiles, faults: &mut Faults) -> LogFiles {
    let mut files = LogFiles::new();
    for (target, unit) in targets(plan) {
        if files.contains_key(&target) {
            continue;
        }
        match (
            open_one(&target, &unit, OFlag::O_CREAT).map_err(|error| fault(&target, &unit, &error)),
            old.get(&target),
        ) {
            (Ok(file), _) => drop(files.insert(target, file)),
            (Err(fault), Some(old)) => {
                plan.local_faults.push(format!("{fault} (the open file stays in use)"));
                files.insert(target, old.clone());
            }
            (Err(fault), None) if unit.tenant().is_some() => {
                plan.local_faults.push(fault);
                plan.pools.entry(unit).and_modify(|pool| pool.viable = false);
            }
            (Err(fault), None) => faults.push(fault),
        }
    }
    files
}

/// What [`open`] would find wrong with the logs that matter, without creating anything.
pub fn check(plan: &Plan, matters: impl Fn(&LogTarget, &Unit) -> bool, faults: &mut Faults) {
    for (target, unit) in targets(plan).into_iter().filter(|(target, unit)| matters(target, unit)) {
        let outcome = match (open_one(&target, &unit, OFlag::empty()), &target) {
            (Err(error), LogTarget::File(path)) if error.kind() == ErrorKind::NotFound => paths::can_create(path),
            (opened, _) => opened.map(drop),
        };
        if let Err(error) = outcome {
            faults.push(fault(&target, &unit, &error));
        }
    }
}

/// The operator's come first, so that a log which tenants share with the server counts as the server's.
fn targets(plan: &Plan) -> Vec<(LogTarget, Unit)> {
    let of_pools = plan
        .pools
        .iter()
        .flat_map(|(unit, pool)| pool.settings.log_targets().into_iter().map(|target| (target, unit.clone())));
    let of_server = plan.process.error_log.iter().chain(&plan.access_log).map(|target| (target.clone(), Unit::Main));
    of_server.chain(of_pools).collect()
}

fn open_one(target: &LogTarget, unit: &Unit, create: OFlag) -> io::Result<Descriptor> {
    let duplicate = |stream: std::os::fd::BorrowedFd| stream.try_clone_to_owned().map(Descriptor::new);
    match target {
        LogTarget::Stderr => duplicate(io::stderr().as_fd()),
        // Opening these by name fails where they are sockets, as under systemd.
        LogTarget::File(path) if path.as_os_str() == "/dev/stderr" => duplicate(io::stderr().as_fd()),
        LogTarget::File(path) if path.as_os_str() == "/dev/stdout" => duplicate(io::stdout().as_fd()),
        LogTarget::File(path) => {
            let owner = if unit.tenant().is_some() { Owner::Tenant } else { Owner::Operator };
            paths::open(path, OFlag::O_WRONLY | OFlag::O_APPEND | create, owner).map(Descriptor::new)
        }
    }
}

fn fault(target: &LogTarget, unit: &Unit, error: &io::Error) -> String {
    let name = if let LogTarget::File(path) = target { format!("{path:?}") } else { "stderr".into() };
    let cure = match error.raw_os_error() {
        None => "",
        Some(libc::ENXIO) => "; start the program that reads this FIFO first",
        Some(_) => "; name a file in a folder that exists and that taberna can write to",
    };
    unit.blame(&format!("cannot open log {name}: {error}{cure}"))
}
