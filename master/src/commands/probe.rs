//! The new binary's side of an upgrade's probe. Its children have no listeners, so it is safe beside the running server.

use std::os::fd::AsFd;

use anyhow::{Context, Result, bail};

use crate::children::dry_run;
use crate::faults::Faults;
use crate::listeners;
use crate::logs::files;
use crate::pid_file::PidFile;
use crate::spawning::Executable;
use crate::upgrade::handover;
use crate::upgrade::probe::ACCEPTANCE;

pub fn run() -> Result<()> {
    crate::sys::settle_dispositions();
    let stand_in = |_| std::io::stdin().as_fd().try_clone_to_owned();
    let state = handover::read(std::io::stdin(), stand_in).context("cannot read the handover")?;
    // Without /proc, the path is the only way to our own file.
    let executable = Executable::own().or_else(|_| Executable::open(&state.start_path))?;
    let mut faults = Faults::default();
    let Some(plan) = state.source.plan(&state.memory(), &executable, &mut faults) else { bail!(faults) };
    files::check(
        &plan,
        |target, pool| pool.tenant().is_none() && !state.logs.iter().any(|log| log.0 == *target),
        &mut faults,
    );
    listeners::check(&plan, &mut faults);
    state.listeners.try_new_addresses(&plan, &mut faults);
    faults.note(PidFile::check(plan.process.pid_file.as_deref()));

    // One tenant must not be able to hold an upgrade up; but if all that serve would fail, the binary is at fault.
    let (mut tenant_faults, mut any_tenant_starts) = (Faults::default(), false);
    for (pool, outcome) in dry_run::run(&plan, &executable, false) {
        let is_serving = || state.groups.iter().any(|group| group.record.pool == pool && group.is_serving());
        match (outcome, pool.tenant()) {
            (Ok(_), tenant) => any_tenant_starts |= tenant.is_some(),
            (Err(own), None) => faults.extend(own),
            (Err(own), Some(_)) if is_serving() => tenant_faults.extend(own),
            (Err(_), Some(_)) => {}
        }
    }
    if !any_tenant_starts {
        faults.extend(tenant_faults);
    }
    faults.into_result()?;
    println!("{ACCEPTANCE}");
    Ok(())
}
