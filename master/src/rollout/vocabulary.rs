//! All that the state machine is told, and all that it asks for.

use std::time::Duration;

use crate::faults::Faults;
use crate::ids::{CallerId, ChildId, Generation, GroupId, PoolId};

#[derive(Debug)]
pub enum Event {
    /// From a signal, or from a command that waits for the outcome.
    Reload(Option<CallerId>),
    Upgrade(Option<CallerId>),
    Stop(Option<CallerId>),
    /// A second signal to stop.
    StopNow,
    /// One of the pool's roots has become another directory.
    Swapped(PoolId),

    /// The outcome of [`Action::Prepare`].
    Prepared(Result<Vec<Prepared>, Faults>),
    /// The outcome of [`Action::Commit`].
    Committed(Timeouts, Faults),
    /// The outcome of [`Action::Probe`].
    Probed(Result<(), Faults>),
    /// [`Action::Execute`] has returned.
    NotExecuted(Faults),

    /// With the faults that it starts in spite of.
    Ready(ChildId, Faults),
    Heartbeat(ChildId),
    PassedBarrier(ChildId, Generation),
    /// Someone has sent the child SIGTERM.
    Terminated(ChildId),
    /// With the reason to kill it.
    Misbehaved(ChildId, &'static str),
    Died(ChildId, ChildExit),
    /// No message is half sent to any child.
    AllSent,
    Tick,
}

#[derive(Debug, PartialEq)]
pub enum Action {
    /// Read and open all that the configuration names. Touch nothing that is in service.
    Prepare,
    /// Put what was prepared in service.
    Commit,
    /// Close what was prepared.
    Discard,

    /// A group like the one named, or else as prepared.
    Create {
        id: GroupId,
        pool: PoolId,
        generation: Generation,
        like: Option<GroupId>,
    },
    /// With its index in the group.
    Spawn(ChildId, GroupId, usize),
    Activate(ChildId),
    Drain(ChildId, Duration),
    Quit(ChildId),
    Kill(ChildId, &'static str),
    Barrier(ChildId, Generation),
    /// The group will start no more children.
    Retire(GroupId),
    /// Its last child is gone.
    Release(GroupId),
    /// Send new connections to the groups that serve now.
    Reroute,
    /// Whether requests are being served.
    Health(bool),

    /// Have the new binary prove that it can take over.
    Probe,
    CancelProbe,
    /// Become the new binary, which answers these callers, and then makes another upgrade if there are others.
    Execute {
        callers: Vec<CallerId>,
        next_upgrade: Option<Vec<CallerId>>,
    },

    Report(Report),
    Answer(Vec<CallerId>, Result<String, Faults>),
    CloseListeners,
    /// With the reason, if the start failed.
    Exit(Vec<CallerId>, Faults),
}

/// News for the error log, systemd and the metrics.
#[derive(Debug, PartialEq)]
pub enum Report {
    Reloading,
    /// With what is not in service all the same.
    Done(Cause, Generation, Faults),
    Failed(&'static str, Faults),
    Replaced(PoolId),
    NotReplaced(Faults),
    NotInService(Faults),
    ServingAgain(PoolId),
    Died {
        pool: PoolId,
        death: ChildExit,
        is_replaced: bool,
    },
    Stopping {
        was_asked: bool,
    },
}

/// Why the configuration is read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    Start,
    Reload,
    /// This binary has just taken over.
    Upgrade,
}

/// A pool that the configuration wants.
#[derive(Clone, Debug)]
pub struct Prepared {
    pub pool: PoolId,
    /// With the keeper, if it has one.
    pub size: usize,
    pub has_keeper: bool,
    /// The group that serves it now has the same spec.
    pub is_unchanged: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timeouts {
    pub drain: Duration,
    pub shutdown: Duration,
}

#[derive(Debug, Default, PartialEq)]
pub struct ChildExit {
    pub pid: i32,
    /// Words that follow its name.
    pub how: String,
    pub is_clean: bool,
    pub is_keeper: bool,
    /// What it said was wrong.
    pub faults: Faults,
}
