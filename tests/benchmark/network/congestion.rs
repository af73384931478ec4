//! The measures of whether congestion control is safe: what it drops, what it queues, and what it leaves to others.

use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::thread::sleep;
use std::time::{Duration, Instant};

use taberna_tests::client::race::Entry;
use taberna_tests::link::{Counters, FAR, Link, NEAR, bytes_per_second};

use super::{Visit, megabytes_per_second};

const RIVAL_PORT: u16 = 4000;

pub fn rival(visit: &Visit) -> Vec<f64> {
    vec![rival_percent(visit, "cubic", 12), rival_percent(visit, "bbr", 12)]
}

pub fn long_rival(visit: &Visit) -> Vec<f64> {
    vec![rival_percent(visit, "cubic", 60)]
}

pub fn longer_round_trip(visit: &Visit) -> Vec<f64> {
    const STEP: Duration = Duration::from_millis(500);
    const STEPS: usize = 30;
    let capacity = bytes_per_second(visit.link.shape().megabits) * STEP.as_secs_f64();
    during_downloads(visit, 1, 21, || {
        sleep(Duration::from_secs(5));
        visit.link.set_round_trip(Duration::from_millis(220));
        let in_use: Vec<f64> = (0..STEPS).map(|_| count(&visit.link, STEP).delivered_bytes as f64 / capacity).collect();
        // The first step still delivers what the old round trip had put in the queue.
        let recovered = (1..STEPS).find(|&step| in_use[step] >= 0.8);
        let seconds = recovered.map_or(f64::INFINITY, |step| (step + 1) as f64 * STEP.as_secs_f64());
        vec![seconds, 100.0 * in_use.iter().sum::<f64>() / STEPS as f64]
    })
}

pub fn drops<const CONNECTIONS: usize>(visit: &Visit) -> Vec<f64> {
    const SETTLING_SECONDS: u64 = 10;
    const SETTLED_SECONDS: u64 = 20;
    during_downloads(visit, CONNECTIONS, SETTLING_SECONDS + SETTLED_SECONDS, || {
        sleep(Duration::from_secs(SETTLING_SECONDS));
        let settled = count(&visit.link, Duration::from_secs(SETTLED_SECONDS));
        let megabits = settled.delivered_bytes as f64 / SETTLED_SECONDS as f64 / bytes_per_second(1.0);
        vec![100.0 * visit.link.counters().loss(), 100.0 * settled.loss(), megabits]
    })
}

pub fn queue_delay(visit: &Visit) -> Vec<f64> {
    during_downloads(visit, 4, 60, || {
        sleep(Duration::from_secs(5));
        let millis = |seconds| count(&visit.link, Duration::from_secs(seconds)).mean_queue_delay().as_secs_f64() * 1e3;
        vec![millis(15), millis(25), millis(15)]
    })
}

/// Runs `observe` while each of `connections` downloads for `seconds`.
fn during_downloads(visit: &Visit, connections: usize, seconds: u64, observe: impl FnOnce() -> Vec<f64>) -> Vec<f64> {
    let target = &visit.target;
    let protocol = visit.protocol;
    let download =
        || super::race(target, protocol, &[Entry::new("/large", "")], u64::MAX, Duration::from_secs(seconds));
    std::thread::scope(|scope| {
        for _ in 0..connections {
            scope.spawn(download);
        }
        observe()
    })
}

/// What the link counts in the next `period`.
fn count(link: &Link, period: Duration) -> Counters {
    let before = link.counters();
    sleep(period);
    link.counters().since(before)
}

/// The share of a TCP download with the kernel's congestion control `control`, which starts with the contender's.
fn rival_percent(visit: &Visit, control: &str, seconds: u64) -> f64 {
    let listener = TcpListener::bind((NEAR, RIVAL_PORT)).unwrap();
    socket2::SockRef::from(&listener).set_tcp_congestion(control.as_bytes()).unwrap();
    let mut receiver = TcpStream::connect((FAR, RIVAL_PORT)).unwrap();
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
    let ours = megabytes_per_second(visit, seconds);
    let theirs = receiving.join().unwrap();
    100.0 * theirs / (ours + theirs)
}
