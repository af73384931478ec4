//! Moves a reload or an upgrade from one [`Step`] to the next.
//!
//! A reload prepares the new configuration, starts a new group of children for each pool that needs one, commits the
//! configuration, and waits until all children have acted on it. Until the commit it can fail without changing
//! anything.
//!
//! An upgrade makes a test run of the new binary (the *probe*), waits until all messages to children are sent, and
//! executes the binary. The new binary completes the upgrade with a reload.
//!
//! Every caller (a command that waits on the control socket) must get exactly one answer, or be handed over to the new
//! binary.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::{Duration, Instant};

use super::action::{Action, ReloadReason, Report};
use super::event::{DrainTimeouts, PreparedPool};
use super::groups::{GRACE_AFTER_ROOT_SWAP, RETRY_INTERVAL};
use super::pending::Reload;
use super::state::{ConfigState, Step};
use super::{Rollouts, STOPPING_FAULT};
use crate::faults::Faults;
use crate::ids::{CallerId, ChildId, Generation, GroupId, PoolId};
use crate::supervisor::NewGeneration;

/// How long the idle HTTP/1.1 connections of replaced workers get to send a last request.
const GRACE_AFTER_RELOAD: Duration = Duration::from_secs(5);
/// How long a reload waits for earlier generations to finish draining, if too many of them are still draining.
const DRAIN_WAIT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a reload waits for the children's answers to its barrier. A suspended child must not block the reload.
const BARRIER_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the new binary's probe may run. The fault that is reported after this timeout calls it "a minute".
const PROBE_TIMEOUT: Duration = Duration::from_secs(60);
/// How long children get to read their queued messages before the exec, which would lose a partly sent message.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

const FAILED_AFTER_UPGRADE: &str =
    "the new binary has taken over but cannot start workers; the old ones go on while it keeps trying";

impl Rollouts {
    /// Takes the next step if what it waits for has happened, or has timed out. Returns whether it took one.
    pub(super) fn advance_step(&mut self, now: Instant) -> bool {
        match mem::take(&mut self.step) {
            Step::Idle if self.replacements.is_empty() => return self.begin_pending_request(now),
            Step::Prepared { reload, pools } if self.replacements.is_empty() => {
                self.start_prepared_pools(reload, pools, now);
            }
            Step::AwaitingBarriers { reload, generation, faults, awaited_children, deadline }
                if awaited_children.is_empty() || now >= deadline =>
            {
                self.complete_reload(reload, generation, faults);
            }
            Step::Probing { callers, deadline } if now >= deadline => {
                self.actions.push_back(Action::CancelProbe);
                self.refuse_upgrade(callers, Faults::from("the new binary did not answer within a minute".to_owned()));
            }
            step @ Step::Flushing { deadline, .. } if now >= deadline => {
                self.step = step;
                self.exec_new_binary();
            }
            step => {
                self.step = step;
                return false;
            }
        }
        true
    }

    /// Begins the pending reload if it is due, or else the pending upgrade. Returns whether it began either.
    fn begin_pending_request(&mut self, now: Instant) -> bool {
        if let Some(reload) = self.pending.reload.take_if(|reload| reload.not_before <= now) {
            if reload.reason == ReloadReason::Reload {
                self.report(Report::Reloading);
            }
            self.actions.push_back(Action::Prepare);
            self.step = Step::Preparing(reload);
            return true;
        }
        if let Some(callers) = self.pending.upgrade_callers.take() {
            self.report(Report::Reloading);
            self.actions.push_back(Action::ProbeNewBinary);
            self.step = Step::Probing { callers, deadline: now + PROBE_TIMEOUT };
            return true;
        }
        false
    }
}

/// The steps of a reload.
impl Rollouts {
    pub(super) fn on_prepared(&mut self, outcome: Result<Vec<PreparedPool>, Faults>, now: Instant) {
        match mem::take(&mut self.step) {
            Step::Preparing(reload) => match outcome {
                Ok(pools) => self.step = Step::Prepared { reload, pools },
                Err(faults) => self.fail_reload(reload, faults, now),
            },
            // A stop has cancelled the reload.
            step => {
                self.step = step;
                self.actions.push_back(Action::Discard);
            }
        }
    }

