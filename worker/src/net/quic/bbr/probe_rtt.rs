//! BBR's ProbeRTT state. The flow drains its own queue, and the RTT that is left becomes `min_rtt`, even if it is
//! longer than the old `min_rtt`. The result is discarded if the path has changed during the probe.
//!
//! Flows on one bottleneck must drain at the same time. Otherwise each mistakes the others' queue for the path, and the
//! queue grows with every probe. The draft's flows fall into step by seeing each other drain, but a flow without a
//! pacing rate fills the gap too soon for that. So ours begin by the wall clock, which workers and machines share.
//! Clocks that differ by more than `PROBE_RTT_DURATION` lose this, and the queue is then long, as it is with Cubic.
//!
//! A flow also probes at once when the RTT has changed much, since a window that fits the old RTT would starve it.

use std::time::{Duration, Instant};

use super::model::{Ack, Model, RTT_NOISE, exceeds};

/// This is half of the BBR draft's interval, because a Cubic flow's queue can double in 10 s.
pub const PROBE_RTT_INTERVAL: Duration = Duration::from_secs(5);
const PROBE_RTT_DURATION: Duration = Duration::from_millis(200);
const PROBE_RTT_CWND_GAIN: f64 = 0.5;
/// A flow that has been sending for less than this time skips a regular probe, because it has just seen the path
/// without its own queue.
const MIN_BUSY_TIME: Duration = Duration::from_secs(2);
/// The factors by which one `min_rtt` is longer, or much longer, than another.
const LONGER_FACTOR: f64 = 1.1;
const MUCH_LONGER_FACTOR: f64 = 1.5;
/// An RTT of this many times `min_rtt` is mostly queue.
const MOSTLY_QUEUE_FACTOR: f64 = 2.0;
/// A flow probes when delay has held it below this fraction of its rate for `STARVED_ROUNDS` rounds.
const STARVED_RATE_FRACTION: f64 = 0.6;
const STARVED_ROUNDS: u8 = 3;
/// The weight of the newest round in `smoothed_bw`.
const SMOOTHING_WEIGHT: f64 = 0.125;

/// Decides when the regular probes begin.
#[derive(Clone)]
pub struct ProbeRttSchedule {
    /// The next time at which the wall clock is a multiple of the interval.
    next: Instant,
    /// When the first ACK came after the flow was last idle. This is None while it is idle.
    busy_since: Option<Instant>,
}

/// Detects a change of the path between two regular probes.
#[derive(Clone)]
pub struct PathChangeDetector {
    /// The value of `min_rtt` after the last probe.
    prior_min_rtt: Duration,
    /// A moving average of the rounds' rates since the last probe.
    smoothed_bw: f64,
    /// The greatest `smoothed_bw`. It shows a fall that is so slow that `max_bw` follows it.
    peak_bw: f64,
    /// For how many rounds in a row the window has been too small for the RTT.
    starved_rounds: u8,
}

/// A probe that is in progress.
#[derive(Clone)]
pub struct ProbeRtt {
    /// The window during the probe.
    pub cwnd: u64,
    /// The shortest RTT of this probe.
    pub min_rtt: Duration,
    /// The rate of the round before the probe. `max_bw` could be too high to drain anything.
    pub bw: f64,
    /// The shortest RTT of the round before the probe.
    prior_rtt: Duration,
    /// The longest of `prior_rtt` and the RTTs of this probe.
    max_rtt: Duration,
    /// The model's `min_rtt` before this probe.
    prior_min_rtt: Duration,
    /// When the bytes in flight had fallen to `cwnd`.
    drained_at: Option<Instant>,
}

impl ProbeRttSchedule {
    pub fn new(now: Instant, wall_clock: Duration) -> Self {
        Self { next: now + rest_of_interval(wall_clock), busy_since: None }
    }

    /// Returns whether a regular probe should begin, at most once for each interval. Call it for every ACK.
    pub fn is_due(&mut self, ack: &Ack, model: &Model) -> bool {
        let busy_since = self.busy_since.unwrap_or(ack.now);
        self.busy_since = if ack.leaves_flow_idle() { None } else { Some(busy_since) };
        if ack.now < self.next {
            return false;
        }
        self.next = ack.now + rest_of_interval(ack.now - self.next);
        let may_have_queue = !model.last_round.is_limited() && model.last_round.min_rtt > RTT_NOISE;
        may_have_queue && ack.now >= busy_since + MIN_BUSY_TIME
    }
}

