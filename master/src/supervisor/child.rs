//! The supervisor's record of one child process, and the timeouts that apply to a child.

use std::time::{Duration, Instant};

use crate::ids::{GroupId, PoolId};

/// How long a new child may take to become ready. Keep the number in the kill's log message in step with this.
pub const START_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a child may take to exit after the order to quit. It only has to flush its logs.
pub const QUIT_TIMEOUT: Duration = Duration::from_secs(2);
/// A child that sends no heartbeat for this long is taken to hang. An idle child has then missed three heartbeats.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(10);

/// Where a child is in its life. It never returns to an earlier phase.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// The child has been spawned, and has not reported that it is ready.
    Starting,
    /// The child is able to serve, and waits for the rest of its generation.
    Ready,
    /// The child has been activated. A worker then accepts connections.
    Serving,
    /// The child accepts no more connections, and finishes its open ones.
    Draining,
    /// The child has been ordered to abort its connections and exit.
    Quitting,
    /// The child has been sent SIGKILL.
    Killed,
}

/// A child that has been spawned or inherited, and whose exit has not been reported.
pub struct SupervisedChild {
    pub group: GroupId,
    /// The child's position in its group. It is 0 for every child of the previous binary.
    pub index: usize,
    /// Whether the child is its group's keeper, which holds the private keys and signs for the workers.
    pub is_keeper: bool,
    pub phase: Phase,
    /// When the current phase times out. None if the phase can last for ever.
    pub deadline: Option<Instant>,
    /// When the child reported that it was ready. None if it has not.
    pub ready_at: Option<Instant>,
    /// When the last heartbeat came. Being spawned and becoming ready count as heartbeats too.
    pub last_heartbeat: Instant,
}

/// A running child that the previous binary has left to this one in an upgrade.
pub struct InheritedChild<'a> {
    pub group: GroupId,
    pub pool: &'a PoolId,
    pub is_keeper: bool,
    /// How long the child may go on draining. None if it is serving.
    pub drain_time_left: Option<Duration>,
}

impl SupervisedChild {
    pub fn is_hung(&self, now: Instant) -> bool {
        now >= self.last_heartbeat + HEARTBEAT_TIMEOUT
    }
}
