//! The state machine. One reload or upgrade is under way at a time; pools are replaced side by side, between those.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;
use std::time::{Duration, Instant};

use super::vocabulary::{Action, Cause, ChildExit, Event, Prepared, Report, Timeouts};
use super::wishes::{Reload, Wishes};
use crate::faults::Faults;
use crate::ids::{CallerId, ChildId, Generation, GroupId, PoolId};
use crate::supervisor::{self, NewGeneration, NewGroup, Phase, Supervisor};

/// What idle HTTP/1.1 connections of replaced workers get for a last request.
const GRACE: Duration = Duration::from_secs(5);
/// Shorter, because such a request would still see the old tree.
const GRACE_AFTER_SWAP: Duration = Duration::from_millis(500);
/// How long a reload waits for earlier generations to finish draining, if there are too many.
const PATIENCE: Duration = Duration::from_secs(10);
/// A tenant can swap its root as fast as it likes.
const MIN_REPLACEMENT_INTERVAL: Duration = Duration::from_millis(250);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// A frozen child must not hold the answer up.
const BARRIER_TIME: Duration = Duration::from_secs(2);
const PROBE_TIME: Duration = Duration::from_secs(60);
/// A message that is half sent when we exec is lost, so children get this long to read theirs.
const FLUSH_TIME: Duration = Duration::from_secs(2);
const STOPPING: &str = "the server is stopping";

pub struct Rollouts {
    supervisor: Supervisor,
    groups: BTreeMap<GroupId, Group>,
    /// The last of each that was given out.
    generation: Generation,
    group_id: GroupId,
    wishes: Wishes,
    step: Step,
    /// The generations that replace one pool each and have not switched yet, with what has gone wrong.
    replacements: BTreeMap<Generation, (PoolId, Faults)>,
    standing: Standing,
    stop: Option<Stop>,
    shutdown_timeout: Duration,
    is_healthy: bool,
    version: String,
    actions: VecDeque<Action>,
}

struct Group {
    pool: PoolId,
    generation: Generation,
    started_at: Instant,
    /// 0 once it starts no more children, and for a group of the previous binary.
    size: usize,
    has_keeper: bool,
    /// What its last child found wrong at the start, or why it could not be replaced.
    faults: Faults,
    /// Apart, as a keeper that starts well says nothing of the workers.
    keeper_faults: Faults,
}

impl Group {
    fn is_sound(&self) -> bool {
        self.faults.is_empty() && self.keeper_faults.is_empty()
    }
}

/// How far the reload or the upgrade has come.
#[derive(Default)]
enum Step {
    #[default]
    Idle,
    Preparing(Reload),
    /// It waits for the replacements that began meanwhile.
    Prepared(Reload, Vec<Prepared>),
    /// `stale` are the pools that have to be replaced even if it fails.
    Starting {
        reload: Reload,
        generation: Generation,
        faults: Faults,
        stale: BTreeMap<PoolId, Instant>,
    },
    Committing {
        reload: Reload,
        generation: Generation,
        faults: Faults,
    },
    /// It is reported once every child has acted on it.
    Settling {
        reload: Reload,
        generation: Generation,
        faults: Faults,
        awaited: BTreeSet<ChildId>,
        until: Instant,
    },
    Probing {
        callers: Vec<CallerId>,
        until: Instant,
    },
    Flushing {
        callers: Vec<CallerId>,
        until: Instant,
    },
    Executing {
        callers: Vec<CallerId>,
    },
}

enum Standing {
    /// This binary has put no configuration in service yet. After an upgrade, these say why.
    Unconfigured(Faults),
    Configured,
}

struct Stop {
    callers: Vec<CallerId>,
    /// The reason, if nobody asked for it.
    faults: Faults,
}

impl Rollouts {
    /// The first thing that it does is to start.
    pub fn new(version: String, timeouts: Timeouts, now: Instant) -> Self {
        let mut wishes = Wishes::default();
        wishes.add_reload(Cause::Start, None, now);
        Self {
            supervisor: Supervisor::new(timeouts.drain, now),
            groups: BTreeMap::new(),
            generation: Generation::default(),
            group_id: GroupId::default(),
            wishes,
            step: Step::Idle,
            replacements: BTreeMap::new(),
            standing: Standing::Unconfigured(Faults::default()),
            stop: None,
            shutdown_timeout: timeouts.shutdown,
            is_healthy: false,
            version,
            actions: VecDeque::new(),
        }
    }

