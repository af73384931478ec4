//! The messages between the master and its children, and those from the router to a worker.
//!
//! A child here is a process with a [`Role`](crate::start::Role). The master's other child processes, such as `getent`
//! and the probe that tests a new binary before an upgrade, do not use these messages.
//!
//! After an upgrade, the new master still talks to children of the older release while they drain. The postcard
//! encoding has no names in it, only positions. So all of [`ToMaster`] and the first six variants of [`ToChild`] are
//! frozen, with the types in them: add new variants at the end, and do not reorder, remove or change any. The tests
//! below check this against fixed bytes.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::acme::AcmeProgress;
use crate::certificate::Certificates;
use crate::descriptor::Descriptor;
use crate::keeper::PrivateKey;
use crate::report::{ConnectionCounts, Counter, RequestLabels, RequestTotals};
use crate::settings::LogTarget;
use crate::start::{Routes, StartMessage, TicketKeys};

/// The `grace` of a [`ToChild::Drain`] when no other workers take over, as when the server stops. The grace of every
/// other drain is longer, which is how a worker can distinguish the two cases.
pub const STOP_GRACE_PERIOD: Duration = Duration::from_millis(200);

/// How often a child sends [`ToMaster::Heartbeat`] while it has something to report.
pub const BUSY_HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);
/// How often a child sends [`ToMaster::Heartbeat`] while it has nothing to report. The master of every release kills a
/// child that has been silent for 10 s, so this must stay well below that.
pub const IDLE_HEARTBEAT_INTERVAL: Duration = Duration::from_secs(3);

/// The `msg` field of the log line that a child sends when it panics. The master counts these lines.
pub const PANIC_MESSAGE: &str = "panicked";
/// The key of the field that marks a debug line. The key is not valid, so every master leaves the field out of the log.
const DEBUG_MARKER: &str = "DEBUG";

/// The first Landlock ABI that restricts access to files.
const LANDLOCK_ABI_WITH_FILES: u8 = 1;
/// The first Landlock ABI that restricts `bind` and `connect` on TCP sockets.
const LANDLOCK_ABI_WITH_TCP: u8 = 4;
/// The first Landlock ABI that restricts signals and abstract Unix sockets.
const LANDLOCK_ABI_WITH_SCOPES: u8 = 6;

/// A message from the master to a child. A child ignores the messages that do not apply to its role.
#[derive(Serialize, Deserialize)]
pub enum ToChild {
    /// The child must accept no more connections, and exit once all its connections have ended.
    Drain {
        /// How long an idle connection stays open, so that its client can send one last request.
        grace: Duration,
    },
    /// The child must abort the requests that are still in flight, flush its logs and exit.
    Quit,
    /// The child must answer with [`ToMaster::BarrierPassed`] and the same number. That answer shows that all earlier
    /// messages have taken effect.
    Barrier(u64),
    /// A worker must write its access logs to these newly opened files from now on.
    ReopenLogs(Vec<(LogTarget, Descriptor)>),
    /// The body for `/metrics`. This is the answer to [`ToMaster::WantMetrics`].
    MetricsPage(String),
    /// Whether the server is serving requests. The metrics child reports this at `/healthz`.
    Health(bool),

    // The variants from here on go only to children of the master's own release, so they are not frozen.
    /// The first message to every child.
    Start(Box<StartMessage>),
    /// The child must begin to accept connections. Until this message, the master can abandon a new generation of
    /// children, and no client notices. For the ACME child, this is instead the signal to continue after an
    /// [`AcmeProgress`].
    Activate,
    /// These replace all of a worker's certificates and ACME challenges.
    Certificates(Certificates),
    /// These replace a worker's keys for TLS session tickets.
    TicketKeys(TicketKeys),
    /// These replace the router's table.
    Routes(Routes),
    /// These replace a keeper's private keys. The master sends them before it sends the matching
    /// [`ToChild::Certificates`] to the keeper's workers.
    PrivateKeys(Vec<PrivateKey>),
    /// Whether the child is to send debug lines. They are off when a child starts.
    DebugLog(bool),
}

