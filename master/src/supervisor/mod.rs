//! Which children should exist, as a state machine: events and the time go in, actions come out. It does no I/O.
//!
//! It starts a generation's groups, waits until all their children are ready, and only then switches to them and
//! drains the groups that they replace. It replaces children that die.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use taberna_ipc::message::GRACE_ON_STOP;

use crate::ids::{ChildId, Generation, GroupId, PoolId};

/// How many replaced groups of one pool may be draining. Beyond that, the oldest is stopped.
pub const MAX_DRAINING: usize = 16;
const START_TIME: Duration = Duration::from_secs(30);
/// A tenant can stop its own worker. When a generation has made no progress for this long, it goes ahead without.
const TENANT_START_TIME: Duration = Duration::from_secs(2);
/// Three missed heartbeats of an idle child.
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

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Spawn(ChildId, GroupId, usize),
    Activate(ChildId),
    Drain(ChildId, Duration),
    Quit(ChildId),
    Kill(ChildId, &'static str),
    /// Send new connections to this generation's groups. `Activate` and `Drain` follow.
    Switch(Generation),
    /// The generation could not start, and nothing has changed.
    Abandon(Generation),
    /// The group will start no more children.
    Retire(GroupId),
    /// Its last child is gone.
    Release(GroupId),
    /// [`Supervisor::is_down`] has changed for some child.
    Reroute,
}

pub struct NewGeneration {
    pub number: Generation,
    pub new: Vec<NewGroup>,
    pub replaced: Vec<GroupId>,
    /// How long idle connections of the replaced groups get for a last request.
    pub grace: Duration,
    /// Until then it waits rather than have a draining group stopped to make room.
    pub patient_until: Instant,
}

pub struct NewGroup {
    pub id: GroupId,
    pub pool: PoolId,
    pub size: usize,
    /// The last of them is a keeper, which serves nobody by itself.
    pub has_keeper: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Starting,
    /// Waiting for the rest of its generation.
    Ready,
    Serving,
    Draining,
    Quitting,
    Killed,
}

pub struct Supervisor {
    pub drain_timeout: Duration,
    groups: BTreeMap<GroupId, Group>,
    children: BTreeMap<ChildId, Child>,
    starting: Vec<Starting>,
    actions: VecDeque<Action>,
    next_child: u64,
    last_tick: Instant,
}

struct Starting {
    generation: NewGeneration,
    has_spawned: bool,
}

struct Group {
    pool: PoolId,
    stage: Stage,
    /// One for each child that it should have. Empty for a group of the previous binary, which cannot be respawned.
    vacancies: Vec<Vacancy>,
    has_keeper: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Starting,
    Serving,
    Retired,
}

#[derive(Clone, Default)]
struct Vacancy {
    failures: u32,
    vacant_until: Option<Instant>,
    down: bool,
}

struct Child {
    group: GroupId,
    index: usize,
    is_keeper: bool,
    phase: Phase,
    /// When the phase has lasted too long.
    deadline: Option<Instant>,
    ready_at: Option<Instant>,
    heard_at: Instant,
}

impl Supervisor {
    pub fn new(drain_timeout: Duration, now: Instant) -> Self {
        let (groups, children, starting, actions) = Default::default();
        Self { drain_timeout, groups, children, starting, actions, next_child: 0, last_tick: now }
    }

    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub fn start(&mut self, generation: NewGeneration, now: Instant) {
        for NewGroup { id, pool, size, has_keeper } in &generation.new {
            self.groups.insert(
                *id,
                Group {
                    pool: pool.clone(),
                    stage: Stage::Starting,
                    vacancies: vec![Vacancy::default(); *size],
                    has_keeper: *has_keeper,
                },
            );
        }
        self.starting.push(Starting { generation, has_spawned: false });
        self.advance(now);
    }

