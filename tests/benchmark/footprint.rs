//! Measures memory and idle CPU use, and how the server scales with the number of workers, tenants, vhosts, directory
//! entries and connections.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use taberna_tests::client::browser::Table;
use taberna_tests::client::first_flights;
use taberna_tests::process::Process;
use taberna_tests::tools::{external, succeed};
use taberna_tests::*;

use crate::contenders::{Contender, FILE_1K, Kind};
use crate::turns::Turns;
use crate::{CLIENT_CPU, SERVER_CPU, Spread, generator, pin_to};

/// The first byte of a TLS record that carries a handshake message (RFC 8446 §5.1).
const HANDSHAKE_RECORD: u8 = 22;
/// The first byte of a ServerHello (RFC 8446 §4).
const SERVER_HELLO: u8 = 2;
/// A server pads the datagram with its ServerHello to at least this size (RFC 9000 §14.1).
const MIN_INITIAL_DATAGRAM: usize = 1200;
const FIRST_TENANT_UID: u32 = 62_000;
/// How long a server is left alone before its memory is read.
const SETTLING_TIME: Duration = Duration::from_secs(2);

/// A measurement that prints its own results.
pub struct Measurement {
    pub name: &'static str,
    pub run: fn(),
}

pub const ALL: [Measurement; 7] = [
    Measurement { name: "memory", run: memory },
    Measurement { name: "idle", run: idle },
    Measurement { name: "balance", run: balance },
    Measurement { name: "tenants", run: tenants },
    Measurement { name: "round-trips", run: round_trips },
    Measurement { name: "vhosts", run: vhosts },
    Measurement { name: "tenfold", run: tenfold },
];

struct MemoryUse {
    mib_at_rest: f64,
    kib_per_connection: f64,
}

/// Prints each server's memory without connections, and what each idle connection adds.
fn memory() {
    println!("  {:20} {:>13} {:>18} {:>16}", "", "MiB at rest", "KiB/idle HTTP/1.1", "KiB/idle HTTP/2");
    for kind in Kind::chosen(&[Kind::TabernaDefaults, Kind::Bare, Kind::Nginx, Kind::H2o, Kind::Lighttpd, Kind::Caddy])
    {
        // lighttpd takes one connection for every ten descriptors that it may have.
        let connections = if kind == Kind::Lighttpd { 1500 } else { 2000 };
        let h1 = measure_memory(kind, H1, connections);
        let h2 = measure_memory(kind, H2, connections);
        println!(
            "  {:20} {:13.1} {:18.1} {:16.1}",
            kind.name(),
            h1.mib_at_rest,
            h1.kib_per_connection,
            h2.kib_per_connection
        );
    }
}

fn measure_memory(kind: Kind, protocol: Protocol, connections: u32) -> MemoryUse {
    let contender = Contender::start(kind, Default::default());
    let settled_kib = || {
        std::thread::sleep(SETTLING_TIME);
        contender.pss_kib() as f64
    };
    let kib_at_rest = settled_kib();
    let _open_connections = open_idle_connections(&contender, protocol, connections);
    MemoryUse {
        mib_at_rest: kib_at_rest / 1024.0,
        kib_per_connection: (settled_kib() - kib_at_rest) / f64::from(connections),
    }
}

/// Opens `count` connections, and makes one request on each.
fn open_idle_connections(contender: &Contender, protocol: Protocol, count: u32) -> Vec<Connection> {
    let mut connections = Vec::new();
    for _ in 0..count {
        let mut connection = contender.target.connect(protocol).unwrap();
        connection.send(FILE_1K.path).unwrap();
        connections.push(connection);
    }
    connections
}

/// Prints each server's CPU use without requests.
fn idle() {
    let kinds = [Kind::TabernaDefaults, Kind::TabernaManyVhosts, Kind::Nginx, Kind::H2o, Kind::Lighttpd, Kind::Caddy];
    let mut all: Vec<_> = Kind::chosen(&kinds).map(|kind| Contender::start(kind, Default::default())).collect();
    // The period includes the work that taberna does once a minute.
    Contender::measure_idle_loads(&mut all, Duration::from_secs(60));
    for contender in all {
        println!("  {:20} {:.3}% of a CPU", contender.kind.name(), 100.0 * contender.idle_load);
    }
}

/// Runs `start` on both CPUs, so that the server which it starts can use both, as it would in production.
fn unpinned<T>(start: impl FnOnce() -> T) -> T {
    pin_to(&[SERVER_CPU, CLIENT_CPU]);
    let started = start();
    pin_to(&[CLIENT_CPU]);
    started
}

/// Prints how evenly two workers share each kind of load.
fn balance() {
    let server = unpinned(|| Setup::new().with("access_log", "'off'").start());
    FILE_1K.write_to(&server);
    let workers = server.workers();
    let target = generator::target(server.address.port());
    let duration = Duration::from_secs(2);
    let url = format!("https://{}{}", server.address, FILE_1K.path);
    // The clients' reports are dropped, because only the workers' CPU time is of interest.
    let loads: [(&str, &dyn Fn()); 3] = [
        ("64 HTTP/1.1 connections", &|| drop(succeed(external("wrk").args(["-t1", "-c64", "-d2", &url])))),
        ("64 HTTP/3 connections", &|| {
            drop(generator::quic(&target, FILE_1K, 64, 4, Table::Used, Turns::alone(duration)))
        }),
        ("new TCP connections", &|| drop(generator::handshakes(&target, FILE_1K, H1, Turns::alone(duration)))),
    ];
    for (name, load) in loads {
        let share = |_| {
            let before: Vec<Duration> = workers.iter().map(|worker| worker.cpu_time()).collect();
            load();
            let [a, b] = [0, 1].map(|index| (workers[index].cpu_time() - before[index]).as_secs_f64());
            100.0 * a.max(b) / (a + b)
        };
        let Spread { min, median, max } = Spread::new((0..3).map(share));
        println!("  {name}: the busier of two workers takes {median:.0}% of the CPU time ({min:.0} to {max:.0})");
    }
}

