//! Starting, reloading and replacing a pool: prepare everything, launch, and only then touch what is in service.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::Context;
use taberna_ipc::start::{Inspection, Tolerance};

use super::Daemon;
use super::cohorts::{Cohort, Facts};
use super::control::Waiters;
use super::in_service::select;
use super::outcome::Settling;
use super::pid_file::PidFile;
use crate::children::kit::Kit;
use crate::children::recipe::{self, Recipe};
use crate::faults::Faults;
use crate::listeners::Listeners;
use crate::logs::files::{self, LogFiles};
use crate::plan::{Origin, Plan, Unit};
use crate::supervisor::{CohortId, Generation, Launch};

/// What idle HTTP/1.1 connections of replaced workers get for a last request.
const GRACE: Duration = Duration::from_secs(5);
/// Shorter, because such a request would still see the old tree.
const GRACE_AFTER_SWAP: Duration = Duration::from_millis(500);
/// How long a reload waits for earlier generations to finish draining, if there are too many.
const PATIENCE: Duration = Duration::from_secs(10);
/// A tenant can swap its root as fast as it likes.
const MIN_RELAUNCH_INTERVAL: Duration = Duration::from_millis(250);
pub const RETRY_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    Start,
    Reload,
    Upgrade,
}

/// A launch that is under way.
pub struct Change {
    units: BTreeSet<Unit>,
    pub faults: Faults,
    /// None if the units only start again from the plan in service.
    pub reload: Option<Reload>,
}

pub struct Reload {
    occasion: Occasion,
    pub waiters: Waiters,
    pub plan: Plan,
    pub listeners: Listeners,
    pub logs: LogFiles,
    /// Units that have to be replaced even if this reload fails.
    stale: BTreeMap<Unit, Instant>,
}

impl Daemon {
    /// A wish that comes in mid-reload gets a reload of its own, since the files may have changed again.
    pub(super) fn want_reload(&mut self, waiters: Waiters) {
        let wanted = self.wanted_reload.get_or_insert_with(|| (Occasion::Reload, Waiters::default(), Instant::now()));
        wanted.1.join(waiters);
    }

    pub(super) fn begin_wanted_changes(&mut self) {
        if self.stopping.is_some() {
            let waiters =
                self.wanted_reload.take().map(|wanted| wanted.1).into_iter().chain(self.wanted_upgrade.take());
            return waiters.for_each(|waiters| waiters.answer(&Err("the server is stopping".to_owned().into())));
        }
        let is_idle = self.changes.is_empty() && self.settling.is_none() && self.probe.is_none();
        let now = Instant::now();
        if is_idle && let Some((occasion, waiters, _)) = self.wanted_reload.take_if(|wanted| wanted.2 <= now) {
            self.begin_reload(occasion, waiters);
        } else if is_idle && let Some(waiters) = self.wanted_upgrade.take() {
            self.begin_upgrade(waiters);
        } else if self.changes.values().all(|change| change.reload.is_none())
            && (self.changes.is_empty() || self.wanted_reload.is_none())
        {
            self.begin_relaunches(now);
        }
    }

    pub(super) fn note_swapped_roots(&mut self) {
        let swapped = self.roots.take_swapped();
        if swapped.is_empty() {
            return;
        }
        let pending = self.changes.values().filter_map(|change| Some(&change.reload.as_ref()?.plan));
        for (unit, pool) in pending.chain(&self.plan).flat_map(|plan| &plan.pools) {
            if pool.settings.vhosts.iter().flat_map(|vhost| vhost.folders()).any(|folder| swapped.contains(folder)) {
                self.wanted_relaunches.insert(unit.clone(), Instant::now());
            }
        }
    }

    fn begin_reload(&mut self, occasion: Occasion, waiters: Waiters) {
        if occasion == Occasion::Reload {
            self.notifier.reloading();
        }
        let (plan, listeners, logs) = match self.prepare() {
            Ok(prepared) => prepared,
            Err(faults) => return self.fail(occasion, waiters, faults),
        };
        // A deploy script that swaps a root and reloads expects the new tree when the reload returns.
        self.roots.add_and_scan(plan.roots());
        self.note_swapped_roots();
        let stale = std::mem::take(&mut self.wanted_relaunches);

        let mut replaced: BTreeMap<Unit, CohortId> =
            self.supervisor.serving().map(|(unit, id)| (unit.clone(), id)).collect();
        let mut recipes = recipe::for_plan(&plan, &listeners);
        recipes.retain(|unit, recipe| {
            let cohort = replaced
                .get(unit)
                .map(|id| &self.cohorts[id])
                .filter(|cohort| cohort.faults.is_empty() && !stale.contains_key(unit));
            let is_unchanged = cohort.and_then(|cohort| cohort.kit.as_ref()).is_some_and(|kit| kit.recipe == *recipe);
            if is_unchanged {
                replaced.remove(unit);
            }
            !is_unchanged
        });
        let grace = if stale.is_empty() { GRACE } else { GRACE_AFTER_SWAP };
        self.launch(
            recipes,
            replaced.into_values().collect(),
            grace,
            Some(Reload { occasion, waiters, plan, listeners, logs, stale }),
        );
    }

    /// Reads and opens all that the configuration names. Nothing in service is touched.
    fn prepare(&mut self) -> Result<(Plan, Listeners, LogFiles), Faults> {
        let mut faults = Faults::default();
        let Some(mut plan) = self.source.plan(&self.keyring, &mut faults) else { return Err(faults) };
        faults.note(PidFile::check(plan.process.pid_file.as_deref()));
        let logs = if faults.is_empty() { files::open(&mut plan, &self.logs, &mut faults) } else { LogFiles::new() };
        faults.into_result()?;
        let listeners = self.listeners.for_plan(&plan, &mut self.slots).inspect_err(|_| self.close_unused_slots())?;
        Ok((plan, listeners, logs))
    }

