//! Congestion control after BBR: the window is what the path was seen to deliver in a round trip, and half as much
//! again to find out whether there is more. Stray loss does not shrink it, and queues stay short.
//!
//! quinn paces by the window alone, so this steers only the window. quinn's own BBR counts on a pacing rate that is
//! never applied, and fills every queue.

use std::any::Any;
use std::time::{Duration, Instant};

use quinn::congestion::Controller;
use quinn_proto::RttEstimator;

/// A page and its stylesheet, paced over the first round trip.
const FIRST_WINDOW: u64 = 32 * 1024;
const MIN_PACKETS: u64 = 4;
/// Rounds in a cycle. In one of them the window is lowered to let our own queue drain, and show whose the rest is.
const CYCLE: usize = 8;
const STARTING_GAIN: f64 = 3.0;
const CRUISING_GAIN: f64 = 1.5;
const DRAINING_GAIN: f64 = 0.85;
/// Others' queues may lengthen the round trip that we reckon with by this factor, or they would crowd us out.
const MAX_INFLATION: f64 = 2.5;
/// On a shorter path, timers and schedulers decide how late an acknowledgement is.
const MIN_ROUND_TRIP: Duration = Duration::from_millis(5);
/// A route may change, so the shortest round trip is believed for one to two of these.
const ROUTE_LIFETIME: Duration = Duration::from_secs(10);
/// More loss than this in a round is taken for congestion.
const STRAY_LOSS: f64 = 0.05;

#[derive(Clone)]
pub struct Bbr {
    window: u64,
    packet: u64,
    /// What the acknowledgement that is being read has covered so far.
    unsteered: u64,
    /// While the window doubles: the rate to beat, and for how many rounds it has not been beaten.
    start_up: Option<(f64, u8)>,
    round: Round,
    /// The last rounds in which there was enough to send; `rounds` counts them.
    past: [Sample; CYCLE],
    rounds: usize,
    /// The shortest round trips before and since `route_seen`.
    shortest: [Duration; 2],
    route_seen: Instant,
    /// Set by congestion, with the step by which it rises again.
    ceiling: Option<(u64, u64)>,
    /// Since when acknowledgements have come faster than the rate, and for how many bytes.
    burst: (Instant, u64),
}

/// It ends when a packet that was sent in it is acknowledged.
#[derive(Clone)]
struct Round {
    began: Instant,
    delivered: u64,
    /// Of `delivered`, while there was nothing more to send.
    delivered_idly: u64,
    lost: u64,
    is_marked: bool,
    is_over: bool,
    sample: Sample,
}

#[derive(Clone, Copy)]
struct Sample {
    bytes_per_second: f64,
    round_trip: Duration,
    /// Wi-Fi and busy clients acknowledge in bursts, and the window has to last through the gaps.
    burst: u64,
}

const NO_SAMPLE: Sample = Sample { bytes_per_second: 0.0, round_trip: Duration::MAX, burst: 0 };

impl Round {
    fn new(began: Instant) -> Self {
        Self { began, delivered: 0, delivered_idly: 0, lost: 0, is_marked: false, is_over: false, sample: NO_SAMPLE }
    }
}

impl Bbr {
    pub fn new(now: Instant, packet: u16) -> Self {
        Self {
            window: FIRST_WINDOW,
            packet: packet.into(),
            unsteered: 0,
            start_up: Some((0.0, 0)),
            round: Round::new(now),
            past: [NO_SAMPLE; CYCLE],
            rounds: 0,
            shortest: [Duration::MAX; 2],
            route_seen: now,
            ceiling: None,
            burst: (now, 0),
        }
    }

    fn shortest(&self) -> Duration {
        self.shortest[0].min(self.shortest[1]).min(ROUTE_LIFETIME)
    }

    /// The best of each figure in the last cycle.
    fn best(&self) -> Sample {
        self.past.iter().fold(self.round.sample, |best, sample| Sample {
            bytes_per_second: best.bytes_per_second.max(sample.bytes_per_second),
            round_trip: best.round_trip.min(sample.round_trip),
            burst: best.burst.max(sample.burst),
        })
    }

