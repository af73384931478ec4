//! Starting, reloading and replacing a pool: prepare everything, launch, and only then touch what is in service.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::{Duration, Instant};

use anyhow::Context;
use taberna_ipc::message::ToChild;
use taberna_ipc::start::{SandboxMode, Tolerance};

use super::Daemon;
use super::cohorts::{Cohort, Facts};
use super::control::Waiters;
use super::pid_file::PidFile;
use crate::children::kit::Kit;
use crate::children::recipe::{self, Recipe};
use crate::faults::Faults;
use crate::listeners::{Listeners, Purpose};
use crate::logs::error_log;
use crate::logs::files::{self, LogFiles};
use crate::plan::{Origin, Plan, Unit};
use crate::supervisor::{ChildId, CohortId, Generation, Launch, Phase};

/// What idle HTTP/1.1 connections of replaced workers get for a last request.
const GRACE: Duration = Duration::from_secs(5);
/// Shorter, because such a request would still see the old tree.
const GRACE_AFTER_SWAP: Duration = Duration::from_millis(500);
/// How long a reload waits for earlier generations to finish draining, if there are too many.
const PATIENCE: Duration = Duration::from_secs(10);
/// A tenant can swap its root as fast as it likes.
const MIN_RELAUNCH_INTERVAL: Duration = Duration::from_millis(250);
/// A frozen child must not hold the answer up.
const BARRIER_TIME: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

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
    waiters: Waiters,
    plan: Plan,
    pub listeners: Listeners,
    logs: LogFiles,
    /// Units that have to be replaced even if this reload fails.
    stale: BTreeMap<Unit, Instant>,
}

/// A reload that has switched. It is reported once every child has acted on it.
pub struct Settling {
    occasion: Occasion,
    waiters: Waiters,
    faults: Faults,
    generation: Generation,
    /// None until the barrier has been sent, behind the orders that follow the switch.
    awaited: Option<HashSet<ChildId>>,
    until: Instant,
}

