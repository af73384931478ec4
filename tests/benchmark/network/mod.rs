//! The rows over an emulated link. Each contender has the link to itself, in turn.

mod congestion;

use std::time::{Duration, Instant};

use taberna_tests::client::race::{self, Entry, Outcome};
use taberna_tests::link::{self, FAR, Link, NEAR, Policer, Shape};
use taberna_tests::tools::{python, succeed};
use taberna_tests::{H2, H3, Protocol, Setup, Target, noise};

use crate::contenders::Kind::*;
use crate::contenders::{Contender, Kind, Site};
use crate::spread;

const BROADBAND: Shape = Shape::new(20.0, 30, 0.0);
const SHORT_QUEUE: Shape = Shape { queue: Duration::from_millis(30), ..BROADBAND };
const DEEP_QUEUE: Shape = Shape { queue: Duration::from_millis(400), ..BROADBAND };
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

/// One contender over one protocol, with what has been measured in each round.
struct Series<'a> {
    contender: &'a Contender,
    protocol: Protocol,
    samples: Vec<Vec<f64>>,
}

struct Visit<'a> {
    contender: &'a Contender,
    target: Target,
    protocol: Protocol,
    link: Link,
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
    measure: congestion::rival,
    ..SHARES
};
const LONG_RIVAL: Row = Row {
    name: "link-cubic-short-queue",
    figures: "% of the link left to a TCP download with Cubic over a minute",
    shape: SHORT_QUEUE,
    measure: congestion::long_rival,
    ..RIVAL
};
const POLICER: Row = Row {
    name: "link-policer",
    figures: "% of packets dropped in 30 s; in the last 20 s; Mbit/s delivered in those",
    shape: Shape { policer: Some(Policer { megabits: 4.0, bucket_bytes: 100_000 }), ..BROADBAND },
    contenders: CONTROLS,
    protocols: &[H3],
    measure: congestion::drops::<1>,
};
const PAGE: Row = Row {
    name: "page-broadband",
    figures: "ms to Chromium's largest paint; to load; the same on a repeat visit",
    measure: page,
    ..SHARES
};
const ROWS: [Row; 21] = [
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
    Row { name: "link-rival-short-queue", shape: SHORT_QUEUE, ..RIVAL },
    Row { name: "link-rival-deep-queue", shape: DEEP_QUEUE, ..RIVAL },
    LONG_RIVAL,
    Row { name: "link-cubic-deep-queue", shape: DEEP_QUEUE, ..LONG_RIVAL },
    Row {
        name: "link-longer-round-trip",
        figures: "s until 80% of the link is in use after the round trip rises to 220 ms; % in use over 15 s",
        shape: Shape::new(8.0, 20, 0.0),
        measure: congestion::longer_round_trip,
        ..POLICER
    },
    POLICER,
    Row {
        name: "link-four-short-queue",
        shape: Shape { queue_bytes: Some(16_000), ..BROADBAND },
        measure: congestion::drops::<4>,
        ..POLICER
    },
    Row {
        name: "link-four-deep-queue",
        figures: "ms in the queue with four connections, from 5 to 20 s; from 20 to 45 s; from 45 to 60 s",
        shape: Shape { queue: Duration::from_secs(2), ..BROADBAND },
        measure: congestion::queue_delay,
        ..POLICER
    },
    Row {
        name: "link-fast",
        figures: "MB/s of one download",
        shape: Shape::new(200.0, 20, 0.0),
        contenders: CONTROLS,
        measure: download,
        ..SHARES
    },
    Row {
        name: "page-during-download",
        figures: "ms for Chromium to load a page with a picture, after a click on a large file",
        shape: Shape::new(8.0, 30, 0.0),
        contenders: &[Taberna, Nginx],
        measure: page_during_download,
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
        let series = contenders.iter().flat_map(|contender| {
            let spoken = row.protocols.iter().filter(|&&protocol| protocol == H2 || contender.kind != H2o);
            spoken.map(move |&protocol| Series { contender, protocol, samples: Vec::new() })
        });
        let mut results: Vec<Series> = series.collect();
        for round in 0..rounds {
            for Series { contender, protocol, samples } in &mut results {
                let target = Target::new((FAR, contender.target.address.port()).into(), "localhost");
                let link = Link::new(row.shape, round as u64);
                samples.push((row.measure)(&Visit { contender, target, protocol: *protocol, link }));
            }
        }
        println!("\n{}: {}: {}", row.name, describe(row.shape), row.figures);
        for Series { contender, protocol, samples } in results {
            print!("  {:20} {protocol:?}", contender.kind.name());
            for figure in 0..samples[0].len() {
                let (least, median, most) = spread(samples.iter().map(|sample| sample[figure]));
                print!("  {median:8.2} ({least:.2} to {most:.2})");
            }
            println!();
        }
    }
}

fn describe(shape: Shape) -> String {
    let Shape { megabits, round_trip, loss, .. } = shape;
    let queue = shape.queue_bytes.map_or(format!("{:?}", shape.queue), |bytes| format!("{bytes} bytes"));
    let policer = shape.policer.map_or(String::new(), |Policer { megabits, bucket_bytes }| {
        format!(", policed to {megabits} Mbit/s with a bucket of {bucket_bytes} bytes")
    });
    format!("{megabits} Mbit/s, {round_trip:?}, {}% loss, a queue of {queue}{policer}", 100.0 * loss)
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
        race(&self.target, self.protocol, entries, enough, limit)
    }
}

fn race(target: &Target, protocol: Protocol, entries: &[Entry], enough: u64, limit: Duration) -> Vec<Outcome> {
    // Now and then nginx refuses quinn's transport parameters.
    (0..3).find_map(|_| race::run(target, protocol, entries, enough, limit).ok()).unwrap()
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

fn page(visit: &Visit) -> Vec<f64> {
    browse(visit, "visit")
}

fn page_during_download(visit: &Visit) -> Vec<f64> {
    browse(visit, "visit-during-download")
}

fn browse(visit: &Visit, command: &str) -> Vec<f64> {
    let (mut browser, key_hash) = (python("page_load.py"), visit.contender.setup.identity.key_hash());
    browser.args([
        command,
        &visit.target.address.to_string(),
        &format!("{:?}", visit.protocol).to_lowercase(),
        &key_hash,
    ]);
    succeed(&mut browser).split_whitespace().map(|figure| figure.parse().unwrap()).collect()
}
