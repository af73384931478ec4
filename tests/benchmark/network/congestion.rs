//! Measures whether congestion control is safe: how many packets it causes to be dropped, how much it queues, and how
//! much of the link it leaves to other connections.

use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::thread::sleep;
use std::time::{Duration, Instant};

use taberna_tests::client::race::Entry;
use taberna_tests::link::{Counters, FAR, Link, NEAR, bytes_per_second};

use super::{Run, megabytes_per_second};

const COMPETITOR_PORT: u16 = 4000;

pub fn competing_tcp(run: &Run) -> Vec<f64> {
    vec![competitor_percent(run, "cubic", 12), competitor_percent(run, "bbr", 12)]
}

pub fn long_competing_tcp(run: &Run) -> Vec<f64> {
    vec![competitor_percent(run, "cubic", 60)]
}

/// Raises the RTT during a download. Returns the seconds until 80% of the link is in use again, and the mean percentage
/// in use.
pub fn longer_round_trip(run: &Run) -> Vec<f64> {
    const STEP: Duration = Duration::from_millis(500);
    const STEPS: usize = 30;
    let capacity = bytes_per_second(run.link.shape().megabits) * STEP.as_secs_f64();
    during_downloads(run, 1, 21, || {
        sleep(Duration::from_secs(5));
        run.link.set_round_trip(Duration::from_millis(220));
        let in_use: Vec<f64> =
            (0..STEPS).map(|_| count_during(&run.link, STEP).delivered_bytes as f64 / capacity).collect();
        // The first step still delivers what the old round trip had put in the queue.
        let recovered = (1..STEPS).find(|&step| in_use[step] >= 0.8);
        let seconds = recovered.map_or(f64::INFINITY, |step| (step + 1) as f64 * STEP.as_secs_f64());
        vec![seconds, 100.0 * in_use.iter().sum::<f64>() / STEPS as f64]
    })
}

/// Returns the percentage of packets dropped in the whole run, the percentage after settling, and the Mbit/s delivered
/// after settling.
pub fn drops<const CONNECTIONS: usize>(run: &Run) -> Vec<f64> {
    const SETTLING_SECONDS: u64 = 10;
    const SETTLED_SECONDS: u64 = 20;
    during_downloads(run, CONNECTIONS, SETTLING_SECONDS + SETTLED_SECONDS, || {
        sleep(Duration::from_secs(SETTLING_SECONDS));
        let settled = count_during(&run.link, Duration::from_secs(SETTLED_SECONDS));
        let megabits = settled.delivered_bytes as f64 / SETTLED_SECONDS as f64 / bytes_per_second(1.0);
        vec![100.0 * run.link.counters().loss(), 100.0 * settled.loss(), megabits]
    })
}

/// Returns the mean wait in the link's queue, in ms, for three consecutive periods of four downloads.
pub fn queue_delay(run: &Run) -> Vec<f64> {
    during_downloads(run, 4, 60, || {
        sleep(Duration::from_secs(5));
        let millis =
            |seconds| count_during(&run.link, Duration::from_secs(seconds)).mean_queue_delay().as_secs_f64() * 1e3;
        vec![millis(15), millis(25), millis(15)]
    })
}

/// Runs `observe` while each of `connections` downloads for `seconds`.
fn during_downloads(run: &Run, connections: usize, seconds: u64, observe: impl FnOnce() -> Vec<f64>) -> Vec<f64> {
    let target = &run.target;
    let protocol = run.protocol;
    let download =
        || super::race(target, protocol, &[Entry::new("/large", "")], u64::MAX, Duration::from_secs(seconds));
    std::thread::scope(|scope| {
        for _ in 0..connections {
            scope.spawn(download);
        }
        observe()
    })
}

/// Sleeps for `period`, and returns what the link has counted in that time.
fn count_during(link: &Link, period: Duration) -> Counters {
    let before = link.counters();
    sleep(period);
    link.counters().since(before)
}

/// Runs a plain TCP download, with the kernel's congestion control `algorithm`, at the same time as a download from the
/// contender. Returns the TCP download's percentage of the two rates together.
fn competitor_percent(run: &Run, algorithm: &str, seconds: u64) -> f64 {
    let listener = TcpListener::bind((NEAR, COMPETITOR_PORT)).unwrap();
    socket2::SockRef::from(&listener).set_tcp_congestion(algorithm.as_bytes()).unwrap();
    let mut receiver = TcpStream::connect((FAR, COMPETITOR_PORT)).unwrap();
    let mut sender = listener.accept().unwrap().0;
    // The copy ends with an error when the receiver closes.
    std::thread::spawn(move || std::io::copy(&mut std::io::repeat(0), &mut sender));
    let receiving = std::thread::spawn(move || {
        let end = Instant::now() + Duration::from_secs(seconds);
        let mut total = 0;
        while Instant::now() < end {
            total += receiver.read(&mut [0; 16_384]).unwrap();
        }
        total as f64 / 1e6 / seconds as f64
    });
    let contender_rate = megabytes_per_second(run, seconds);
    let competitor_rate = receiving.join().unwrap();
    100.0 * competitor_rate / (contender_rate + competitor_rate)
}
