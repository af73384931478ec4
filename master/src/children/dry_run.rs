//! Starts one child of each pool, with no listener, to see whether it can: `check` and the upgrade probe do this.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use taberna_ipc::log::events::Fields;
use taberna_ipc::message::{SandboxLayers, ToMaster};
use taberna_ipc::start::InspectionMode;

use super::group::ChildTemplate;
use super::secrets::Secrets;
use super::spec::{self, PoolSpec};
use crate::faults::Faults;
use crate::ids::{GroupId, PoolId};
use crate::listeners::Listeners;
use crate::plan::Plan;
use crate::spawning::{Executable, one_shot};

/// For all pools together, and the least for one.
const INSPECTION_TIME: Duration = Duration::from_secs(3);
const MIN_INSPECTION_TIME: Duration = Duration::from_millis(30);
const MAX_WARNINGS: usize = 20_000;

pub struct Passed {
    pub layers: SandboxLayers,
    /// What an inspection of the sites found, as log fields.
    pub warnings: Vec<Fields>,
}

pub fn run(plan: &Plan, executable: &Executable, inspects: bool) -> BTreeMap<PoolId, Result<Passed, Faults>> {
    let specs: Vec<(PoolId, PoolSpec)> = spec::for_plan(plan, &Listeners::default()).into_iter().collect();
    let time = (INSPECTION_TIME / plan.pools.len().max(1) as u32).max(MIN_INSPECTION_TIME);
    let inspection = inspects.then_some(InspectionMode::BeforeReady(time));
    let outcomes = crate::parallel::map(&specs, |(pool, spec)| Ok(try_pool(pool, spec, executable, inspection)?));
    specs.into_iter().map(|(pool, _)| pool).zip(outcomes).collect()
}

fn try_pool(
    pool: &PoolId,
    spec: &PoolSpec,
    executable: &Executable,
    inspection: Option<InspectionMode>,
) -> Result<Passed> {
    let mut template = ChildTemplate { inspection, ..ChildTemplate::new(PoolSpec { size: 1, ..spec.clone() }) };
    let start = template.start(GroupId(0), pool, 0, &mut Secrets::default(), &mut Default::default());
    let mut warnings = Vec::new();
    let start = start.with_context(|| format!("cannot start a {pool}"))?;
    let layers = one_shot::until_ready(executable, pool, start, |message| {
        if let (ToMaster::Log { fields, .. }, ..MAX_WARNINGS) = (message, warnings.len()) {
            warnings.push(fields);
        }
        Ok(None)
    })?;
    Ok(Passed { layers, warnings })
}
