//! Memory, and how the server scales with workers, tenants, vhosts and entries.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use taberna_tests::client::browser::Table;
use taberna_tests::client::first_flights;
use taberna_tests::process::Process;
use taberna_tests::tools::{external, succeed};
use taberna_tests::*;

use crate::contenders::{Contender, FILES, Kind};
use crate::turns::Turns;
use crate::{CLIENT_CPU, SERVER_CPU, generator, pin_to, spread};

pub const ALL: [(&str, fn()); 7] = [
    ("memory", memory),
    ("idle", idle),
    ("balance", balance),
    ("tenants", tenants),
    ("round-trips", round_trips),
    ("vhosts", vhosts),
    ("tenfold", tenfold),
];

fn memory() {
    println!("  {:20} {:>13} {:>18} {:>16}", "", "MiB at rest", "KiB/idle HTTP/1.1", "KiB/idle HTTP/2");
    for kind in Kind::chosen(&[Kind::TabernaDefaults, Kind::Bare, Kind::Nginx, Kind::H2o, Kind::Lighttpd, Kind::Caddy])
    {
        // lighttpd takes one connection for every ten descriptors that it may have.
        let connections = if kind == Kind::Lighttpd { 1500 } else { 2000 };
        let [(at_rest, first), (_, second)] = [H1, H2].map(|protocol| {
            let contender = Contender::start(kind, Default::default());
            let settled = || {
                std::thread::sleep(Duration::from_secs(2));
                contender.pss_kib() as f64
            };
            let at_rest = settled();
            let open = |_| {
                contender
                    .target
                    .connect(protocol)
                    .and_then(|mut connection| connection.send(FILES[0].0).map(|_| connection))
            };
            let _held: Vec<Connection> = (0..connections).map(open).collect::<Result<_, _>>().unwrap();
            (at_rest / 1024.0, (settled() - at_rest) / f64::from(connections))
        });
        println!("  {:20} {at_rest:13.1} {first:18.1} {second:16.1}", kind.name());
    }
}

fn idle() {
    let kinds = [Kind::TabernaDefaults, Kind::TabernaManyVhosts, Kind::Nginx, Kind::H2o, Kind::Lighttpd, Kind::Caddy];
    let mut all: Vec<_> = Kind::chosen(&kinds).map(|kind| Contender::start(kind, Default::default())).collect();
    // Long enough for what taberna does once a minute.
    Contender::measure_idle_loads(&mut all, Duration::from_secs(60));
    for contender in all {
        println!("  {:20} {:.3}% of a CPU", contender.kind.name(), 100.0 * contender.idle_load);
    }
}

/// On both CPUs, as an operator would run it.
fn unpinned<T>(start: impl FnOnce() -> T) -> T {
    pin_to(&[SERVER_CPU, CLIENT_CPU]);
    let started = start();
    pin_to(&[CLIENT_CPU]);
    started
}

fn balance() {
    let server = unpinned(|| Setup::new().with("access_log", "'off'").start());
    server.put(&FILES[0].0[1..], noise(1, FILES[0].1));
    let (workers, target, duration) =
        (server.workers(), generator::target(server.address.port()), Duration::from_secs(2));
    let url = format!("https://{}{}", server.address, FILES[0].0);
    let loads: [(&str, &dyn Fn()); 3] = [
        ("64 HTTP/1.1 connections", &|| drop(succeed(external("wrk").args(["-t1", "-c64", "-d2", &url])))),
        ("64 HTTP/3 connections", &|| {
            drop(generator::quic(&target, FILES[0], 64, 4, Table::Used, Turns::alone(duration)))
        }),
        ("new TCP connections", &|| drop(generator::handshakes(&target, FILES[0], H1, Turns::alone(duration)))),
    ];
    for (name, load) in loads {
        let share = |_| {
            let before: Vec<Duration> = workers.iter().map(|worker| worker.cpu_time()).collect();
            load();
            let [a, b] = [0, 1].map(|index| (workers[index].cpu_time() - before[index]).as_secs_f64());
            100.0 * a.max(b) / (a + b)
        };
        let (least, median, most) = spread((0..3).map(share));
        println!("  {name}: the busier of two workers takes {median:.0}% of the CPU time ({least:.0} to {most:.0})");
    }
}

