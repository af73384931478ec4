//! Decides which losses mean congestion, and keeps `inflight_longterm`, the bound that they put on BBR's window.
//!
//! - Heavy loss lowers the window even without a queue, and so does an ECN mark. Loss is counted across rounds, where
//!   the BBR draft looks for 2% in one round: in a small window a single random loss is more than that.
//! - Light loss lowers the window only while there is a queue, and never below the BDP. So random loss costs no
//!   bandwidth, and yet the flow backs off together with a Cubic flow that has filled the queue.
//!
//! The bound rises along Cubic's curve (RFC 9438), which stays long near the window at which the loss began. That
//! replaces the draft's headroom and its wait between probes.
//!
//! A *policer* is a rate limiter that drops packets instead of queueing them.

use std::time::{Duration, Instant};

use super::model::{Ack, Model};

/// A response to loss normally multiplies the window by this factor.
const BETA: f64 = 0.7;
/// Loss is heavy once it has exceeded this fraction of the delivered bytes by more than chance explains.
const LOSS_THRESH: f64 = 0.045;
/// Chance explains the loss of this many packets, plus this fraction of the window.
const CHANCE_PACKETS: f64 = 4.5;
const CHANCE_WINDOW_FRACTION: f64 = 0.02;
/// One loss event leaves at least this fraction of the window.
const MIN_BETA: f64 = 0.35;
/// Cubic's constant, in packets per second cubed.
const CUBIC_C: f64 = 0.4;
/// Cubic's growth where it follows Reno, in packets per round.
const RENO_GROWTH: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);
/// The bound grows by at most this factor in a round.
const MAX_GROWTH: f64 = 1.5;
/// In a long queue, the bound is probed after this time. Cubic's curve would take minutes to even out the shares.
const LONG_QUEUE_PROBE_WAIT: Duration = Duration::from_secs(1);
/// That probe's first step, as a fraction of the bound.
const LONG_QUEUE_PROBE_STEP: f64 = 0.2;
/// Behind a policer, the bound is probed this long after it has reached the window at which the loss began.
const POLICER_PROBE_WAIT: Duration = Duration::from_secs(3);
/// If fewer packets than this arrive between two responses, then both belong to one outage.
const OUTAGE_PACKETS: u64 = 10;
/// A bound that is more than this many times the window limits nothing, and is forgotten.
const UNUSED_BOUND_FACTOR: f64 = 2.0;

/// One congestion event, with what the controller was doing.
pub struct LossEvent {
    pub now: Instant,
    /// When the newest of the lost packets was sent.
    pub sent: Instant,
    /// The lost bytes. This is zero for an ECN mark.
    pub bytes: u64,
    pub cwnd: u64,
    pub in_startup: bool,
    /// Whether the flow is competing with another flow whose queue is growing.
    pub is_competing: bool,
}

/// One flow's record of recent loss, and the bound that the loss has put on its window.
#[derive(Clone, Default)]
pub struct LossResponse {
    /// The lost bytes beyond `LOSS_THRESH`. It never falls below zero, so a time without loss earns no credit.
    excess_lost: f64,
    bound: Option<Bound>,
}

/// An upper bound on the window, in bytes, with what is needed to raise it again.
#[derive(Clone)]
struct Bound {
    inflight_longterm: f64,
    cause: LossCause,
    was_heavy: bool,
    lowered_at: Instant,
    /// The bytes that have been sent since `lowered_at` and acknowledged.
    delivered: u64,
    /// The window before the loss lowered it.
    prior_cwnd: u64,
    /// The window at which the loss is taken to have begun: Cubic's W_max.
    plateau: f64,
    /// The time from `lowered_at` to the plateau: Cubic's K.
    time_to_plateau: Duration,
    /// The growth in the last round of probing. It doubles in each round.
    probe_step: f64,
}

/// The likely cause of a loss. It decides how soon the bound rises again.
#[derive(Clone, Copy)]
enum LossCause {
    /// A queue that shows in the RTT has overflowed.
    LongQueue,
    /// The loss had no such queue, and is the first. It may have been a moment's interference.
    Unknown,
    /// Loss without such a queue has come again. A queue of a few packets looks like this too.
    Policer,
}

impl LossResponse {
    pub fn inflight_longterm(&self) -> u64 {
        self.bound.as_ref().map_or(u64::MAX, |bound| bound.inflight_longterm as u64)
    }

    pub fn forget_bound(&mut self) {
        self.bound = None;
    }

    pub fn on_ack(&mut self, ack: &Ack) {
        self.excess_lost = (self.excess_lost - LOSS_THRESH * ack.bytes as f64).max(0.0);
        if let Some(bound) = self.bound.as_mut().filter(|bound| ack.sent > bound.lowered_at) {
            bound.delivered += ack.bytes;
        }
    }

