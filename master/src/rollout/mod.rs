//! One state machine for the server's start, its reloads, upgrades and root swaps, and its stop.
//!
//! A *pool* is the children that do one job. A *rollout* starts a new *group* of children for some pools, and drains
//! the old groups once the new ones are ready. Each rollout has the next number, its *generation*. There are two kinds:
//! - A *reload* reads the configuration. So does the start of the server, and the start of a new binary after an
//!   upgrade. Only one reload or upgrade is in progress at a time. See `steps.rs`.
//! - A *replacement* gives one pool new children under the same configuration, for example after a *root swap*, which
//!   makes the path of a document root lead to another directory. Several replacements can be in progress at once, but
//!   never while a reload starts its children. See `groups.rs`.
//!
//! The state machine does no I/O and reads no clock. The code that drives it must:
//! - take every action from [`Rollouts::next_action`] after each [`Rollouts::handle`], and perform the actions in that
//!   order, before it passes in the next event;
//! - send [`Event::Tick`] often unless [`Rollouts::is_idle`], and otherwise about every two seconds;
//! - pass in no more events after [`Action::Exit`].

mod action;
mod event;
mod groups;
mod pending;
mod state;
mod steps;

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::time::{Duration, Instant};

pub use self::action::{Action, ReloadReason, Report};
pub use self::event::{ChildExit, DrainTimeouts, Event, PreparedPool};
use self::pending::PendingRequests;
pub use self::state::LastIds;
use self::state::{ConfigState, GroupState, Replacement, Step, Stop};
use crate::faults::Faults;
use crate::ids::{CallerId, ChildId, Generation, GroupId, PoolId};
use crate::supervisor::{InheritedChild, Supervisor};

/// The fault of a reload or an upgrade that a stop has cancelled.
const STOPPING_FAULT: &str = "the server is stopping";

/// The state machine. It decides which groups to start and when; its [`Supervisor`] looks after their children.
pub struct Rollouts {
    supervisor: Supervisor,
    groups: BTreeMap<GroupId, GroupState>,
    last_ids: LastIds,
    pending: PendingRequests,
    step: Step,
    /// The replacements whose children are starting.
    replacements: BTreeMap<Generation, Replacement>,
    config_state: ConfigState,
    /// This is Some once the server has begun to stop.
    stop: Option<Stop>,
    shutdown_timeout: Duration,
    /// The value of the last [`Action::SetHealth`].
    is_healthy: bool,
    /// This binary's version, for the answer to an upgrade command.
    version: String,
    /// The actions that have not been taken yet.
    actions: VecDeque<Action>,
}

impl Rollouts {
    /// Returns a state machine in which the server's start is pending. The first tick begins that start.
    pub fn new(version: String, timeouts: DrainTimeouts, now: Instant) -> Self {
        let mut pending = PendingRequests::default();
        pending.add_reload(ReloadReason::Start, None, now);
        Self {
            supervisor: Supervisor::new(timeouts.drain, now),
            groups: BTreeMap::new(),
            last_ids: LastIds::default(),
            pending,
            step: Step::Idle,
            replacements: BTreeMap::new(),
            config_state: ConfigState::NoneActive { last_attempt_faults: Faults::default() },
            stop: None,
            shutdown_timeout: timeouts.shutdown,
            is_healthy: false,
            version,
            actions: VecDeque::new(),
        }
    }

    /// Turns the pending start into the second half of an upgrade. Call it before the first event.
    ///
    /// The two lists of callers are those of the previous binary's [`Action::Exec`].
    pub fn resume_upgrade(
        &mut self,
        last_ids: LastIds,
        callers: Vec<CallerId>,
        next_upgrade_callers: Option<Vec<CallerId>>,
    ) {
        self.last_ids = last_ids;
        if let Some(start) = &mut self.pending.reload {
            start.reason = ReloadReason::Upgrade;
            start.callers = callers;
        }
        self.pending.upgrade_callers = next_upgrade_callers;
    }

    /// Takes over a child of the previous binary, and returns the child's new id. Call it before the first event.
    pub fn inherit(&mut self, child: InheritedChild, generation: Generation, now: Instant) -> ChildId {
        self.groups.insert(child.group, GroupState::inherited(child.pool.clone(), generation, now));
        self.supervisor.inherit(child, now)
    }

    /// Updates the state for one event, and queues the actions that follow from it.
    pub fn handle(&mut self, event: Event, now: Instant) {
        match event {
            Event::Reload(caller) => self.pending.add_reload(ReloadReason::Reload, caller, now),
            Event::Upgrade(caller) => self.pending.add_upgrade(caller),
            Event::Stop(caller) => self.begin_stop(Vec::from_iter(caller), Faults::default(), now),
            Event::StopNow => self.exit(),
            Event::RootSwapped(pool) => {
                self.pending.replacements.insert(pool, now);
            }
            Event::Prepared(outcome) => self.on_prepared(outcome, now),
            Event::Committed { timeouts, faults } => self.on_committed(timeouts, faults, now),
            Event::Probed(outcome) => self.on_probed(outcome, now),
            Event::ExecFailed(faults) => self.on_exec_failed(faults),
            Event::Ready(child, faults) => {
                self.record_start_faults(child, faults);
                self.supervisor.on_ready(child, now);
            }
            Event::Heartbeat(child) => {
                self.supervisor.on_heartbeat(child, now);
                // Heartbeats are frequent, and nothing else can follow from one.
                return;
            }
            Event::PassedBarrier(child, generation) => self.on_passed_barrier(child, generation),
            Event::ReceivedSigterm(child) => self.on_child_sigterm(child, now),
            Event::Misbehaved(child, reason) => self.supervisor.kill(child, reason),
            Event::Exited(child, exit) => self.on_child_exit(child, exit, now),
            Event::AllMessagesSent => {
                let can_exec = self.replacements.is_empty() && matches!(self.step, Step::Flushing { .. });
                if !can_exec {
                    return;
                }
                self.exec_new_binary();
            }
            Event::Tick => self.supervisor.tick(now),
        }
        self.advance(now);
        self.update_health();
        if self.stop.is_some() && self.supervisor.is_empty() && matches!(self.step, Step::Idle) {
            self.exit();
        }
    }

