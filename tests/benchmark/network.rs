//! The rows over an emulated link. Each contender has the link to itself, in turn.

use std::time::{Duration, Instant};

use taberna_tests::client::race::{self, Entry, Outcome};
use taberna_tests::link::{self, FAR, Link, NEAR, Shape};
use taberna_tests::tools::{python, succeed};
use taberna_tests::{H2, H3, Protocol, Setup, Target, noise};

use crate::contenders::Kind::*;
use crate::contenders::{Contender, Kind, Site};
use crate::spread;

const BROADBAND: Shape = Shape::new(20.0, 30, 0.0);
const LONG: Duration = Duration::from_secs(20);
const ALL: &[Kind] = &[Taberna, Nginx, H2o, Caddy];
const CONTROLS: &[Kind] = &[Taberna, TabernaCubic, Nginx];

struct Row {
    name: &'static str,
    /// What each of its figures is.
    figures: &'static str,
    shape: Shape,
    contenders: &'static [Kind],
    protocols: &'static [Protocol],
    measure: fn(&Visit) -> Vec<f64>,
}

struct Visit<'a> {
    contender: &'a Contender,
    target: Target,
    protocol: Protocol,
}

const SHARES: Row = Row {
    name: "link-shares",
    figures: "least ÷ greatest share of four downloads; ms for six 20 kB files among them",
    shape: BROADBAND,
    contenders: ALL,
    protocols: &[H2, H3],
    measure: shares,
};
const RIVAL: Row = Row {
    name: "link-rival",
    figures: "% of the link left to a TCP download with Cubic; with BBR",
    contenders: &[Taberna, TabernaCubic],
    protocols: &[H3],
    measure: rival,
    ..SHARES
};
const PAGE: Row = Row {
    name: "page-broadband",
    figures: "ms to Chromium's largest paint; to load; the same on a repeat visit",
    measure: page,
    ..SHARES
};
const ROWS: [Row; 13] = [
    SHARES,
    Row {
        name: "link-script",
        figures: "kB of pictures before a script that is asked for with them; 500 kB later",
        measure: script,
        ..SHARES
    },
    Row {
        name: "link-behind",
        figures: "ms for a small file behind a download",
        shape: Shape::new(2.0, 60, 0.0),
        measure: behind,
        ..SHARES
    },
    Row {
        name: "link-many",
        figures: "ms for 150 files of 60 kB",
        shape: Shape::new(100.0, 100, 0.0),
        measure: many,
        ..SHARES
    },
    Row {
        name: "link-loss",
        figures: "MB/s of one download",
        shape: Shape::new(50.0, 100, 0.01),
        contenders: CONTROLS,
        measure: download,
        ..SHARES
    },
    Row {
        name: "link-visits",
        figures: "of 60 first visits, those that fail",
        shape: Shape::new(10.0, 400, 0.1),
        contenders: &[Taberna, Nginx],
        protocols: &[H3],
        measure: visits,
    },
    Row {
        name: "link-queue",
        figures: "MB/s of one download; ms for a small file behind it",
        contenders: CONTROLS,
        measure: queue,
        ..SHARES
    },
    RIVAL,
    Row { name: "link-rival-short-queue", shape: Shape { queue: Duration::from_millis(30), ..BROADBAND }, ..RIVAL },
    Row {
        name: "link-fast",
        figures: "MB/s of one download",
        shape: Shape::new(200.0, 20, 0.0),
        contenders: CONTROLS,
        measure: download,
        ..SHARES
    },
    Row { name: "page-slow", shape: Shape::new(1.6, 150, 0.0), ..PAGE },
    PAGE,
    Row { name: "page-lossy", shape: Shape::new(10.0, 100, 0.01), ..PAGE },
];

pub fn measure(is_wanted: impl Fn(&str) -> bool, rounds: usize) {
    let rows: Vec<&Row> = ROWS.iter().filter(|row| is_wanted(row.name)).collect();
    if rows.is_empty() {
        return;
    }
    link::isolate();
    let site = site();
    let root = site.path("www");
    for row in rows {
        let start = |(kind, port)| {
            Contender::start_at(kind, (NEAR, port).into(), Site { root: Some(&root), has_rsa_key: false })
        };
        let contenders: Vec<Contender> = Kind::chosen(row.contenders).zip(4430..).map(start).collect();
        crate::pin_to(&[crate::SERVER_CPU, crate::CLIENT_CPU]);
        let visits = contenders.iter().flat_map(|contender| {
            let target = Target::new((FAR, contender.target.address.port()).into(), "localhost");
            let spoken = row.protocols.iter().filter(|&&protocol| protocol == H2 || contender.kind != H2o);
            spoken.map(move |&protocol| Visit { contender, target: target.clone(), protocol })
        });
        let mut results: Vec<(Visit, Vec<Vec<f64>>)> = visits.map(|visit| (visit, Vec::new())).collect();
        for round in 0..rounds {
            for (visit, samples) in &mut results {
                let _link = Link::new(row.shape, round as u64);
                samples.push((row.measure)(visit));
            }
        }
        let Shape { megabits, round_trip, loss, .. } = row.shape;
        println!("\n{}: {megabits} Mbit/s, {round_trip:?}, {}% loss: {}", row.name, 100.0 * loss, row.figures);
        for (visit, samples) in results {
            print!("  {:20} {:?}", visit.contender.kind.name(), visit.protocol);
            for figure in 0..samples[0].len() {
                let (least, median, most) = spread(samples.iter().map(|sample| sample[figure]));
                print!("  {median:8.2} ({least:.2} to {most:.2})");
            }
            println!();
        }
    }
}

