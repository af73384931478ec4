//! Congestion control based on BBR (<https://datatracker.ietf.org/doc/draft-ietf-ccwg-bbr/>), with the draft's names.
//! The window follows the bandwidth-delay product (BDP) that the ACKs show. Light random loss does not shrink the
//! window, and a flow that has the path to itself keeps the queue short.
//!
//! quinn paces at 1.25 windows per smoothed RTT and takes no pacing rate, so we can set only the window. quinn's own
//! BBR relies on a pacing rate that is never applied, and fills every queue. We depart from the draft as follows.
//!
//! - ProbeBW has no phases. Its window is somewhat more than the BDP, so the flow takes up spare bandwidth in any
//!   round. The draft's gain of 2 would keep a whole BDP in the queue. Our gain rises only while another flow's
//!   queue is growing.
//! - Delivery rates are measured for each round, because quinn keeps no state of ours with a packet.
//! - ProbeRTT begins by the wall clock, and also when the RTT changes much. The `probe_rtt` module says why.
//! - More loss is treated as random, and there is no short-term bound. The `loss` module says why.
//!
//! A *round* is one round trip, and a *gain* is a factor by which the BDP is multiplied. Windows are in bytes.

mod loss;
mod model;
mod probe_rtt;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;

use std::any::Any;
use std::time::{Duration, Instant, SystemTime};

use quinn::congestion::Controller;
use quinn_proto::RttEstimator;

use self::loss::{LossEvent, LossResponse};
use self::model::{Ack, Model};
use self::probe_rtt::{PathChangeDetector, ProbeRtt, ProbeRttSchedule};

/// The first window is enough for a page and its stylesheet. quinn paces it over the first round trip.
const INITIAL_CWND: u64 = 32 * 1024;
/// This many packets may always be in flight.
const MIN_PIPE_PACKETS: u64 = 4;
const STARTUP_GAIN: f64 = 3.0;
const DRAIN_GAIN: f64 = 1.0;
const PROBE_BW_GAIN: f64 = 1.4;
/// The gain in ProbeBW while another flow's queue is growing.
const COMPETING_GAIN: f64 = 1.7;
/// A ProbeRTT that finds a longer `min_rtt` makes the flow use `COMPETING_GAIN`. The flow returns to `PROBE_BW_GAIN`
/// after this many ProbeRTTs in a row that do not find a longer `min_rtt`.
const COMPETING_PROBES: u8 = 2;
/// Startup ends after `FULL_BW_ROUNDS` rounds in which `max_bw` has not grown by this factor.
const FULL_BW_GROWTH: f64 = 1.25;
const FULL_BW_ROUNDS: u8 = 3;

/// The congestion controller of one connection.
#[derive(Clone)]
pub struct Bbr {
    state: State,
    /// The congestion window. ProbeRTT leaves it as it is, and has a lower window of its own.
    cwnd: u64,
    mtu: u64,
    model: Model,
    loss: LossResponse,
    schedule: ProbeRttSchedule,
    /// `COMPETING_GAIN` applies until this many more ProbeRTTs have ended.
    competing_probes_left: u8,
    /// The bytes that all earlier ACKs have acknowledged.
    delivered: u64,
    /// The bytes that the ACK which quinn is now processing has acknowledged so far.
    newly_acked: u64,
    /// When the newest packet of that ACK was sent.
    newest_sent: Instant,
}

#[derive(Clone)]
enum State {
    /// The window grows quickly until the path is full.
    Startup(Startup),
    /// The flow empties the queue that Startup has built.
    Drain,
    /// The steady state, in which the window is somewhat more than the BDP.
    ProbeBw(PathChangeDetector),
    /// The flow sends less for a moment, to measure the RTT without its own queue.
    ProbeRtt(ProbeRtt),
}

#[derive(Clone, Default)]
struct Startup {
    /// The value of `max_bw` when it last grew by `FULL_BW_GROWTH`.
    full_bw: f64,
    /// How many rounds have ended since then.
    full_bw_count: u8,
}

