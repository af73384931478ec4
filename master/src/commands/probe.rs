//! The new binary's side of the probe that comes before an upgrade.
//!
//! The running master starts the new binary as a child, and passes it the handover (the master's state) on standard
//! input. The probe checks that it could take over: it reads the configuration, and starts one child of each pool.
//! Those children have no listeners, so the probe is safe beside the running server.
//!
//! The master goes on with the upgrade only if the probe prints [`PROBE_SUCCESS_LINE`] and exits with status 0.

use std::io::stdin;
use std::os::fd::AsFd;

use anyhow::{Context, Result, bail};
use taberna_ipc::settings::LogTarget;

use crate::children::dry_run;
use crate::faults::Faults;
use crate::ids::PoolId;
use crate::listeners;
use crate::logs::files as log_files;
use crate::pid_file::PidFile;
use crate::plan::Plan;
use crate::spawning::Executable;
use crate::upgrade::handover::{self, Handover};
use crate::upgrade::probe::PROBE_SUCCESS_LINE;

pub fn run() -> Result<()> {
    crate::sys::set_signal_dispositions();
    // The probe does not inherit the descriptors that the handover names, and does not use them. A duplicate of
    // standard input takes the place of each.
    let placeholder_descriptor = |_number| stdin().as_fd().try_clone_to_owned();
    let state = handover::read(stdin(), placeholder_descriptor).context("cannot read the handover")?;
    // Without /proc, this process can reach its own executable only by the path.
    let executable = Executable::open_current().or_else(|_| Executable::open(&state.binary_path))?;

    let mut faults = Faults::default();
    let Some(plan) = state.source.load_plan(&state.fallback_state(), &executable, &mut faults) else { bail!(faults) };
    log_files::check(&plan, |target, pool| is_log_required(&state, target, pool), &mut faults);
    listeners::check(&plan, &mut faults);
    state.listeners.check_new_addresses(&plan, &mut faults);
    faults.ok_or_record(PidFile::check(plan.process.pid_file.as_deref()));
    dry_run_pools(&plan, &executable, &state, &mut faults);
    faults.into_result()?;

    println!("{PROBE_SUCCESS_LINE}");
    Ok(())
}

/// Returns whether the new master would fail if it could not open this log. A tenant's log affects only that tenant,
/// and a log that is already open can stay in use.
fn is_log_required(state: &Handover, target: &LogTarget, pool: &PoolId) -> bool {
    let is_already_open = state.logs.iter().any(|(open_target, _)| open_target == target);
    pool.tenant().is_none() && !is_already_open
}

/// Starts one child of each pool, and adds the faults that should stop the upgrade.
///
/// One tenant must not be able to hold up an upgrade, so a tenant's failure is normally ignored. But if no tenant can
/// start, the new binary is the likely cause. The faults of the tenants that are being served now are then reported.
fn dry_run_pools(plan: &Plan, executable: &Executable, state: &Handover, faults: &mut Faults) {
    let inspects_sites = false;
    let mut faults_of_serving_tenants = Faults::default();
    let mut has_any_tenant_started = false;
    for (pool, pool_result) in dry_run::run(plan, executable, inspects_sites) {
        let is_tenant = pool.tenant().is_some();
        match pool_result {
            Ok(_) if is_tenant => has_any_tenant_started = true,
            Ok(_) => {}
            Err(pool_faults) if !is_tenant => faults.extend(pool_faults),
            Err(pool_faults) if is_serving(state, &pool) => faults_of_serving_tenants.extend(pool_faults),
            // This tenant is down under the old binary too.
            Err(_) => {}
        }
    }
    if !has_any_tenant_started {
        faults.extend(faults_of_serving_tenants);
    }
}

/// Returns whether the running master has children that serve `pool`.
fn is_serving(state: &Handover, pool: &PoolId) -> bool {
    state.groups.iter().any(|group| group.record.pool == *pool && group.is_serving())
}
