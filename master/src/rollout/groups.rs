//! The part of the rollout state machine that deals with groups. A group is a pool's children of one generation.
//!
//! It creates groups, passes on the supervisor's actions, and reports children that fail. It also makes *replacements*:
//! rollouts that give one pool new children under the same configuration. A pool needs a replacement when one of its
//! document roots has been swapped (the path now leads to another directory), because the sandbox binds a worker to the
//! old directory. A pool also gets a replacement when one of its children has received SIGTERM.

use std::mem;
use std::time::{Duration, Instant};

use super::Rollouts;
use super::action::{Action, Report};
use super::event::ChildExit;
use super::state::{GroupState, Replacement, Step};
use crate::faults::Faults;
use crate::ids::{ChildId, Generation, GroupId, PoolId};
use crate::supervisor::{self, NewGeneration, NewGroup, Phase};

/// How long the idle HTTP/1.1 connections of replaced workers get to send a last request after a root swap. It is
/// shorter than after a reload, because such a request would still be served from the old directory.
/// A replacement after SIGTERM uses the same time.
pub const GRACE_AFTER_ROOT_SWAP: Duration = Duration::from_millis(500);
/// The delay before a failed rollout is tried again.
pub const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// This limits how often one pool is replaced, because a tenant can swap its root as fast as it likes.
const MIN_REPLACEMENT_INTERVAL: Duration = Duration::from_millis(250);

impl Rollouts {
    /// Starts the pending replacements that may begin now. Returns whether it started any.
    pub(super) fn start_due_replacements(&mut self, now: Instant) -> bool {
        // A reload begins only when no replacement is in progress, so overlapping replacements could starve it.
        let is_reload_waiting = self.pending.reload.is_some() && !self.replacements.is_empty();
        let step_forbids_replacements =
            matches!(self.step, Step::Prepared { .. } | Step::Starting { .. } | Step::Executing { .. });
        if is_reload_waiting || step_forbids_replacements {
            return false;
        }
        let mut has_started_any = false;
        for (pool, not_before) in mem::take(&mut self.pending.replacements) {
            // The request is dropped if the pool has no serving group that could be copied.
            let Some(old_id) = self.supervisor.serving_group(&pool) else { continue };
            let old_group = &self.groups[&old_id];
            if !old_group.can_spawn() {
                continue;
            }
            let is_being_replaced = self.replacements.values().any(|replacement| replacement.pool == pool);
            let due_at = not_before.max(old_group.started_at + MIN_REPLACEMENT_INTERVAL);
            if is_being_replaced || now < due_at {
                self.pending.replacements.insert(pool, not_before);
                continue;
            }
            self.start_replacement(pool, old_id, now);
            has_started_any = true;
        }
        has_started_any
    }

    fn start_replacement(&mut self, pool: PoolId, old_id: GroupId, now: Instant) {
        let GroupState { size, has_keeper, .. } = self.groups[&old_id];
        let generation = self.next_generation();
        self.replacements.insert(generation, Replacement { pool: pool.clone(), faults: Faults::default() });
        let new_group = self.create_group(pool, size, has_keeper, Some(old_id), now);
        let new_generation = NewGeneration {
            number: generation,
            new_groups: vec![new_group],
            replaced_groups: vec![old_id],
            grace: GRACE_AFTER_ROOT_SWAP,
            // A replacement does not wait for older groups to finish draining.
            drain_wait_deadline: now,
        };
        self.supervisor.start_generation(new_generation, now);
    }

    /// Assigns the number of a new rollout.
    pub(super) fn next_generation(&mut self) -> Generation {
        self.last_ids.generation.0 += 1;
        self.last_ids.generation
    }

    /// Creates a group in the newest generation, and returns its description for the supervisor.
    ///
    /// The group gets the spec (the settings that are fixed at a child's start) of the group `copy_of`. If `copy_of` is
    /// None, the spec comes from the prepared configuration.
    pub(super) fn create_group(
        &mut self,
        pool: PoolId,
        size: usize,
        has_keeper: bool,
        copy_of: Option<GroupId>,
        now: Instant,
    ) -> NewGroup {
        self.last_ids.group.0 += 1;
        let id = self.last_ids.group;
        let generation = self.last_ids.generation;
        self.groups.insert(id, GroupState::new(pool.clone(), generation, size, has_keeper, now));
        self.actions.push_back(Action::CreateGroup { id, pool: pool.clone(), generation, copy_of });
        NewGroup { id, pool, size, has_keeper }
    }