fn tenants() {
    const COUNT: u32 = 200;
    let mut setup = Setup::new().with("process.workers", 1);
    (0..COUNT).for_each(|number| drop(setup.add_tenant(&format!("t{number}"), 62_000 + number, "")));
    let started = Instant::now();
    let server = unpinned(|| setup.start());
    let elapsed = started.elapsed();
    let each = || {
        std::thread::sleep(Duration::from_secs(2));
        server.master().family().into_iter().map(Process::pss_kib).sum::<u64>() as f64 / 1024.0 / f64::from(COUNT)
    };
    let idle = each();
    (0..COUNT).for_each(|number| {
        drop(
            taberna_tests::ALL
                .map(|protocol| server.target_for(&format!("t{number}.test")).home_page(protocol).unwrap()),
        )
    });
    println!(
        "  {COUNT} tenants start in {elapsed:.2?}; idle, each takes {idle:.2} MiB PSS, and {:.2} MiB once it has served",
        each()
    );
}

/// A client sends its first flight and nothing more. If the server's own first flight comes, nothing was added.
fn round_trips() {
    for kind in [Kind::Taberna, Kind::TabernaTenant] {
        let contender = Contender::start(kind, Default::default());
        let (target, mut hello, mut buffer) = (&contender.target, Vec::new(), [0; 65_536]);
        target.tls_client("h2").write_tls(&mut hello).unwrap();
        let over_tcp =
            std::io::Read::read(&mut Target { preamble: hello, ..target.clone() }.tcp().unwrap(), &mut buffer).unwrap();
        assert_eq!([buffer[0], buffer[5]], [22, 2], "not a ServerHello");

        let socket = UdpSocket::bind(SocketAddr::from(([127, 0, 0, 1], 0))).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        first_flights(target, 1).concat().iter().for_each(|datagram| _ = socket.send_to(datagram, target.address));
        let over_quic: usize = std::iter::from_fn(|| socket.recv(&mut buffer).ok()).sum();
        assert!(over_quic >= 1200, "not the server's first flight");
        println!(
            "  {}: the first flight is answered with {over_tcp} bytes over TCP and {over_quic} over QUIC",
            kind.name()
        );
    }
}

fn vhosts() {
    for count in [500, 5000] {
        let mut setup = Setup::new();
        (1..count).for_each(|number| drop(setup.add_site(&format!("{number}.test"), "")));
        let started = Instant::now();
        let mut server = unpinned(|| setup.start());
        let start = started.elapsed();
        let reload = |round| {
            server.set("idle_timeout", format!("'{round}m'"));
            let started = Instant::now();
            server.order("reload");
            started.elapsed().as_secs_f64()
        };
        let (least, median, most) = spread((3..8).map(reload));
        server.await_drained();
        let memory = server.master().family().into_iter().map(Process::pss_kib).sum::<u64>() as f64 / 1024.0;
        println!(
            "  {count} vhosts, each with its own certificate: start {start:.2?}, reload {median:.2} s ({least:.2} to {most:.2}), {memory:.0} MiB PSS"
        );
    }
}

fn tenfold() {
    for count in [10_000, 100_000] {
        let server = Setup::new().with("process.workers", 1).with_vhost("dir_listing = true").start();
        (0..count).for_each(|number| drop(server.put(&format!("many/{number}"), "")));
        let (worker, mut connection) = (server.workers()[0], server.connect(H1));
        let list = |_| {
            let before = worker.cpu_time();
            assert_eq!(connection.get("/many/").status, 200);
            (worker.cpu_time() - before).as_secs_f64() * 1000.0
        };
        println!(
            "  a listing of {count} entries: {:.0} ms of CPU, peak {} MiB",
            spread((0..5).map(list)).1,
            worker.kib("VmHWM") / 1024
        );
    }
    for count in [1000, 10_000] {
        let contender = Contender::start(Kind::Taberna, Default::default());
        let before = contender.cpu_time();
        let open =
            |_| contender.target.connect(H1).and_then(|mut connection| connection.send(FILES[0].0).map(|_| connection));
        let _held: Vec<Connection> = (0..count).map(open).collect::<Result<_, _>>().unwrap();
        println!(
            "  {count} idle connections: {:.0?} of CPU, {} MiB PSS",
            contender.cpu_time() - before,
            contender.pss_kib() / 1024
        );
    }
}
