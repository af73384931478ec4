//! The supervisor's record of one group (a pool's children of one generation), and the backoff between respawns.

use std::time::{Duration, Instant};

use crate::ids::{Generation, GroupId, PoolId};

/// A child that was ready for this long was not in a crash loop, so its exit resets the backoff.
const MIN_STABLE_UPTIME: Duration = Duration::from_secs(10);
/// The delays before consecutive respawns are 0, 1, 3, 7, 15 (and so on) times this.
const BACKOFF_UNIT: Duration = Duration::from_millis(50);
/// This bound keeps the computation of the delay from overflowing.
const MAX_BACKOFF_EXPONENT: u32 = 16;
/// This delay is short, because someone who can crash a worker must not be able to keep it down.
const MAX_DELAY_AFTER_CRASH: Duration = Duration::from_millis(500);
const MAX_DELAY_AFTER_FAILED_START: Duration = Duration::from_secs(10);

/// A request to start some groups, and to drain others once the new ones are ready.
pub struct NewGeneration {
    pub number: Generation,
    pub new_groups: Vec<NewGroup>,
    pub replaced_groups: Vec<GroupId>,
    /// How long idle connections of the replaced groups get to send a last request.
    pub grace: Duration,
    /// If a new group's pool already has the most draining groups that are allowed, the generation waits for one of
    /// those groups to end, but only until this time. Then the generation starts anyway, and when it takes over, the
    /// oldest draining group is ordered to quit.
    pub drain_wait_deadline: Instant,
}

/// One group of a [`NewGeneration`].
pub struct NewGroup {
    pub id: GroupId,
    pub pool: PoolId,
    /// The number of children, including the keeper.
    pub size: usize,
    /// Whether the last child is a keeper. A keeper signs for the workers, and serves no client itself.
    pub has_keeper: bool,
}

/// A group, from the start of its generation until it is retired and its last child has exited.
pub struct SupervisedGroup {
    pub pool: PoolId,
    pub stage: GroupStage,
    /// There is one entry for each child that the group should have, at that child's index. The list is empty for a
    /// group of the previous binary, whose children cannot be respawned.
    pub members: Vec<Member>,
    pub has_keeper: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum GroupStage {
    /// The supervisor has not switched to the group's generation yet.
    Starting,
    /// The group gets its pool's new connections, and children that exit are respawned.
    Serving,
    /// The group has been replaced, abandoned or stopped. It gets no more children.
    Retired,
}

/// One position in a group. It outlives the child that fills it: a respawned child takes over the same position.
#[derive(Clone, Default)]
pub struct Member {
    /// How many children in a row have exited here. The count starts again with a child that ran stably.
    consecutive_exits: u32,
    /// When the next child is to be spawned. None if no respawn is scheduled.
    pub respawn_at: Option<Instant>,
    /// Whether a child here has exited before it was ready, and no later child has become ready.
    pub is_down: bool,
}

impl SupervisedGroup {
    pub fn new(group: &NewGroup) -> Self {
        Self {
            pool: group.pool.clone(),
            stage: GroupStage::Starting,
            members: vec![Member::default(); group.size],
            has_keeper: group.has_keeper,
        }
    }

    pub fn is_keeper_index(&self, index: usize) -> bool {
        self.has_keeper && index + 1 == self.members.len()
    }
}

impl Member {
    /// Sets the time of the next spawn, with exponential backoff, after a child has exited.
    ///
    /// `ready_at` is when that child became ready, or None if it never did.
    pub fn schedule_respawn(&mut self, ready_at: Option<Instant>, now: Instant) {
        let was_stable = ready_at.is_some_and(|ready_at| now >= ready_at + MIN_STABLE_UPTIME);
        self.consecutive_exits = if was_stable { 1 } else { self.consecutive_exits.saturating_add(1) };

        let exponent = self.consecutive_exits.min(MAX_BACKOFF_EXPONENT) - 1;
        let delay = BACKOFF_UNIT * (2_u32.pow(exponent) - 1);
        let max_delay = if ready_at.is_some() { MAX_DELAY_AFTER_CRASH } else { MAX_DELAY_AFTER_FAILED_START };
        self.respawn_at = Some(now + delay.min(max_delay));
    }
}