    /// Takes all of the supervisor's actions, updates the state for each, and queues the matching actions of our own.
    pub(super) fn handle_supervisor_actions(&mut self, now: Instant) {
        while let Some(supervisor_action) = self.supervisor.next_action() {
            let action = match supervisor_action {
                supervisor::Action::Spawn { child, group, index } => Action::Spawn { child, group, index },
                supervisor::Action::Activate(child) => Action::Activate(child),
                supervisor::Action::Drain { child, grace } => Action::Drain { child, grace },
                supervisor::Action::Quit(child) => Action::Quit(child),
                supervisor::Action::Kill { child, reason } => Action::Kill { child, reason },
                supervisor::Action::Reroute => Action::Reroute,
                supervisor::Action::Switch(generation) => {
                    match self.replacements.remove(&generation) {
                        Some(replacement) => self.on_replacement_switched(replacement),
                        None => self.on_reload_switched(generation),
                    }
                    Action::Reroute
                }
                supervisor::Action::Abandon(generation) => {
                    match self.replacements.remove(&generation) {
                        Some(replacement) => self.on_replacement_abandoned(replacement, now),
                        None => self.on_reload_abandoned(now),
                    }
                    continue;
                }
                supervisor::Action::FreeSpawnResources(id) => {
                    if let Some(group) = self.groups.get_mut(&id) {
                        group.size = 0;
                    }
                    Action::FreeSpawnResources(id)
                }
                supervisor::Action::RemoveGroup(id) => {
                    self.groups.remove(&id);
                    Action::RemoveGroup(id)
                }
            };
            self.actions.push_back(action);
        }
    }

    fn on_replacement_switched(&mut self, replacement: Replacement) {
        if replacement.faults.is_empty() {
            self.report(Report::PoolReplaced(replacement.pool));
        } else {
            self.report(Report::ChildStartFaults(replacement.faults));
        }
    }

    /// Schedules a retry. The failure is reported only if its faults differ from those that the old group already has.
    fn on_replacement_abandoned(&mut self, replacement: Replacement, now: Instant) {
        let Replacement { pool, faults } = replacement;
        if let Some(old_id) = self.supervisor.serving_group(&pool)
            && let Some(old_group) = self.groups.get_mut(&old_id)
            && old_group.faults != faults
        {
            old_group.faults = faults.clone();
            self.report(Report::ReplacementFailed(faults));
        }
        self.pending.replacements.entry(pool).or_insert(now + RETRY_INTERVAL);
    }

    /// Requests a replacement of the child's pool, so that the child can drain instead of dropping its connections.
    pub(super) fn on_child_sigterm(&mut self, child: ChildId, now: Instant) {
        if let Some(group_id) = self.supervisor.group_of(child)
            && let Some(group) = self.groups.get(&group_id)
            && group.can_spawn()
        {
            self.pending.replacements.insert(group.pool.clone(), now);
        }
    }

    pub(super) fn on_child_exit(&mut self, child: ChildId, exit: ChildExit, now: Instant) {
        let Some(group_id) = self.supervisor.group_of(child) else { return };
        let Some(group) = self.groups.get(&group_id) else { return };
        let pool = group.pool.clone();
        let generation = group.generation;

        let will_be_respawned = self.supervisor.serving_group(&pool) == Some(group_id);
        let was_ordered_to_exit = matches!(self.supervisor.phase(child), Some(Phase::Draining | Phase::Quitting));
        let has_exited_as_ordered = exit.is_clean && was_ordered_to_exit;
        let is_generation_starting = self.faults_of_starting_generation(generation).is_some();
        if !self.supervisor.has_been_ready(child) || is_generation_starting {
            self.record_start_faults(child, faults_of_failed_start(&pool, exit));
        } else if will_be_respawned || !has_exited_as_ordered {
            self.report(Report::UnexpectedExit { pool, exit, will_be_respawned });
        }

        if let Step::AwaitingBarriers { awaited_children, .. } = &mut self.step {
            awaited_children.remove(&child);
        }
        self.supervisor.on_exit(child, now);
    }

    /// Stores the faults of a child's start in its group. They are empty if the child has started without problems.
    ///
    /// If the child's generation is still starting, the faults are reported with the outcome of that rollout. Otherwise
    /// they are reported now, but only if they have changed: a child that fails to start is respawned again and again.
    pub(super) fn record_start_faults(&mut self, child: ChildId, faults: Faults) {
        let Some(group_id) = self.supervisor.group_of(child) else { return };
        let Some(group) = self.groups.get_mut(&group_id) else { return };
        if !group.can_spawn() {
            return;
        }
        let stored_faults = if self.supervisor.is_keeper(child) { &mut group.keeper_faults } else { &mut group.faults };
        let have_changed = *stored_faults != faults;
        *stored_faults = faults.clone();

        let pool = group.pool.clone();
        let generation = group.generation;
        let group_has_faults = group.has_faults();
        if let Some(rollout_faults) = self.faults_of_starting_generation(generation) {
            rollout_faults.extend(faults);
        } else if have_changed {
            self.report(if group_has_faults { Report::ChildStartFaults(faults) } else { Report::ServingAgain(pool) });
        }
    }

    /// Returns the faults that a reload or a replacement has collected so far. None unless its children are starting.
    fn faults_of_starting_generation(&mut self, generation: Generation) -> Option<&mut Faults> {
        match &mut self.step {
            Step::Starting { generation: reload_generation, faults, .. } if *reload_generation == generation => {
                Some(faults)
            }
            _ => self.replacements.get_mut(&generation).map(|replacement| &mut replacement.faults),
        }
    }
}

/// Returns the faults that a new child has reported before its exit. If there are none, the exit itself is the fault.
fn faults_of_failed_start(pool: &PoolId, exit: ChildExit) -> Faults {
    if !exit.faults.is_empty() {
        return exit.faults;
    }
    let child_name = if exit.is_keeper { pool.prefix_with_tenant("a new keeper") } else { format!("a new {pool}") };
    Faults::from(format!("{child_name} {} before it could serve", exit.description))
}
