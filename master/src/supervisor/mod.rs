//! Which children should exist, as a state machine: events and the time go in, actions come out. It does no I/O.
//!
//! A *cohort* is the processes of one unit that were started from one configuration, one in each *seat*. A *launch*
//! starts cohorts, waits until all are ready, and only then switches to them and drains those they replace.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::plan::Unit;

/// How many replaced cohorts of one unit may be draining. Beyond that, the oldest is stopped.
pub const MAX_DRAINING: usize = 16;
const START_TIME: Duration = Duration::from_secs(30);
/// A tenant can stop its own worker. When a launch has made no progress for this long, it goes ahead without.
const TENANT_START_TIME: Duration = Duration::from_secs(2);
/// Twenty missed heartbeats.
const HANG_TIME: Duration = Duration::from_secs(10);
/// After `Quit`, a child only has to flush its logs.
const QUIT_TIME: Duration = Duration::from_secs(2);
/// A longer gap between ticks means that we were stopped, and perhaps the children with us.
const MAX_TICK_GAP: Duration = Duration::from_secs(3);
/// A child that served this long was not crash-looping.
const STABLE_TIME: Duration = Duration::from_secs(10);
const FIRST_DELAY: Duration = Duration::from_millis(50);
/// Kept short: whoever can crash a worker must not be able to keep it away.
const MAX_DELAY_AFTER_CRASH: Duration = Duration::from_millis(500);
const MAX_DELAY_AFTER_FAULT: Duration = Duration::from_secs(10);
const GRACE_ON_STOP: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CohortId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChildId(u64);

/// Each launch is a generation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Generation(pub u64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Spawn(ChildId, CohortId, usize),
    Activate(ChildId),
    Drain(ChildId, Duration),
    Quit(ChildId),
    Kill(ChildId, &'static str),
    /// Send new connections to this launch's cohorts. `Activate` and `Drain` follow.
    Switch(Generation),
    /// The launch failed, and nothing has changed.
    Abandon(Generation),
    /// The cohort will start no more children.
    Retire(CohortId),
    /// Its last child is gone.
    Release(CohortId),
    /// [`Supervisor::is_down`] has changed for some seat.
    Reroute,
}

pub struct Launch {
    pub generation: Generation,
    /// Each with its number of seats.
    pub new: Vec<(CohortId, Unit, usize)>,
    pub replaced: Vec<CohortId>,
    /// How long idle connections of the replaced cohorts get for a last request.
    pub grace: Duration,
    /// Until then it waits rather than have a draining cohort stopped to make room.
    pub patient_until: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Starting,
    /// Waiting for the rest of its launch.
    Ready,
    Serving,
    Draining,
    Quitting,
    Killed,
}

pub struct Supervisor {
    pub drain_timeout: Duration,
    cohorts: BTreeMap<CohortId, Cohort>,
    children: BTreeMap<ChildId, Child>,
    /// With whether its children have been spawned.
    launches: Vec<(Launch, bool)>,
    actions: VecDeque<Action>,
    next_child: u64,
    last_tick: Instant,
}

struct Cohort {
    unit: Unit,
    stage: Stage,
    /// Empty for a cohort of the previous binary, which cannot be respawned.
    seats: Vec<Seat>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Launching,
    Serving,
    Retired,
}

#[derive(Clone, Default)]
struct Seat {
    failures: u32,
    vacant_until: Option<Instant>,
    down: bool,
}

struct Child {
    cohort: CohortId,
    seat: usize,
    phase: Phase,
    /// When the phase has lasted too long.
    deadline: Option<Instant>,
    ready_at: Option<Instant>,
    heard_at: Instant,
}