    fn begin_relaunches(&mut self, now: Instant) {
        for (unit, earliest) in std::mem::take(&mut self.wanted_relaunches) {
            let Some(id) = self.serving_cohort(&unit) else { continue };
            let Cohort { kit: Some(kit), launched_at, .. } = &self.cohorts[&id] else { continue };
            if now < earliest.max(*launched_at + MIN_RELAUNCH_INTERVAL)
                || self.changes.values().any(|change| change.units.contains(&unit))
            {
                self.wanted_relaunches.insert(unit, earliest);
            } else {
                self.launch([(unit, kit.recipe.clone())].into(), vec![id], GRACE_AFTER_SWAP, None);
            }
        }
    }

    fn launch(
        &mut self,
        recipes: BTreeMap<Unit, Recipe>,
        replaced: Vec<CohortId>,
        grace: Duration,
        reload: Option<Reload>,
    ) {
        self.generation.0 += 1;
        let (generation, now) = (self.generation, Instant::now());
        let (plan, logs) =
            reload.as_ref().map_or((self.plan.as_ref(), &self.logs), |reload| (Some(&reload.plan), &reload.logs));
        let (mut new, mut faults) = (Vec::new(), Faults::default());
        for (unit, recipe) in recipes {
            self.last_cohort.0 += 1;
            let (id, pool) = (self.last_cohort, recipe.pool());
            let vhosts =
                pool.into_iter().flat_map(|pool| &pool.vhosts).map(|vhost| vhost.names[0].to_string()).collect();
            let facts = Facts {
                unit: unit.clone(),
                generation,
                version: self.version.clone(),
                logs: pool.map(|pool| pool.log_targets()).unwrap_or_default(),
                vhosts,
            };
            new.push((id, unit.clone(), recipe.seats));
            let Some(mut kit) = faults.note(
                Kit::new(id, &unit, recipe, &mut self.slots)
                    .with_context(|| format!("cannot make the sockets of a {unit}")),
            ) else {
                break;
            };
            kit.certificates =
                plan.and_then(|plan| plan.pools.get(&unit)).map(|pool| pool.certificates.clone()).unwrap_or_default();
            kit.logs = select(logs, &facts);
            kit.tolerance = if reload.is_some() { Tolerance::None } else { Tolerance::Missing };
            // `serve` has no configuration to mend.
            let is_new_configuration = reload.is_some() && matches!(self.source.origin, Origin::File(_));
            kit.inspection = is_new_configuration.then_some(Inspection::WhileServing);
            self.cohorts.insert(id, Cohort::new(facts, Some(kit)));
        }

        let patient_until = if reload.is_some() { now + PATIENCE } else { now };
        let can_start = faults.is_empty();
        self.changes
            .insert(generation, Change { units: new.iter().map(|new| new.1.clone()).collect(), faults, reload });
        if can_start {
            return self.supervisor.launch(Launch { generation, new, replaced, grace, patient_until }, now);
        }
        for (id, ..) in new {
            self.cohorts.remove(&id);
            self.slots.take_back(id);
        }
        self.abandon(generation);
    }

    pub(super) fn abandon(&mut self, generation: Generation) {
        let Some(Change { units, mut faults, reload }) = self.changes.remove(&generation) else { return };
        match reload {
            None => {
                for unit in units {
                    let old = self.serving_cohort(&unit).and_then(|id| self.cohorts.get_mut(&id));
                    if old.is_some_and(|old| std::mem::replace(&mut old.faults, faults.clone()) != faults) {
                        faults
                            .iter()
                            .for_each(|error| tracing::error!(error, "cannot replace the workers; the old ones go on"));
                    }
                    self.wanted_relaunches.entry(unit).or_insert(Instant::now() + RETRY_INTERVAL);
                }
            }
            Some(Reload { occasion, waiters, listeners, stale, .. }) => {
                self.wanted_relaunches.extend(stale);
                listeners.remove_files_not_in(&self.listeners);
                self.close_unused_slots();
                self.roots.keep_only(self.plan.iter().flat_map(Plan::roots));
                if self.stopping.is_some() {
                    faults.push("the server is stopping");
                }
                self.fail(occasion, waiters, faults);
            }
        }
    }

    pub(super) fn switch(&mut self, generation: Generation) {
        let Some(Change { units, mut faults, reload }) = self.changes.remove(&generation) else { return };
        match reload {
            Some(reload) => {
                let (occasion, waiters) = (reload.occasion, self.put_in_service(reload, &mut faults));
                self.settling = Some(Settling::new(occasion, waiters, faults, generation));
            }
            None if faults.is_empty() => {
                units.iter().for_each(|unit| tracing::info!(role = unit.role(), tenant = unit.tenant(), "replaced"))
            }
            None => faults
                .iter()
                .take(20)
                .for_each(|error| tracing::error!(error, "part of the configuration is not in service")),
        }
        // Datagrams and connections wait in the kernel until the new children are activated.
        self.send_routes();
        let front = self.serving_cohort(&Unit::Router).or_else(|| self.serving_cohort(&Unit::Main));
        if let Some(Err(error)) = front.map(|front| self.slots.steer_to(front)) {
            tracing::error!(%error, "cannot steer QUIC to the new workers");
        }
    }
}