    /// Takes over a child of the previous binary; a draining one with the time it has left.
    pub fn inherit(
        &mut self,
        group: GroupId,
        pool: &PoolId,
        is_keeper: bool,
        drain_left: Option<Duration>,
        now: Instant,
    ) -> ChildId {
        let (stage, phase) =
            if drain_left.is_some() { (Stage::Retired, Phase::Draining) } else { (Stage::Serving, Phase::Serving) };
        self.groups.insert(group, Group { pool: pool.clone(), stage, vacancies: Vec::new(), has_keeper: false });
        self.add(Child {
            group,
            index: 0,
            is_keeper,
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
        if let (Phase::Starting, Some(group)) = (child.phase, self.groups.get_mut(&child.group)) {
            (child.phase, child.deadline) = (Phase::Ready, None);
            if std::mem::take(&mut group.vacancies[child.index].down) {
                self.actions.push_back(Action::Reroute);
            }
            if group.stage == Stage::Serving {
                child.phase = Phase::Serving;
                self.actions.push_back(Action::Activate(id));
            }
        }
        self.advance(now);
        true
    }

    pub fn heard(&mut self, id: ChildId, now: Instant) {
        if let Some(child) = self.children.get_mut(&id) {
            child.heard_at = now;
        }
    }

    pub fn kill(&mut self, id: ChildId, reason: &'static str) {
        if let Some(child) = self.children.get_mut(&id).filter(|child| child.phase != Phase::Killed) {
            (child.phase, child.deadline) = (Phase::Killed, None);
            self.actions.push_back(Action::Kill(id, reason));
        }
    }

    pub fn exited(&mut self, id: ChildId, now: Instant) {
        let Some(child) = self.children.remove(&id) else { return };
        let group = self.groups.get_mut(&child.group).filter(|group| group.stage != Stage::Retired);
        if let Some(vacancy) = group.and_then(|group| group.vacancies.get_mut(child.index)) {
            let was_stable = child.ready_at.is_some_and(|since| now >= since + STABLE_TIME);
            vacancy.failures = if was_stable { 1 } else { vacancy.failures.saturating_add(1) };
            let longest = if child.ready_at.is_some() { MAX_DELAY_AFTER_CRASH } else { MAX_DELAY_AFTER_FAULT };
            let delay = (FIRST_DELAY * ((1 << vacancy.failures.min(16)) / 2 - 1)).min(longest);
            vacancy.vacant_until = Some(now + delay);
            // After a crash, connections can wait for the successor.
            if child.ready_at.is_none() && !std::mem::replace(&mut vacancy.down, true) {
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
        self.actions.extend(self.starting.drain(..).map(|starting| Action::Abandon(starting.generation.number)));
        for group in self.groups.keys().copied().collect::<Vec<_>>() {
            self.retire(group, GRACE_ON_STOP, timeout, now);
        }
        self.advance(now);
    }

    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    pub fn is_at_rest(&self) -> bool {
        let mut vacancies = self.groups.values().flat_map(|group| &group.vacancies);
        self.starting.is_empty()
            && self.children.values().all(|child| child.phase == Phase::Serving)
            && vacancies.all(|vacancy| vacancy.vacant_until.is_none())
    }

    pub fn phase(&self, id: ChildId) -> Option<Phase> {
        self.children.get(&id).map(|child| child.phase)
    }

    pub fn group_of(&self, id: ChildId) -> Option<GroupId> {
        self.children.get(&id).map(|child| child.group)
    }

    pub fn is_keeper(&self, id: ChildId) -> bool {
        self.children.get(&id).is_some_and(|child| child.is_keeper)
    }

    pub fn has_been_ready(&self, id: ChildId) -> bool {
        self.children.get(&id).is_some_and(|child| child.ready_at.is_some())
    }

    /// Those that have connections.
    pub fn active_children(&self) -> Vec<ChildId> {
        self.children_where(|child| matches!(child.phase, Phase::Serving | Phase::Draining))
    }

    pub fn serving_group(&self, pool: &PoolId) -> Option<GroupId> {
        self.serving().find(|(serving, _)| *serving == pool).map(|(_, id)| id)
    }

    /// The time that a child which is on its way out has left.
    pub fn drain_left(&self, id: ChildId, now: Instant) -> Option<Duration> {
        let child = self.children.get(&id).filter(|child| matches!(child.phase, Phase::Draining | Phase::Quitting))?;
        Some(child.deadline?.saturating_duration_since(now))
    }

    pub fn serving(&self) -> impl Iterator<Item = (&PoolId, GroupId)> {
        self.groups.iter().filter(|(_, group)| group.stage == Stage::Serving).map(|(id, group)| (&group.pool, *id))
    }

    /// Whether the child with this index fails to start.
    pub fn is_down(&self, group: GroupId, index: usize) -> bool {
        self.groups.get(&group).and_then(|group| group.vacancies.get(index)).is_none_or(|vacancy| vacancy.down)
    }

    pub fn has_serving_child(&self, group: GroupId) -> bool {
        self.children.values().any(|child| child.group == group && child.phase == Phase::Serving && !child.is_keeper)
    }

    fn advance(&mut self, now: Instant) {
        for Starting { generation, has_spawned } in std::mem::take(&mut self.starting) {
            let spawned = has_spawned || self.spawn_when_there_is_room(&generation, now);
            let members = |group: GroupId| self.children.values().filter(move |child| child.group == group);
            // A tenant that fails goes down alone.
            let has_failed = |new: &NewGroup| new.pool.tenant().is_none() && members(new.id).count() < new.size;
            let last_progress = generation
                .new
                .iter()
                .flat_map(|new| members(new.id))
                .map(|child| child.ready_at.unwrap_or(child.heard_at))
                .max();
            let waits_for_tenants = last_progress.is_some_and(|at| now < at + TENANT_START_TIME);
            let is_pending = |NewGroup { id, pool, .. }: &NewGroup| {
                (pool.tenant().is_none() || waits_for_tenants) && members(*id).any(|child| child.phase != Phase::Ready)
            };
            if spawned && generation.new.iter().any(has_failed) {
                self.actions.push_back(Action::Abandon(generation.number));
                for new in &generation.new {
                    self.retire(new.id, Duration::ZERO, Duration::ZERO, now);
                }
            } else if spawned && !generation.new.iter().any(is_pending) {
                self.switch(&generation, now);
            } else {
                self.starting.push(Starting { generation, has_spawned: spawned });
            }
        }

        let mut due = Vec::new();
        for (id, group) in self.groups.iter_mut().filter(|(_, group)| group.stage == Stage::Serving) {
            let vacancies = group.vacancies.iter_mut().enumerate();
            due.extend(vacancies.filter_map(|(index, vacancy)| {
                vacancy.vacant_until.take_if(|until| *until <= now).map(|_| (*id, index))
            }));
        }
        due.into_iter().for_each(|(group, index)| self.spawn(group, index, now));

        let (children, actions) = (&self.children, &mut self.actions);
        self.groups.retain(|id, group| {
            let is_over = group.stage == Stage::Retired && !children.values().any(|child| child.group == *id);
            actions.extend(is_over.then_some(Action::Release(*id)));
            !is_over
        });
    }

    fn spawn_when_there_is_room(&mut self, generation: &NewGeneration, now: Instant) -> bool {
        if now < generation.patient_until
            && generation.new.iter().any(|new| self.draining(&new.pool).len() >= MAX_DRAINING)
        {
            return false;
        }
        for new in &generation.new {
            (0..new.size).for_each(|index| self.spawn(new.id, index, now));
        }
        true
    }

    fn switch(&mut self, generation: &NewGeneration, now: Instant) {
        self.actions.push_back(Action::Switch(generation.number));
        for NewGroup { id, .. } in &generation.new {
            if let Some(group) = self.groups.get_mut(id) {
                group.stage = Stage::Serving;
            }
            for (child_id, child) in
                self.children.iter_mut().filter(|(_, child)| child.group == *id && child.phase == Phase::Ready)
            {
                child.phase = Phase::Serving;
                self.actions.push_back(Action::Activate(*child_id));
            }
        }
        generation.replaced.iter().for_each(|&group| self.retire(group, generation.grace, self.drain_timeout, now));
        for NewGroup { pool, .. } in &generation.new {
            for oldest in self.draining(pool).into_iter().rev().skip(MAX_DRAINING) {
                self.children_where(|child| child.group == oldest && child.phase == Phase::Draining)
                    .into_iter()
                    .for_each(|id| self.quit(id, now));
            }
        }
    }

    fn retire(&mut self, id: GroupId, grace: Duration, timeout: Duration, now: Instant) {
        let Some(group) = self.groups.get_mut(&id) else { return };
        if std::mem::replace(&mut group.stage, Stage::Retired) != Stage::Retired {
            self.actions.push_back(Action::Retire(id));
        }
        for child_id in self.children_where(|child| child.group == id) {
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
    fn draining(&self, pool: &PoolId) -> Vec<GroupId> {
        let retired = self.groups.iter().filter(|(_, group)| group.stage == Stage::Retired && group.pool == *pool);
        retired.map(|(id, _)| *id).collect()
    }

    fn spawn(&mut self, group: GroupId, index: usize, now: Instant) {
        let is_keeper =
            self.groups.get(&group).is_some_and(|group| group.has_keeper && index + 1 == group.vacancies.len());
        let id = self.add(Child {
            group,
            index,
            is_keeper,
            phase: Phase::Starting,
            deadline: Some(now + START_TIME),
            ready_at: None,
            heard_at: now,
        });
        self.actions.push_back(Action::Spawn(id, group, index));
    }

    fn add(&mut self, child: Child) -> ChildId {
        self.next_child += 1;
        self.children.insert(ChildId(self.next_child), child);
        ChildId(self.next_child)
    }

    fn quit(&mut self, id: ChildId, now: Instant) {
        if let Some(child) = self.children.get_mut(&id) {
            (child.phase, child.deadline) = (Phase::Quitting, Some(now + QUIT_TIME));
        }
        self.actions.push_back(Action::Quit(id));
    }

    fn children_where(&self, test: impl Fn(&Child) -> bool) -> Vec<ChildId> {
        self.children.iter().filter(|(_, child)| test(child)).map(|(id, _)| *id).collect()
    }
}

#[cfg(test)]
mod tests;
