//! The workloads that run over loopback. Each names its contenders, the client that makes the load, and the file that
//! is requested.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use taberna_tests::client::browser::{self, Table};
use taberna_tests::tools::{external, files_under, rust_docs};
use taberna_tests::{H1, H2, H3, Protocol, Setup};

use crate::contenders::Kind::*;
use crate::contenders::{Contender, FILE_1K, FILE_10M, FILE_100K, HEADERS, Kind, SiteFile};
use crate::generator;
use crate::turns::Turns;

pub struct Workload {
    pub name: &'static str,
    pub description: &'static str,
    pub goal: Option<Goal>,
    /// The first must be taberna, because the others are compared with it.
    pub contenders: &'static [Kind],
    pub has_rsa_key: bool,
    pub mtu: u32,
    pub warm_up: Duration,
    /// The length of one turn under load. It must be long enough for many requests.
    pub turn: Duration,
    client: Client,
    /// The file to request. For a client that requests many files, only [`Self::check`] uses it, and its length is 0.
    file: SiteFile,
}

/// The ratio that each build of taberna should reach: the best peer's CPU time divided by taberna's.
#[derive(Clone, Copy)]
pub struct Goal {
    pub plain: f64,
    pub tuned: f64,
}

/// The program or generator that makes the load.
#[derive(Clone, Copy)]
enum Client {
    Wrk {
        connections: usize,
    },
    /// wrk requests every file of the Rust toolchain's documentation, in random order.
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
    /// Each request has a new connection with a full handshake.
    Handshakes(Protocol),
    /// Each new connection requests all of [`visit_files`].
    Visits(Protocol),
}

/// The result of one run against one contender.
pub struct Sample {
    /// The server's CPU time per request.
    pub cpu_micros: f64,
    pub per_second: f64,
    pub p99_millis: f64,
}

/// What a client has measured in one run.
struct ClientReport {
    requests: f64,
    seconds: f64,
    p99_micros: f64,
}

pub const SMALL: Workload = Workload {
    name: "h1-1k",
    description: "HTTP/1.1, 1 KiB, 64 connections",
    goal: Some(Goal::for_both_builds(1.15)),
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
    file: FILE_1K,
};
const LARGE: Workload = Workload {
    name: "h1-10m",
    description: "HTTP/1.1, 10 MiB, 4 connections",
    goal: Some(Goal::for_both_builds(1.25)),
    contenders: TCP_CONTENDERS,
    client: Client::Wrk { connections: 4 },
    file: FILE_10M,
    ..SMALL
};
const HUGE: Workload =
    Workload { name: "h1-200m", description: "HTTP/1.1, 200 MiB, 4 connections", file: HUGE_FILE, ..LARGE };
/// This file fits in the kernel's page cache, but in no server's own cache.
const HUGE_FILE: SiteFile = SiteFile { path: "/200m.txt", length: 200 << 20 };
const TCP_CONTENDERS: &[Kind] = &[Taberna, TabernaDefaults, Bare, Nginx, H2o, Lighttpd, Caddy];
const QUIC_CONTENDERS: &[Kind] = &[Taberna, TabernaDefaults, Bare, Nginx, Caddy];