/// Prints the start-up time and the memory of a server with many tenants.
fn tenants() {
    const COUNT: u32 = 200;
    let mut setup = Setup::new().with("process.workers", 1);
    for number in 0..COUNT {
        setup.add_tenant(&format!("t{number}"), FIRST_TENANT_UID + number, "");
    }
    let started = Instant::now();
    let server = unpinned(|| setup.start());
    let elapsed = started.elapsed();
    let mib_per_tenant = || {
        std::thread::sleep(SETTLING_TIME);
        server.master().with_descendants().into_iter().map(Process::pss_kib).sum::<u64>() as f64
            / 1024.0
            / f64::from(COUNT)
    };
    let idle = mib_per_tenant();
    for number in 0..COUNT {
        for protocol in taberna_tests::ALL {
            server.target_for(&format!("t{number}.test")).home_page(protocol).unwrap();
        }
    }
    println!(
        "  {COUNT} tenants start in {elapsed:.2?}; idle, each takes {idle:.2} MiB PSS, and {:.2} MiB once it has served",
        mib_per_tenant()
    );
}

/// Checks that a handshake needs no extra round trip, with or without a tenant. The client sends only its first flight,
/// and the server must answer with its own first flight.
fn round_trips() {
    for kind in [Kind::Taberna, Kind::TabernaTenant] {
        let contender = Contender::start(kind, Default::default());
        let target = &contender.target;
        let mut hello = Vec::new();
        let mut buffer = [0; 65_536];
        target.tls_client("h2").write_tls(&mut hello).unwrap();
        let over_tcp =
            std::io::Read::read(&mut Target { preamble: hello, ..target.clone() }.tcp().unwrap(), &mut buffer).unwrap();
        assert_eq!([buffer[0], buffer[5]], [HANDSHAKE_RECORD, SERVER_HELLO], "not a ServerHello");

        let socket = UdpSocket::bind(SocketAddr::from(([127, 0, 0, 1], 0))).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        for datagram in first_flights(target, 1).concat() {
            // If sending fails, no answer comes, and the assertion below fails.
            _ = socket.send_to(&datagram, target.address);
        }
        let over_quic: usize = std::iter::from_fn(|| socket.recv(&mut buffer).ok()).sum();
        assert!(over_quic >= MIN_INITIAL_DATAGRAM, "not the server's first flight");
        println!(
            "  {}: the first flight is answered with {over_tcp} bytes over TCP and {over_quic} over QUIC",
            kind.name()
        );
    }
}

/// Prints the start-up time, the reload time and the memory of a server with many vhosts.
fn vhosts() {
    for count in [500, 5000] {
        let mut setup = Setup::new();
        for number in 1..count {
            setup.add_site(&format!("{number}.test"), "");
        }
        let started = Instant::now();
        let mut server = unpinned(|| setup.start());
        let start = started.elapsed();
        let reload = |round| {
            server.set("idle_timeout", format!("'{round}m'"));
            let started = Instant::now();
            server.run_command("reload");
            started.elapsed().as_secs_f64()
        };
        let Spread { min, median, max } = Spread::new((3..8).map(reload));
        server.await_drained();
        let memory = server.master().with_descendants().into_iter().map(Process::pss_kib).sum::<u64>() as f64 / 1024.0;
        println!(
            "  {count} vhosts, each with its own certificate: start {start:.2?}, reload {median:.2} s ({min:.2} to {max:.2}), {memory:.0} MiB PSS"
        );
    }
}

/// Prints how the cost grows with ten times as many directory entries, and ten times as many idle connections.
fn tenfold() {
    for count in [10_000, 100_000] {
        let server = Setup::new().with("process.workers", 1).with_vhost("dir_listing = true").start();
        for number in 0..count {
            server.put(&format!("many/{number}"), "");
        }
        let worker = server.workers()[0];
        let mut connection = server.connect(H1);
        let list = |_| {
            let before = worker.cpu_time();
            assert_eq!(connection.get("/many/").status, 200);
            (worker.cpu_time() - before).as_secs_f64() * 1000.0
        };
        println!(
            "  a listing of {count} entries: {:.0} ms of CPU, peak {} MiB",
            Spread::new((0..5).map(list)).median,
            worker.kib("VmHWM") / 1024
        );
    }
    for count in [1000, 10_000] {
        let contender = Contender::start(Kind::Taberna, Default::default());
        let before = contender.cpu_time();
        let _open_connections = open_idle_connections(&contender, H1, count);
        println!(
            "  {count} idle connections: {:.0?} of CPU, {} MiB PSS",
            contender.cpu_time() - before,
            contender.pss_kib() / 1024
        );
    }
}