/// A message from a child to the master. The child may be compromised, so the master must check each message.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum ToMaster {
    /// The child is in its sandbox and able to serve. From a one-shot child, this means that its task is finished.
    Ready(SandboxLayers),
    /// One problem to report to the operator, usually found while starting. After its last fault, the child either
    /// exits or sends [`ToMaster::Ready`] in spite of the faults.
    Fault(String),
    /// The child is alive, and has this many open connections.
    Heartbeat(ConnectionCounts),
    /// The answer to the [`ToChild::Barrier`] with this number.
    BarrierPassed(u64),
    /// A line for the error log, which only the master can write to. The fields are keys and values.
    Log { level: Level, fields: Vec<(String, String)> },
    /// The requests that a worker has served since its last report.
    RequestIncrements(Vec<(RequestLabels, RequestTotals)>),
    /// By how much each counter has increased since the child's last report.
    CounterIncrements(Vec<(Counter, u64)>),
    /// The child has received SIGTERM. It keeps running, and the master decides what to do.
    SigtermReceived,
    /// The metrics child asks for a [`ToChild::MetricsPage`]. No other child may send this.
    WantMetrics,
    /// A worker asks for [`ToChild::ReopenLogs`] again. It lost the last one because it was at its descriptor limit.
    WantLogs,
    /// A keeper reports a malformed message from the worker that has this index in the keeper's group.
    WorkerMisbehaved(usize),
    /// A worker reports that its keeper has sent it a malformed message.
    KeeperMisbehaved,
    /// The next part of a one-shot child's encoded result. [`ToMaster::Ready`] follows the last part.
    ResultChunk(Vec<u8>),
    /// The ACME child has reached a step that the master must store or act on.
    Acme(AcmeProgress),
}

/// A new connection that the router passes to a worker. The connection's SNI decides which pool of workers gets it.
///
/// In both variants, `listener` is an index into the worker's listeners, and `peer` is the client's address.
#[derive(Serialize, Deserialize)]
pub enum RouterToWorker {
    /// An accepted TCP connection. The router has only peeked at the ClientHello, so the worker can still read it.
    Stream { listener: usize, peer: SocketAddr, socket: Descriptor },
    /// One of the first UDP datagrams of a QUIC connection.
    Datagram {
        listener: usize,
        peer: SocketAddr,
        /// The address that the client sent the datagram to, if it is known.
        local_ip: Option<IpAddr>,
        bytes: Vec<u8>,
    },
}

/// The parts of the sandbox that are enforced in a child. The fields' JSON names are part of the upgrade handover.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SandboxLayers {
    /// The effective uid that the child runs as.
    pub uid: u32,
    /// The version of the Landlock ABI whose rules apply, or 0 if Landlock is not enforced.
    #[serde(rename = "landlock")]
    pub landlock_abi: u8,
    #[serde(rename = "seccomp")]
    pub has_seccomp: bool,
}

/// One layer of the sandbox, under the name that the operator sees.
struct SandboxLayer {
    name: &'static str,
    is_enforced: bool,
}

/// The severity of a line in the error log.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Level {
    Info,
    Warn,
    Error,
    /// The least severe level. It is never serialized; see [`ToMaster::log_line`].
    #[serde(skip)]
    Debug,
}

impl ToMaster {
    /// Returns the message for a log line. [`Level::of_received_line`] recovers `level`.
    ///
    /// After a rollback, the master may be of a release that has no debug level. Such a master would kill a child that
    /// sent this level. So a debug line is sent as an info line that begins with [`DEBUG_MARKER`].
    pub fn log_line(level: Level, mut fields: Vec<(String, String)>) -> Self {
        if level != Level::Debug {
            return Self::Log { level, fields };
        }
        fields.insert(0, (DEBUG_MARKER.to_owned(), String::new()));
        Self::Log { level: Level::Info, fields }
    }
}

impl SandboxLayers {
    /// Returns the names of the layers that are enforced.
    pub fn enforced_names(&self) -> Vec<&'static str> {
        self.all_layers().iter().filter(|layer| layer.is_enforced).map(|layer| layer.name).collect()
    }

    /// Returns the names of the layers that are not enforced.
    pub fn missing_names(&self) -> Vec<&'static str> {
        self.all_layers().iter().filter(|layer| !layer.is_enforced).map(|layer| layer.name).collect()
    }

    fn all_layers(&self) -> [SandboxLayer; 4] {
        [
            SandboxLayer { name: "landlock-files", is_enforced: self.landlock_abi >= LANDLOCK_ABI_WITH_FILES },
            SandboxLayer { name: "landlock-tcp", is_enforced: self.landlock_abi >= LANDLOCK_ABI_WITH_TCP },
            SandboxLayer { name: "landlock-scopes", is_enforced: self.landlock_abi >= LANDLOCK_ABI_WITH_SCOPES },
            SandboxLayer { name: "seccomp", is_enforced: self.has_seccomp },
        ]
    }
}