pub const ALL: [Workload; 16] = [
    SMALL,
    Workload {
        name: "h2-1k",
        description: "HTTP/2, 1 KiB, 16 × 16 streams",
        goal: Some(Goal { plain: 0.49, tuned: 0.68 }),
        contenders: TCP_CONTENDERS,
        client: Client::H2load { connections: 16, streams: 16 },
        ..SMALL
    },
    Workload {
        name: "h2-serial",
        description: "HTTP/2, 1 KiB, one at a time on 64 connections",
        goal: Some(Goal { plain: 1.0, tuned: 1.1 }),
        contenders: TCP_CONTENDERS,
        client: Client::H2load { connections: 64, streams: 1 },
        ..SMALL
    },
    Workload {
        name: "h2-visit",
        description: "HTTP/2, a handshake and 30 files of 1 to 120 kB",
        goal: Some(Goal { plain: 1.3, tuned: 1.5 }),
        contenders: TCP_CONTENDERS,
        client: Client::Visits(H2),
        file: SiteFile { path: "/0.txt", length: 0 },
        ..SMALL
    },
    Workload {
        name: "h3-visit",
        description: "HTTP/3, a handshake and 30 files of 1 to 120 kB, MTU 1500",
        goal: Some(Goal { plain: 1.4, tuned: 1.75 }),
        contenders: QUIC_CONTENDERS,
        mtu: 1500,
        turn: Duration::from_millis(250),
        client: Client::Visits(H3),
        file: SiteFile { path: "/0.txt", length: 0 },
        ..SMALL
    },
    Workload {
        name: "h3-1k",
        description: "HTTP/3, 1 KiB, 16 × 16 streams",
        goal: Some(Goal { plain: 1.0, tuned: 1.25 }),
        contenders: QUIC_CONTENDERS,
        client: Client::Quic { connections: 16, streams: 16, table: Table::Used },
        ..SMALL
    },
    Workload {
        name: "h3-literals",
        description: "HTTP/3, 1 KiB, 16 × 16 streams, from a client that uses no dynamic table",
        goal: None,
        contenders: QUIC_CONTENDERS,
        client: Client::Quic { connections: 16, streams: 16, table: Table::Ignored },
        ..SMALL
    },
    Workload {
        name: "h2-100k",
        description: "HTTP/2, 100 KiB, 16 × 4 streams",
        goal: Some(Goal::for_both_builds(1.25)),
        contenders: TCP_CONTENDERS,
        client: Client::H2load { connections: 16, streams: 4 },
        file: FILE_100K,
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
        goal: Some(Goal::for_both_builds(1.25)),
        contenders: QUIC_CONTENDERS,
        mtu: 1500,
        turn: Duration::from_millis(250),
        client: Client::Quic { connections: 4, streams: 1, table: Table::Used },
        file: FILE_10M,
        ..SMALL
    },
    Workload {
        name: "handshake",
        description: "a full handshake (X25519, P-256) and one GET",
        goal: Some(Goal::for_both_builds(1.5)),
        contenders: &[Taberna, TabernaManyVhosts, TabernaTenant, Bare, Nginx, H2o, Lighttpd, Caddy],
        client: Client::Handshakes(H1),
        ..SMALL
    },
    Workload {
        name: "rsa-handshake",
        description: "a full handshake (X25519, RSA-2048) and one GET",
        goal: None,
        contenders: &[Taberna, Nginx],
        has_rsa_key: true,
        client: Client::Handshakes(H1),
        ..SMALL
    },
    Workload {
        name: "quic-handshake",
        description: "a full QUIC handshake and one GET",
        goal: None,
        contenders: &[Taberna, TabernaTenant],
        client: Client::Handshakes(H3),
        ..SMALL
    },
    Workload {
        name: "docs",
        description: "HTTP/1.1, the toolchain's documentation in random order, 64 connections",
        goal: Some(Goal::for_both_builds(1.1)),
        // lighttpd keeps each file open for a while, and runs out of descriptors.
        contenders: &[Taberna, Bare, Nginx, H2o, Caddy],
        warm_up: Duration::from_secs(8),
        client: Client::WrkOnDocs,
        file: SiteFile { path: "/book/index.html", length: 0 },
        ..SMALL
    },
];

/// This makes wrk offer only one cipher, so that all servers use the same one.
const OPENSSL_CONFIGURATION: &str = "openssl_conf = a\n[a]\nssl_conf = b\n[b]\nsystem_default = c\n[c]\nCiphersuites = TLS_AES_128_GCM_SHA256\nMinProtocol = TLSv1.3\n";
/// A Lua script that makes wrk print its requests, duration in µs, p99 latency in µs, errors and bytes.
const WRK_REPORT: &str = "function done(s, latency) local e = s.errors
    print('result', s.requests, s.duration, latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout, s.bytes) end\n";
