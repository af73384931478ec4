//! Decides which child processes should exist.
//!
//! A *pool* is the children that do one job, and a *group* is a pool's children of one *generation*. The supervisor
//! starts a generation's groups and waits until their children are ready. Only then does it switch to them, and make
//! the groups that they replace *drain*: accept no new connection, and finish the open ones. It also kills children
//! that hang, and respawns children that exit.
//!
//! It is a state machine that does no I/O and reads no clock. Its caller must:
//! - pass in the current time;
//! - take every action from [`Supervisor::next_action`] after each call that changes the state, and perform the actions
//!   in that order;
//! - report the exit of every child, also of one that could not be spawned;
//! - call [`Supervisor::tick`] often unless [`Supervisor::is_idle`], and always within [`MAX_TICK_GAP`].

mod action;
mod child;
mod generations;
mod group;
mod queries;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use taberna_ipc::message::STOP_GRACE_PERIOD;

pub use self::action::Action;
pub use self::child::{InheritedChild, Phase};
use self::child::{QUIT_TIMEOUT, START_TIMEOUT, SupervisedChild};
use self::group::{GroupStage, SupervisedGroup};
pub use self::group::{NewGeneration, NewGroup};
use crate::ids::{ChildId, GroupId};

/// A longer gap between two ticks means that the master was suspended, and perhaps its children too.
const MAX_TICK_GAP: Duration = Duration::from_secs(3);

/// The state of all groups and children.
pub struct Supervisor {
    /// How long the children of a replaced group may drain before they are ordered to quit.
    pub drain_timeout: Duration,
    groups: BTreeMap<GroupId, SupervisedGroup>,
    children: BTreeMap<ChildId, SupervisedChild>,
    starting_generations: Vec<StartingGeneration>,
    /// The actions that the caller has not taken yet.
    actions: VecDeque<Action>,
    /// The most recently assigned id.
    last_child_id: ChildId,
    last_tick: Instant,
}

/// A generation that the supervisor has neither switched to nor abandoned yet.
struct StartingGeneration {
    generation: NewGeneration,
    /// This is false while the generation waits because too many older groups are draining.
    has_spawned: bool,
}

impl Supervisor {
    pub fn new(drain_timeout: Duration, now: Instant) -> Self {
        Self {
            drain_timeout,
            groups: BTreeMap::new(),
            children: BTreeMap::new(),
            starting_generations: Vec::new(),
            actions: VecDeque::new(),
            last_child_id: ChildId(0),
            last_tick: now,
        }
    }

    /// Removes and returns the oldest action that has not been performed.
    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Takes over a child of the previous binary after an upgrade, and returns the child's new id.
    pub fn inherit(&mut self, child: InheritedChild, now: Instant) -> ChildId {
        let is_draining = child.drain_time_left.is_some();
        let stage = if is_draining { GroupStage::Retired } else { GroupStage::Serving };
        let group = SupervisedGroup { pool: child.pool.clone(), stage, members: Vec::new(), has_keeper: false };
        self.groups.insert(child.group, group);
        self.add_child(SupervisedChild {
            group: child.group,
            index: 0,
            is_keeper: child.is_keeper,
            phase: if is_draining { Phase::Draining } else { Phase::Serving },
            deadline: child.drain_time_left.map(|time_left| now + time_left),
            ready_at: Some(now),
            last_heartbeat: now,
        })
    }

    /// Records that a child is able to serve. If the child has reported that before, nothing happens.
    pub fn on_ready(&mut self, id: ChildId, now: Instant) {
        let Some(child) = self.children.get_mut(&id) else { return };
        if child.ready_at.is_some() {
            return;
        }
        child.ready_at = Some(now);
        child.last_heartbeat = now;
        if child.phase == Phase::Starting
            && let Some(group) = self.groups.get_mut(&child.group)
        {
            child.phase = Phase::Ready;
            child.deadline = None;
            let member = &mut group.members[child.index];
            if member.is_down {
                member.is_down = false;
                self.actions.push_back(Action::Reroute);
            }
            // A child that joins a serving group has no switch to wait for.
            if group.stage == GroupStage::Serving {
                child.phase = Phase::Serving;
                self.actions.push_back(Action::Activate(id));
            }
        }
        self.advance(now);
    }

    pub fn on_heartbeat(&mut self, id: ChildId, now: Instant) {
        if let Some(child) = self.children.get_mut(&id) {
            child.last_heartbeat = now;
        }
    }

    /// Forgets a child that has exited, and schedules its respawn unless its group is retired or was inherited from the
    /// previous binary.
    pub fn on_exit(&mut self, id: ChildId, now: Instant) {
        let Some(child) = self.children.remove(&id) else { return };
        if let Some(group) = self.groups.get_mut(&child.group)
            && group.stage != GroupStage::Retired
            && let Some(member) = group.members.get_mut(child.index)
        {
            member.schedule_respawn(child.ready_at, now);
            // Only a failed start changes the routes. After a crash, new connections can wait for the next child.
            let has_failed_to_start = child.ready_at.is_none();
            if has_failed_to_start && !member.is_down {
                member.is_down = true;
                self.actions.push_back(Action::Reroute);
            }
        }
        self.advance(now);
    }

