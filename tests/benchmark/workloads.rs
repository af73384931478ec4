//! The rows of the table: who takes part, what loads them, and how their answers are checked.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use taberna_tests::client::browser::{self, Table};
use taberna_tests::tools::{external, files_under, rust_docs};
use taberna_tests::{H1, H2, H3, Protocol, Setup, noise};

use crate::contenders::Kind::*;
use crate::contenders::{Contender, FILES, HEADERS, Kind};
use crate::generator;
use crate::turns::Turns;

pub struct Workload {
    pub name: &'static str,
    pub description: &'static str,
    pub target: Option<Target>,
    /// Taberna first.
    pub contenders: &'static [Kind],
    pub has_rsa_key: bool,
    pub mtu: u32,
    pub warm_up: Duration,
    /// Long enough for many requests.
    pub turn: Duration,
    client: Client,
    file: (&'static str, usize),
}

/// The best peer's CPU time divided by ours, for each of our two builds.
#[derive(Clone, Copy)]
pub struct Target {
    pub plain: f64,
    pub tuned: f64,
}

#[derive(Clone, Copy)]
enum Client {
    Wrk {
        connections: usize,
    },
    /// Every file of the toolchain's documentation, in random order.
    WrkOnDocs,
    H2load {
        connections: usize,
        streams: usize,
    },
    Quic {
        connections: usize,
        streams: usize,
        table: Table,
    },
    Handshakes(Protocol),
    /// A handshake and all of [`visit`].
    Visits(Protocol),
}

pub struct Sample {
    pub cpu_micros: f64,
    pub per_second: f64,
    pub p99_millis: f64,
}

pub const SMALL: Workload = Workload {
    name: "h1-1k",
    description: "HTTP/1.1, 1 KiB, 64 connections",
    target: Some(Target::of_both(1.15)),
    contenders: &[
        Taberna,
        TabernaDefaults,
        TabernaLogging,
        TabernaManyVhosts,
        Bare,
        Nginx,
        NginxLogging,
        H2o,
        Lighttpd,
        Caddy,
    ],
    has_rsa_key: false,
    mtu: 65_536,
    warm_up: Duration::from_secs(1),
    turn: Duration::from_millis(50),
    client: Client::Wrk { connections: 64 },
    file: FILES[0],
};
const LARGE: Workload = Workload {
    name: "h1-10m",
    description: "HTTP/1.1, 10 MiB, 4 connections",
    target: Some(Target::of_both(1.25)),
    contenders: TCP,
    client: Client::Wrk { connections: 4 },
    file: FILES[2],
    ..SMALL
};
const HUGE: Workload =
    Workload { name: "h1-200m", description: "HTTP/1.1, 200 MiB, 4 connections", file: HUGE_FILE, ..LARGE };
/// The kernel's cache holds it, and no server's does.
const HUGE_FILE: (&str, usize) = ("/200m.txt", 200 << 20);
const TCP: &[Kind] = &[Taberna, TabernaDefaults, Bare, Nginx, H2o, Lighttpd, Caddy];
const QUIC: &[Kind] = &[Taberna, TabernaDefaults, Bare, Nginx, Caddy];

pub const ALL: [Workload; 16] = [
    SMALL,
    Workload {
        name: "h2-1k",
        description: "HTTP/2, 1 KiB, 16 × 16 streams",
        target: Some(Target { plain: 0.49, tuned: 0.68 }),
        contenders: TCP,
        client: Client::H2load { connections: 16, streams: 16 },
        ..SMALL
    },
    Workload {
        name: "h2-serial",
        description: "HTTP/2, 1 KiB, one at a time on 64 connections",
        target: Some(Target { plain: 1.0, tuned: 1.1 }),
        contenders: TCP,
        client: Client::H2load { connections: 64, streams: 1 },
        ..SMALL
    },
    Workload {
        name: "h2-visit",
        description: "HTTP/2, a handshake and 30 files of 1 to 120 kB",
        target: Some(Target { plain: 1.3, tuned: 1.5 }),
        contenders: TCP,
        client: Client::Visits(H2),
        file: ("/0.txt", 0),
        ..SMALL
    },
    Workload {
        name: "h3-visit",
        description: "HTTP/3, a handshake and 30 files of 1 to 120 kB, MTU 1500",
        target: Some(Target { plain: 1.4, tuned: 1.75 }),
        contenders: QUIC,
        mtu: 1500,
        turn: Duration::from_millis(250),
        client: Client::Visits(H3),
        file: ("/0.txt", 0),
        ..SMALL
    },
    Workload {
        name: "h3-1k",
        description: "HTTP/3, 1 KiB, 16 × 16 streams",
        target: Some(Target { plain: 1.0, tuned: 1.25 }),
        contenders: QUIC,
        client: Client::Quic { connections: 16, streams: 16, table: Table::Used },
        ..SMALL
    },
    Workload {
        name: "h3-literals",
        description: "HTTP/3, 1 KiB, 16 × 16 streams, from a client that uses no dynamic table",
        target: None,
        contenders: QUIC,
        client: Client::Quic { connections: 16, streams: 16, table: Table::Ignored },
        ..SMALL
    },
    Workload {
        name: "h2-100k",
        description: "HTTP/2, 100 KiB, 16 × 4 streams",
        target: Some(Target::of_both(1.25)),
        contenders: TCP,
        client: Client::H2load { connections: 16, streams: 4 },
        file: FILES[1],
        ..SMALL
    },
    LARGE,
    HUGE,
    Workload {
        name: "h2-200m",
        description: "HTTP/2, 200 MiB, 4 connections",
        client: Client::H2load { connections: 4, streams: 1 },
        ..HUGE
    },
    Workload {
        name: "h3-10m",
        description: "HTTP/3, 10 MiB, 4 connections, MTU 1500",
        target: Some(Target::of_both(1.25)),
        contenders: QUIC,
        mtu: 1500,
        turn: Duration::from_millis(250),
        client: Client::Quic { connections: 4, streams: 1, table: Table::Used },
        file: FILES[2],
        ..SMALL
    },
    Workload {
        name: "handshake",
        description: "a full handshake (X25519, P-256) and one GET",
        target: Some(Target::of_both(1.5)),
        contenders: &[Taberna, TabernaManyVhosts, TabernaTenant, Bare, Nginx, H2o, Lighttpd, Caddy],
        client: Client::Handshakes(H1),
        ..SMALL
    },
    Workload {
        name: "rsa-handshake",
        description: "a full handshake (X25519, RSA-2048) and one GET",
        target: None,
        contenders: &[Taberna, Nginx],
        has_rsa_key: true,
        client: Client::Handshakes(H1),
        ..SMALL
    },
    Workload {
        name: "quic-handshake",
        description: "a full QUIC handshake and one GET",
        target: None,
        contenders: &[Taberna, TabernaTenant],
        client: Client::Handshakes(H3),
        ..SMALL
    },
    Workload {
        name: "docs",
        description: "HTTP/1.1, the toolchain's documentation in random order, 64 connections",
        target: Some(Target::of_both(1.1)),
        // lighttpd keeps each file open for a while, and runs out of descriptors.
        contenders: &[Taberna, Bare, Nginx, H2o, Caddy],
        warm_up: Duration::from_secs(8),
        client: Client::WrkOnDocs,
        file: ("/book/index.html", 0),
        ..SMALL
    },
];

/// Every server gets the same offer, so all use the same cipher.
const OPENSSL_CONFIGURATION: &str = "openssl_conf = a\n[a]\nssl_conf = b\n[b]\nsystem_default = c\n[c]\nCiphersuites = TLS_AES_128_GCM_SHA256\nMinProtocol = TLSv1.3\n";
const WRK_REPORT: &str = "function done(s, latency) local e = s.errors
    print('result', s.requests, s.duration, latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout, s.bytes) end\n";
/// Each run shuffles the list anew, and goes through it as often as it can.
const WRK_RANDOM_PATHS: &str = "local all, last = {}, 0
    function init()
        math.randomseed(os.time())
        for path in io.lines('paths') do
            local place = math.random(#all + 1)
            all[#all + 1] = all[place]
            all[place] = wrk.format('GET', '/' .. path)
        end
    end
    function request() last = last % #all + 1 return all[last] end\n";

impl Target {
    const fn of_both(ratio: f64) -> Self {
        Self { plain: ratio, tuned: ratio }
    }
}

impl Workload {
    /// The site, if it is not the usual one.
    pub fn lay_out(&self, scratch: &Setup) -> Option<PathBuf> {
        let files = match self.client {
            Client::WrkOnDocs => return Some(rust_docs()),
            Client::Visits(_) => visit(),
            _ if self.file == HUGE_FILE => &[HUGE_FILE],
            _ => return None,
        };
        files.iter().for_each(|(path, length)| drop(scratch.put(&path[1..], noise(1, *length))));
        Some(scratch.path("www"))
    }

    /// The body and the headers, over the workload's protocol.
    pub fn check(&self, contender: &Contender) {
        let protocol = match self.client {
            Client::Wrk { .. } | Client::WrkOnDocs => H1,
            Client::H2load { .. } => H2,
            Client::Quic { .. } => H3,
            Client::Handshakes(protocol) | Client::Visits(protocol) => protocol,
        };
        let (response, name) = (contender.target.connect(protocol).unwrap().get(self.file.0), contender.kind.name());
        assert!(
            response.status == 200
                && response.body == std::fs::read(contender.setup.path(&format!("www{}", self.file.0))).unwrap(),
            "{name}"
        );
        HEADERS.into_iter().for_each(|(header, value)| assert_eq!(response.header(header), value, "{name}"));
        assert!(
            ["etag", "last-modified", "content-type"].iter().all(|header| !response.header(header).is_empty()),
            "{name}"
        );
    }

    pub fn run(&self, contender: &Contender, turns: Turns) -> Sample {
        if matches!(self.client, Client::WrkOnDocs) && !contender.setup.path("paths").exists() {
            let root = rust_docs();
            let is_plain = |path: &String| {
                !format!("/{path}").contains("/.")
                    && path.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-!".contains(&byte))
            };
            let paths: Vec<String> = files_under(&root).into_iter().filter(is_plain).collect();
            // Whoever came first would otherwise pay for the disk.
            paths.iter().for_each(|path| drop(std::fs::read(root.join(path))));
            contender.setup.write("paths", paths.join("\n"));
        }
        // The disk must not fill up.
        contender.setup.write("access.log", "");
        let (before, started) = (contender.cpu_time(), Instant::now());
        let from_latencies = |mut micros: Vec<u64>| {
            micros.sort_unstable();
            (
                micros.len() as f64,
                started.elapsed().as_secs_f64(),
                micros.get(micros.len() * 99 / 100).map_or(f64::NAN, |&p99| p99 as f64),
            )
        };
        let (requests, seconds, p99_micros) = match self.client {
            Client::Wrk { connections } => self.wrk(contender, connections, "", turns),
            Client::WrkOnDocs => self.wrk(contender, 64, WRK_RANDOM_PATHS, turns),
            Client::H2load { connections, streams } => {
                let (requests, latencies) = self.h2load(contender, connections, streams, turns);
                (requests, turns.round.as_secs_f64(), from_latencies(latencies).2)
            }
            Client::Quic { connections, streams, table } => {
                from_latencies(generator::quic(&contender.target, self.file, connections, streams, table, turns))
            }
            Client::Handshakes(protocol) => {
                from_latencies(generator::handshakes(&contender.target, self.file, protocol, turns))
            }
            Client::Visits(protocol) => from_latencies(generator::visits(&contender.target, visit(), protocol, turns)),
        };
        let cpu = (contender.cpu_time() - before).saturating_sub(turns.of_others().mul_f64(contender.idle_load));
        Sample {
            cpu_micros: cpu.as_secs_f64() * 1e6 / requests,
            per_second: requests / seconds,
            p99_millis: p99_micros / 1000.0,
        }
    }

    fn wrk(&self, contender: &Contender, connections: usize, script: &str, turns: Turns) -> (f64, f64, f64) {
        let setup = &contender.setup;
        let mut wrk = external("wrk");
        wrk.args(header_options()).args([
            "-t1",
            &format!("-c{connections}"),
            &format!("-d{}", turns.round.as_secs()),
            "--timeout",
            "60s",
            "-s",
        ]);
        wrk.arg(setup.write("wrk.lua", format!("{WRK_REPORT}{script}")))
            .arg(format!("https://{}{}", contender.target.address, self.file.0));
        let report = turns.run(
            wrk.env("OPENSSL_CONF", setup.write("openssl.cnf", OPENSSL_CONFIGURATION)).current_dir(setup.path("")),
        );
        let figures: Vec<f64> =
            report.split_once("result").unwrap().1.split_whitespace().map(|figure| figure.parse().unwrap()).collect();
        assert_eq!(figures[3], 0.0, "{} made errors:\n{report}", contender.kind.name());
        (self.count(figures[0], figures[4]), figures[1] / 1e6, figures[2])
    }

    fn h2load(&self, contender: &Contender, connections: usize, streams: usize, turns: Turns) -> (f64, Vec<u64>) {
        let mut h2load = external("h2load");
        h2load.args(header_options());
        h2load.args([format!("-c{connections}"), format!("-m{streams}"), format!("-D{}", turns.round.as_secs())]);
        h2load
            .args(["--tls13-ciphers", "TLS_AES_128_GCM_SHA256", "--log-file"])
            .arg(contender.setup.write("latencies", ""));
        let report = turns.run(h2load.arg(format!("https://{}{}", contender.target.address, self.file.0)));
        assert!(report.contains(" 0 failed, 0 errored"), "{} made errors:\n{report}", contender.kind.name());
        let bytes = report.split_once(") data").unwrap().0.rsplit_once('(').unwrap().1.parse().unwrap();
        let latency = |line: &str| line.split_once("\t200\t").expect("a 200").1.parse::<u64>().unwrap();
        let latencies: Vec<u64> = contender.setup.read("latencies").lines().map(latency).collect();
        (self.count(latencies.len() as f64, bytes), latencies)
    }

    /// The large transfers that are unfinished at the end are a good part of all, so those count by their bytes.
    fn count(&self, finished: f64, bytes: f64) -> f64 {
        if self.file.1 > 1 << 20 { bytes / self.file.1 as f64 } else { finished }
    }
}

/// A browser's headers, as wrk and h2load take them.
fn header_options() -> impl Iterator<Item = String> {
    browser::HEADERS.into_iter().flat_map(|(name, value)| ["-H".to_owned(), format!("{name}: {value}")])
}

/// Each is larger than the one before by the same factor. Together they have 780 kB.
fn visit() -> &'static [(&'static str, usize)] {
    static FILES: LazyLock<[(&str, usize); 30]> = LazyLock::new(|| {
        let size = |number| (1000.0 * 120_f64.powf(number as f64 / 29.0)) as usize;
        std::array::from_fn(|number| (&*format!("/{number}.txt").leak(), size(number)))
    });
    &*FILES
}