    /// Makes its start the end of an upgrade: see [`Action::Execute`].
    pub fn take_over(
        &mut self,
        last_ids: (Generation, GroupId),
        callers: Vec<CallerId>,
        next_upgrade: Option<Vec<CallerId>>,
    ) {
        (self.generation, self.group_id) = last_ids;
        self.wishes.reload = self.wishes.reload.take().map(|start| Reload { cause: Cause::Upgrade, callers, ..start });
        self.wishes.upgrade = next_upgrade;
    }

    /// Takes over a child of the previous binary; a draining one with the time that it has left.
    pub fn inherit(
        &mut self,
        id: GroupId,
        pool: &PoolId,
        generation: Generation,
        is_keeper: bool,
        drain_left: Option<Duration>,
        now: Instant,
    ) -> ChildId {
        self.groups.insert(
            id,
            Group {
                pool: pool.clone(),
                generation,
                started_at: now,
                size: 0,
                has_keeper: false,
                faults: Faults::default(),
                keeper_faults: Faults::default(),
            },
        );
        self.supervisor.inherit(id, pool, is_keeper, drain_left, now)
    }

    pub fn handle(&mut self, event: Event, now: Instant) {
        match event {
            Event::Reload(caller) => self.wishes.add_reload(Cause::Reload, caller, now),
            Event::Upgrade(caller) => self.wishes.upgrade.get_or_insert_default().extend(caller),
            Event::Stop(caller) => self.stop(caller.into_iter().collect(), Faults::default(), now),
            Event::StopNow => self.exit(),
            Event::Swapped(pool) => drop(self.wishes.replacements.insert(pool, now)),
            Event::Prepared(outcome) => self.note_prepared(outcome, now),
            Event::Committed(timeouts, faults) => self.note_committed(timeouts, faults, now),
            Event::Probed(outcome) => self.note_probed(outcome, now),
            Event::NotExecuted(faults) => {
                if let Step::Executing { callers } = mem::take(&mut self.step) {
                    self.refuse_upgrade(callers, faults);
                }
            }
            Event::Ready(child, faults) => {
                self.note_start_faults(child, faults);
                self.supervisor.ready(child, now);
            }
            Event::Heartbeat(child) => return self.supervisor.heard(child, now),
            Event::PassedBarrier(child, passed) => {
                if let Step::Settling { generation, awaited, .. } = &mut self.step
                    && passed == *generation
                {
                    awaited.remove(&child);
                }
            }
            Event::Terminated(child) => {
                if let Some(group) = self.group_of(child).filter(|group| group.size > 0) {
                    self.wishes.replacements.insert(group.pool.clone(), now);
                }
            }
            Event::Misbehaved(child, reason) => self.supervisor.kill(child, reason),
            Event::Died(child, death) => self.note_death(child, death, now),
            Event::AllSent if self.replacements.is_empty() && matches!(self.step, Step::Flushing { .. }) => {
                self.execute()
            }
            Event::AllSent => return,
            Event::Tick => self.supervisor.tick(now),
        }
        loop {
            self.follow_supervisor(now);
            if !self.advance(now) {
                break;
            }
        }
        self.update_health();
        if self.stop.is_some() && self.supervisor.is_empty() && matches!(self.step, Step::Idle) {
            self.exit();
        }
    }

    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Whether nothing waits for a time to come, but for the check for children that hang.
    pub fn is_at_rest(&self) -> bool {
        matches!(self.step, Step::Idle) && self.wishes.is_empty() && self.supervisor.is_at_rest()
    }

    pub fn supervisor(&self) -> &Supervisor {
        &self.supervisor
    }

    pub fn last_ids(&self) -> (Generation, GroupId) {
        (self.generation, self.group_id)
    }

    pub fn timeouts(&self) -> Timeouts {
        Timeouts { drain: self.supervisor.drain_timeout, shutdown: self.shutdown_timeout }
    }

