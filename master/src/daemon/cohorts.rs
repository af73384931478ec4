//! Carries out the supervisor's actions on real processes.

use std::collections::BTreeSet;
use std::time::Instant;

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::WaitStatus;
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};
use taberna_ipc::channel::Channel;
use taberna_ipc::message::{Layers, ToChild};
use taberna_ipc::report::Connections;
use taberna_ipc::settings::LogTarget;
use taberna_ipc::start::{Route, Routes, Tolerance};

use super::Daemon;
use crate::children::describe_end;
use crate::children::kit::{Inbox, Kit};
use crate::faults::Faults;
use crate::logs::relay::Relay;
use crate::plan::Unit;
use crate::supervisor::{Action, ChildId, CohortId, Generation, Phase};

pub struct Cohort {
    pub facts: Facts,
    /// None once it is retired, and for a cohort of the previous binary.
    pub kit: Option<Kit>,
    pub launched_at: Instant,
    pub relay: Relay,
    /// What its last child found wrong at the start, or why it could not be replaced.
    pub faults: Faults,
}

/// What has to be known for as long as a cohort has children. Part of the upgrade handover.
#[derive(Clone, Serialize, Deserialize)]
pub struct Facts {
    pub unit: Unit,
    pub generation: Generation,
    pub version: String,
    pub logs: BTreeSet<LogTarget>,
    /// The only vhost labels that its reports may carry.
    pub vhosts: BTreeSet<String>,
}

pub struct Process {
    pub pid: Pid,
    pub cohort: CohortId,
    /// None once the child has closed it or broken its rules.
    pub channel: Option<Channel>,
    pub layers: Option<Layers>,
    pub connections: Connections,
    pub faults: Faults,
    killed_because: Option<&'static str>,
}

impl Cohort {
    pub fn new(facts: Facts, kit: Option<Kit>) -> Self {
        Self { facts, kit, launched_at: Instant::now(), relay: Relay::default(), faults: Faults::default() }
    }
}

impl Process {
    pub fn new(pid: Pid, cohort: CohortId, channel: Channel, layers: Option<Layers>) -> Self {
        Self {
            pid,
            cohort,
            channel: Some(channel),
            layers,
            connections: Connections::default(),
            faults: Faults::default(),
            killed_because: None,
        }
    }
}

impl Daemon {
    pub(super) fn carry_out_actions(&mut self) {
        let mut acted = false;
        while let Some(action) = self.supervisor.next_action() {
            acted = true;
            match action {
                Action::Spawn(child, cohort, seat) => self.spawn(child, cohort, seat),
                Action::Activate(child) => self.activate(child),
                Action::Drain(child, grace) => self.send(child, &ToChild::Drain { grace }),
                Action::Quit(child) => self.send(child, &ToChild::Quit),
                Action::Kill(child, reason) => {
                    if let Some(process) = self.processes.get_mut(&child) {
                        process.killed_because = Some(reason);
                        _ = kill(process.pid, Signal::SIGKILL);
                    }
                }
                Action::Switch(generation) => self.switch(generation),
                Action::Abandon(generation) => self.abandon(generation),
                Action::Retire(cohort) => _ = self.cohorts.entry(cohort).and_modify(|cohort| cohort.kit = None),
                Action::Release(cohort) => {
                    self.cohorts.remove(&cohort);
                    self.slots.take_back(cohort);
                    self.close_unused_slots();
                }
                Action::Reroute => self.routes_are_stale = true,
            }
        }
        if std::mem::take(&mut self.routes_are_stale) {
            self.empty_dead_inboxes();
            self.send_routes();
        }
        if acted {
            self.update_health();
            self.send_barrier();
        }
    }

    pub(super) fn send(&mut self, child: ChildId, message: &ToChild) {
        let sent = self
            .processes
            .get_mut(&child)
            .and_then(|process| process.channel.as_mut())
            .map(|channel| channel.send(message));
        if let Some(Err(error)) = sent {
            self.note_send_error(child, &error);
        }
    }

