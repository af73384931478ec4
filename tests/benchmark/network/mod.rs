//! The scenarios that run over an emulated link. The contenders use the link one after another.

mod congestion;

use std::time::{Duration, Instant};

use taberna_tests::client::race::{self, Entry, Outcome};
use taberna_tests::link::{self, FAR, Link, NEAR, Policer, Shape};
use taberna_tests::tools::{python, succeed};
use taberna_tests::{H2, H3, Protocol, Setup, Target, noise};

use crate::Spread;
use crate::contenders::Kind::*;
use crate::contenders::{Contender, Kind, Site};

const FIRST_SERVER_PORT: u16 = 4430;
const MAX_HANDSHAKE_ATTEMPTS: usize = 3;
const BROADBAND: Shape = Shape::new(20.0, 30, 0.0);
const SHORT_QUEUE: Shape = Shape { queue: Duration::from_millis(30), ..BROADBAND };
const DEEP_QUEUE: Shape = Shape { queue: Duration::from_millis(400), ..BROADBAND };
const RACE_TIMEOUT: Duration = Duration::from_secs(20);
const DEFAULT_CONTENDERS: &[Kind] = &[Taberna, Nginx, H2o, Caddy];
/// The contenders of the scenarios that compare congestion control algorithms.
const CONGESTION_CONTENDERS: &[Kind] = &[Taberna, TabernaCubic, Nginx];

/// A link, and what is measured over it.
struct Scenario {
    name: &'static str,
    /// Describes the figures that `measure` returns, in order and separated by semicolons.
    figures: &'static str,
    shape: Shape,
    contenders: &'static [Kind],
    protocols: &'static [Protocol],
    measure: fn(&Run) -> Vec<f64>,
}

/// One contender over one protocol, with what has been measured in each round.
struct Series<'a> {
    contender: &'a Contender,
    protocol: Protocol,
    samples: Vec<Vec<f64>>,
}

/// One round of a scenario, for one contender and one protocol, on a new link.
struct Run<'a> {
    contender: &'a Contender,
    target: Target,
    protocol: Protocol,
    link: Link,
}

const SHARES: Scenario = Scenario {
    name: "link-shares",
    figures: "least ÷ greatest share of four downloads; ms for six 20 kB files among them",
    shape: BROADBAND,
    contenders: DEFAULT_CONTENDERS,
    protocols: &[H2, H3],
    measure: shares,
};
const COMPETING_TCP: Scenario = Scenario {
    name: "link-rival",
    figures: "% of the link left to a TCP download with Cubic; with BBR",
    contenders: &[Taberna, TabernaCubic],
    protocols: &[H3],
    measure: congestion::competing_tcp,
    ..SHARES
};
const LONG_COMPETING_TCP: Scenario = Scenario {
    name: "link-cubic-short-queue",
    figures: "% of the link left to a TCP download with Cubic over a minute",
    shape: SHORT_QUEUE,
    measure: congestion::long_competing_tcp,
    ..COMPETING_TCP
};
const POLICER: Scenario = Scenario {
    name: "link-policer",
    figures: "% of packets dropped in 30 s; in the last 20 s; Mbit/s delivered in those",
    shape: Shape { policer: Some(Policer { megabits: 4.0, bucket_bytes: 100_000 }), ..BROADBAND },
    contenders: CONGESTION_CONTENDERS,
    protocols: &[H3],
    measure: congestion::drops::<1>,
};
const PAGE: Scenario = Scenario {
    name: "page-broadband",
    figures: "ms to Chromium's largest paint; to load; the same on a repeat visit",
    measure: page,
    ..SHARES
};
const SCENARIOS: [Scenario; 21] = [
    SHARES,
    Scenario {
        name: "link-script",
        figures: "kB of pictures before a script that is asked for with them; 500 kB later",
        measure: script_among_pictures,
        ..SHARES
    },
    Scenario {
        name: "link-behind",
        figures: "ms for a small file behind a download",
        shape: Shape::new(2.0, 60, 0.0),
        measure: small_file_behind_download,
        ..SHARES
    },
    Scenario {
        name: "link-many",
        figures: "ms for 150 files of 60 kB",
        shape: Shape::new(100.0, 100, 0.0),
        measure: many_files,
        ..SHARES
    },
    Scenario {
        name: "link-loss",
        figures: "MB/s of one download",
        shape: Shape::new(50.0, 100, 0.01),
        contenders: CONGESTION_CONTENDERS,
        measure: download,
        ..SHARES
    },
    Scenario {
        name: "link-visits",
        figures: "of 60 first visits, those that fail",
        shape: Shape::new(10.0, 400, 0.1),
        contenders: &[Taberna, Nginx],
        protocols: &[H3],
        measure: failed_visits,
    },
    Scenario {
        name: "link-queue",
        figures: "MB/s of one download; ms for a small file behind it",
        contenders: CONGESTION_CONTENDERS,
        measure: rate_and_latency,
        ..SHARES
    },
    COMPETING_TCP,
    Scenario { name: "link-rival-short-queue", shape: SHORT_QUEUE, ..COMPETING_TCP },
    Scenario { name: "link-rival-deep-queue", shape: DEEP_QUEUE, ..COMPETING_TCP },
    LONG_COMPETING_TCP,
    Scenario { name: "link-cubic-deep-queue", shape: DEEP_QUEUE, ..LONG_COMPETING_TCP },
    Scenario {
        name: "link-longer-round-trip",
        figures: "s until 80% of the link is in use after the round trip rises to 220 ms; % in use over 15 s",
        shape: Shape::new(8.0, 20, 0.0),
        measure: congestion::longer_round_trip,
        ..POLICER
    },
    POLICER,
    Scenario {
        name: "link-four-short-queue",
        shape: Shape { queue_bytes: Some(16_000), ..BROADBAND },
        measure: congestion::drops::<4>,
        ..POLICER
    },
    Scenario {
        name: "link-four-deep-queue",
        figures: "ms in the queue with four connections, from 5 to 20 s; from 20 to 45 s; from 45 to 60 s",
        shape: Shape { queue: Duration::from_secs(2), ..BROADBAND },
        measure: congestion::queue_delay,
        ..POLICER
    },
    Scenario {
        name: "link-fast",
        figures: "MB/s of one download",
        shape: Shape::new(200.0, 20, 0.0),
        contenders: CONGESTION_CONTENDERS,
        measure: download,
        ..SHARES
    },
    Scenario {
        name: "page-during-download",
        figures: "ms for Chromium to load a page with a picture, after a click on a large file",
        shape: Shape::new(8.0, 30, 0.0),
        contenders: &[Taberna, Nginx],
        measure: page_during_download,
        ..SHARES
    },
    Scenario { name: "page-slow", shape: Shape::new(1.6, 150, 0.0), ..PAGE },
    PAGE,
    Scenario { name: "page-lossy", shape: Shape::new(10.0, 100, 0.01), ..PAGE },
];