    /// As `status` names it.
    pub fn state(&self) -> &'static str {
        match (&self.step, &self.standing) {
            _ if self.stop.is_some() => "stopping",
            (Step::Probing { .. } | Step::Flushing { .. }, _) | (_, Standing::Unconfigured(_)) => "upgrading",
            (Step::Preparing(_) | Step::Prepared(..) | Step::Starting { .. }, _) => "reloading",
            _ => "running",
        }
    }

    /// Why pools are not in service as they should be.
    pub fn faults(&self) -> impl Iterator<Item = &Faults> {
        let of_takeover = if let Standing::Unconfigured(faults) = &self.standing { Some(faults) } else { None };
        let serving = self.supervisor.serving().filter_map(|(_, id)| self.groups.get(&id));
        serving.flat_map(|group| [&group.faults, &group.keeper_faults]).chain(of_takeover)
    }

    /// Takes the next step that time or a wish allows, and says whether there was one.
    fn advance(&mut self, now: Instant) -> bool {
        if self.stop.is_some() {
            let callers = self.wishes.cancel();
            self.answer(callers, Err(STOPPING.to_owned().into()));
        }
        let is_quiet = self.replacements.is_empty();
        match mem::take(&mut self.step) {
            Step::Idle
                if is_quiet && let Some(reload) = self.wishes.reload.take_if(|reload| reload.not_before <= now) =>
            {
                if reload.cause == Cause::Reload {
                    self.report(Report::Reloading);
                }
                self.actions.push_back(Action::Prepare);
                self.step = Step::Preparing(reload);
            }
            Step::Idle if is_quiet && let Some(callers) = self.wishes.upgrade.take() => {
                self.actions.extend([Action::Report(Report::Reloading), Action::Probe]);
                self.step = Step::Probing { callers, until: now + PROBE_TIME };
            }
            Step::Prepared(reload, pools) if is_quiet => self.start_prepared(reload, pools, now),
            Step::Settling { reload, generation, faults, awaited, until } if awaited.is_empty() || now >= until => {
                self.conclude(reload, generation, faults);
            }
            Step::Probing { callers, until } if now >= until => {
                self.actions.push_back(Action::CancelProbe);
                self.refuse_upgrade(callers, "the new binary did not answer within a minute".to_owned().into());
            }
            step @ Step::Flushing { until, .. } if now >= until => {
                self.step = step;
                self.execute();
            }
            step => {
                self.step = step;
                return self.start_replacements(now);
            }
        }
        true
    }

    fn note_prepared(&mut self, outcome: Result<Vec<Prepared>, Faults>, now: Instant) {
        match (mem::take(&mut self.step), outcome) {
            (Step::Preparing(reload), Ok(pools)) => self.step = Step::Prepared(reload, pools),
            (Step::Preparing(reload), Err(faults)) => self.fail(reload, faults, now),
            // A stop has overtaken it.
            (step, _) => {
                self.step = step;
                self.actions.push_back(Action::Discard);
            }
        }
    }

    fn start_prepared(&mut self, reload: Reload, pools: Vec<Prepared>, now: Instant) {
        let stale = mem::take(&mut self.wishes.replacements);
        let mut replaced: BTreeMap<PoolId, GroupId> =
            self.supervisor.serving().map(|(pool, id)| (pool.clone(), id)).collect();
        self.generation.0 += 1;
        let mut new = Vec::new();
        for Prepared { pool, size, has_keeper, is_unchanged } in pools {
            let is_sound = replaced.get(&pool).is_some_and(|id| self.groups[id].is_sound());
            if is_unchanged && is_sound && !stale.contains_key(&pool) {
                replaced.remove(&pool);
            } else {
                new.push(self.create_group(pool, size, has_keeper, None, now));
            }
        }
        let (number, replaced) = (self.generation, replaced.into_values().collect());
        let grace = if stale.is_empty() { GRACE } else { GRACE_AFTER_SWAP };
        self.supervisor.start(NewGeneration { number, new, replaced, grace, patient_until: now + PATIENCE }, now);
        self.step = Step::Starting { reload, generation: number, faults: Faults::default(), stale };
    }

    /// Says whether it began any. They must not keep a reload from its turn.
    fn start_replacements(&mut self, now: Instant) -> bool {
        let is_reload_due = self.wishes.reload.is_some() && !self.replacements.is_empty();
        if is_reload_due || matches!(self.step, Step::Prepared(..) | Step::Starting { .. } | Step::Executing { .. }) {
            return false;
        }
        let before = self.generation;
        for (pool, earliest) in mem::take(&mut self.wishes.replacements) {
            let serving = self.supervisor.serving_group(&pool).map(|id| (id, &self.groups[&id]));
            let Some((old, &Group { started_at, size: size @ 1.., has_keeper, .. })) = serving else { continue };
            let is_under_way = self.replacements.values().any(|(other, _)| *other == pool);
            if is_under_way || now < earliest.max(started_at + MIN_REPLACEMENT_INTERVAL) {
                self.wishes.replacements.insert(pool, earliest);
                continue;
            }
            self.generation.0 += 1;
            self.replacements.insert(self.generation, (pool.clone(), Faults::default()));
            let (number, new) = (self.generation, vec![self.create_group(pool, size, has_keeper, Some(old), now)]);
            let generation =
                NewGeneration { number, new, replaced: vec![old], grace: GRACE_AFTER_SWAP, patient_until: now };
            self.supervisor.start(generation, now);
        }
        self.generation != before
    }

    fn create_group(
        &mut self,
        pool: PoolId,
        size: usize,
        has_keeper: bool,
        like: Option<GroupId>,
        now: Instant,
    ) -> NewGroup {
        self.group_id.0 += 1;
        let (id, generation) = (self.group_id, self.generation);
        self.groups.insert(
            id,
            Group {
                pool: pool.clone(),
                generation,
                started_at: now,
                size,
                has_keeper,
                faults: Faults::default(),
                keeper_faults: Faults::default(),
            },
        );
        self.actions.push_back(Action::Create { id, pool: pool.clone(), generation, like });
        NewGroup { id, pool, size, has_keeper }
    }

    fn follow_supervisor(&mut self, now: Instant) {
        while let Some(action) = self.supervisor.next_action() {
            let action = match action {
                supervisor::Action::Spawn(child, group, index) => Action::Spawn(child, group, index),
                supervisor::Action::Activate(child) => Action::Activate(child),
                supervisor::Action::Drain(child, grace) => Action::Drain(child, grace),
                supervisor::Action::Quit(child) => Action::Quit(child),
                supervisor::Action::Kill(child, reason) => Action::Kill(child, reason),
                supervisor::Action::Reroute => Action::Reroute,
                supervisor::Action::Switch(generation) => {
                    self.switch(generation);
                    Action::Reroute
                }
                supervisor::Action::Abandon(generation) => {
                    self.abandon(generation, now);
                    continue;
                }
                supervisor::Action::Retire(id) => {
                    if let Some(group) = self.groups.get_mut(&id) {
                        group.size = 0;
                    }
                    Action::Retire(id)
                }
                supervisor::Action::Release(id) => {
                    self.groups.remove(&id);
                    Action::Release(id)
                }
            };
            self.actions.push_back(action);
        }
    }

    fn switch(&mut self, generation: Generation) {
        if let Some((pool, faults)) = self.replacements.remove(&generation) {
            self.report(if faults.is_empty() { Report::Replaced(pool) } else { Report::NotInService(faults) });
        } else if let Step::Starting { reload, faults, .. } = mem::take(&mut self.step) {
            self.actions.push_back(Action::Commit);
            (self.step, self.standing) = (Step::Committing { reload, generation, faults }, Standing::Configured);
        }
    }

    fn abandon(&mut self, generation: Generation, now: Instant) {
        if let Some((pool, faults)) = self.replacements.remove(&generation) {
            let old = self.supervisor.serving_group(&pool).and_then(|id| self.groups.get_mut(&id));
            if old.is_some_and(|old| mem::replace(&mut old.faults, faults.clone()) != faults) {
                self.report(Report::NotReplaced(faults));
            }
            self.wishes.replacements.entry(pool).or_insert(now + RETRY_INTERVAL);
        } else if let Step::Starting { reload, mut faults, stale, .. } = mem::take(&mut self.step) {
            self.wishes.replacements.extend(stale);
            self.actions.push_back(Action::Discard);
            if self.stop.is_some() {
                faults.push(STOPPING);
            }
            self.fail(reload, faults, now);
        }
    }

    fn note_committed(&mut self, timeouts: Timeouts, more: Faults, now: Instant) {
        (self.supervisor.drain_timeout, self.shutdown_timeout) = (timeouts.drain, timeouts.shutdown);
        let Step::Committing { reload, generation, mut faults } = mem::take(&mut self.step) else { return };
        faults.extend(more);
        let awaited: BTreeSet<ChildId> = self.supervisor.active_children().into_iter().collect();
        self.actions.extend(awaited.iter().map(|&child| Action::Barrier(child, generation)));
        self.step = Step::Settling { reload, generation, faults, awaited, until: now + BARRIER_TIME };
    }

    fn conclude(&mut self, reload: Reload, generation: Generation, mut faults: Faults) {
        self.report(Report::Done(reload.cause, generation, faults.clone()));
        let summary = match reload.cause {
            Cause::Start => "ready".to_owned(),
            Cause::Reload => "reloaded".to_owned(),
            Cause::Upgrade => format!("upgraded to {}", self.version),
        };
        if faults.is_empty() {
            return self.answer(reload.callers, Ok(summary));
        }
        faults.push(format!("{summary}, but for the above"));
        self.answer(reload.callers, Err(faults));
    }

    fn fail(&mut self, reload: Reload, mut faults: Faults, now: Instant) {
        const TAKEN_OVER: &str =
            "the new binary has taken over but cannot start workers; the old ones go on while it keeps trying";
        match &mut self.standing {
            _ if reload.cause == Cause::Start => return self.stop(reload.callers, faults, now),
            Standing::Configured => {
                self.report(Report::Failed("reload failed; nothing has changed", faults.clone()));
                faults.push("nothing has changed: the running workers go on");
            }
            Standing::Unconfigured(earlier) => {
                if mem::replace(earlier, faults.clone()) != faults {
                    self.report(Report::Failed(TAKEN_OVER, faults.clone()));
                }
                // The previous binary's workers cannot be replaced. Without any, let the service manager know.
                if !self
                    .supervisor
                    .serving()
                    .any(|(pool, id)| pool.has_workers() && self.supervisor.has_serving_child(id))
                {
                    self.stop(Vec::new(), faults.clone(), now);
                }
                self.wishes.add_reload(Cause::Upgrade, None, now + RETRY_INTERVAL);
                faults.push(TAKEN_OVER);
            }
        }
        self.answer(reload.callers, Err(faults));
    }

    fn note_probed(&mut self, outcome: Result<(), Faults>, now: Instant) {
        match (mem::take(&mut self.step), outcome) {
            (Step::Probing { callers, .. }, Ok(())) => self.step = Step::Flushing { callers, until: now + FLUSH_TIME },
            (Step::Probing { callers, .. }, Err(faults)) => self.refuse_upgrade(callers, faults),
            (step, _) => self.step = step,
        }
    }

    fn execute(&mut self) {
        let Step::Flushing { callers, .. } = mem::take(&mut self.step) else { return };
        // The new binary reads the configuration anyway.
        let of_reload = self.wishes.reload.iter().flat_map(|reload| &reload.callers);
        let all = callers.iter().chain(of_reload).copied().collect();
        self.actions.push_back(Action::Execute { callers: all, next_upgrade: self.wishes.upgrade.clone() });
        self.step = Step::Executing { callers };
    }

    fn refuse_upgrade(&mut self, callers: Vec<CallerId>, mut faults: Faults) {
        self.report(Report::Failed("upgrade refused; the old binary goes on", faults.clone()));
        faults.push("nothing has changed: the old binary goes on");
        self.answer(callers, Err(faults));
    }

    fn note_death(&mut self, child: ChildId, mut death: ChildExit, now: Instant) {
        let Some((id, group)) = self.supervisor.group_of(child).zip(self.group_of(child)) else { return };
        let (pool, generation) = (group.pool.clone(), group.generation);
        let is_replaced = self.supervisor.serving_group(&pool) == Some(id);
        let was_leaving = matches!(self.supervisor.phase(child), Some(Phase::Draining | Phase::Quitting));
        if !self.supervisor.has_been_ready(child) || self.faults_of_rollout(generation).is_some() {
            if death.faults.is_empty() {
                let name = if death.is_keeper { pool.blame("a new keeper") } else { format!("a new {pool}") };
                death.faults.push(format!("{name} {} before it could serve", death.how));
            }
            self.note_start_faults(child, death.faults);
        } else if is_replaced || !(death.is_clean && was_leaving) {
            self.report(Report::Died { pool, death, is_replaced });
        }
        if let Step::Settling { awaited, .. } = &mut self.step {
            awaited.remove(&child);
        }
        self.supervisor.exited(child, now);
    }

    /// They go to whoever waits for the rollout. Those of a retry are reported only if they are news.
    fn note_start_faults(&mut self, child: ChildId, faults: Faults) {
        let group = self.supervisor.group_of(child).and_then(|id| self.groups.get_mut(&id));
        let Some(group) = group.filter(|group| group.size > 0) else { return };
        let (pool, generation) = (group.pool.clone(), group.generation);
        let kept = if self.supervisor.is_keeper(child) { &mut group.keeper_faults } else { &mut group.faults };
        let is_news = mem::replace(kept, faults.clone()) != faults;
        let is_sound = group.is_sound();
        match self.faults_of_rollout(generation) {
            Some(of_rollout) => of_rollout.extend(faults),
            None if !is_news => {}
            None if is_sound => self.report(Report::ServingAgain(pool)),
            None => self.report(Report::NotInService(faults)),
        }
    }

    /// None unless that generation is still starting.
    fn faults_of_rollout(&mut self, wanted: Generation) -> Option<&mut Faults> {
        match &mut self.step {
            Step::Starting { generation, faults, .. } if *generation == wanted => Some(faults),
            _ => self.replacements.get_mut(&wanted).map(|(_, faults)| faults),
        }
    }

    fn stop(&mut self, callers: Vec<CallerId>, faults: Faults, now: Instant) {
        if let Some(earlier) = &mut self.stop {
            return earlier.callers.extend(callers);
        }
        self.report(Report::Stopping { was_asked: faults.is_empty() });
        self.stop = Some(Stop { callers, faults });
        match mem::take(&mut self.step) {
            Step::Preparing(reload) | Step::Prepared(reload, _) => {
                self.actions.push_back(Action::Discard);
                self.answer(reload.callers, Err(STOPPING.to_owned().into()));
            }
            Step::Probing { callers, .. } | Step::Flushing { callers, .. } => {
                self.actions.push_back(Action::CancelProbe);
                self.answer(callers, Err(STOPPING.to_owned().into()));
            }
            step => self.step = step,
        }
        // Once the workers have closed theirs too, new clients are refused rather than left in the queue.
        self.actions.push_back(Action::CloseListeners);
        self.supervisor.stop(self.shutdown_timeout, now);
    }

    fn exit(&mut self) {
        let stop = self.stop.as_mut().map(|stop| (mem::take(&mut stop.callers), stop.faults.clone()));
        let (callers, faults) = stop.unwrap_or_default();
        self.actions.push_back(Action::Exit(callers, faults));
    }

    /// One tenant's trouble must not take the whole replica out of a load balancer.
    fn update_health(&mut self) {
        let essential = || self.supervisor.serving().filter(|(pool, _)| matches!(pool, PoolId::Main | PoolId::Router));
        let is_healthy =
            essential().next().is_some() && essential().all(|(_, id)| self.supervisor.has_serving_child(id));
        if mem::replace(&mut self.is_healthy, is_healthy) != is_healthy {
            self.actions.push_back(Action::Health(is_healthy));
        }
    }

    fn group_of(&self, child: ChildId) -> Option<&Group> {
        self.groups.get(&self.supervisor.group_of(child)?)
    }

    fn report(&mut self, report: Report) {
        self.actions.push_back(Action::Report(report));
    }

    fn answer(&mut self, callers: Vec<CallerId>, outcome: Result<String, Faults>) {
        if !callers.is_empty() {
            self.actions.push_back(Action::Answer(callers, outcome));
        }
    }
}