    pub(super) fn note_send_error(&mut self, child: ChildId, error: &std::io::Error) {
        // Such a child is on its way out.
        if !matches!(error.kind(), std::io::ErrorKind::BrokenPipe | std::io::ErrorKind::ConnectionReset) {
            self.processes
                .entry(child)
                .and_modify(|process| process.faults.push(format!("cannot send to a child: {error}")));
            self.supervisor.kill(child, "it cannot be reached");
        }
    }

    pub(super) fn send_to_cohort(&mut self, cohort: CohortId, message: &ToChild) {
        self.children_where(|id, _| id == cohort).into_iter().for_each(|child| self.send(child, message));
    }

    pub(super) fn children_where(&self, test: impl Fn(CohortId, &Cohort) -> bool) -> Vec<ChildId> {
        let chosen = self.processes.iter().filter(|(_, process)| {
            self.cohorts.get(&process.cohort).is_some_and(|cohort| test(process.cohort, cohort))
        });
        chosen.map(|(id, _)| *id).collect()
    }

    pub(super) fn serving_cohort(&self, unit: &Unit) -> Option<CohortId> {
        self.supervisor.serving().find(|serving| serving.0 == unit).map(|serving| serving.1)
    }

    pub(super) fn bury(&mut self, child: ChildId, status: WaitStatus) {
        // Its last words may say why.
        while self.exchange_messages_once(child) {}
        let phase = self.supervisor.phase(child);
        if let Some(process) = self.processes.remove(&child)
            && let Some(facts) = self.cohorts.get(&process.cohort).map(|cohort| &cohort.facts)
        {
            let (unit, is_clean) = (&facts.unit, matches!(status, WaitStatus::Exited(_, 0)));
            let end = process
                .killed_because
                .map_or_else(|| describe_end(status), |reason| format!("was killed because {reason}"));
            let is_replaced = self.serving_cohort(unit) == Some(process.cohort);
            if process.layers.is_none() || self.changes.contains_key(&facts.generation) {
                let mut faults = process.faults;
                if faults.is_empty() {
                    faults.push(format!("a new {unit} {end} before it could serve"));
                }
                self.note_start_faults(process.cohort, faults);
            } else if is_replaced || !(is_clean && matches!(phase, Some(Phase::Draining | Phase::Quitting))) {
                let (pid, role, error) = (process.pid.as_raw(), unit.role(), format!("it {end}"));
                tracing::error!(pid, role, tenant = unit.tenant(), error, "a child died");
                self.totals.restarts += u64::from(is_replaced);
            }
        }
        self.supervisor.exited(child, Instant::now());
        self.update_health();
    }

    pub(super) fn send_ticket_keys(&mut self) {
        for id in self.cohorts.keys().copied().collect::<Vec<_>>() {
            let Cohort { facts, kit, .. } = &self.cohorts[&id];
            let Some(recipe) = kit.as_ref().map(|kit| &kit.recipe).filter(|recipe| recipe.pool().is_some()) else {
                continue;
            };
            if let Ok(keys) = self.secrets.of(&facts.unit, &recipe.confinement).map(|secrets| secrets.tickets.clone()) {
                self.send_to_cohort(id, &ToChild::TicketKeys(keys));
            }
        }
    }

    /// Only a serving router gets these. A draining one keeps delivering to the workers that it knows.
    pub(super) fn send_routes(&mut self) {
        let router = self.serving_cohort(&Unit::Router).filter(|router| self.cohorts[router].kit.is_some());
        if let (Some(router), Some(routes)) = (router, router.and_then(|_| self.routes())) {
            self.send_to_cohort(router, &ToChild::Routes(routes));
        }
    }

    pub(super) fn close_unused_slots(&mut self) {
        let pending = self.changes.values().filter_map(|change| Some(&change.reload.as_ref()?.listeners));
        let wanted: Vec<_> = pending.chain([&self.listeners]).flat_map(|listeners| listeners.https()).collect();
        self.slots.close_unused(&wanted);
        self.slots.give_way_to(&self.listeners.https().collect::<Vec<_>>());
    }

