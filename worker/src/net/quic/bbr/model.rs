//! What the ACKs say about the path: `max_bw`, `min_rtt` and `extra_acked`, measured in rounds.
//!
//! The names are those of the BBR draft. `max_bw` is the highest recent delivery rate, `min_rtt` is the round-trip time
//! without a queue, and their product is the bandwidth-delay product (BDP).

use std::time::{Duration, Instant};

/// `max_bw` and `extra_acked` are the greatest of this many rounds.
const FILTER_ROUNDS: usize = 10;
/// On a shorter path, timers and schedulers decide how late an ACK is. So the BDP is never computed from a shorter
/// RTT than this, and a smaller change in the RTT means nothing.
pub const RTT_NOISE: Duration = Duration::from_millis(5);
/// The upper bound of `min_rtt`, and its value before the first ACK.
const MAX_RTT: Duration = Duration::from_secs(10);
/// A rate is measured over at least this long, so that it is never infinite.
const MIN_RATE_INTERVAL: Duration = Duration::from_micros(1);

/// An RTT shows a queue if it exceeds `min_rtt` by this factor and then by `QUEUE_MARGIN`.
const QUEUE_FACTOR: f64 = 1.1;
const QUEUE_MARGIN: Duration = Duration::from_millis(2);
/// An RTT shows a long queue if it exceeds `min_rtt` by this factor and then by `RTT_NOISE`.
const LONG_QUEUE_FACTOR: f64 = 1.25;
/// The most that `extra_acked` adds to the window, in BDPs. It needs a bound, because flows that share a queue also
/// see bursts of ACKs.
const MAX_EXTRA_ACKED: f64 = 1.25;

/// One ACK frame.
pub struct Ack {
    pub now: Instant,
    /// When the newest of its packets was sent.
    pub sent: Instant,
    /// The bytes that it acknowledges for the first time.
    pub bytes: u64,
    /// The bytes that are still in flight after it.
    pub in_flight: u64,
    /// Whether quinn had nothing to send when the ACK came. This says nothing about the time when the packets left.
    pub app_limited: bool,
}

/// The estimates for one connection's path.
#[derive(Clone)]
pub struct Model {
    min_rtt: Duration,
    latest_rtt: Duration,
    /// The round before the current one.
    pub last_round: Round,
    round: Round,
    /// The last rounds that say something about the path, oldest first.
    filter: [Sample; FILTER_ROUNDS],
    /// The greatest values in `filter` and in the current round.
    max: Sample,
    /// When the current burst of ACKs began.
    extra_acked_interval_start: Instant,
    /// The bytes that have been acknowledged since then.
    extra_acked_delivered: u64,
}

/// The measurements of one round trip. A round ends when a packet that was sent in it is acknowledged.
#[derive(Clone)]
pub struct Round {
    start: Instant,
    /// When the packet that ended the round before was sent.
    first_sent: Instant,
    /// The bytes that were acknowledged in the round.
    pub delivered: u64,
    /// The part of `delivered` that came while something other than the path limited the sender.
    delivered_limited: u64,
    pub min_rtt: Duration,
    sample: Sample,
}

/// What one round contributes to `max_bw` and `extra_acked`.
#[derive(Clone, Copy, Default)]
struct Sample {
    /// The delivery rate, in bytes per second.
    bw: f64,
    /// Wi-Fi and busy clients acknowledge in bursts. This is how far a burst ran ahead of `max_bw`, in bytes.
    extra_acked: f64,
}

/// Returns whether `rtt` is longer than `factor` times `other`, by more than noise.
pub fn exceeds(rtt: Duration, factor: f64, other: Duration) -> bool {
    rtt > other.mul_f64(factor) + RTT_NOISE
}

impl Ack {
    /// Returns whether the flow has nothing to send and nothing in flight after this ACK.
    pub fn leaves_flow_idle(&self) -> bool {
        self.app_limited && self.in_flight == 0
    }
}

impl Model {
    pub fn new(now: Instant) -> Self {
        Self {
            min_rtt: MAX_RTT,
            latest_rtt: Duration::ZERO,
            last_round: Round::new(now, now),
            round: Round::new(now, now),
            filter: [Sample::default(); FILTER_ROUNDS],
            max: Sample::default(),
            extra_acked_interval_start: now,
            extra_acked_delivered: 0,
        }
    }

    pub fn max_bw(&self) -> f64 {
        self.max.bw
    }

    pub fn min_rtt(&self) -> Duration {
        self.min_rtt
    }

    pub fn latest_rtt(&self) -> Duration {
        self.latest_rtt
    }

    pub fn shows_queue(&self, rtt: Duration) -> bool {
        rtt > self.min_rtt.mul_f64(QUEUE_FACTOR) + QUEUE_MARGIN
    }