/// A Lua script that shuffles the lines of the file `paths`, and then requests them in a cycle.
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

impl Goal {
    const fn for_both_builds(ratio: f64) -> Self {
        Self { plain: ratio, tuned: ratio }
    }
}

impl ClientReport {
    /// Makes the report of a run that began at `started` and has just ended.
    fn from_latencies(mut micros: Vec<u64>, started: Instant) -> Self {
        micros.sort_unstable();
        Self {
            requests: micros.len() as f64,
            seconds: started.elapsed().as_secs_f64(),
            p99_micros: micros.get(micros.len() * 99 / 100).map_or(f64::NAN, |&p99| p99 as f64),
        }
    }
}

impl Workload {
    /// Returns the workload's document root, which it creates in `scratch` if need be. `None` means the default site.
    pub fn create_site(&self, scratch: &Setup) -> Option<PathBuf> {
        let files = match self.client {
            Client::WrkOnDocs => return Some(rust_docs()),
            Client::Visits(_) => visit_files(),
            _ if self.file == HUGE_FILE => &[HUGE_FILE],
            _ => return None,
        };
        for file in files {
            file.write_to(scratch);
        }
        Some(scratch.path("www"))
    }

    /// Asserts that the contender sends the right body and headers over the workload's protocol.
    pub fn check(&self, contender: &Contender) {
        let protocol = match self.client {
            Client::Wrk { .. } | Client::WrkOnDocs => H1,
            Client::H2load { .. } => H2,
            Client::Quic { .. } => H3,
            Client::Handshakes(protocol) | Client::Visits(protocol) => protocol,
        };
        let response = contender.target.connect(protocol).unwrap().get(self.file.path);
        let name = contender.kind.name();
        assert!(
            response.status == 200
                && response.body == std::fs::read(contender.setup.path(&format!("www{}", self.file.path))).unwrap(),
            "{name}"
        );
        for (header, value) in HEADERS {
            assert_eq!(response.header(header), value, "{name}");
        }
        assert!(
            ["etag", "last-modified", "content-type"].iter().all(|header| !response.header(header).is_empty()),
            "{name}"
        );
    }

    /// Puts the contender under load during its turns, and measures it.
    pub fn run(&self, contender: &Contender, turns: Turns) -> Sample {
        if matches!(self.client, Client::WrkOnDocs) && !contender.setup.path("paths").exists() {
            write_docs_paths(&contender.setup);
        }
        // The access log is emptied, so that the disk does not fill up.
        contender.setup.write("access.log", "");
        let cpu_before = contender.cpu_time();
        let started = Instant::now();
        let from_latencies = |micros| ClientReport::from_latencies(micros, started);
        let ClientReport { requests, seconds, p99_micros } = match self.client {
            Client::Wrk { connections } => self.wrk(contender, connections, "", turns),
            Client::WrkOnDocs => self.wrk(contender, 64, WRK_RANDOM_PATHS, turns),
            Client::H2load { connections, streams } => {
                let (requests, latencies) = self.h2load(contender, connections, streams, turns);
                ClientReport { requests, seconds: turns.round.as_secs_f64(), ..from_latencies(latencies) }
            }
            Client::Quic { connections, streams, table } => {
                from_latencies(generator::quic(&contender.target, self.file, connections, streams, table, turns))
            }
            Client::Handshakes(protocol) => {
                from_latencies(generator::handshakes(&contender.target, self.file, protocol, turns))
            }
            Client::Visits(protocol) => {
                from_latencies(generator::visits(&contender.target, visit_files(), protocol, turns))
            }
        };
        let idle_cpu = turns.time_of_others().mul_f64(contender.idle_load);
        let cpu = (contender.cpu_time() - cpu_before).saturating_sub(idle_cpu);
        Sample {
            cpu_micros: cpu.as_secs_f64() * 1e6 / requests,
            per_second: requests / seconds,
            p99_millis: p99_micros / 1000.0,
        }
    }