    fn spawn(&mut self, child: ChildId, id: CohortId, seat: usize) {
        let Some(Cohort { facts, kit: Some(kit), .. }) = self.cohorts.get(&id) else {
            return self.supervisor.exited(child, Instant::now());
        };
        match kit
            .start(&facts.unit, seat, &mut self.secrets)
            .and_then(|start| self.executable.spawn(&facts.unit, start))
        {
            Ok((pid, channel)) => drop(self.processes.insert(child, Process::new(pid, id, channel, None))),
            Err(error) => {
                self.note_start_faults(id, format!("cannot start a {}: {error}", facts.unit).into());
                self.supervisor.exited(child, Instant::now());
            }
        }
    }

    fn activate(&mut self, child: ChildId) {
        let Some(cohort) = self.processes.get(&child).and_then(|process| self.cohorts.get_mut(&process.cohort)) else {
            return;
        };
        if let Some(kit) = &mut cohort.kit {
            (kit.tolerance, kit.inspection) = (Tolerance::Any, None);
        }
        match cohort.facts.unit {
            Unit::Router => self.send_routes(),
            Unit::Metrics => self.send(child, &ToChild::Health(self.healthy)),
            Unit::Main | Unit::Tenant(_) => {}
        }
        self.send(child, &ToChild::Activate);
    }

    /// They go to whoever waits for the launch. Those of a retry are logged only if they are news.
    pub(super) fn note_start_faults(&mut self, id: CohortId, faults: Faults) {
        let Some(cohort) = self.cohorts.get_mut(&id).filter(|cohort| cohort.kit.is_some()) else { return };
        match self.changes.get_mut(&cohort.facts.generation) {
            Some(change) => change.faults.extend(faults.clone()),
            None if cohort.faults == faults => {}
            None if faults.is_empty() => {
                tracing::info!(role = cohort.facts.unit.role(), tenant = cohort.facts.unit.tenant(), "serving again")
            }
            None => faults
                .iter()
                .take(20)
                .for_each(|error| tracing::error!(error, "part of the configuration is not in service")),
        }
        cohort.faults = faults;
    }

    fn routes(&self) -> Option<Routes> {
        let plan = self.plan.as_ref()?;
        let route = |(unit, pool): (&Unit, &crate::plan::Pool)| {
            let names = pool.settings.vhosts.iter().flat_map(|vhost| vhost.names.iter().cloned()).collect();
            let seats = self.serving_cohort(unit).and_then(|id| Some((id, &self.cohorts[&id].kit.as_ref()?.seats)));
            let live = seats.into_iter().flat_map(|(id, seats)| {
                seats.iter().enumerate().filter(move |(index, _)| !self.supervisor.is_down(id, *index))
            });
            Route {
                names,
                inboxes: live.filter_map(|(_, seat)| Some(seat.inbox.as_ref()?.for_router.clone())).collect(),
            }
        };
        Some(Routes {
            pools: plan.pools.iter().map(route).collect(),
            first: plan.pools.keys().position(|unit| *unit == plan.first)?,
        })
    }

    /// Connections must not wait for a worker that cannot start.
    fn empty_dead_inboxes(&mut self) {
        for (id, cohort) in &mut self.cohorts {
            let is_deserted = || !self.processes.values().any(|process| process.cohort == *id);
            for (index, seat) in cohort.kit.iter_mut().flat_map(|kit| kit.seats.iter_mut().enumerate()) {
                if seat.inbox.is_some() && self.supervisor.is_down(*id, index) && is_deserted() {
                    seat.inbox = Inbox::new().ok().or(seat.inbox.take());
                }
            }
        }
    }

    /// One tenant's trouble must not take the whole replica out of a load balancer.
    fn update_health(&mut self) {
        let mut essential =
            self.supervisor.serving().filter(|serving| matches!(serving.0, Unit::Main | Unit::Router)).peekable();
        let healthy =
            essential.peek().is_some() && essential.all(|(_, cohort)| self.supervisor.has_serving_child(cohort));
        drop(essential);
        if std::mem::replace(&mut self.healthy, healthy) != healthy {
            for child in self.children_where(|_, cohort| cohort.facts.unit == Unit::Metrics) {
                self.send(child, &ToChild::Health(healthy));
            }
        }
    }
}
