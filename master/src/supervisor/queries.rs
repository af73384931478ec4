//! Read-only questions about the supervisor's groups and children. A group is a pool's children of one generation.
//!
//! It is not an error to ask about a child that has exited, or about a group that has been removed.

use std::time::{Duration, Instant};

use super::Supervisor;
use super::child::{Phase, SupervisedChild};
use super::group::GroupStage;
use crate::ids::{ChildId, GroupId, PoolId};

impl Supervisor {
    /// Whether no group is left. After a stop, this means that all children have exited.
    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    /// Whether no timer is running, other than the one that detects a child that hangs.
    pub fn is_idle(&self) -> bool {
        let mut members = self.groups.values().flat_map(|group| &group.members);
        self.starting_generations.is_empty()
            && self.children.values().all(|child| child.phase == Phase::Serving)
            && members.all(|member| member.respawn_at.is_none())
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

    /// Whether the child has ever reported that it is ready, whatever its phase is now.
    pub fn has_been_ready(&self, id: ChildId) -> bool {
        self.children.get(&id).is_some_and(|child| child.ready_at.is_some())
    }

    /// Returns how long a child that is draining or quitting has until its deadline. None for any other child.
    pub fn drain_time_left(&self, id: ChildId, now: Instant) -> Option<Duration> {
        let child = self.children.get(&id)?;
        if !matches!(child.phase, Phase::Draining | Phase::Quitting) {
            return None;
        }
        Some(child.deadline?.saturating_duration_since(now))
    }

    /// Returns the children that can have connections.
    pub fn serving_or_draining_children(&self) -> Vec<ChildId> {
        self.children_where(|child| matches!(child.phase, Phase::Serving | Phase::Draining))
    }

    /// Returns the groups that get new connections, each with its pool.
    pub fn serving_groups(&self) -> impl Iterator<Item = (&PoolId, GroupId)> {
        let serving = self.groups.iter().filter(|(_, group)| group.stage == GroupStage::Serving);
        serving.map(|(&id, group)| (&group.pool, id))
    }

    /// Returns the group that gets this pool's new connections.
    pub fn serving_group(&self, pool: &PoolId) -> Option<GroupId> {
        let (_, id) = self.serving_groups().find(|(group_pool, _)| *group_pool == pool)?;
        Some(id)
    }

    /// Whether the group's child at `index` fails to start. An unknown group or index counts as down too.
    pub fn is_down(&self, group: GroupId, index: usize) -> bool {
        let member = self.groups.get(&group).and_then(|group| group.members.get(index));
        member.is_none_or(|member| member.is_down)
    }

    /// Whether a child of the group accepts connections. A keeper only signs for the workers, so it does not count.
    pub fn has_serving_child(&self, group: GroupId) -> bool {
        self.children_of(group).any(|child| child.phase == Phase::Serving && !child.is_keeper)
    }

    /// Returns the children of one group. This scans the children of all groups.
    pub(super) fn children_of(&self, group: GroupId) -> impl Iterator<Item = &SupervisedChild> {
        self.children.values().filter(move |child| child.group == group)
    }

    /// Returns the ids of the matching children, oldest first.
    pub(super) fn children_where(&self, predicate: impl Fn(&SupervisedChild) -> bool) -> Vec<ChildId> {
        self.children.iter().filter(|(_, child)| predicate(child)).map(|(&id, _)| id).collect()
    }
}