    /// Removes and returns the oldest action that has not been performed.
    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Whether nothing is in progress or pending, so that ticks are only needed to detect children that hang.
    pub fn is_idle(&self) -> bool {
        matches!(self.step, Step::Idle) && self.pending.is_empty() && self.supervisor.is_idle()
    }

    pub fn supervisor(&self) -> &Supervisor {
        &self.supervisor
    }

    pub fn last_ids(&self) -> LastIds {
        self.last_ids
    }

    pub fn timeouts(&self) -> DrainTimeouts {
        DrainTimeouts { drain: self.supervisor.drain_timeout, shutdown: self.shutdown_timeout }
    }

    /// Returns the master's state as `taberna status` shows it.
    pub fn state_name(&self) -> &'static str {
        if self.stop.is_some() {
            return "stopping";
        }
        if matches!(self.config_state, ConfigState::NoneActive { .. }) {
            return "upgrading";
        }
        match self.step {
            Step::Probing { .. } | Step::Flushing { .. } => "upgrading",
            Step::Preparing(_) | Step::Prepared { .. } | Step::Starting { .. } => "reloading",
            _ => "running",
        }
    }

    /// Returns the reasons why pools do not serve as the configuration says that they should.
    pub fn faults(&self) -> impl Iterator<Item = &Faults> {
        let serving_groups = self.supervisor.serving_groups().filter_map(|(_, id)| self.groups.get(&id));
        let group_faults = serving_groups.flat_map(|group| [&group.faults, &group.keeper_faults]);
        let upgrade_faults = match &self.config_state {
            ConfigState::NoneActive { last_attempt_faults } => Some(last_attempt_faults),
            ConfigState::Active => None,
        };
        group_faults.chain(upgrade_faults)
    }

    /// Takes every step that the state and the time allow. One step can make the next one possible.
    fn advance(&mut self, now: Instant) {
        loop {
            self.handle_supervisor_actions(now);
            if self.stop.is_some() {
                let callers = self.pending.cancel_all();
                self.answer_stopping(callers);
            }
            if self.advance_step(now) {
                continue;
            }
            let has_started_any = self.start_due_replacements(now);
            if !has_started_any {
                return;
            }
        }
    }

    /// Begins a graceful stop. `faults` is the reason, if nobody has requested the stop.
    fn begin_stop(&mut self, callers: Vec<CallerId>, faults: Faults, now: Instant) {
        if let Some(stop_in_progress) = &mut self.stop {
            stop_in_progress.callers.extend(callers);
            return;
        }
        self.report(Report::Stopping { was_requested: faults.is_empty() });
        self.stop = Some(Stop { callers, faults });
        match mem::take(&mut self.step) {
            Step::Preparing(reload) | Step::Prepared { reload, .. } => {
                self.actions.push_back(Action::Discard);
                self.answer_stopping(reload.callers);
            }
            Step::Probing { callers, .. } | Step::Flushing { callers, .. } => {
                self.actions.push_back(Action::CancelProbe);
                self.answer_stopping(callers);
            }
            // The supervisor abandons a reload whose children are starting. The later steps end by themselves.
            step => self.step = step,
        }
        // Once the workers have closed their copies too, new clients are refused rather than left in the accept queue.
        self.actions.push_back(Action::CloseListeners);
        self.supervisor.stop(self.shutdown_timeout, now);
    }

    fn exit(&mut self) {
        let action = match &mut self.stop {
            Some(stop) => Action::Exit { callers: mem::take(&mut stop.callers), faults: stop.faults.clone() },
            None => Action::Exit { callers: Vec::new(), faults: Faults::default() },
        };
        self.actions.push_back(action);
    }

    fn update_health(&mut self) {
        let is_healthy = self.are_essential_pools_serving();
        if self.is_healthy != is_healthy {
            self.is_healthy = is_healthy;
            self.actions.push_back(Action::SetHealth { is_healthy });
        }
    }

    /// Whether the main pool or the router exists, and each of the two that exists has a serving child.
    ///
    /// Tenants do not count, because one tenant's failure must not take the whole server out of a load balancer.
    fn are_essential_pools_serving(&self) -> bool {
        let mut has_essential_pool = false;
        for (pool, group) in self.supervisor.serving_groups() {
            if matches!(pool, PoolId::Main | PoolId::Router) {
                if !self.supervisor.has_serving_child(group) {
                    return false;
                }
                has_essential_pool = true;
            }
        }
        has_essential_pool
    }

    fn report(&mut self, report: Report) {
        self.actions.push_back(Action::Report(report));
    }

    fn answer(&mut self, callers: Vec<CallerId>, outcome: Result<String, Faults>) {
        if !callers.is_empty() {
            self.actions.push_back(Action::Answer { callers, outcome });
        }
    }

    /// Answers callers whose requests have been cancelled by the stop.
    fn answer_stopping(&mut self, callers: Vec<CallerId>) {
        self.answer(callers, Err(Faults::from(STOPPING_FAULT.to_owned())));
    }
}

#[cfg(test)]
mod tests;