    /// Kills a child, unless it has been killed already. `reason` completes "it was killed because".
    pub fn kill(&mut self, id: ChildId, reason: &'static str) {
        let Some(child) = self.children.get_mut(&id) else { return };
        if child.phase == Phase::Killed {
            return;
        }
        child.phase = Phase::Killed;
        child.deadline = None;
        self.actions.push_back(Action::Kill { child: id, reason });
    }

    /// Acts on all timeouts and delays that have expired.
    pub fn tick(&mut self, now: Instant) {
        let was_suspended = now > self.last_tick + MAX_TICK_GAP;
        self.last_tick = now;
        if was_suspended {
            // The missing heartbeats do not show that a child hangs.
            for child in self.children.values_mut() {
                child.last_heartbeat = now;
            }
        }
        for id in self.children_where(|_| true) {
            self.check_timeouts(id, now);
        }
        self.advance(now);
    }

    /// Abandons the generations that are starting, and drains all groups for at most `timeout`.
    pub fn stop(&mut self, timeout: Duration, now: Instant) {
        for starting in self.starting_generations.drain(..) {
            self.actions.push_back(Action::Abandon(starting.generation.number));
        }
        let all_groups: Vec<GroupId> = self.groups.keys().copied().collect();
        for group in all_groups {
            self.retire_group(group, STOP_GRACE_PERIOD, timeout, now);
        }
        self.advance(now);
    }

    fn check_timeouts(&mut self, id: ChildId, now: Instant) {
        let child = &self.children[&id];
        let is_past_deadline = child.deadline.is_some_and(|deadline| now >= deadline);
        match child.phase {
            Phase::Starting if is_past_deadline => self.kill(id, "it did not start within 30 s"),
            Phase::Quitting if is_past_deadline => self.kill(id, "it did not quit when told to"),
            Phase::Draining if is_past_deadline => self.quit(id, now),
            Phase::Ready | Phase::Serving | Phase::Draining if child.is_hung(now) => self.kill(id, "it hangs"),
            _ => {}
        }
    }

    /// Does all that the last change of state, or the time, has made possible.
    fn advance(&mut self, now: Instant) {
        self.advance_starting_generations(now);
        self.respawn_due_children(now);
        self.remove_empty_groups();
    }

    fn respawn_due_children(&mut self, now: Instant) {
        let mut due = Vec::new();
        for (&group_id, group) in &mut self.groups {
            if group.stage != GroupStage::Serving {
                continue;
            }
            for (index, member) in group.members.iter_mut().enumerate() {
                if member.respawn_at.is_some_and(|respawn_at| respawn_at <= now) {
                    member.respawn_at = None;
                    due.push((group_id, index));
                }
            }
        }
        for (group_id, index) in due {
            self.spawn(group_id, index, now);
        }
    }

    /// Forgets the retired groups whose last child has exited.
    fn remove_empty_groups(&mut self) {
        let mut empty_groups = Vec::new();
        for (&id, group) in &self.groups {
            if group.stage == GroupStage::Retired && self.children_of(id).next().is_none() {
                empty_groups.push(id);
            }
        }
        for id in empty_groups {
            self.groups.remove(&id);
            self.actions.push_back(Action::RemoveGroup(id));
        }
    }

    /// Ends a group: it gets no more children, and those that have connections drain for at most `timeout`.
    ///
    /// `grace` is how long idle connections get to send a last request. For a group that is already draining, the
    /// earlier of the two deadlines applies.
    fn retire_group(&mut self, id: GroupId, grace: Duration, timeout: Duration, now: Instant) {
        let Some(group) = self.groups.get_mut(&id) else { return };
        if group.stage != GroupStage::Retired {
            group.stage = GroupStage::Retired;
            self.actions.push_back(Action::FreeSpawnResources(id));
        }
        for child_id in self.children_where(|child| child.group == id) {
            let Some(child) = self.children.get_mut(&child_id) else { continue };
            match child.phase {
                Phase::Starting | Phase::Ready => self.quit(child_id, now),
                Phase::Serving | Phase::Draining => {
                    let deadline = now + timeout;
                    child.phase = Phase::Draining;
                    child.deadline = Some(child.deadline.map_or(deadline, |existing| existing.min(deadline)));
                    self.actions.push_back(Action::Drain { child: child_id, grace });
                }
                Phase::Quitting | Phase::Killed => {}
            }
        }
    }

    fn spawn(&mut self, group: GroupId, index: usize, now: Instant) {
        let is_keeper = self.groups.get(&group).is_some_and(|group| group.is_keeper_index(index));
        let child = self.add_child(SupervisedChild {
            group,
            index,
            is_keeper,
            phase: Phase::Starting,
            deadline: Some(now + START_TIMEOUT),
            ready_at: None,
            last_heartbeat: now,
        });
        self.actions.push_back(Action::Spawn { child, group, index });
    }

    fn add_child(&mut self, child: SupervisedChild) -> ChildId {
        self.last_child_id.0 += 1;
        self.children.insert(self.last_child_id, child);
        self.last_child_id
    }

    /// Orders a child to abort its connections and exit.
    fn quit(&mut self, id: ChildId, now: Instant) {
        if let Some(child) = self.children.get_mut(&id) {
            child.phase = Phase::Quitting;
            child.deadline = Some(now + QUIT_TIMEOUT);
        }
        self.actions.push_back(Action::Quit(id));
    }
}

#[cfg(test)]
mod tests;