    /// Starts the reload's generation. A pool keeps its children if the settings that they were started with are
    /// unchanged, they have no faults, and no replacement of the pool is pending.
    /// Every other pool of the new configuration gets a new group.
    fn start_prepared_pools(&mut self, reload: Reload, pools: Vec<PreparedPool>, now: Instant) {
        let absorbed_replacements = mem::take(&mut self.pending.replacements);
        // This begins with all serving groups, so that the pools which are no longer configured are drained too.
        let mut replaced_groups: BTreeMap<PoolId, GroupId> =
            self.supervisor.serving_groups().map(|(pool, id)| (pool.clone(), id)).collect();
        let generation = self.next_generation();
        let mut new_groups = Vec::new();
        for PreparedPool { pool, size, has_keeper, is_unchanged } in pools {
            let serves_without_faults = replaced_groups.get(&pool).is_some_and(|id| !self.groups[id].has_faults());
            if is_unchanged && serves_without_faults && !absorbed_replacements.contains_key(&pool) {
                replaced_groups.remove(&pool);
            } else {
                new_groups.push(self.create_group(pool, size, has_keeper, None, now));
            }
        }
        let new_generation = NewGeneration {
            number: generation,
            new_groups,
            replaced_groups: replaced_groups.into_values().collect(),
            grace: if absorbed_replacements.is_empty() { GRACE_AFTER_RELOAD } else { GRACE_AFTER_ROOT_SWAP },
            drain_wait_deadline: now + DRAIN_WAIT_TIMEOUT,
        };
        self.supervisor.start_generation(new_generation, now);
        self.step = Step::Starting { reload, generation, faults: Faults::default(), absorbed_replacements };
    }

    /// Commits the reload, because the supervisor has switched to its generation.
    pub(super) fn on_reload_switched(&mut self, generation: Generation) {
        let Step::Starting { reload, faults, .. } = mem::take(&mut self.step) else { return };
        self.actions.push_back(Action::Commit);
        self.step = Step::Committing { reload, generation, faults };
        self.config_state = ConfigState::Active;
    }

    /// Fails the reload, because the supervisor has abandoned its generation.
    pub(super) fn on_reload_abandoned(&mut self, now: Instant) {
        let Step::Starting { reload, mut faults, absorbed_replacements, .. } = mem::take(&mut self.step) else {
            return;
        };
        self.pending.replacements.extend(absorbed_replacements);
        self.actions.push_back(Action::Discard);
        if self.stop.is_some() {
            faults.push(STOPPING_FAULT);
        }
        self.fail_reload(reload, faults, now);
    }

    /// Sends the children a barrier, which each answers once it has acted on all messages of the reload.
    pub(super) fn on_committed(&mut self, timeouts: DrainTimeouts, commit_faults: Faults, now: Instant) {
        self.supervisor.drain_timeout = timeouts.drain;
        self.shutdown_timeout = timeouts.shutdown;
        let Step::Committing { reload, generation, mut faults } = mem::take(&mut self.step) else { return };
        faults.extend(commit_faults);
        let awaited_children = BTreeSet::from_iter(self.supervisor.serving_or_draining_children());
        for &child in &awaited_children {
            self.actions.push_back(Action::SendBarrier { child, generation });
        }
        let deadline = now + BARRIER_TIMEOUT;
        self.step = Step::AwaitingBarriers { reload, generation, faults, awaited_children, deadline };
    }

    pub(super) fn on_passed_barrier(&mut self, child: ChildId, barrier_generation: Generation) {
        if let Step::AwaitingBarriers { generation, awaited_children, .. } = &mut self.step
            && barrier_generation == *generation
        {
            awaited_children.remove(&child);
        }
    }