impl Supervisor {
    pub fn new(drain_timeout: Duration, now: Instant) -> Self {
        let (cohorts, children, launches, actions) = Default::default();
        Self { drain_timeout, cohorts, children, launches, actions, next_child: 0, last_tick: now }
    }

    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub fn launch(&mut self, launch: Launch, now: Instant) {
        for (id, unit, seats) in &launch.new {
            self.cohorts.insert(
                *id,
                Cohort { unit: unit.clone(), stage: Stage::Launching, seats: vec![Seat::default(); *seats] },
            );
        }
        self.launches.push((launch, false));
        self.advance(now);
    }

    /// Takes over a child of the previous binary; a draining one with the time it has left.
    pub fn inherit(&mut self, cohort: CohortId, unit: &Unit, drain_left: Option<Duration>, now: Instant) -> ChildId {
        let (stage, phase) =
            if drain_left.is_some() { (Stage::Retired, Phase::Draining) } else { (Stage::Serving, Phase::Serving) };
        self.cohorts.insert(cohort, Cohort { unit: unit.clone(), stage, seats: Vec::new() });
        self.add(Child {
            cohort,
            seat: 0,
            phase,
            deadline: drain_left.map(|left| now + left),
            ready_at: Some(now),
            heard_at: now,
        })
    }

    /// False if the child has said so before.
    pub fn ready(&mut self, id: ChildId, now: Instant) -> bool {
        let Some(child) = self.children.get_mut(&id).filter(|child| child.ready_at.is_none()) else { return false };
        (child.ready_at, child.heard_at) = (Some(now), now);
        if let (Phase::Starting, Some(cohort)) = (child.phase, self.cohorts.get_mut(&child.cohort)) {
            (child.phase, child.deadline) = (Phase::Ready, None);
            if std::mem::take(&mut cohort.seats[child.seat].down) {
                self.actions.push_back(Action::Reroute);
            }
            if cohort.stage == Stage::Serving {
                child.phase = Phase::Serving;
                self.actions.push_back(Action::Activate(id));
            }
        }
        self.advance(now);
        true
    }

    pub fn heard(&mut self, id: ChildId, now: Instant) {
        self.children.entry(id).and_modify(|child| child.heard_at = now);
    }

    pub fn kill(&mut self, id: ChildId, reason: &'static str) {
        if let Some(child) = self.children.get_mut(&id).filter(|child| child.phase != Phase::Killed) {
            (child.phase, child.deadline) = (Phase::Killed, None);
            self.actions.push_back(Action::Kill(id, reason));
        }
    }

    pub fn exited(&mut self, id: ChildId, now: Instant) {
        let Some(child) = self.children.remove(&id) else { return };
        let cohort = self.cohorts.get_mut(&child.cohort).filter(|cohort| cohort.stage != Stage::Retired);
        if let Some(seat) = cohort.and_then(|cohort| cohort.seats.get_mut(child.seat)) {
            let was_stable = child.ready_at.is_some_and(|since| now >= since + STABLE_TIME);
            seat.failures = if was_stable { 1 } else { seat.failures.saturating_add(1) };
            let longest = if child.ready_at.is_some() { MAX_DELAY_AFTER_CRASH } else { MAX_DELAY_AFTER_FAULT };
            let delay = (FIRST_DELAY * ((1 << seat.failures.min(16)) / 2 - 1)).min(longest);
            seat.vacant_until = Some(now + delay);
            // After a crash, connections can wait for the successor.
            if child.ready_at.is_none() && !std::mem::replace(&mut seat.down, true) {
                self.actions.push_back(Action::Reroute);
            }
        }
        self.advance(now);
    }

    pub fn tick(&mut self, now: Instant) {
        if now > std::mem::replace(&mut self.last_tick, now) + MAX_TICK_GAP {
            self.children.values_mut().for_each(|child| child.heard_at = now);
        }
        for id in self.children_where(|_| true) {
            let child = &self.children[&id];
            let is_late = child.deadline.is_some_and(|deadline| now >= deadline);
            match child.phase {
                Phase::Starting if is_late => self.kill(id, "it did not start within 30 s"),
                Phase::Quitting if is_late => self.kill(id, "it did not quit when told to"),
                Phase::Draining if is_late => self.quit(id, now),
                Phase::Ready | Phase::Serving | Phase::Draining if now >= child.heard_at + HANG_TIME => {
                    self.kill(id, "it hangs")
                }
                _ => {}
            }
        }
        self.advance(now);
    }

