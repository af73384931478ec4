//! All that a child is given: its rights, its role, and that role's descriptors and secrets.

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

pub type Secret = Zeroizing<[u8; 32]>;

#[derive(Serialize, Deserialize)]
pub struct Start {
    pub confinement: Confinement,
    pub role: Role,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Confinement {
    /// Who to become. None when the master is not root.
    pub account: Option<Account>,
    pub sandbox: SandboxMode,
    pub memory_limit: Option<u64>,
    /// Roots are resolved with the account's rights rather than the master's, and threads are capped.
    pub tenant: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Account {
    pub name: String,
    pub uid: u32,
    pub gid: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum SandboxMode {
    Auto,
    Required,
    Off,
}

#[derive(Serialize, Deserialize)]
pub enum Role {
    Worker(Box<WorkerStart>),
    Router(RouterStart),
    Metrics(Vec<Descriptor>),
    Keeper(KeeperStart),
    Errand(KeeperTask),
    Acme(Box<AcmeStart>),
}

#[derive(Serialize, Deserialize)]
pub struct WorkerStart {
    pub settings: Arc<PoolSettings>,
    pub tolerance: BadRootPolicy,
    /// This worker's number among those of its group, and its row in the ledger.
    pub index: usize,
    pub listeners: Vec<Listener>,
    /// Where the router delivers, if there is one.
    pub inbox: Option<Descriptor>,
    pub certificates: Certificates,
    /// For signatures. None in a pool that has no TLS.
    pub keeper: Option<Descriptor>,
    pub ticket_keys: TicketKeys,
    /// Stateless-reset and address-token keys derive from it.
    pub quic_secret: Secret,
    pub logs: Vec<(LogTarget, Descriptor)>,
    /// Shared memory of [`ledger_size`] bytes, in which the pool's workers count connections.
    pub ledger: Descriptor,
    /// Shared memory for QUIC sessions. It outlives reloads and upgrades.
    pub sessions: Descriptor,
    /// Shared memory of [`LOGINS_SIZE`] bytes for the logins that have succeeded, if any vhost has a password.
    pub logins: Option<Descriptor>,
    pub inspection: Option<InspectionMode>,
}

/// A look at the sites for what will not work as their owners expect. What it finds is sent as log lines.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum InspectionMode {
    /// For `check`: before the worker says that it is ready, and for this long at most.
    BeforeReady(Duration),
    /// A shorter one, while it serves.
    WhileServing,
}

/// Which bad roots a worker starts in spite of, as long as it has a good one. It reports them all.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum BadRootPolicy {
    /// For a new configuration.
    None,
    /// After a swap: a root that is gone must not hold up the deploys of other vhosts.
    Missing,
    /// After a crash: there is no old worker to fall back on.
    Any,
}

#[derive(Serialize, Deserialize)]
pub struct RouterStart {
    pub listeners: Vec<Listener>,
    pub hello_timeout: Duration,
    pub proxies: Proxies,
}

/// One listen address. The HTTPS ones come first, in the same order for every child.
#[derive(Serialize, Deserialize)]
pub struct Listener {
    pub kind: ListenerKind,
    pub port: u16,
    /// None for a worker whose connections come through the router.
    pub stream: Option<Descriptor>,
    pub slot: Option<UdpSlot>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum ListenerKind {
    Https,
    Redirect,
    Plain,
    Unix,
}

/// A UDP socket on loan, and its place in the address's `SO_REUSEPORT` group.
#[derive(Clone, Serialize, Deserialize)]
pub struct UdpSlot {
    pub number: u16,
    pub socket: Descriptor,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct TicketKeys {
    pub current: Secret,
    pub previous: Secret,
}

/// The router's table.
#[derive(Default, Serialize, Deserialize)]
pub struct Routes {
    pub pools: Vec<Route>,
    /// The pool for clients that send no SNI.
    pub first: usize,
}

#[derive(Serialize, Deserialize)]
pub struct Route {
    pub names: Vec<ServerName>,
    /// One for each worker; none while the pool is down.
    pub inboxes: Vec<Descriptor>,
}

/// Keeps a slow reader's queue short, so that the socket reports its progress.
pub const USUAL_UNSENT: u32 = 256 * 1024;
/// How often the master replaces a ticket key. A key decrypts for one more period.
pub const TICKET_KEY_PERIOD: Duration = Duration::from_secs(6 * 3600);

/// At 8 bytes a login.
pub const LOGINS_SIZE: u64 = 256 * 1024;

/// Clients are counted in this many hashed buckets for `max_connections_per_ip`.
pub const LEDGER_BUCKETS: usize = 65_536;

/// A ledger row is 64-bit counters: the worker's connections, those of each listener, those of each bucket.
pub fn ledger_row(listeners: usize) -> usize {
    1 + listeners + LEDGER_BUCKETS
}

pub fn ledger_size(workers: usize, listeners: usize) -> u64 {
    (workers * ledger_row(listeners) * size_of::<u64>()) as u64
}