    /// Reports a committed reload. If it has faults, its callers get an error although the rest has taken effect.
    fn complete_reload(&mut self, reload: Reload, generation: Generation, mut faults: Faults) {
        self.report(Report::Completed { reason: reload.reason, generation, faults: faults.clone() });
        let summary = match reload.reason {
            ReloadReason::Start => "ready".to_owned(),
            ReloadReason::Reload => "reloaded".to_owned(),
            ReloadReason::Upgrade => format!("upgraded to {}", self.version),
        };
        if faults.is_empty() {
            self.answer(reload.callers, Ok(summary));
        } else {
            faults.push(format!("{summary}, but for the above"));
            self.answer(reload.callers, Err(faults));
        }
    }

    /// Ends a reload that has not been committed. If that reload was the server's start, the server stops.
    fn fail_reload(&mut self, reload: Reload, mut faults: Faults, now: Instant) {
        if reload.reason == ReloadReason::Start {
            self.begin_stop(reload.callers, faults, now);
            return;
        }
        match &mut self.config_state {
            ConfigState::Active => {
                self.report(Report::Failed { message: "reload failed; nothing has changed", faults: faults.clone() });
                faults.push("nothing has changed: the running workers go on");
            }
            // This binary has taken over in an upgrade. It retries for as long as the previous binary's workers serve.
            ConfigState::NoneActive { last_attempt_faults } => {
                if *last_attempt_faults != faults {
                    *last_attempt_faults = faults.clone();
                    self.report(Report::Failed { message: FAILED_AFTER_UPGRADE, faults: faults.clone() });
                }
                // Those workers cannot be respawned. When none is left, the exit alerts the service manager.
                if !self.has_serving_worker() {
                    self.begin_stop(Vec::new(), faults.clone(), now);
                }
                self.pending.add_reload(ReloadReason::Upgrade, None, now + RETRY_INTERVAL);
                faults.push(FAILED_AFTER_UPGRADE);
            }
        }
        self.answer(reload.callers, Err(faults));
    }

    fn has_serving_worker(&self) -> bool {
        let mut serving_groups = self.supervisor.serving_groups();
        serving_groups.any(|(pool, group)| pool.has_workers() && self.supervisor.has_serving_child(group))
    }
}

/// The steps of an upgrade, in the old binary.
impl Rollouts {
    pub(super) fn on_probed(&mut self, outcome: Result<(), Faults>, now: Instant) {
        match mem::take(&mut self.step) {
            Step::Probing { callers, .. } => match outcome {
                Ok(()) => self.step = Step::Flushing { callers, deadline: now + FLUSH_TIMEOUT },
                Err(faults) => self.refuse_upgrade(callers, faults),
            },
            // A stop or the timeout has cancelled the upgrade.
            step => self.step = step,
        }
    }

    /// Asks for the exec. The current step must be [`Step::Flushing`].
    pub(super) fn exec_new_binary(&mut self) {
        let Step::Flushing { callers, .. } = mem::take(&mut self.step) else { return };
        // The new binary reads the configuration anyway, so it can answer the callers of a pending reload too.
        // The pending requests stay in place, in case the exec fails.
        let mut all_callers = callers.clone();
        if let Some(reload) = &self.pending.reload {
            all_callers.extend(&reload.callers);
        }
        let next_upgrade_callers = self.pending.upgrade_callers.clone();
        self.actions.push_back(Action::Exec { callers: all_callers, next_upgrade_callers });
        self.step = Step::Executing { callers };
    }

    pub(super) fn on_exec_failed(&mut self, faults: Faults) {
        if let Step::Executing { callers } = mem::take(&mut self.step) {
            self.refuse_upgrade(callers, faults);
        }
    }

    fn refuse_upgrade(&mut self, callers: Vec<CallerId>, mut faults: Faults) {
        self.report(Report::Failed { message: "upgrade refused; the old binary goes on", faults: faults.clone() });
        faults.push("nothing has changed: the old binary goes on");
        self.answer(callers, Err(faults));
    }
}
