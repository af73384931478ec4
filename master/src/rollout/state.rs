//! The types that hold the state of the rollout state machine.
//!
//! A *pool* is the children that do one job, and a *group* is a pool's children of one generation. A *caller* is a
//! command that waits on the control socket. A *fault* is one problem that is reported to the operator.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::event::PreparedPool;
use super::pending::Reload;
use crate::faults::Faults;
use crate::ids::{CallerId, ChildId, Generation, GroupId, PoolId};

/// How far the current reload or upgrade has come.
///
/// A reload goes through the steps from `Preparing` to `AwaitingBarriers`, and an upgrade through the last three. In
/// each step, `faults` holds the problems that the reload has met so far.
#[derive(Default)]
pub enum Step {
    /// No reload or upgrade is in progress.
    #[default]
    Idle,

    /// The configuration is being read, and the files and sockets that it names are being opened.
    Preparing(Reload),
    /// The reload waits for the end of the pool replacements that began while it was being prepared.
    Prepared { reload: Reload, pools: Vec<PreparedPool> },
    /// The new children are starting.
    Starting {
        reload: Reload,
        generation: Generation,
        faults: Faults,
        /// The pending pool replacements that this reload makes unnecessary, each with the earliest time to try it.
        /// If the reload fails, they become pending again.
        absorbed_replacements: BTreeMap<PoolId, Instant>,
    },
    /// The new children serve, and the new configuration is being made the active one.
    Committing { reload: Reload, generation: Generation, faults: Faults },
    /// The reload is reported as complete once every serving or draining child has answered a *barrier*, or at the
    /// deadline. A barrier is a message that a child answers once it has acted on all earlier ones.
    AwaitingBarriers {
        reload: Reload,
        generation: Generation,
        faults: Faults,
        awaited_children: BTreeSet<ChildId>,
        deadline: Instant,
    },

    /// The new binary runs in a child process, to show that it can take over.
    Probing { callers: Vec<CallerId>, deadline: Instant },
    /// The probe has succeeded. The master waits until its queued messages to children are sent, or until the deadline.
    Flushing { callers: Vec<CallerId>, deadline: Instant },
    /// The master is executing the new binary.
    Executing { callers: Vec<CallerId> },
}

/// Whether this binary has made a configuration active yet.
pub enum ConfigState {
    /// It has not. After an upgrade the previous binary's children serve meanwhile, and a failed attempt is repeated.
    NoneActive {
        last_attempt_faults: Faults,
    },
    Active,
}

/// A generation that replaces the children of one pool under the same configuration, and whose children are starting.
pub struct Replacement {
    pub pool: PoolId,
    /// The problems that the new children have met so far.
    pub faults: Faults,
}

/// A stop that is in progress.
pub struct Stop {
    /// The callers that have requested the stop. They are answered when the master exits.
    pub callers: Vec<CallerId>,
    /// The faults that have forced the stop. There are none if the stop was requested.
    pub faults: Faults,
}

/// The most recently assigned ids. An upgrade hands them over, so that the new binary does not use an id again.
#[derive(Clone, Copy, Default)]
pub struct LastIds {
    pub generation: Generation,
    pub group: GroupId,
}

/// What the state machine needs to know to replace a group, and to report the group's faults.
pub struct GroupState {
    pub pool: PoolId,
    pub generation: Generation,
    pub started_at: Instant,
    /// The number of children that the group should have, including the keeper. It is 0 if the group can spawn no more
    /// children, because it is retired or belongs to the previous binary.
    pub size: usize,
    /// Whether the group has a keeper: the child that holds the private keys and signs for the workers.
    pub has_keeper: bool,
    /// The faults of the last start of a child other than the keeper, or the reason why the group could not be
    /// replaced.
    pub faults: Faults,
    /// The faults of the keeper's last start. They are separate, so that a keeper which starts without faults does not
    /// erase those of the workers.
    pub keeper_faults: Faults,
}

impl GroupState {
    pub fn new(pool: PoolId, generation: Generation, size: usize, has_keeper: bool, now: Instant) -> Self {
        Self {
            pool,
            generation,
            started_at: now,
            size,
            has_keeper,
            faults: Faults::default(),
            keeper_faults: Faults::default(),
        }
    }

    /// Returns the state of a group that the previous binary has started.
    pub fn inherited(pool: PoolId, generation: Generation, now: Instant) -> Self {
        let size = 0;
        let has_keeper = false;
        Self::new(pool, generation, size, has_keeper, now)
    }

    pub fn can_spawn(&self) -> bool {
        self.size > 0
    }

    pub fn has_faults(&self) -> bool {
        !self.faults.is_empty() || !self.keeper_faults.is_empty()
    }
}