    pub fn shows_long_queue(&self, rtt: Duration) -> bool {
        exceeds(rtt, LONG_QUEUE_FACTOR, self.min_rtt)
    }

    pub fn bdp(&self) -> u64 {
        self.bdp_at(self.max.bw) as u64
    }

    /// Returns the bytes that fill the path at the rate `bw` without a queue.
    pub fn bdp_at(&self, bw: f64) -> f64 {
        bw * self.min_rtt.max(RTT_NOISE).as_secs_f64()
    }

    /// Returns a window of `gain` times the BDP, plus enough to last through the gaps between bursts of ACKs.
    pub fn inflight(&self, gain: f64) -> u64 {
        let bdp = self.bdp_at(self.max.bw);
        (gain * bdp + self.max.extra_acked.min(MAX_EXTRA_ACKED * bdp)) as u64
    }

    /// Returns whether the ACK ends a round, which is then `last_round`. `is_limited` says that something other
    /// than the path holds the sender back, so that a low rate says nothing about the path.
    pub fn on_ack(&mut self, ack: &Ack, is_limited: bool) -> bool {
        self.update_rtt(ack);
        self.update_bw(ack, is_limited);
        self.update_extra_acked(ack);
        let ends_round = ack.sent >= self.round.start;
        if ends_round {
            self.end_round(ack);
        }
        ends_round
    }

    /// Replaces `min_rtt`, even with a longer one.
    pub fn reset_min_rtt(&mut self, min_rtt: Duration) {
        self.min_rtt = min_rtt.min(MAX_RTT);
    }

    /// Forgets every rate above `bw`.
    pub fn limit_max_bw(&mut self, bw: f64) {
        for sample in &mut self.filter {
            sample.bw = sample.bw.min(bw);
        }
        self.max.bw = self.max.bw.min(bw);
    }

    fn update_rtt(&mut self, ack: &Ack) {
        self.latest_rtt = ack.now.saturating_duration_since(ack.sent);
        self.round.min_rtt = self.round.min_rtt.min(self.latest_rtt);
        self.min_rtt = self.min_rtt.min(self.latest_rtt);
    }

    fn update_bw(&mut self, ack: &Ack, is_limited: bool) {
        let round = &mut self.round;
        round.delivered += ack.bytes;
        if is_limited {
            round.delivered_limited += ack.bytes;
        }
        // A burst of ACKs must not raise the rate. So it is measured over a whole round trip at least, and it is never
        // more than the rate at which the packets were sent.
        let ack_elapsed = ack.now.saturating_duration_since(round.start);
        let send_elapsed = ack.sent.saturating_duration_since(round.first_sent);
        let interval = ack_elapsed.max(send_elapsed).max(self.latest_rtt).max(MIN_RATE_INTERVAL);
        round.sample.bw = round.delivered as f64 / interval.as_secs_f64();
        self.max.bw = self.max.bw.max(round.sample.bw);
    }

    fn update_extra_acked(&mut self, ack: &Ack) {
        let interval = ack.now.saturating_duration_since(self.extra_acked_interval_start);
        let mut expected = self.max.bw * interval.as_secs_f64();
        if self.extra_acked_delivered as f64 <= expected {
            self.extra_acked_interval_start = ack.now;
            self.extra_acked_delivered = 0;
            expected = 0.0;
        }
        self.extra_acked_delivered += ack.bytes;
        let extra_acked = self.extra_acked_delivered as f64 - expected;
        self.round.sample.extra_acked = self.round.sample.extra_acked.max(extra_acked);
        self.max.extra_acked = self.max.extra_acked.max(extra_acked);
    }

    fn end_round(&mut self, ack: &Ack) {
        self.last_round = std::mem::replace(&mut self.round, Round::new(ack.now, ack.sent));
        let is_greatest = self.filter.iter().all(|sample| sample.bw <= self.last_round.bw());
        if is_greatest || !self.last_round.is_limited() {
            self.filter.rotate_left(1);
            self.filter[FILTER_ROUNDS - 1] = self.last_round.sample;
        }
        self.max = Sample::default();
        for sample in &self.filter {
            self.max.bw = self.max.bw.max(sample.bw);
            self.max.extra_acked = self.max.extra_acked.max(sample.extra_acked);
        }
    }
}

impl Round {
    fn new(start: Instant, first_sent: Instant) -> Self {
        Self { start, first_sent, delivered: 0, delivered_limited: 0, min_rtt: MAX_RTT, sample: Sample::default() }
    }

    pub fn bw(&self) -> f64 {
        self.sample.bw
    }

    /// Returns whether something other than the path limited the sender for most of the round's bytes.
    pub fn is_limited(&self) -> bool {
        self.delivered_limited > self.delivered / 2
    }
}