    /// Drains everything, for `timeout` at most.
    pub fn stop(&mut self, timeout: Duration, now: Instant) {
        self.actions.extend(self.launches.drain(..).map(|(launch, _)| Action::Abandon(launch.generation)));
        for cohort in self.cohorts.keys().copied().collect::<Vec<_>>() {
            self.retire(cohort, GRACE_ON_STOP, timeout, now);
        }
        self.advance(now);
    }

    pub fn is_empty(&self) -> bool {
        self.cohorts.is_empty()
    }

    pub fn phase(&self, id: ChildId) -> Option<Phase> {
        self.children.get(&id).map(|child| child.phase)
    }

    /// The time that a child which is on its way out has left.
    pub fn drain_left(&self, id: ChildId, now: Instant) -> Option<Duration> {
        let child = self.children.get(&id).filter(|child| matches!(child.phase, Phase::Draining | Phase::Quitting))?;
        Some(child.deadline?.saturating_duration_since(now))
    }

    pub fn serving(&self) -> impl Iterator<Item = (&Unit, CohortId)> {
        self.cohorts.iter().filter(|(_, cohort)| cohort.stage == Stage::Serving).map(|(id, cohort)| (&cohort.unit, *id))
    }

    /// Whether the seat's children fail to start.
    pub fn is_down(&self, cohort: CohortId, seat: usize) -> bool {
        self.cohorts.get(&cohort).and_then(|cohort| cohort.seats.get(seat)).is_none_or(|seat| seat.down)
    }

    pub fn has_serving_child(&self, cohort: CohortId) -> bool {
        self.children.values().any(|child| child.cohort == cohort && child.phase == Phase::Serving)
    }

    fn advance(&mut self, now: Instant) {
        for (launch, spawned) in std::mem::take(&mut self.launches) {
            let spawned = spawned || self.spawn_when_there_is_room(&launch, now);
            let members = |cohort: CohortId| self.children.values().filter(move |child| child.cohort == cohort);
            // A tenant that fails goes down alone.
            let has_failed =
                |(id, unit, seats): &(CohortId, Unit, usize)| unit.tenant().is_none() && members(*id).count() < *seats;
            let last_progress = launch
                .new
                .iter()
                .flat_map(|new| members(new.0))
                .map(|child| child.ready_at.unwrap_or(child.heard_at))
                .max();
            let waits_for_tenants = last_progress.is_some_and(|at| now < at + TENANT_START_TIME);
            let is_pending = |(id, unit, _): &(CohortId, Unit, usize)| {
                (unit.tenant().is_none() || waits_for_tenants) && members(*id).any(|child| child.phase != Phase::Ready)
            };
            if spawned && launch.new.iter().any(has_failed) {
                self.actions.push_back(Action::Abandon(launch.generation));
                launch.new.iter().for_each(|new| self.retire(new.0, Duration::ZERO, Duration::ZERO, now));
            } else if spawned && !launch.new.iter().any(is_pending) {
                self.switch(&launch, now);
            } else {
                self.launches.push((launch, spawned));
            }
        }

        let mut due = Vec::new();
        for (id, cohort) in self.cohorts.iter_mut().filter(|(_, cohort)| cohort.stage == Stage::Serving) {
            let seats = cohort.seats.iter_mut().enumerate();
            due.extend(
                seats
                    .filter_map(|(index, seat)| seat.vacant_until.take_if(|until| *until <= now).map(|_| (*id, index))),
            );
        }
        due.into_iter().for_each(|(cohort, seat)| self.spawn(cohort, seat, now));

        let (children, actions) = (&self.children, &mut self.actions);
        self.cohorts.retain(|id, cohort| {
            let is_over = cohort.stage == Stage::Retired && !children.values().any(|child| child.cohort == *id);
            actions.extend(is_over.then_some(Action::Release(*id)));
            !is_over
        });
    }