/// Runs each scenario whose name `is_wanted` accepts, and prints its results.
pub fn measure(is_wanted: impl Fn(&str) -> bool, rounds: usize) {
    let scenarios: Vec<&Scenario> = SCENARIOS.iter().filter(|scenario| is_wanted(scenario.name)).collect();
    if scenarios.is_empty() {
        return;
    }
    link::isolate();
    let site = create_site();
    let root = site.path("www");
    for scenario in scenarios {
        let start = |(kind, port)| {
            Contender::start_at(kind, (NEAR, port).into(), Site { root: Some(&root), has_rsa_key: false })
        };
        let contenders: Vec<Contender> =
            Kind::chosen(scenario.contenders).zip(FIRST_SERVER_PORT..).map(start).collect();
        crate::pin_to(&[crate::SERVER_CPU, crate::CLIENT_CPU]);
        let series = contenders.iter().flat_map(|contender| {
            let supported = scenario.protocols.iter().filter(|&&protocol| protocol == H2 || contender.kind != H2o);
            supported.map(move |&protocol| Series { contender, protocol, samples: Vec::new() })
        });
        let mut results: Vec<Series> = series.collect();
        for round in 0..rounds {
            for Series { contender, protocol, samples } in &mut results {
                let target = Target::new((FAR, contender.target.address.port()).into(), "localhost");
                let link = Link::new(scenario.shape, round as u64);
                samples.push((scenario.measure)(&Run { contender, target, protocol: *protocol, link }));
            }
        }
        println!("\n{}: {}: {}", scenario.name, describe(scenario.shape), scenario.figures);
        for Series { contender, protocol, samples } in results {
            print!("  {:20} {protocol:?}", contender.kind.name());
            for figure in 0..samples[0].len() {
                let Spread { min, median, max } = Spread::new(samples.iter().map(|sample| sample[figure]));
                print!("  {median:8.2} ({min:.2} to {max:.2})");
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

fn create_site() -> Setup {
    let site = Setup::new();
    site.put_sparse("large", 1 << 30);
    for (name, length) in [("200k", 200_000), ("60k", 60_000), ("20k", 20_000), ("2k", 2000)] {
        site.put(name, noise(1, length));
    }
    succeed(python("page_load.py").arg("make").arg(site.path("www")));
    site
}

impl Run<'_> {
    fn race(&self, entries: &[Entry], min_bytes: u64, timeout: Duration) -> Vec<Outcome> {
        race(&self.target, self.protocol, entries, min_bytes, timeout)
    }
}

/// Works like [`race::run`], but tries again if the connection cannot be made.
fn race(target: &Target, protocol: Protocol, entries: &[Entry], min_bytes: u64, timeout: Duration) -> Vec<Outcome> {
    // Now and then nginx refuses quinn's transport parameters.
    (0..MAX_HANDSHAKE_ATTEMPTS).find_map(|_| race::run(target, protocol, entries, min_bytes, timeout).ok()).unwrap()
}

/// Returns the time that the slowest response took, or infinity if a response is incomplete.
fn slowest_millis(outcomes: &[Outcome]) -> f64 {
    let time = |outcome: &Outcome| outcome.finished.map_or(f64::INFINITY, |(time, _)| time.as_secs_f64() * 1e3);
    outcomes.iter().map(time).fold(0.0, f64::max)
}

fn shares(run: &Run) -> Vec<f64> {
    let entries =
        [vec![Entry::new("/large", ""); 4], vec![Entry::new("/20k", "").awaited_after(5_000_000); 6]].concat();
    let outcomes = run.race(&entries, 8_000_000, Duration::from_secs(6));
    let Spread { min, max, .. } = Spread::new(outcomes[..4].iter().map(|outcome| outcome.bytes as f64));
    vec![min / max, slowest_millis(&outcomes[4..])]
}

fn script_among_pictures(run: &Run) -> Vec<f64> {
    let ahead = |after| {
        let entries = [vec![Entry::new("/200k", "u=4, i"); 12], vec![Entry::new("/20k", "u=1").awaited_after(after)]];
        run.race(&entries.concat(), 0, RACE_TIMEOUT)[12].finished.map_or(f64::INFINITY, |(_, bytes)| bytes as f64 / 1e3)
    };
    vec![ahead(0), ahead(500_000)]
}

fn small_file_behind_download(run: &Run) -> Vec<f64> {
    let small = [500_000, 650_000, 800_000].map(|after| Entry::new("/2k", "").awaited_after(after));
    let outcomes = run.race(&[&[Entry::new("/large", "")], &small[..]].concat(), 0, RACE_TIMEOUT);
    vec![outcomes[1..].chunks(1).map(slowest_millis).sum::<f64>() / 3.0]
}

fn many_files(run: &Run) -> Vec<f64> {
    let started = Instant::now();
    let is_complete =
        slowest_millis(&run.race(&vec![Entry::new("/60k", "").awaited_after(0); 150], 0, RACE_TIMEOUT)).is_finite();
    vec![if is_complete { started.elapsed().as_secs_f64() * 1e3 } else { f64::INFINITY }]
}

/// Downloads one large file for `seconds`, and returns the rate.
fn megabytes_per_second(run: &Run, seconds: u64) -> f64 {
    run.race(&[Entry::new("/large", "")], u64::MAX, Duration::from_secs(seconds))[0].bytes as f64 / 1e6 / seconds as f64
}

fn download(run: &Run) -> Vec<f64> {
    vec![megabytes_per_second(run, 5)]
}

fn failed_visits(run: &Run) -> Vec<f64> {
    let target = &run.target;
    let entries = [Entry::new("/2k", "").awaited_after(0)];
    let fails =
        || !race::run(target, H3, &entries, 0, RACE_TIMEOUT).is_ok_and(|outcomes| outcomes[0].finished.is_some());
    let failures = std::thread::scope(|scope| {
        let mut clients = Vec::new();
        for _ in 0..60 {
            clients.push(scope.spawn(fails));
            std::thread::sleep(Duration::from_millis(60));
        }
        clients.into_iter().map(|client| client.join().unwrap()).filter(|&has_failed| has_failed).count()
    });
    vec![failures as f64]
}

fn rate_and_latency(run: &Run) -> Vec<f64> {
    let small = [3, 4, 5, 6, 7, 8].map(|megabytes| Entry::new("/2k", "").awaited_after(megabytes * 1_000_000));
    let started = Instant::now();
    let outcomes = run.race(&[&[Entry::new("/large", "")], &small[..]].concat(), 0, RACE_TIMEOUT);
    vec![
        outcomes[0].bytes as f64 / 1e6 / started.elapsed().as_secs_f64(),
        outcomes[1..].chunks(1).map(slowest_millis).sum::<f64>() / 6.0,
    ]
}

fn page(run: &Run) -> Vec<f64> {
    browse(run, "visit")
}

fn page_during_download(run: &Run) -> Vec<f64> {
    browse(run, "visit-during-download")
}

/// Runs a command of `page_load.py`, which drives Chromium, and returns the figures that it prints.
fn browse(run: &Run, command: &str) -> Vec<f64> {
    let mut browser = python("page_load.py");
    let key_hash = run.contender.setup.identity.key_hash();
    browser.args([command, &run.target.address.to_string(), &format!("{:?}", run.protocol).to_lowercase(), &key_hash]);
    succeed(&mut browser).split_whitespace().map(|figure| figure.parse().unwrap()).collect()
}