impl Settling {
    pub fn note_passed(&mut self, child: ChildId, barrier: u64) {
        self.awaited.iter_mut().filter(|_| barrier == self.generation.0).for_each(|awaited| _ = awaited.remove(&child));
    }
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
            if pool.settings.vhosts.iter().any(|vhost| swapped.contains(&vhost.root)) {
                self.wanted_relaunches.insert(unit.clone(), Instant::now());
            }
        }
    }

    pub(super) fn reopen_logs(&mut self) {
        let mut faults = Faults::default();
        if let Some(plan) = &mut self.plan {
            let earlier = std::mem::take(&mut plan.local_faults);
            self.logs = files::open(plan, &self.logs, &mut faults);
            faults.extend(std::mem::replace(&mut plan.local_faults, earlier));
        }
        // A reload that is under way opened its files before they were rotated.
        for reload in self.changes.values_mut().filter_map(|change| change.reload.as_mut()) {
            reload.logs = files::open(&mut reload.plan, &reload.logs, &mut faults);
        }
        self.hand_out_logs();
        faults.iter().for_each(|error| tracing::error!(error, "cannot reopen a log"));
        tracing::info!("reopened logs");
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
                self.settling = Some(Settling {
                    occasion,
                    waiters,
                    faults,
                    generation,
                    awaited: None,
                    until: Instant::now() + BARRIER_TIME,
                });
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

    fn put_in_service(&mut self, reload: Reload, faults: &mut Faults) -> Waiters {
        let Reload { waiters, mut plan, listeners, logs, .. } = reload;
        faults.extend(plan.local_faults.clone());
        if let (Some(socket), Some(listener)) = (&plan.listen.unix, &listeners.unix) {
            faults.note(listener.set_access(socket.mode, plan.unix_gid));
        }
        faults.note(self.pid_file.move_to(plan.process.pid_file.clone()));
        (self.shutdown_timeout, self.supervisor.drain_timeout) =
            (plan.process.shutdown_timeout, plan.process.drain_timeout);
        self.keyring = std::mem::take(&mut plan.keyring);
        self.secrets.keep_only(plan.pools.iter().map(|(unit, pool)| (unit, &pool.confinement)));
        self.roots.keep_only(plan.roots());
        let labels: HashSet<&str> =
            self.cohorts.values().flat_map(|cohort| &cohort.facts.vhosts).map(String::as_str).collect();
        self.totals.keep_vhosts(|vhost| labels.contains(vhost));

        for (unit, pool) in &plan.pools {
            let Some(id) = self.serving_cohort(unit) else { continue };
            if let Some(kit) = self
                .cohorts
                .get_mut(&id)
                .and_then(|cohort| cohort.kit.as_mut())
                .filter(|kit| kit.certificates != pool.certificates)
            {
                kit.certificates = pool.certificates.clone();
                self.send_to_cohort(id, &ToChild::Certificates(pool.certificates.clone()));
            }
        }
        let warnings = std::mem::take(&mut plan.warnings);
        let (old_listeners, old_plan) = (std::mem::replace(&mut self.listeners, listeners), self.plan.replace(plan));
        (self.logs, self.takeover_faults) = (logs, Faults::default());
        self.hand_out_logs();
        old_listeners.remove_files_not_in(&self.listeners);

        self.close_unused_slots();

        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        if old_plan.is_none_or(|old| Some(old.process.sandbox) != self.plan.as_ref().map(|plan| plan.process.sandbox)) {
            self.warn_of_missing_layers();
        }
        self.log_new_listeners(&old_listeners);
        waiters
    }

    fn hand_out_logs(&mut self) {
        let Some(plan) = &self.plan else { return };
        error_log::redirect(plan.process.error_log.as_ref().and_then(|target| self.logs.get(target)).cloned());
        for id in self.cohorts.keys().copied().collect::<Vec<_>>() {
            let Some(Cohort { facts, kit, .. }) = self.cohorts.get_mut(&id) else { continue };
            let pending = self.changes.get(&facts.generation).and_then(|change| change.reload.as_ref());
            let logs = select(pending.map_or(&self.logs, |reload| &reload.logs), facts);
            kit.iter_mut().for_each(|kit| kit.logs.extend(logs.clone()));
            if !logs.is_empty() {
                self.send_to_cohort(id, &ToChild::ReopenLogs(logs.into_iter().collect()));
            }
        }
    }

    fn warn_of_missing_layers(&self) {
        let newest = self.processes.values().rev().find_map(|process| process.layers);
        match (self.plan.as_ref().map(|plan| plan.process.sandbox), newest.map(|layers| layers.names(false))) {
            (Some(SandboxMode::Off), _) => tracing::warn!("the sandbox is off"),
            (_, Some(missing)) if !missing.is_empty() => {
                tracing::warn!(missing = missing.join(","), "this kernel lacks some sandbox layers")
            }
            _ => {}
        }
    }

    fn log_new_listeners(&self, old: &Listeners) {
        for listener in self.listeners.tcp.iter().filter(|new| !old.tcp.iter().any(|old| old.socket == new.socket)) {
            let serves = match listener.purpose {
                Purpose::Https => "https",
                Purpose::Redirect => "redirect",
                Purpose::Metrics => "metrics",
            };
            tracing::info!(addr = %listener.address, serves, "listening");
        }
        if let Some(unix) =
            self.listeners.unix.as_ref().filter(|new| old.unix.as_ref().is_none_or(|old| old.socket != new.socket))
        {
            tracing::info!(addr = %unix.path.display(), serves = "http", "listening");
        }
    }

    pub(super) fn send_barrier(&mut self) {
        let Some(generation) =
            self.settling.as_ref().filter(|settling| settling.awaited.is_none()).map(|settling| settling.generation)
        else {
            return;
        };
        let children = self
            .processes
            .keys()
            .copied()
            .filter(|&child| matches!(self.supervisor.phase(child), Some(Phase::Serving | Phase::Draining)));
        let children: HashSet<ChildId> = children.collect();
        children.iter().for_each(|&child| self.send(child, &ToChild::Barrier(generation.0)));
        self.settling.iter_mut().for_each(|settling| settling.awaited = Some(children.clone()));
    }

    pub(super) fn conclude_if_settled(&mut self) {
        let all_passed = |awaited: &HashSet<ChildId>| !awaited.iter().any(|child| self.processes.contains_key(child));
        let is_settled = |settling: &mut Settling| {
            settling.awaited.as_ref().is_some_and(all_passed) || Instant::now() >= settling.until
        };
        let Some(Settling { occasion, waiters, faults, generation, .. }) = self.settling.take_if(is_settled) else {
            return;
        };
        faults.iter().for_each(|error| tracing::error!(error, "part of the configuration is not in service"));
        let (generation, version) = (generation.0, &self.version);
        let summary = match occasion {
            Occasion::Start => "ready",
            Occasion::Reload => "reloaded",
            Occasion::Upgrade => "upgraded",
        };
        tracing::info!(generation, version, pid = std::process::id(), "{summary}");
        match (occasion, &self.source.origin, &self.plan) {
            (Occasion::Start, Origin::Serve(options), Some(plan)) => options.announce(plan, &self.listeners),
            (Occasion::Start, ..) => {}
            _ if faults.is_empty() => self.totals.reloads += 1,
            _ => self.totals.failed_reloads += 1,
        }
        if self.stopping.is_none() {
            self.notifier.ready(&faults);
        }
        let summary = if occasion == Occasion::Upgrade { format!("upgraded to {version}") } else { summary.to_owned() };
        waiters.answer(&faults.into_result().map(|()| summary.clone()).map_err(|mut faults| {
            faults.push(format!("{summary}, but for the above"));
            faults
        }));
        crate::sys::trim_heap();
    }

    fn fail(&mut self, occasion: Occasion, waiters: Waiters, mut faults: Faults) {
        if occasion == Occasion::Start {
            return self.stop(waiters, faults);
        }
        if self.plan.is_some() {
            self.report_failure("reload failed; nothing has changed", &faults);
            faults.push("nothing has changed: the running workers go on");
            return waiters.answer(&Err(faults));
        }
        // The previous binary's workers cannot be replaced if they die. Without any, let the service manager know.
        let outcome =
            "the new binary has taken over but cannot start workers; the old ones go on while it keeps trying";
        if std::mem::replace(&mut self.takeover_faults, faults.clone()) != faults {
            self.report_failure(outcome, &faults);
        }
        if !self.supervisor.serving().any(|(unit, id)| unit.role() == "worker" && self.supervisor.has_serving_child(id))
        {
            self.stop(Waiters::default(), faults.clone());
        }
        self.wanted_reload.get_or_insert((Occasion::Upgrade, Waiters::default(), Instant::now() + RETRY_INTERVAL));
        faults.push(outcome);
        waiters.answer(&Err(faults));
    }

    pub(super) fn report_failure(&mut self, message: &str, faults: &Faults) {
        faults.iter().take(100).for_each(|error| tracing::error!(error, "{message}"));
        self.totals.failed_reloads += 1;
        if self.stopping.is_none() {
            self.notifier.ready(faults);
        }
    }
}

fn select(logs: &LogFiles, facts: &Facts) -> LogFiles {
    facts.logs.iter().filter_map(|target| Some((target.clone(), logs.get(target)?.clone()))).collect()
}