    /// Returns whether the loss has set a new `inflight_longterm`. The caller must then lower the window to that bound.
    pub fn on_loss(&mut self, loss: &LossEvent, model: &Model, mtu: u64) -> bool {
        // Packets from before the last response get no second one, unless a light loss turns out to be heavy.
        let earlier_response = self.bound.as_ref().filter(|bound| loss.sent <= bound.lowered_at);
        if earlier_response.is_some_and(|bound| bound.was_heavy) {
            return false;
        }
        self.excess_lost += loss.bytes as f64;
        let lost_by_chance = CHANCE_PACKETS * mtu as f64 + CHANCE_WINDOW_FRACTION * loss.cwnd as f64;
        let is_heavy = loss.bytes == 0 || self.excess_lost > lost_by_chance;
        let has_queue = model.shows_queue(model.last_round.min_rtt.min(model.latest_rtt()));
        if !is_heavy && (!has_queue || loss.in_startup || earlier_response.is_some()) {
            return false;
        }

        let prior_cwnd = earlier_response.map_or(loss.cwnd, |bound| bound.prior_cwnd);
        let cause = self.cause(loss, model, mtu);
        let lowered = lowered_window(prior_cwnd as f64, is_heavy, cause, model);
        if is_heavy {
            self.excess_lost = 0.0;
        } else if lowered >= loss.cwnd as f64 {
            return false;
        }
        let inflight_longterm = lowered.min(loss.cwnd as f64).max(mtu as f64);
        let plateau = (inflight_longterm / BETA).min(prior_cwnd as f64);
        let packets_to_plateau = (plateau - inflight_longterm).max(0.0) / mtu as f64;
        self.bound = Some(Bound {
            inflight_longterm,
            cause,
            was_heavy: is_heavy,
            lowered_at: loss.now,
            delivered: 0,
            prior_cwnd,
            plateau,
            time_to_plateau: Duration::from_secs_f64((packets_to_plateau / CUBIC_C).cbrt()),
            probe_step: 0.0,
        });
        true
    }

    /// Raises the bound, if there is one. Call it once for each round in which the window was in use.
    pub fn raise_bound(&mut self, now: Instant, model: &Model, cwnd: u64, mtu: u64) {
        let Some(bound) = &mut self.bound else { return };
        bound.raise(now, model.shows_queue(model.last_round.min_rtt), mtu as f64);
        if bound.inflight_longterm > UNUSED_BOUND_FACTOR * cwnd as f64 {
            self.bound = None;
        }
    }

    fn cause(&self, loss: &LossEvent, model: &Model, mtu: u64) -> LossCause {
        match &self.bound {
            _ if loss.is_competing || model.shows_long_queue(model.latest_rtt()) => LossCause::LongQueue,
            None => LossCause::Unknown,
            Some(bound) if bound.delivered < OUTAGE_PACKETS * mtu => bound.cause,
            Some(_) => LossCause::Policer,
        }
    }
}

/// Returns the window that a loss leaves of `cwnd`.
fn lowered_window(cwnd: f64, is_heavy: bool, cause: LossCause, model: &Model) -> f64 {
    if !is_heavy {
        return (BETA * cwnd).max(model.bdp() as f64);
    }
    if matches!(cause, LossCause::LongQueue) || model.last_round.is_limited() {
        return BETA * cwnd;
    }
    // While a policer's bucket lasts, the window can grow to several times what then gets through.
    (model.last_round.delivered as f64).clamp(MIN_BETA * cwnd, BETA * cwnd)
}

impl Bound {
    fn raise(&mut self, now: Instant, has_queue: bool, mtu: f64) {
        let age = now.saturating_duration_since(self.lowered_at);
        let reno_step = RENO_GROWTH * mtu;
        let is_waiting = age < self.time_to_plateau + POLICER_PROBE_WAIT;
        let step = match self.cause {
            LossCause::LongQueue if age > LONG_QUEUE_PROBE_WAIT => {
                self.next_probe_step(LONG_QUEUE_PROBE_STEP * self.inflight_longterm)
            }
            _ if has_queue => {
                self.probe_step = 0.0;
                reno_step
            }
            LossCause::Policer if is_waiting && self.was_heavy => 0.0,
            LossCause::Policer if is_waiting => reno_step,
            _ => self.next_probe_step(reno_step),
        };
        let past_plateau = age.as_secs_f64() - self.time_to_plateau.as_secs_f64();
        let cubic = self.plateau + CUBIC_C * past_plateau.powi(3) * mtu;
        self.inflight_longterm = cubic.max(self.inflight_longterm + step).min(MAX_GROWTH * self.inflight_longterm);
    }

    /// Returns the next step by which to raise the bound: `first_step`, or twice the last step if that is more.
    fn next_probe_step(&mut self, first_step: f64) -> f64 {
        self.probe_step = (2.0 * self.probe_step).max(first_step).min(self.inflight_longterm);
        self.probe_step
    }
}
