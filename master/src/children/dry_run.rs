//! The dry run: it starts one child of each pool, to see whether the child becomes ready, and then kills it.
//!
//! `taberna check` does this, and so does a new binary before an upgrade. The children get no listeners, so a dry run
//! is safe beside a running server. It blocks until all children have ended, so the master's loop must not call it.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use taberna_ipc::log::events::LogFields;
use taberna_ipc::message::{SandboxLayers, ToMaster};
use taberna_ipc::start::InspectionMode;

use super::group::ChildTemplate;
use super::secrets::SessionSecrets;
use super::spec::{self, PoolSpec};
use crate::faults::Faults;
use crate::ids::{GroupId, PoolId};
use crate::listeners::Listeners;
use crate::listeners::udp_slots::UdpSlots;
use crate::parallel;
use crate::plan::Plan;
use crate::spawning::{Executable, one_shot};

/// The time for inspecting the sites. It is divided among the pools.
const TOTAL_INSPECTION_TIMEOUT: Duration = Duration::from_secs(3);
/// The least time that one pool gets, however many pools there are.
const MIN_INSPECTION_TIMEOUT: Duration = Duration::from_millis(30);
const MAX_WARNINGS_PER_POOL: usize = 20_000;

/// What a child that became ready has reported.
pub struct DryRunReport {
    /// The sandbox that was in force in the child.
    pub layers: SandboxLayers,
    /// The child's log lines, which hold what the inspection of its sites has found.
    pub warnings: Vec<LogFields>,
}

/// Makes a dry run of each pool of `plan` that can start, several in parallel. With `inspects_sites`, each worker also
/// searches its sites for things that will not work as their owners expect.
pub fn run(
    plan: &Plan,
    executable: &Executable,
    inspects_sites: bool,
) -> BTreeMap<PoolId, Result<DryRunReport, Faults>> {
    let specs: Vec<(PoolId, PoolSpec)> = spec::for_plan(plan, &Listeners::default()).into_iter().collect();
    let pool_count = plan.pools.len().max(1) as u32;
    let inspection_timeout = (TOTAL_INSPECTION_TIMEOUT / pool_count).max(MIN_INSPECTION_TIMEOUT);
    let inspection = inspects_sites.then_some(InspectionMode::BeforeReady(inspection_timeout));

    let outcomes =
        parallel::map(&specs, |(pool, spec)| run_pool(pool, spec, executable, inspection).map_err(Faults::from));
    let pools = specs.into_iter().map(|(pool, _)| pool);
    pools.zip(outcomes).collect()
}

fn run_pool(
    pool: &PoolId,
    spec: &PoolSpec,
    executable: &Executable,
    inspection: Option<InspectionMode>,
) -> Result<DryRunReport> {
    let mut template = ChildTemplate::new(PoolSpec { size: 1, ..spec.clone() });
    template.inspection = inspection;
    // The child has no listeners and borrows no UDP slot, so the group's id does not matter.
    let start = template
        .start_message(GroupId(0), pool, 0, &mut SessionSecrets::default(), &mut UdpSlots::default())
        .with_context(|| format!("cannot start a {pool}"))?;

    let mut warnings = Vec::new();
    let layers = one_shot::run_until_ready(executable, pool, start, |message| {
        if let ToMaster::Log { fields, .. } = message
            && warnings.len() < MAX_WARNINGS_PER_POOL
        {
            warnings.push(fields);
        }
        Ok(None)
    })?;
    Ok(DryRunReport { layers, warnings })
}
