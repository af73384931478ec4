//! How the supervisor starts a generation: it spawns the new groups' children, waits until they are ready, and then
//! switches to them. If a child exits before the switch, the generation is abandoned and the old groups serve on.
//!
//! A *pool* is the children that do one job, a *group* is a pool's children of one generation, and a *generation* is
//! all the groups that one reload or other rollout starts.
//!
//! The workers of tenants are an exception to these rules. A tenant is not trusted, so its group can neither fail a
//! generation nor delay it for long.

use std::mem;
use std::time::{Duration, Instant};

use super::action::Action;
use super::child::Phase;
use super::group::{GroupStage, NewGeneration, SupervisedGroup};
use super::{StartingGeneration, Supervisor};
use crate::ids::{GroupId, PoolId};

/// How many replaced groups of one pool may drain at a time. Beyond that, the oldest are ordered to quit.
pub const MAX_DRAINING_GROUPS: usize = 16;
/// When no child of a generation has been spawned or become ready for this long, the generation no longer waits for
/// tenants' groups. A tenant can suspend its own worker with a signal.
const TENANT_START_TIMEOUT: Duration = Duration::from_secs(2);

impl Supervisor {
    /// Starts a generation. Sooner or later, either [`Action::Switch`] or [`Action::Abandon`] follows for it.
    pub fn start_generation(&mut self, generation: NewGeneration, now: Instant) {
        for group in &generation.new_groups {
            self.groups.insert(group.id, SupervisedGroup::new(group));
        }
        self.starting_generations.push(StartingGeneration { generation, has_spawned: false });
        self.advance(now);
    }

    pub(super) fn advance_starting_generations(&mut self, now: Instant) {
        for mut starting in mem::take(&mut self.starting_generations) {
            let generation = &starting.generation;
            if !starting.has_spawned {
                if self.must_wait_for_draining_groups(generation, now) {
                    self.starting_generations.push(starting);
                    continue;
                }
                self.spawn_children(generation, now);
                starting.has_spawned = true;
            }

            if self.has_failed(generation) {
                self.abandon(generation, now);
            } else if self.is_ready_to_switch(generation, now) {
                self.switch_to(generation, now);
            } else {
                self.starting_generations.push(starting);
            }
        }
    }

    fn must_wait_for_draining_groups(&self, generation: &NewGeneration, now: Instant) -> bool {
        if now >= generation.drain_wait_deadline {
            return false;
        }
        generation.new_groups.iter().any(|group| self.draining_groups(&group.pool).len() >= MAX_DRAINING_GROUPS)
    }

    fn spawn_children(&mut self, generation: &NewGeneration, now: Instant) {
        for group in &generation.new_groups {
            for index in 0..group.size {
                self.spawn(group.id, index, now);
            }
        }
    }

    /// Whether a child of the generation has exited. Tenants' children do not count: a tenant that fails goes down
    /// alone.
    fn has_failed(&self, generation: &NewGeneration) -> bool {
        for group in &generation.new_groups {
            if group.pool.tenant().is_none() && self.children_of(group.id).count() < group.size {
                return true;
            }
        }
        false
    }

    /// Whether every child that the generation has to wait for is ready.
    fn is_ready_to_switch(&self, generation: &NewGeneration, now: Instant) -> bool {
        let last_progress = self.last_progress(generation);
        let waits_for_tenants = last_progress.is_some_and(|progress_at| now < progress_at + TENANT_START_TIMEOUT);
        for group in &generation.new_groups {
            let is_awaited = group.pool.tenant().is_none() || waits_for_tenants;
            if is_awaited && self.children_of(group.id).any(|child| child.phase != Phase::Ready) {
                return false;
            }
        }
        true
    }

    /// Returns the last time at which a child of the generation was spawned or became ready. None if it has no child.
    fn last_progress(&self, generation: &NewGeneration) -> Option<Instant> {
        let mut latest = None;
        for group in &generation.new_groups {
            for child in self.children_of(group.id) {
                // Until a child is ready, its spawn counts as its last heartbeat.
                let progress_at = child.ready_at.unwrap_or(child.last_heartbeat);
                latest = latest.max(Some(progress_at));
            }
        }
        latest
    }

    fn abandon(&mut self, generation: &NewGeneration, now: Instant) {
        self.actions.push_back(Action::Abandon(generation.number));
        for group in &generation.new_groups {
            // Its children were never activated, so they have nothing to drain.
            self.retire_group(group.id, Duration::ZERO, Duration::ZERO, now);
        }
    }

    fn switch_to(&mut self, generation: &NewGeneration, now: Instant) {
        self.actions.push_back(Action::Switch(generation.number));
        for group in &generation.new_groups {
            self.activate_group(group.id);
        }
        for &group_id in &generation.replaced_groups {
            self.retire_group(group_id, generation.grace, self.drain_timeout, now);
        }
        for group in &generation.new_groups {
            self.quit_excess_draining_groups(&group.pool, now);
        }
    }

    fn activate_group(&mut self, id: GroupId) {
        if let Some(group) = self.groups.get_mut(&id) {
            group.stage = GroupStage::Serving;
        }
        for (&child_id, child) in &mut self.children {
            if child.group == id && child.phase == Phase::Ready {
                child.phase = Phase::Serving;
                self.actions.push_back(Action::Activate(child_id));
            }
        }
    }

    /// Orders all but the newest [`MAX_DRAINING_GROUPS`] of the pool's draining groups to quit.
    fn quit_excess_draining_groups(&mut self, pool: &PoolId, now: Instant) {
        let newest_first = self.draining_groups(pool).into_iter().rev();
        for group_id in newest_first.skip(MAX_DRAINING_GROUPS) {
            for child_id in self.children_where(|child| child.group == group_id && child.phase == Phase::Draining) {
                self.quit(child_id, now);
            }
        }
    }

    /// Returns the pool's retired groups that still have a child, oldest first.
    fn draining_groups(&self, pool: &PoolId) -> Vec<GroupId> {
        let retired = self.groups.iter().filter(|(_, group)| group.stage == GroupStage::Retired && group.pool == *pool);
        retired.map(|(&id, _)| id).collect()
    }
}
