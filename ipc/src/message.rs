//! Every message between processes.
//!
//! After an upgrade, a new master talks to draining children of an older release. postcard is not
//! self-describing, so all of [`ToMaster`] and the first six [`ToChild`] variants are frozen: add variants at
//! the end, and change none. The golden bytes below hold us to that.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::acme::AcmeProgress;
use crate::certificate::Certificates;
use crate::descriptor::Descriptor;
use crate::keeper::Key;
use crate::report::{ConnectionCounts, Counter, RequestLabels, RequestTotals};
use crate::settings::LogTarget;
use crate::start::{Routes, Start, TicketKeys};

/// The grace in a [`ToChild::Drain`] when no other workers take over. Every other is longer.
pub const GRACE_ON_STOP: Duration = Duration::from_millis(200);
/// How often a child sends [`ToMaster::Heartbeat`] while it has news, and while it has none. Every release's master
/// kills one that has been silent for 10 s.
pub const HEARTBEAT: Duration = Duration::from_millis(500);
pub const IDLE_HEARTBEAT: Duration = Duration::from_secs(3);

/// The `msg` of the log line that a panic makes. The master counts those.
pub const PANIC_MESSAGE: &str = "panicked";

#[derive(Serialize, Deserialize)]
pub enum ToChild {
    /// Accept nothing more, and exit once all connections have ended. Idle ones get `grace` to send a last request.
    Drain {
        grace: Duration,
    },
    /// Abort what is still in flight, flush the logs and exit.
    Quit,
    /// Answer with [`ToMaster::Passed`], which shows that all earlier messages have taken effect.
    Barrier(u64),
    ReopenLogs(Vec<(LogTarget, Descriptor)>),
    /// The answer to [`ToMaster::WantMetrics`].
    MetricsPage(String),
    /// Whether requests are being served, for `/healthz`.
    Health(bool),

    /// The first message.
    Start(Box<Start>),
    /// Begin to accept. Until then a generation can be abandoned without a client noticing.
    Activate,
    Certificates(Certificates),
    TicketKeys(TicketKeys),
    Routes(Routes),
    /// For a keeper, ahead of its workers' [`Certificates`].
    Keys(Vec<Key>),
    /// Whether to send debug lines. A child starts without them.
    DebugLog(bool),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum ToMaster {
    /// Confined and able to serve.
    Ready(SandboxLayers),
    /// One thing that is wrong at the start. After the last, the child exits, or is ready in spite of them.
    Fault(String),
    Heartbeat(ConnectionCounts),
    Passed(u64),
    /// A line for the error log, which children cannot write.
    Log {
        level: Level,
        fields: Vec<(String, String)>,
    },
    Requests(Vec<(RequestLabels, RequestTotals)>),
    Events(Vec<(Counter, u64)>),
    /// Someone sent this child SIGTERM.
    Terminated,
    /// Only from the metrics child.
    WantMetrics,
    /// [`ToChild::ReopenLogs`] was lost for want of descriptors.
    WantLogs,
    /// From a keeper: its worker with this index has sent a malformed message.
    BadWorker(usize),
    /// From a worker: its keeper has.
    BadKeeper,
    /// A part of the answer to an errand. [`ToMaster::Ready`] follows the last.
    Piece(Vec<u8>),
    Acme(AcmeProgress),
}

/// From the router to a worker. `listener` is an index into the child's listeners.
#[derive(Serialize, Deserialize)]
pub enum RouterToWorker {
    Stream { listener: usize, peer: SocketAddr, socket: Descriptor },
    Datagram { listener: usize, peer: SocketAddr, local: Option<IpAddr>, bytes: Vec<u8> },
}

/// The sandbox in force in a child.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SandboxLayers {
    pub uid: u32,
    /// The Landlock ABI whose rules apply; 0 for none.
    pub landlock: u8,
    pub seccomp: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Level {
    Info,
    Warn,
    Error,
    /// The least severe level. It is last because the order of the others is frozen.
    Debug,
}

impl Level {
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

impl SandboxLayers {
    /// Each layer's name, and whether it is in force.
    pub fn each(&self) -> [(&'static str, bool); 4] {
        [
            ("landlock-files", self.landlock >= 1),
            ("landlock-tcp", self.landlock >= 4),
            ("landlock-scopes", self.landlock >= 6),
            ("seccomp", self.seccomp),
        ]
    }

    pub fn names(&self, in_force: bool) -> Vec<&'static str> {
        self.each().into_iter().filter(|layer| layer.1 == in_force).map(|layer| layer.0).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::channel::decode;
    use crate::descriptor::collect;
    use crate::report::Protocol;

    fn bytes(message: &impl Serialize) -> Vec<u8> {
        collect(|| postcard::to_stdvec(message).unwrap()).0
    }

    #[test]
    fn what_a_new_master_says_to_old_children_is_frozen() {
        let null = || Descriptor::new(std::fs::File::open("/dev/null").unwrap());
        assert_eq!(bytes(&ToChild::Drain { grace: Duration::new(5, 1) }), [0, 5, 1]);
        assert_eq!(bytes(&ToChild::Quit), [1]);
        assert_eq!(bytes(&ToChild::Barrier(300)), [2, 0xac, 2]);
        let logs = vec![(LogTarget::Stderr, null()), (LogTarget::File("/l".into()), null())];
        assert_eq!(bytes(&ToChild::ReopenLogs(logs)), [3, 2, 0, 0, 1, 2, b'/', b'l', 1]);
        assert_eq!(bytes(&ToChild::MetricsPage("m".into())), [4, 1, b'm']);
        assert_eq!(bytes(&ToChild::Health(true)), [5, 1]);
    }

    #[test]
    fn what_old_children_say_to_a_new_master_is_frozen() {
        let labels = RequestLabels { vhost: "a".into(), protocol: Protocol::Http3, class: 4 };
        let tally = RequestTotals { bytes: 7, micros: 8, buckets: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9] };
        let events = Counter::ALL.into_iter().map(|event| (event, 1)).collect();
        let golden: [(&[u8], ToMaster); 9] = [
            (&[0, 33, 6, 1], ToMaster::Ready(SandboxLayers { uid: 33, landlock: 6, seccomp: true })),
            (&[1, 1, b'x'], ToMaster::Fault("x".into())),
            (&[2, 3, 4], ToMaster::Heartbeat(ConnectionCounts { tcp: 3, quic: 4 })),
            (&[3, 9], ToMaster::Passed(9)),
            (
                &[4, 2, 1, 1, b'k', 1, b'v'],
                ToMaster::Log { level: Level::Error, fields: vec![("k".into(), "v".into())] },
            ),
            (&[5, 1, 1, b'a', 2, 4, 7, 8, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9], ToMaster::Requests(vec![(labels, tally)])),
            (&[6, 10, 0, 1, 1, 1, 2, 1, 3, 1, 4, 1, 5, 1, 6, 1, 7, 1, 8, 1, 9, 1], ToMaster::Events(events)),
            (&[7], ToMaster::Terminated),
            (&[8], ToMaster::WantMetrics),
        ];
        for (encoded, message) in golden {
            assert_eq!(decode::<ToMaster>(encoded, Vec::new()).unwrap(), message);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn whatever_a_child_sends_is_refused_or_round_trips(tag in 0_u8..15, rest in prop::collection::vec(0_u8..12, 0..24)) {
            if let Ok(message) = decode::<ToMaster>(&[&[tag], &rest[..]].concat(), Vec::new()) {
                prop_assert_eq!(decode::<ToMaster>(&bytes(&message), Vec::new()).unwrap(), message);
            }
        }
    }
}
