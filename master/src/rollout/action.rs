//! The output of the rollout state machine: everything that it asks the rest of the master to do.
//!
//! A *pool* is the children that do one job, and a *group* is a pool's children of one generation. A *fault* is one
//! problem that is reported to the operator. A *spec* is all of the configuration that a group's children cannot change
//! while they run. A *root swap* makes the path of a document root lead to another directory.

use std::time::Duration;

use super::event::ChildExit;
use crate::faults::Faults;
use crate::ids::{CallerId, ChildId, Generation, GroupId, PoolId};

/// Something that the master's loop must do. The order of the actions matters.
#[derive(Debug, PartialEq)]
pub enum Action {
    /// Read the configuration and open all that it names, without changing anything that is active. Then send
    /// `Event::Prepared`.
    Prepare,
    /// Make the prepared configuration the active one. Then send `Event::Committed`.
    Commit,
    /// Close all that was opened for the prepared configuration.
    Discard,

    /// Set up a group, so that its children can be spawned.
    CreateGroup {
        id: GroupId,
        pool: PoolId,
        generation: Generation,
        /// The group whose spec the new one gets. If this is None, the spec comes from the prepared configuration.
        copy_of: Option<GroupId>,
    },
    /// Start a process. `index` is its position in the group.
    Spawn {
        child: ChildId,
        group: GroupId,
        index: usize,
    },
    /// Order the child to begin accepting connections.
    Activate(ChildId),
    /// Order the child to accept no more connections, and to exit when its open ones have ended. Idle connections get
    /// `grace` to send a last request.
    Drain {
        child: ChildId,
        grace: Duration,
    },
    /// Order the child to abort its connections and exit.
    Quit(ChildId),
    /// Send the child SIGKILL. `reason` is for the error log.
    Kill {
        child: ChildId,
        reason: &'static str,
    },
    /// Send the child a barrier: a message that it answers once it has acted on all earlier messages.
    SendBarrier {
        child: ChildId,
        generation: Generation,
    },
    /// Free what the group needs to spawn children, because it will spawn no more.
    FreeSpawnResources(GroupId),
    /// Free all that belongs to the group, because its last child has exited.
    RemoveGroup(GroupId),
    /// Send new connections to the groups that are serving now.
    Reroute,
    /// Set what `/healthz` answers.
    SetHealth {
        is_healthy: bool,
    },

    /// Run the new binary in a child process, to test whether it can take over. Then send `Event::Probed`.
    ProbeNewBinary,
    /// Kill the probe (that test run of the new binary) if it is running, and forget its result.
    CancelProbe,
    /// Execute the new binary in place of this one. If that fails, send `Event::ExecFailed`.
    Exec {
        /// The callers that the new binary answers once it has started its children.
        callers: Vec<CallerId>,
        /// This is Some if another upgrade has been requested meanwhile, which the new binary then makes. The list is
        /// empty if only a signal has requested it.
        next_upgrade_callers: Option<Vec<CallerId>>,
    },

    Report(Report),
    /// Send an outcome to commands that wait on the control socket.
    Answer {
        callers: Vec<CallerId>,
        outcome: Result<String, Faults>,
    },
    /// Close the master's copies of the sockets that clients connect to.
    CloseListeners,
    /// Answer the callers that have requested the stop, and exit. If nobody has requested it, `faults` says why.
    Exit {
        callers: Vec<CallerId>,
        faults: Faults,
    },
}

/// Something that the error log, systemd or the metrics should show.
#[derive(Debug, PartialEq)]
pub enum Report {
    /// A reload or an upgrade has begun.
    Reloading,
    /// A start, reload or upgrade is complete. The new configuration is active, except for the parts that `faults`
    /// names.
    Completed { reason: ReloadReason, generation: Generation, faults: Faults },
    /// A reload or an upgrade has failed. `message` says what goes on running.
    Failed { message: &'static str, faults: Faults },
    /// The pool's children have been replaced without a reload, for example after a root swap.
    PoolReplaced(PoolId),
    /// Such a replacement has failed, so the old children serve on.
    ReplacementFailed(Faults),
    /// Outside a reload, a new child has failed to start, or has started with faults.
    ChildStartFaults(Faults),
    /// A pool whose children had faults at their start has none any more.
    ServingAgain(PoolId),
    /// A child that had started successfully has crashed, or has exited without an order to do so.
    UnexpectedExit { pool: PoolId, exit: ChildExit, will_be_respawned: bool },
    /// The server has begun to stop. If nobody has requested that, the cause is that this binary could not bring its
    /// first configuration into service.
    Stopping { was_requested: bool },
}

/// Why the configuration is read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReloadReason {
    /// The server is starting.
    Start,
    /// The operator has requested a reload.
    Reload,
    /// This binary has just taken over from another.
    Upgrade,
}
