//! A packet-level simulation of flows that share one bottleneck. The same scenario and seed give the same result.
//!
//! Times are seconds since the start, sizes are bytes, and rates are bytes per second.

mod cubic;
mod flow;
mod link;

use std::ops::Range;
use std::time::{Duration, Instant};

use quinn::congestion::Controller;

pub use self::cubic::Cubic;
pub use self::flow::Flow;
use self::link::{Bottleneck, PacketCounts};
pub use self::link::{Link, Policer};
use super::Bbr;
use super::probe_rtt::PROBE_RTT_INTERVAL;

/// The size of every packet: what quinn's MTU discovery reaches over Ethernet.
pub const MTU: u64 = 1452;
/// Results are kept for intervals of this length.
const TRACE_INTERVAL: f64 = 0.1;

/// A congestion controller. This is like quinn's `Controller`, but without the `RttEstimator` that only quinn can make.
pub trait Sender {
    fn packet_acked(&mut self, now: f64, sent_at: f64, app_limited: bool);
    fn ack_batch_ended(&mut self, now: f64, in_flight: u64, app_limited: bool);
    fn packets_lost(&mut self, now: f64, sent_at: f64, bytes: u64);
    fn cwnd_bytes(&self) -> u64;
}

/// The controller under test, with the clock that it needs.
pub struct BbrSender {
    epoch: Instant,
    bbr: Bbr,
}

/// What happened in each interval of a run.
pub struct Trace {
    link: Vec<PacketCounts>,
    /// For each flow, the bytes that were acknowledged.
    acked: Vec<Vec<u64>>,
}

/// A xorshift generator.
struct Random(u64);

pub fn megabits(per_second: f64) -> f64 {
    per_second * 1e6 / 8.0
}

/// Runs `flows` for `duration`. Each entry of `links` is in force from its `from` on.
pub fn run(links: &[Link], mut flows: Vec<Flow>, duration: f64, seed: u64) -> Trace {
    let intervals = interval_of(duration) + 1;
    let mut bottleneck = Bottleneck::new(links, intervals, seed);
    let mut acked = vec![vec![0; intervals]; flows.len()];
    loop {
        let mut next = 0;
        for index in 1..flows.len() {
            if flows[index].next_event < flows[next].next_event {
                next = index;
            }
        }
        let now = flows[next].next_event;
        if now >= duration {
            return Trace { link: bottleneck.packet_counts, acked };
        }
        acked[next][interval_of(now)] += flows[next].advance(now, &mut bottleneck);
    }
}

fn interval_of(time: f64) -> usize {
    (time / TRACE_INTERVAL + 1e-9) as usize
}

fn intervals_of(period: &Range<f64>) -> Range<usize> {
    interval_of(period.start)..interval_of(period.end)
}

impl Trace {
    pub fn rate(&self, flow: usize, period: Range<f64>) -> f64 {
        self.acked[flow][intervals_of(&period)].iter().sum::<u64>() as f64 / (period.end - period.start)
    }

    pub fn total_rate(&self, period: Range<f64>) -> f64 {
        (0..self.acked.len()).map(|flow| self.rate(flow, period.clone())).sum()
    }

    /// Returns the flow's fraction of all that was delivered.
    pub fn share(&self, flow: usize, period: Range<f64>) -> f64 {
        self.rate(flow, period.clone()) / self.total_rate(period)
    }

    /// Returns the fraction of the packets that the link dropped.
    pub fn loss(&self, period: Range<f64>) -> f64 {
        let packet_counts = &self.link[intervals_of(&period)];
        let dropped: f64 = packet_counts.iter().map(|counts| counts.dropped).sum();
        let carried: f64 = packet_counts.iter().map(|counts| counts.carried).sum();
        dropped / (dropped + carried)
    }

    /// Returns the mean time that a packet waited in the queue.
    pub fn queue_delay(&self, period: Range<f64>) -> f64 {
        let packet_counts = &self.link[intervals_of(&period)];
        let waited: f64 = packet_counts.iter().map(|counts| counts.waited).sum();
        waited / packet_counts.iter().map(|counts| counts.carried).sum::<f64>()
    }
}

impl BbrSender {
    /// `wall_clock` is the Unix time at the start of the simulation.
    pub fn new(wall_clock: f64) -> Self {
        let epoch = Instant::now();
        Self { epoch, bbr: Bbr::with_wall_clock(epoch, Duration::from_secs_f64(wall_clock), MTU as u16) }
    }

    fn instant(&self, time: f64) -> Instant {
        self.epoch + Duration::from_nanos((time * 1e9) as u64)
    }
}

impl Sender for BbrSender {
    fn packet_acked(&mut self, _: f64, sent: f64, _: bool) {
        self.bbr.on_packet_acked(self.instant(sent), MTU);
    }

    fn ack_batch_ended(&mut self, now: f64, in_flight: u64, app_limited: bool) {
        self.bbr.on_end_acks(self.instant(now), in_flight, app_limited, None);
    }

    fn packets_lost(&mut self, now: f64, sent: f64, bytes: u64) {
        self.bbr.on_congestion_event(self.instant(now), self.instant(sent), false, bytes);
    }

    fn cwnd_bytes(&self) -> u64 {
        self.bbr.window()
    }
}

impl Random {
    fn new(seed: u64) -> Self {
        Self((seed + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1)
    }

    /// Returns a number from 0 to 1.
    fn next(&mut self) -> f64 {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        self.0 as f64 / u64::MAX as f64
    }
}