impl Level {
    /// Returns the true level of a [`ToMaster::Log`] message.
    pub fn of_received_line(sent_level: Self, fields: &[(String, String)]) -> Self {
        let is_marked = fields.first().is_some_and(|(key, _)| key == DEBUG_MARKER);
        if is_marked { Self::Debug } else { sent_level }
    }

    /// Whether this level is as severe as `threshold`, or more so.
    pub fn is_at_least(self, threshold: Self) -> bool {
        self.severity() >= threshold.severity()
    }

    fn severity(self) -> u8 {
        match self {
            Self::Debug => 0,
            Self::Info => 1,
            Self::Warn => 2,
            Self::Error => 3,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::channel::decode;
    use crate::descriptor;
    use crate::report::Protocol;

    fn encode(message: &impl Serialize) -> Vec<u8> {
        let (bytes, _descriptors) = descriptor::serialize_with_table(|| postcard::to_stdvec(message).unwrap());
        bytes
    }

    #[test]
    fn messages_from_a_new_master_to_old_children_are_frozen() {
        let open_dev_null = || Descriptor::new(std::fs::File::open("/dev/null").unwrap());
        assert_eq!(encode(&ToChild::Drain { grace: Duration::new(5, 1) }), [0, 5, 1]);
        assert_eq!(encode(&ToChild::Quit), [1]);
        assert_eq!(encode(&ToChild::Barrier(300)), [2, 0xac, 2]);
        let logs = vec![(LogTarget::Stderr, open_dev_null()), (LogTarget::File("/l".into()), open_dev_null())];
        assert_eq!(encode(&ToChild::ReopenLogs(logs)), [3, 2, 0, 0, 1, 2, b'/', b'l', 1]);
        assert_eq!(encode(&ToChild::MetricsPage("m".into())), [4, 1, b'm']);
        assert_eq!(encode(&ToChild::Health(true)), [5, 1]);
    }

    #[test]
    fn messages_from_old_children_to_a_new_master_are_frozen() {
        let labels = RequestLabels { vhost: "a".into(), protocol: Protocol::Http3, status_class: 4 };
        let totals =
            RequestTotals { body_bytes: 7, duration_micros: 8, latency_buckets: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9] };
        let increments = Counter::ALL.into_iter().map(|counter| (counter, 1)).collect();
        let golden: [(&[u8], ToMaster); 9] = [
            (&[0, 33, 6, 1], ToMaster::Ready(SandboxLayers { uid: 33, landlock_abi: 6, has_seccomp: true })),
            (&[1, 1, b'x'], ToMaster::Fault("x".into())),
            (&[2, 3, 4], ToMaster::Heartbeat(ConnectionCounts { tcp: 3, quic: 4 })),
            (&[3, 9], ToMaster::BarrierPassed(9)),
            (
                &[4, 2, 1, 1, b'k', 1, b'v'],
                ToMaster::Log { level: Level::Error, fields: vec![("k".into(), "v".into())] },
            ),
            (
                &[5, 1, 1, b'a', 2, 4, 7, 8, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9],
                ToMaster::RequestIncrements(vec![(labels, totals)]),
            ),
            (
                &[6, 10, 0, 1, 1, 1, 2, 1, 3, 1, 4, 1, 5, 1, 6, 1, 7, 1, 8, 1, 9, 1],
                ToMaster::CounterIncrements(increments),
            ),
            (&[7], ToMaster::SigtermReceived),
            (&[8], ToMaster::WantMetrics),
        ];
        for (encoded, message) in golden {
            assert_eq!(decode::<ToMaster>(encoded, Vec::new()).unwrap(), message);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn whatever_a_child_sends_is_refused_or_round_trips(tag in 0_u8..15, rest in prop::collection::vec(0_u8..12, 0..24)) {
            let received = [&[tag], &rest[..]].concat();
            if let Ok(message) = decode::<ToMaster>(&received, Vec::new()) {
                prop_assert_eq!(decode::<ToMaster>(&encode(&message), Vec::new()).unwrap(), message);
            }
        }
    }
}