impl Bbr {
    pub fn new(now: Instant, mtu: u16) -> Self {
        // A clock that is set before 1970 only leaves this flow out of step with others.
        let wall_clock = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self::with_wall_clock(now, wall_clock, mtu)
    }

    /// `wall_clock` is the Unix time at `now`.
    fn with_wall_clock(now: Instant, wall_clock: Duration, mtu: u16) -> Self {
        Self::with_schedule(now, ProbeRttSchedule::new(now, wall_clock), INITIAL_CWND, mtu.into())
    }

    /// Returns a controller that is in Startup and knows nothing of the path.
    fn with_schedule(now: Instant, schedule: ProbeRttSchedule, cwnd: u64, mtu: u64) -> Self {
        Self {
            state: State::Startup(Startup::default()),
            cwnd,
            mtu,
            model: Model::new(now),
            loss: LossResponse::default(),
            schedule,
            competing_probes_left: 0,
            delivered: 0,
            newly_acked: 0,
            newest_sent: now,
        }
    }

    /// Records one acknowledged packet. quinn reports the packets of an ACK from the oldest to the newest.
    fn on_packet_acked(&mut self, sent: Instant, bytes: u64) {
        self.newly_acked += bytes;
        self.newest_sent = sent;
    }

    /// Returns the smallest window. It has one extra byte, because quinn sends a packet only if the window has room for
    /// more than the packet.
    fn min_cwnd(&self) -> u64 {
        MIN_PIPE_PACKETS * self.mtu + 1
    }

    /// Returns the window for ProbeBW. It has one extra packet, which helps the smallest flow most. So the shares of
    /// flows on one bottleneck converge.
    fn probe_bw_cwnd(&self) -> u64 {
        let gain = if self.competing_probes_left > 0 { COMPETING_GAIN } else { PROBE_BW_GAIN };
        self.model.inflight(gain).saturating_add(self.mtu).max(self.min_cwnd())
    }

    /// `ends_full_round` says that the ACK ends a round in which the sender was mostly limited by the path, and not by
    /// ProbeRTT or a lack of data.
    fn update_state(&mut self, ack: &Ack, ends_full_round: bool) {
        let is_probe_rtt_due = self.schedule.is_due(ack, &self.model);
        let probe_bw_cwnd = self.probe_bw_cwnd();
        let min_cwnd = self.min_cwnd();
        match &mut self.state {
            State::Startup(startup) => {
                if ends_full_round && startup.has_filled_pipe(&self.model) {
                    self.state = State::Drain;
                }
            }
            State::Drain | State::ProbeBw(_) if is_probe_rtt_due => self.enter_probe_rtt(),
            State::Drain => {
                if ack.in_flight <= self.model.inflight(DRAIN_GAIN).max(min_cwnd) {
                    self.enter_probe_bw();
                }
            }
            State::ProbeBw(detector) => {
                if ends_full_round && detector.has_path_changed(&self.model, probe_bw_cwnd) {
                    self.enter_probe_rtt();
                }
            }
            // The next response should not begin with a small window.
            State::ProbeRtt(_) if ack.leaves_flow_idle() => self.enter_probe_bw(),
            State::ProbeRtt(probe) => {
                if probe.is_done(ack, &self.model, min_cwnd) {
                    let probe = probe.clone();
                    self.exit_probe_rtt(&probe);
                }
            }
        }
    }

    fn enter_probe_bw(&mut self) {
        self.state = State::ProbeBw(PathChangeDetector::new(&self.model));
    }

    fn enter_probe_rtt(&mut self) {
        self.state = State::ProbeRtt(ProbeRtt::new(&self.model));
    }