    fn wrk(&self, contender: &Contender, connections: usize, script: &str, turns: Turns) -> ClientReport {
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
            .arg(format!("https://{}{}", contender.target.address, self.file.path));
        let report = turns.run(
            wrk.env("OPENSSL_CONF", setup.write("openssl.cnf", OPENSSL_CONFIGURATION)).current_dir(setup.path("")),
        );
        let figures: Vec<f64> =
            report.split_once("result").unwrap().1.split_whitespace().map(|figure| figure.parse().unwrap()).collect();
        let [requests, micros, p99_micros, errors, bytes] = figures[..] else { panic!("bad report:\n{report}") };
        assert_eq!(errors, 0.0, "{} made errors:\n{report}", contender.kind.name());
        ClientReport { requests: self.count_requests(requests, bytes), seconds: micros / 1e6, p99_micros }
    }

    /// Runs h2load, and returns the number of requests and each request's latency in µs.
    fn h2load(&self, contender: &Contender, connections: usize, streams: usize, turns: Turns) -> (f64, Vec<u64>) {
        let mut h2load = external("h2load");
        h2load.args(header_options());
        h2load.args([format!("-c{connections}"), format!("-m{streams}"), format!("-D{}", turns.round.as_secs())]);
        h2load
            .args(["--tls13-ciphers", "TLS_AES_128_GCM_SHA256", "--log-file"])
            .arg(contender.setup.write("latencies", ""));
        let report = turns.run(h2load.arg(format!("https://{}{}", contender.target.address, self.file.path)));
        assert!(report.contains(" 0 failed, 0 errored"), "{} made errors:\n{report}", contender.kind.name());
        // The report has the bodies' total in the form "(BYTES) data".
        let (up_to_bytes, _) = report.split_once(") data").unwrap();
        let (_, bytes) = up_to_bytes.rsplit_once('(').unwrap();
        let bytes = bytes.parse().unwrap();
        let latency = |line: &str| line.split_once("\t200\t").expect("a 200").1.parse::<u64>().unwrap();
        let latencies: Vec<u64> = contender.setup.read("latencies").lines().map(latency).collect();
        (self.count_requests(latencies.len() as f64, bytes), latencies)
    }

    /// Returns how many requests a run counts as. For a large file it divides the bytes by the file's length, because
    /// the transfers that are unfinished at the end are a considerable part of the work.
    fn count_requests(&self, finished: f64, bytes: f64) -> f64 {
        if self.file.length > 1 << 20 { bytes / self.file.length as f64 } else { finished }
    }
}

/// Writes the file `paths`, which lists the documentation's files that are not hidden and need no URL escaping.
fn write_docs_paths(setup: &Setup) {
    let root = rust_docs();
    let is_plain = |path: &String| {
        !format!("/{path}").contains("/.")
            && path.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-!".contains(&byte))
    };
    let paths: Vec<String> = files_under(&root).into_iter().filter(is_plain).collect();
    for path in &paths {
        // The read only fills the page cache, so that the first contender does not pay for the disk. Its result does
        // not matter.
        _ = std::fs::read(root.join(path));
    }
    setup.write("paths", paths.join("\n"));
}

/// Returns a browser's headers as command-line options for wrk and h2load.
fn header_options() -> impl Iterator<Item = String> {
    browser::HEADERS.into_iter().flat_map(|(name, value)| ["-H".to_owned(), format!("{name}: {value}")])
}

/// Returns the files of one visit. Each is larger than the one before by the same factor, and together they have 780
/// kB.
fn visit_files() -> &'static [SiteFile] {
    static FILES: LazyLock<[SiteFile; 30]> = LazyLock::new(|| {
        let size = |number| (1000.0 * 120_f64.powf(number as f64 / 29.0)) as usize;
        std::array::from_fn(|number| SiteFile { path: format!("/{number}.txt").leak(), length: size(number) })
    });
    &*FILES
}
