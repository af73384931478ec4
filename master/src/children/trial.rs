//! Starts one child of each pool, with no listener, to see whether it can: `check` and the upgrade probe do this.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use taberna_ipc::log::events::Fields;
use taberna_ipc::message::{Layers, ToMaster};
use taberna_ipc::start::Inspection;

use super::group::Template;
use super::secrets::Secrets;
use super::spec::{self, Spec};
use crate::faults::Faults;
use crate::ids::{GroupId, PoolId};
use crate::listeners::Listeners;
use crate::plan::Plan;
use crate::spawning::{Executable, errand};

/// For all pools together, and the least for one.
const INSPECTION_TIME: Duration = Duration::from_secs(3);
const MIN_INSPECTION_TIME: Duration = Duration::from_millis(30);
const MAX_WARNINGS: usize = 20_000;

pub struct Passed {
    pub layers: Layers,
    /// What an inspection of the sites found, as log fields.
    pub warnings: Vec<Fields>,
}

pub fn run(plan: &Plan, executable: &Executable, inspects: bool) -> BTreeMap<PoolId, Result<Passed, Faults>> {
    let specs: Vec<(PoolId, Spec)> = spec::for_plan(plan, &Listeners::default()).into_iter().collect();
    let time = (INSPECTION_TIME / plan.pools.len().max(1) as u32).max(MIN_INSPECTION_TIME);
    let inspection = inspects.then_some(Inspection::BeforeReady(time));
    let outcomes = crate::parallel::map(&specs, |(pool, spec)| Ok(try_pool(pool, spec, executable, inspection)?));
    specs.into_iter().map(|(pool, _)| pool).zip(outcomes).collect()
}

fn try_pool(pool: &PoolId, spec: &Spec, executable: &Executable, inspection: Option<Inspection>) -> Result<Passed> {
    let mut template = Template { inspection, ..Template::new(Spec { size: 1, ..spec.clone() }) };
    let start = template.start(GroupId(0), pool, 0, &mut Secrets::default(), &mut Default::default());
    let mut warnings = Vec::new();
    let start = start.with_context(|| format!("cannot start a {pool}"))?;
    let layers = errand::until_ready(executable, pool, start, |message| {
        if let (ToMaster::Log { fields, .. }, ..MAX_WARNINGS) = (message, warnings.len()) {
            warnings.push(fields);
        }
        Ok(None)
    })?;
    Ok(Passed { layers, warnings })
}