/// Returns how long it is from `time` to the next multiple of the interval.
fn rest_of_interval(time: Duration) -> Duration {
    PROBE_RTT_INTERVAL - Duration::from_nanos((time.as_nanos() % PROBE_RTT_INTERVAL.as_nanos()) as u64)
}

impl PathChangeDetector {
    pub fn new(model: &Model) -> Self {
        Self { prior_min_rtt: model.min_rtt(), smoothed_bw: 0.0, peak_bw: 0.0, starved_rounds: 0 }
    }

    /// Returns whether a probe should begin at once. Call it once for each round. `cwnd` is the window that the model
    /// asks for.
    pub fn has_path_changed(&mut self, model: &Model, cwnd: u64) -> bool {
        let round = &model.last_round;
        self.smoothed_bw += SMOOTHING_WEIGHT * (round.bw() - self.smoothed_bw);
        self.peak_bw = self.peak_bw.max(self.smoothed_bw);
        // This is the highest rate that the window allows at this RTT.
        let best_rate = cwnd as f64 / round.min_rtt.max(RTT_NOISE).as_secs_f64();
        let is_starved =
            best_rate < model.max_bw() && best_rate < STARVED_RATE_FRACTION * self.peak_bw.max(model.max_bw());
        self.starved_rounds = if is_starved { self.starved_rounds + 1 } else { 0 };
        // If `min_rtt` has fallen, then it held a queue, and our own queue may be hiding the rest of the fall.
        self.starved_rounds >= STARVED_ROUNDS || exceeds(self.prior_min_rtt, MUCH_LONGER_FACTOR, model.min_rtt())
    }
}

impl ProbeRtt {
    pub fn new(model: &Model) -> Self {
        Self::from_prior_round(model.last_round.bw(), model.last_round.min_rtt, model)
    }

    /// Returns another probe, which drains further because `min_rtt` is now shorter.
    pub fn repeat(&self, model: &Model) -> Self {
        Self::from_prior_round(self.bw, self.prior_rtt, model)
    }

    fn from_prior_round(bw: f64, prior_rtt: Duration, model: &Model) -> Self {
        Self {
            cwnd: (PROBE_RTT_CWND_GAIN * model.bdp_at(bw)) as u64,
            min_rtt: model.latest_rtt(),
            bw,
            prior_rtt,
            max_rtt: prior_rtt,
            prior_min_rtt: model.min_rtt(),
            drained_at: None,
        }
    }

    /// Records an ACK, and returns whether the probe has finished. Call it for every ACK.
    pub fn is_done(&mut self, ack: &Ack, model: &Model, min_cwnd: u64) -> bool {
        self.min_rtt = self.min_rtt.min(model.latest_rtt());
        self.max_rtt = self.max_rtt.max(model.latest_rtt());
        if self.drained_at.is_none() && ack.in_flight <= self.cwnd.max(min_cwnd) {
            self.drained_at = Some(ack.now);
        }
        let has_measured = |drained_at| ack.sent >= drained_at && ack.now >= drained_at + PROBE_RTT_DURATION;
        self.min_rtt <= RTT_NOISE || self.drained_at.is_some_and(has_measured)
    }

    /// Returns whether the path has changed since `bw` was measured. Draining does not lengthen the RTT, so a much
    /// longer RTT shows such a change.
    pub fn is_outdated(&self) -> bool {
        exceeds(self.min_rtt, MUCH_LONGER_FACTOR, self.prior_rtt)
    }

    pub fn found_longer_rtt(&self) -> bool {
        exceeds(self.min_rtt, LONGER_FACTOR, self.prior_min_rtt)
    }

    pub fn found_much_longer_rtt(&self) -> bool {
        exceeds(self.min_rtt, MUCH_LONGER_FACTOR, self.prior_min_rtt)
    }

    pub fn found_much_shorter_rtt(&self) -> bool {
        exceeds(self.prior_min_rtt, MUCH_LONGER_FACTOR, self.min_rtt)
    }

    pub fn drained_most_of_rtt(&self) -> bool {
        exceeds(self.max_rtt, MOSTLY_QUEUE_FACTOR, self.min_rtt)
    }
}
