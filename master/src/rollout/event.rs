//! The input of the rollout state machine: everything that the rest of the master reports to it.
//!
//! A *pool* is the children that do one job. Its *spec* is all of the configuration that those children cannot change
//! while they run. A *fault* is one problem that is reported to the operator.

use std::time::Duration;

use crate::faults::Faults;
use crate::ids::{CallerId, ChildId, Generation, PoolId};

/// Something that has happened. A [`CallerId`] names a command that waits on the control socket for the outcome.
#[derive(Debug)]
pub enum Event {
    /// A reload is requested. The caller is None if the request came as a signal.
    Reload(Option<CallerId>),
    /// An upgrade to a new binary is requested. The caller is None if the request came as a signal.
    Upgrade(Option<CallerId>),
    /// A graceful stop is requested. The caller is None if the request came as a signal.
    Stop(Option<CallerId>),
    /// A second stop signal has come, so the master is to exit without waiting for its children.
    StopNow,
    /// The path of one of the pool's document roots now leads to another directory, or the directory's mode, owner or
    /// group has changed.
    RootSwapped(PoolId),

    /// `Action::Prepare` has finished.
    Prepared(Result<Vec<PreparedPool>, Faults>),
    /// `Action::Commit` has finished. The new configuration is active, except for the parts that `faults` names.
    Committed {
        timeouts: DrainTimeouts,
        faults: Faults,
    },
    /// `Action::ProbeNewBinary` has finished. Ok means that the new binary can take over.
    Probed(Result<(), Faults>),
    /// `Action::Exec` has failed, so the old binary is still running.
    ExecFailed(Faults),

    /// The child is able to serve. The faults are problems that it found, but that did not keep it from starting.
    Ready(ChildId, Faults),
    Heartbeat(ChildId),
    /// The child has answered `Action::SendBarrier` for this generation.
    PassedBarrier(ChildId, Generation),
    /// Someone has sent the child SIGTERM. The child goes on running until the master has replaced its group.
    ReceivedSigterm(ChildId),
    /// The child must be killed, for the given reason.
    Misbehaved(ChildId, &'static str),
    /// The child has exited, or could not be spawned.
    Exited(ChildId, ChildExit),
    /// No message to any child is queued or partly sent.
    AllMessagesSent,
    /// Time has passed, so timeouts may have expired.
    Tick,
}

/// A pool that should run according to the configuration that has just been read.
#[derive(Clone, Debug)]
pub struct PreparedPool {
    pub pool: PoolId,
    /// The number of children, including the keeper.
    pub size: usize,
    /// Whether the pool needs a keeper: the child that holds the private keys and signs for the workers.
    pub has_keeper: bool,
    /// Whether the children that serve the pool now were started with the same spec, so that they could run on.
    pub is_unchanged: bool,
}

/// The configured limits on how long children may take to finish their connections.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DrainTimeouts {
    /// How long replaced children get to finish their connections.
    pub drain: Duration,
    /// How long children get to finish their connections when the server stops.
    pub shutdown: Duration,
}

/// How a child has exited.
#[derive(Debug, Default, PartialEq)]
pub struct ChildExit {
    pub pid: i32,
    /// A phrase that follows the child's name in a sentence, such as "exited with status 1".
    pub description: String,
    /// Whether the exit status was 0.
    pub is_clean: bool,
    pub is_keeper: bool,
    /// The problems that the child reported before it exited, or that the master had with it.
    pub faults: Faults,
}