    fn spawn_when_there_is_room(&mut self, launch: &Launch, now: Instant) -> bool {
        if now < launch.patient_until && launch.new.iter().any(|new| self.draining(&new.1).len() >= MAX_DRAINING) {
            return false;
        }
        for &(cohort, _, seats) in &launch.new {
            (0..seats).for_each(|seat| self.spawn(cohort, seat, now));
        }
        true
    }

    fn switch(&mut self, launch: &Launch, now: Instant) {
        self.actions.push_back(Action::Switch(launch.generation));
        for (id, ..) in &launch.new {
            self.cohorts.entry(*id).and_modify(|cohort| cohort.stage = Stage::Serving);
            for (child_id, child) in
                self.children.iter_mut().filter(|(_, child)| child.cohort == *id && child.phase == Phase::Ready)
            {
                child.phase = Phase::Serving;
                self.actions.push_back(Action::Activate(*child_id));
            }
        }
        launch.replaced.iter().for_each(|&cohort| self.retire(cohort, launch.grace, self.drain_timeout, now));
        for (_, unit, _) in &launch.new {
            for oldest in self.draining(unit).into_iter().rev().skip(MAX_DRAINING) {
                self.children_where(|child| child.cohort == oldest && child.phase == Phase::Draining)
                    .into_iter()
                    .for_each(|id| self.quit(id, now));
            }
        }
    }

    fn retire(&mut self, id: CohortId, grace: Duration, timeout: Duration, now: Instant) {
        let Some(cohort) = self.cohorts.get_mut(&id) else { return };
        if std::mem::replace(&mut cohort.stage, Stage::Retired) != Stage::Retired {
            self.actions.push_back(Action::Retire(id));
        }
        for child_id in self.children_where(|child| child.cohort == id) {
            let Some(child) = self.children.get_mut(&child_id) else { continue };
            match child.phase {
                Phase::Starting | Phase::Ready => self.quit(child_id, now),
                Phase::Serving | Phase::Draining => {
                    let deadline = child.deadline.map_or(now + timeout, |earlier| earlier.min(now + timeout));
                    (child.phase, child.deadline) = (Phase::Draining, Some(deadline));
                    self.actions.push_back(Action::Drain(child_id, grace));
                }
                Phase::Quitting | Phase::Killed => {}
            }
        }
    }

    /// Oldest first.
    fn draining(&self, unit: &Unit) -> Vec<CohortId> {
        let retired = self.cohorts.iter().filter(|(_, cohort)| cohort.stage == Stage::Retired && cohort.unit == *unit);
        retired.map(|(id, _)| *id).collect()
    }

    fn spawn(&mut self, cohort: CohortId, seat: usize, now: Instant) {
        let id = self.add(Child {
            cohort,
            seat,
            phase: Phase::Starting,
            deadline: Some(now + START_TIME),
            ready_at: None,
            heard_at: now,
        });
        self.actions.push_back(Action::Spawn(id, cohort, seat));
    }

    fn add(&mut self, child: Child) -> ChildId {
        self.next_child += 1;
        self.children.insert(ChildId(self.next_child), child);
        ChildId(self.next_child)
    }

    fn quit(&mut self, id: ChildId, now: Instant) {
        self.children
            .entry(id)
            .and_modify(|child| (child.phase, child.deadline) = (Phase::Quitting, Some(now + QUIT_TIME)));
        self.actions.push_back(Action::Quit(id));
    }

    fn children_where(&self, test: impl Fn(&Child) -> bool) -> Vec<ChildId> {
        self.children.iter().filter(|(_, child)| test(child)).map(|(id, _)| *id).collect()
    }
}

#[cfg(test)]
mod tests;
