//! The first message to a child, which has everything that the child is given: its role, the limits on its rights, and
//! the descriptors and secrets that the role needs.
//!
//! A child inherits nothing else from the master. This module also has the constants and the layouts of shared memory
//! on which the master and the workers must agree.
//!
//! A *pool* is the children that do one job, such as serving one tenant's vhosts. A *group* is those of a pool's
//! children that were started together.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::acme::AcmeStart;
use crate::certificate::Certificates;
use crate::descriptor::Descriptor;
use crate::keeper::{KeeperStart, KeeperTask};
use crate::names::ServerName;
use crate::settings::{LogTarget, PoolSettings, Proxies};

/// The `TCP_NOTSENT_LOWAT` that the master sets on a listener, and that each connection inherits. It keeps the send
/// queue of a slow client short, so that the socket becomes writable often enough to show that client's progress.
pub const DEFAULT_NOTSENT_LOWAT: u32 = 256 * 1024;

/// How often the master replaces the current key in [`TicketKeys`]. The old key still decrypts for one more interval.
pub const TICKET_KEY_ROTATION_INTERVAL: Duration = Duration::from_secs(6 * 3600);

/// The size in bytes of [`WorkerStart::login_memory`]. Each login takes 8 bytes.
pub const LOGIN_MEMORY_SIZE: u64 = 256 * 1024;

/// For `max_connections_per_ip`, client addresses are hashed into this many buckets, each with a connection count.
pub const CLIENT_BUCKET_COUNT: usize = 65_536;

/// A random 256-bit key, which is zeroed when it is dropped.
pub type Secret = Zeroizing<[u8; 32]>;

/// The contents of the first message to every child.
#[derive(Serialize, Deserialize)]
pub struct StartMessage {
    pub confinement: Confinement,
    pub role: Role,
}

/// The restrictions that a child must put on itself before it handles untrusted input.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Confinement {
    /// The user that the child switches to. It is None when the master does not run as root.
    pub account: Option<Account>,
    pub sandbox: SandboxMode,
    /// The child's `RLIMIT_DATA`, in bytes.
    pub memory_limit: Option<u64>,
    /// Whether the child is a tenant's worker. Such a worker opens its document roots with the rights of `account`
    /// instead of the master's, and has a limit on its number of threads.
    pub is_tenant: bool,
}

/// A Unix user and its only group.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Account {
    pub name: String,
    pub uid: u32,
    pub gid: u32,
}

/// Whether a child applies Landlock and seccomp.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum SandboxMode {
    /// The child applies those that the kernel has.
    Auto,
    /// The child fails to start unless the kernel has both.
    Required,
    /// The child applies neither.
    Off,
}

/// The job of a child, with what it needs for that job.
#[derive(Serialize, Deserialize)]
pub enum Role {
    /// A worker serves HTTP.
    Worker(Box<WorkerStart>),
    /// The router reads the SNI of each new connection, and passes the connection to a worker of the right pool.
    Router(RouterStart),
    /// The metrics child serves `/metrics` and `/healthz` on these listening sockets.
    Metrics(Vec<Descriptor>),
    /// A keeper holds private keys, and signs TLS handshakes for the workers of its group.
    Keeper(KeeperStart),
    /// A one-shot keeper does this task and exits.
    OneShotKeeper(KeeperTask),
    /// The ACME child does one task with a certificate authority and exits.
    Acme(Box<AcmeStart>),
}

/// Everything that a worker is given when it starts.
#[derive(Serialize, Deserialize)]
pub struct WorkerStart {
    pub settings: Arc<PoolSettings>,
    pub bad_root_policy: BadRootPolicy,
    /// This worker's position among the workers of its group, from 0. It is also its row in `shared_counts_memory`.
    pub index: usize,
    pub listeners: Vec<Listener>,
    /// The socket on which the router sends new connections to this worker. It is None if there is no router.
    pub inbox: Option<Descriptor>,
    pub certificates: Certificates,
    /// The socket on which this worker asks its keeper for signatures. It is None in a pool that has no TLS.
    pub keeper_socket: Option<Descriptor>,
    pub ticket_keys: TicketKeys,
    /// The secret from which the pool's workers derive their keys for QUIC stateless resets and address tokens. It also
    /// keys the hashes that they store in shared memory.
    pub quic_secret: Secret,
    /// The open access logs.
    pub logs: Vec<(LogTarget, Descriptor)>,
    /// Shared memory of [`shared_counts_size`] bytes, in which the group's workers count their connections.
    pub shared_counts_memory: Descriptor,
    /// Shared memory in which the pool's workers store TLS sessions for QUIC. It outlives reloads and upgrades.
    pub quic_session_memory: Descriptor,
    /// Shared memory of [`LOGIN_MEMORY_SIZE`] bytes, in which the workers remember successful logins. It is None if no
    /// vhost needs a password.
    pub login_memory: Option<Descriptor>,
    /// When this worker inspects its vhosts. It is None if the worker makes no inspection.
    pub inspection: Option<InspectionMode>,
}

