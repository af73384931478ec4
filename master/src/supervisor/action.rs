//! The supervisor's output. A *group* is the children that do one job and were started by one *rollout*: a start, a
//! reload, an upgrade, or the swap of a document root. A *generation* is all the groups that one rollout starts.

use std::time::Duration;

use crate::ids::{ChildId, Generation, GroupId};

/// Something that the supervisor's caller must do. The order of the actions matters.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// Start a process. `index` is its position in the group.
    Spawn { child: ChildId, group: GroupId, index: usize },
    /// Order the child to begin accepting connections.
    Activate(ChildId),
    /// Order the child to accept no more connections, and to exit when its open ones have ended. Idle connections get
    /// `grace` to send a last request.
    Drain { child: ChildId, grace: Duration },
    /// Order the child to abort its connections and exit.
    Quit(ChildId),
    /// Send the child SIGKILL. `reason` is for the error log.
    Kill { child: ChildId, reason: &'static str },
    /// Send new connections to this generation's groups. `Activate` for their children follows, and then `Drain` for
    /// the children that they replace.
    Switch(Generation),
    /// Give up this generation, which could not start. The groups that it would have replaced are unchanged.
    Abandon(Generation),
    /// Free what the group needs to spawn children, because it will spawn no more.
    FreeSpawnResources(GroupId),
    /// Free all that belongs to the group, because its last child has exited.
    RemoveGroup(GroupId),
    /// Tell the router again which workers can take new connections, because `Supervisor::is_down` has changed for
    /// some child.
    Reroute,
}