    /// Whether a round trip of this length has stood in a queue.
    fn has_queued(&self, round_trip: Duration) -> bool {
        round_trip > self.shortest().mul_f64(1.25) + MIN_ROUND_TRIP
    }

    fn note_delivery(&mut self, now: Instant, sent: Instant, bytes: u64, is_idle: bool) {
        let round_trip = now.saturating_duration_since(sent);
        self.shortest[1] = self.shortest[1].min(round_trip);
        let round = &mut self.round;
        round.sample.round_trip = round.sample.round_trip.min(round_trip);
        round.delivered += bytes;
        round.delivered_idly += if is_idle { bytes } else { 0 };
        round.is_over |= sent >= round.began;
    }

    /// `newly` is how much this acknowledgement has added to the round.
    fn steer(&mut self, now: Instant, newly: u64) {
        let elapsed = now.saturating_duration_since(self.round.began).max(self.shortest());
        self.round.sample.bytes_per_second = self.round.delivered as f64 / elapsed.as_secs_f64().max(1e-6);
        let rate = self.best().bytes_per_second;
        let due = (rate * now.saturating_duration_since(self.burst.0).as_secs_f64()) as u64;
        self.burst = if self.burst.1 <= due { (now, newly) } else { (self.burst.0, self.burst.1 + newly) };
        let ahead = if self.burst.0 == now { self.burst.1 } else { self.burst.1 - due };
        self.round.sample.burst = self.round.sample.burst.max(ahead);
        if self.round.is_over {
            self.end_round(now);
        }

        let best = self.best();
        let round_trip = best.round_trip.min(self.shortest().mul_f64(MAX_INFLATION)).max(MIN_ROUND_TRIP);
        let path = best.bytes_per_second * round_trip.as_secs_f64();
        let bursts = best.burst.min(path as u64);
        let target = match self.start_up {
            Some(_) => ((STARTING_GAIN * path) as u64).max(self.window),
            None if self.rounds % CYCLE == CYCLE - 1 => (DRAINING_GAIN * path) as u64 + bursts,
            None => (CRUISING_GAIN * path) as u64 + bursts,
        };
        let ceiling = self.ceiling.map_or(u64::MAX, |(ceiling, _)| ceiling);
        self.window = (self.window + newly).min(target).min(ceiling);
    }

    fn end_round(&mut self, now: Instant) {
        let rate = self.best().bytes_per_second;
        let round = std::mem::replace(&mut self.round, Round::new(now));
        let is_heavy =
            round.lost >= 3 * self.packet && round.lost as f64 > STRAY_LOSS * (round.delivered + round.lost) as f64;
        // The queue outlasts our draining, so it is another's, and that one backs off at every loss.
        let is_contested = self.start_up.is_none() && self.has_queued(self.best().round_trip);
        let is_congested = is_heavy || round.is_marked || round.lost > 0 && is_contested;
        self.ceiling = match self.ceiling {
            _ if is_congested => Some(((self.window * 4 / 5).max(MIN_PACKETS * self.packet), self.packet)),
            Some((ceiling, _)) if ceiling >= 2 * self.window => None,
            Some((ceiling, step)) if is_contested => Some((ceiling + self.packet, step)),
            Some((ceiling, step)) => Some((ceiling + step, (2 * step).min(ceiling))),
            None => None,
        };
        if now > self.route_seen + ROUTE_LIFETIME {
            (self.shortest, self.route_seen) = ([self.shortest[1], round.sample.round_trip], now);
        }

        // With little to send, a low rate says nothing of the path.
        let was_idle = round.delivered_idly > round.delivered / 2;
        if !was_idle || round.sample.bytes_per_second >= rate {
            self.rounds += 1;
            self.past[self.rounds % CYCLE] = round.sample;
        }
        self.start_up = match self.start_up {
            Some(_) if is_congested => None,
            unchanged if was_idle => unchanged,
            Some(_) if round.delivered >= FIRST_WINDOW && self.has_queued(round.sample.round_trip) => None,
            Some((to_beat, _)) if rate >= to_beat => Some((1.25 * rate, 0)),
            Some((to_beat, tries @ ..2)) => Some((to_beat, tries + 1)),
            _ => None,
        };
    }
}