/// When a worker inspects its vhosts for things that will not work as their owners expect. The worker sends what it
/// finds as log lines.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum InspectionMode {
    /// The worker inspects for at most this long, before it reports that it is ready. `taberna check` uses this.
    BeforeReady(Duration),
    /// The worker makes a shorter inspection after it has begun to serve.
    WhileServing,
}

/// Whether a worker starts although it cannot open some of its document roots.
///
/// With every policy, the worker reports each bad root as a fault, and does not start if all its roots are bad.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum BadRootPolicy {
    /// Any bad root prevents the start. This is the policy for a new configuration.
    TolerateNone,
    /// Roots that do not exist are tolerated. This is the policy after a root has been swapped for another directory:
    /// one vhost whose root is gone must not block the deployments of other vhosts.
    TolerateMissing,
    /// All bad roots are tolerated. This is the policy after a crash, when there is no old worker that could go on
    /// serving.
    TolerateAny,
}

/// Everything that the router is given when it starts. Its [`Routes`] follow in a separate message.
#[derive(Serialize, Deserialize)]
pub struct RouterStart {
    pub listeners: Vec<Listener>,
    /// How long the router waits for a connection's TLS ClientHello.
    pub hello_timeout: Duration,
    pub proxies: Proxies,
}

/// One listen address, with this child's sockets for it.
///
/// In a list of listeners, those for HTTPS come first, in the same order for every child. So the router and a worker
/// can refer to a listener by its index.
#[derive(Serialize, Deserialize)]
pub struct Listener {
    pub kind: ListenerKind,
    /// The port number, or 0 for a Unix socket.
    pub port: u16,
    /// The listening TCP or Unix socket. It is None for a worker that gets these connections from the router.
    pub stream_socket: Option<Descriptor>,
    /// The socket for QUIC. It is None unless the listener is for HTTPS.
    pub udp_slot: Option<UdpSlot>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum ListenerKind {
    /// HTTPS, over TCP and QUIC.
    Https,
    /// Plain HTTP over TCP that redirects to HTTPS.
    Redirect,
    /// Plain HTTP over TCP that serves files, for use behind a proxy.
    Plain,
    /// Plain HTTP over a Unix socket that serves files, for use behind a proxy.
    Unix,
}

/// A UDP socket that the master owns and lends to one child at a time.
#[derive(Clone, Serialize, Deserialize)]
pub struct UdpSlot {
    /// The socket's index in the `SO_REUSEPORT` group of its address.
    pub number: u16,
    pub socket: Descriptor,
}

/// A pool's keys for TLS session tickets. The fields' names are part of the upgrade handover.
#[derive(Clone, Serialize, Deserialize)]
pub struct TicketKeys {
    /// The key that encrypts new tickets.
    pub current: Secret,
    /// The key from before the last rotation, which is used only to decrypt.
    pub previous: Secret,
}

/// The router's table, which says which workers serve which names.
#[derive(Default, Serialize, Deserialize)]
pub struct Routes {
    /// One route for each pool of workers.
    pub pools: Vec<Route>,
    /// The index in `pools` of the pool that serves clients that send no SNI.
    pub default_pool_index: usize,
}

/// The names of one pool's vhosts, and the sockets that lead to its workers.
#[derive(Serialize, Deserialize)]
pub struct Route {
    pub names: Vec<ServerName>,
    /// The router's end of each worker's [`WorkerStart::inbox`]. The list is empty while the pool is down.
    pub inboxes: Vec<Descriptor>,
}

/// Returns the size in bytes of [`WorkerStart::shared_counts_memory`], which has one row for each worker.
pub fn shared_counts_size(worker_count: usize, listener_count: usize) -> u64 {
    let row_size = shared_counts_row_length(listener_count) * size_of::<u64>();
    (worker_count * row_size) as u64
}

/// Returns the number of 64-bit counters in one worker's row of the shared connection counts.
///
/// A row has the worker's total number of connections, then the number on each listener, and then the number in each
/// client bucket.
pub fn shared_counts_row_length(listener_count: usize) -> usize {
    1 + listener_count + CLIENT_BUCKET_COUNT
}