fn site() -> Setup {
    let site = Setup::new();
    site.put_sparse("large", 1 << 30);
    for (name, length) in [("200k", 200_000), ("60k", 60_000), ("20k", 20_000), ("2k", 2000)] {
        site.put(name, noise(1, length));
    }
    succeed(python("page_load.py").arg("make").arg(site.path("www")));
    site
}

impl Visit<'_> {
    fn race(&self, entries: &[Entry], enough: u64, limit: Duration) -> Vec<Outcome> {
        // Now and then nginx refuses quinn's transport parameters.
        (0..3).find_map(|_| race::run(&self.target, self.protocol, entries, enough, limit).ok()).unwrap()
    }
}

/// Until the last has finished.
fn millis(outcomes: &[Outcome]) -> f64 {
    let time = |outcome: &Outcome| outcome.finished.map_or(f64::INFINITY, |(time, _)| time.as_secs_f64() * 1e3);
    outcomes.iter().map(time).fold(0.0, f64::max)
}

fn shares(visit: &Visit) -> Vec<f64> {
    let entries =
        [vec![Entry::new("/large", ""); 4], vec![Entry::new("/20k", "").awaited_after(5_000_000); 6]].concat();
    let outcomes = visit.race(&entries, 8_000_000, Duration::from_secs(6));
    let (least, _, most) = spread(outcomes[..4].iter().map(|outcome| outcome.bytes as f64));
    vec![least / most, millis(&outcomes[4..])]
}

fn script(visit: &Visit) -> Vec<f64> {
    let ahead = |after| {
        let entries = [vec![Entry::new("/200k", "u=4, i"); 12], vec![Entry::new("/20k", "u=1").awaited_after(after)]];
        visit.race(&entries.concat(), 0, LONG)[12].finished.map_or(f64::INFINITY, |(_, bytes)| bytes as f64 / 1e3)
    };
    vec![ahead(0), ahead(500_000)]
}

fn behind(visit: &Visit) -> Vec<f64> {
    let small = [500_000, 650_000, 800_000].map(|after| Entry::new("/2k", "").awaited_after(after));
    let outcomes = visit.race(&[&[Entry::new("/large", "")], &small[..]].concat(), 0, LONG);
    vec![outcomes[1..].chunks(1).map(millis).sum::<f64>() / 3.0]
}

fn many(visit: &Visit) -> Vec<f64> {
    let started = Instant::now();
    let is_complete = millis(&visit.race(&vec![Entry::new("/60k", "").awaited_after(0); 150], 0, LONG)).is_finite();
    vec![if is_complete { started.elapsed().as_secs_f64() * 1e3 } else { f64::INFINITY }]
}

fn megabytes_per_second(visit: &Visit, seconds: u64) -> f64 {
    visit.race(&[Entry::new("/large", "")], u64::MAX, Duration::from_secs(seconds))[0].bytes as f64
        / 1e6
        / seconds as f64
}

fn download(visit: &Visit) -> Vec<f64> {
    vec![megabytes_per_second(visit, 5)]
}

fn visits(visit: &Visit) -> Vec<f64> {
    let (target, entries) = (&visit.target, [Entry::new("/2k", "").awaited_after(0)]);
    let fails = || !race::run(target, H3, &entries, 0, LONG).is_ok_and(|outcomes| outcomes[0].finished.is_some());
    let failures = std::thread::scope(|scope| {
        let start = |_| (scope.spawn(fails), std::thread::sleep(Duration::from_millis(60))).0;
        let clients: Vec<_> = (0..60).map(start).collect();
        clients.into_iter().map(|client| u8::from(client.join().unwrap())).sum::<u8>()
    });
    vec![failures.into()]
}

fn queue(visit: &Visit) -> Vec<f64> {
    let small = [3, 4, 5, 6, 7, 8].map(|megabytes| Entry::new("/2k", "").awaited_after(megabytes * 1_000_000));
    let (started, outcomes) =
        (Instant::now(), visit.race(&[&[Entry::new("/large", "")], &small[..]].concat(), 0, LONG));
    vec![
        outcomes[0].bytes as f64 / 1e6 / started.elapsed().as_secs_f64(),
        outcomes[1..].chunks(1).map(millis).sum::<f64>() / 6.0,
    ]
}

fn rival(visit: &Visit) -> Vec<f64> {
    const SECONDS: u64 = 12;
    let share = |control: &str| {
        let listener = std::net::TcpListener::bind((NEAR, 4000)).unwrap();
        socket2::SockRef::from(&listener).set_tcp_congestion(control.as_bytes()).unwrap();
        let mut receiver = std::net::TcpStream::connect((FAR, 4000)).unwrap();
        let mut sender = listener.accept().unwrap().0;
        std::thread::spawn(move || std::io::copy(&mut std::io::repeat(0), &mut sender));
        let theirs = std::thread::spawn(move || {
            let (end, mut total) = (Instant::now() + Duration::from_secs(SECONDS), 0);
            while Instant::now() < end {
                total += std::io::Read::read(&mut receiver, &mut [0; 16_384]).unwrap();
            }
            total as f64 / 1e6 / SECONDS as f64
        });
        let (ours, theirs) = (megabytes_per_second(visit, SECONDS), theirs.join().unwrap());
        100.0 * theirs / (ours + theirs)
    };
    vec![share("cubic"), share("bbr")]
}

fn page(visit: &Visit) -> Vec<f64> {
    let (mut browser, key_hash) = (python("page_load.py"), visit.contender.setup.identity.key_hash());
    browser.args([
        "visit",
        &visit.target.address.to_string(),
        &format!("{:?}", visit.protocol).to_lowercase(),
        &key_hash,
    ]);
    succeed(&mut browser).split_whitespace().map(|figure| figure.parse().unwrap()).collect()
}