impl Controller for Bbr {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, _: &RttEstimator) {
        self.note_delivery(now, sent, bytes, app_limited);
        self.unsteered += bytes;
    }

    fn on_end_acks(&mut self, now: Instant, _: u64, _: bool, _: Option<u64>) {
        if let newly @ 1.. = std::mem::take(&mut self.unsteered) {
            self.steer(now, newly);
        }
    }

    fn on_congestion_event(&mut self, now: Instant, _: Instant, is_persistent: bool, lost_bytes: u64) {
        self.round.lost += lost_bytes;
        // Without a loss, the news has come by ECN.
        self.round.is_marked |= lost_bytes == 0;
        if is_persistent {
            *self = Self { window: 0, ..Self::new(now, self.packet as u16) };
        }
    }

    fn on_mtu_update(&mut self, packet: u16) {
        self.packet = packet.into();
    }

    fn window(&self) -> u64 {
        self.window.max(MIN_PACKETS * self.packet)
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn initial_window(&self) -> u64 {
        FIRST_WINDOW
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use proptest::prelude::*;

    use super::*;

    const PACKET: u64 = 1200;

    /// Sends for 20 s through an endless queue, losing every `lose_every`th packet. Returns the part of the link's rate
    /// that arrived, and the mean round trip as a multiple of the link's.
    fn simulate(bytes_per_second: u64, round_trip: Duration, lose_every: u64) -> (f64, f64) {
        let start = Instant::now();
        let (mut bbr, mut now, mut link_free) = (Bbr::new(start, PACKET as u16), start, start);
        let (mut flight, mut count, mut delivered, mut waited) = (VecDeque::new(), 0, 0, Duration::ZERO);
        while now < start + Duration::from_secs(20) {
            while (flight.len() as u64 + 1) * PACKET <= bbr.window() {
                link_free = link_free.max(now) + Duration::from_secs_f64(PACKET as f64 / bytes_per_second as f64);
                flight.push_back((now, link_free + round_trip));
            }
            let (sent, acknowledged) = flight.pop_front().unwrap();
            (now, count) = (acknowledged, count + 1);
            if count % lose_every == 0 {
                bbr.on_congestion_event(now, sent, false, PACKET);
            } else {
                bbr.note_delivery(now, sent, PACKET, false);
                bbr.steer(now, PACKET);
                (delivered, waited) = (delivered + 1, waited + (now - sent));
            }
        }
        (
            (delivered * PACKET) as f64 / (20 * bytes_per_second) as f64,
            (waited / delivered as u32).div_duration_f64(round_trip),
        )
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 24, ..crate::seeded() })]

        #[test]
        fn it_fills_a_link_and_not_its_queue(rate in 250_000_u64..4_000_000, millis in 30_u64..300, lose_every in prop_oneof![Just(100), Just(u64::MAX)]) {
            let (used, delay) = simulate(rate, Duration::from_millis(millis), lose_every);
            prop_assert!(used > 0.8 && delay < 2.2, "{used} {delay}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_pattern_of_acknowledgements_breaks_it(events in prop::collection::vec((0_u32..36, 0_u32..36, 0_u64..70_000, 0_u8..20), 0..300)) {
            let mut now = Instant::now() + Duration::from_secs(100);
            let (mut bbr, mut total) = (Bbr::new(now, PACKET as u16), FIRST_WINDOW);
            for (pause, age, bytes, kind) in events {
                now += Duration::from_nanos((1 << pause) - 1);
                let sent = now - Duration::from_nanos((1 << age) - 1);
                if kind < 3 {
                    bbr.on_congestion_event(now, sent, kind == 0, bytes);
                } else {
                    bbr.note_delivery(now, sent, bytes, kind < 8);
                    bbr.steer(now, bytes);
                    total += bytes;
                }
                prop_assert!((MIN_PACKETS * PACKET..=total).contains(&bbr.window()));
            }
        }
    }
}