    /// Applies what a finished ProbeRTT has measured, and chooses the next state.
    fn exit_probe_rtt(&mut self, probe: &ProbeRtt) {
        if probe.is_outdated() {
            self.enter_probe_bw();
            return;
        }
        self.model.reset_min_rtt(probe.min_rtt);
        self.competing_probes_left =
            if probe.found_longer_rtt() { COMPETING_PROBES } else { self.competing_probes_left.saturating_sub(1) };
        if probe.drained_most_of_rtt() {
            // So long a queue of our own means that the bandwidth has fallen.
            self.model.limit_max_bw(probe.bw);
        }
        if probe.found_much_longer_rtt() {
            // The old bound was for a shorter path. The flow had `max_bw` a moment ago, so it need not start slowly.
            // But a peer that holds its ACKs back must not get a larger window than slow start could have reached.
            self.loss.forget_bound();
            self.cwnd = self.model.bdp().min(self.delivered).max(self.cwnd);
        }
        if probe.found_much_shorter_rtt() {
            self.state = State::ProbeRtt(probe.repeat(&self.model));
        } else {
            self.enter_probe_bw();
        }
    }

    /// Moves the window toward the target of the current state. The window falls at once, but grows by at most
    /// `acked_bytes`.
    fn update_cwnd(&mut self, acked_bytes: u64) {
        let target = match self.state {
            State::Startup(_) => ((STARTUP_GAIN * self.model.bdp() as f64) as u64).max(self.cwnd),
            State::Drain => self.model.inflight(DRAIN_GAIN),
            State::ProbeBw(_) => self.probe_bw_cwnd(),
            State::ProbeRtt(_) => self.cwnd,
        };
        self.cwnd = self.cwnd.saturating_add(acked_bytes).min(target).min(self.loss.inflight_longterm());
    }
}

impl Startup {
    /// Returns whether Startup should end. Call it once for each round.
    ///
    /// Unlike in the draft, a queue also ends Startup, because we have no pacing rate that could keep the queue short.
    fn has_filled_pipe(&mut self, model: &Model) -> bool {
        if model.max_bw() >= FULL_BW_GROWTH * self.full_bw {
            self.full_bw = model.max_bw();
            self.full_bw_count = 0;
        } else {
            self.full_bw_count += 1;
        }
        // In a small round, a delayed ACK could look like a queue.
        let has_queue = model.last_round.delivered >= INITIAL_CWND && model.shows_long_queue(model.last_round.min_rtt);
        has_queue || self.full_bw_count >= FULL_BW_ROUNDS
    }
}

impl Controller for Bbr {
    fn on_ack(&mut self, _: Instant, sent: Instant, bytes: u64, _: bool, _: &RttEstimator) {
        self.on_packet_acked(sent, bytes);
    }

    fn on_end_acks(&mut self, now: Instant, in_flight: u64, app_limited: bool, _: Option<u64>) {
        let bytes = std::mem::take(&mut self.newly_acked);
        if bytes == 0 {
            return;
        }
        let ack = Ack { now, sent: self.newest_sent, bytes, in_flight, app_limited };
        let is_limited = app_limited || matches!(self.state, State::ProbeRtt(_));
        let ends_round = self.model.on_ack(&ack, is_limited);
        let ends_full_round = ends_round && !self.model.last_round.is_limited();
        self.loss.on_ack(&ack);
        if ends_full_round {
            self.loss.raise_bound(now, &self.model, self.cwnd, self.mtu);
        }
        self.update_state(&ack, ends_full_round);
        self.update_cwnd(bytes);
        self.delivered += bytes;
    }

    /// quinn calls this after `on_end_acks`, so the window is lowered here and not at the next ACK.
    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost_bytes: u64) {
        if is_persistent {
            *self = Self::with_schedule(now, self.schedule.clone(), self.min_cwnd(), self.mtu);
            return;
        }
        let in_startup = matches!(self.state, State::Startup(_));
        let is_competing = self.competing_probes_left > 0;
        let loss = LossEvent { now, sent, bytes: lost_bytes, cwnd: self.cwnd, in_startup, is_competing };
        if self.loss.on_loss(&loss, &self.model, self.mtu) {
            self.cwnd = self.loss.inflight_longterm();
            if in_startup {
                self.state = State::Drain;
            }
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.mtu = mtu.into();
    }

    fn window(&self) -> u64 {
        let cwnd = match &self.state {
            State::ProbeRtt(probe) => probe.cwnd.min(self.cwnd),
            _ => self.cwnd,
        };
        cwnd.max(self.min_cwnd())
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        INITIAL_CWND
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}
