//! Cubic (RFC 9438), as a competitor in the tests. It shares no code with the controller under test.
//!
//! Windows are in packets, and times are in seconds. The short names are those of the RFC.

use super::{MTU, Sender};

const BETA: f64 = 0.7;
const C: f64 = 0.4;
/// In the Reno-friendly region, the window grows by this many packets in each round trip.
const ALPHA: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);
const INITIAL_WINDOW: f64 = 10.0;
const MIN_WINDOW: f64 = 3.0;
/// HyStart ends slow start once the round trip has grown by this much, and the window has reached
/// `HYSTART_MIN_WINDOW`.
const HYSTART_DELAY: f64 = 0.016;
const HYSTART_MIN_WINDOW: f64 = 16.0;

#[derive(Clone)]
pub struct Cubic {
    has_hystart: bool,
    cwnd: f64,
    min_rtt: f64,
    /// The current stage of congestion avoidance. This is None during slow start.
    epoch: Option<Epoch>,
}

#[derive(Clone)]
struct Epoch {
    start: f64,
    w_max: f64,
    w_est: f64,
    k: f64,
}

impl Cubic {
    /// Returns a Cubic that, like quinn's, leaves slow start only at a loss.
    pub fn plain() -> Self {
        Self { has_hystart: false, cwnd: INITIAL_WINDOW, min_rtt: f64::MAX, epoch: None }
    }

    /// Returns a Cubic that, like Linux's, also leaves slow start when a queue forms.
    pub fn with_hystart() -> Self {
        Self { has_hystart: true, ..Self::plain() }
    }

    fn begin_epoch(&mut self, now: f64, w_max: f64) {
        let k = ((w_max - self.cwnd).max(0.0) / C).cbrt();
        self.epoch = Some(Epoch { start: now, w_max, w_est: self.cwnd, k });
    }
}

impl Sender for Cubic {
    fn packet_acked(&mut self, now: f64, sent: f64, app_limited: bool) {
        let rtt = now - sent;
        self.min_rtt = self.min_rtt.min(rtt);
        match &mut self.epoch {
            _ if app_limited => {}
            Some(epoch) if sent <= epoch.start => {}
            Some(epoch) => {
                epoch.w_est += ALPHA / self.cwnd;
                let w_cubic = C * (now + self.min_rtt - epoch.start - epoch.k).powi(3) + epoch.w_max;
                let target = w_cubic.clamp(self.cwnd, 1.5 * self.cwnd);
                self.cwnd = epoch.w_est.max(self.cwnd + (target - self.cwnd) / self.cwnd);
            }
            None if self.has_hystart && self.cwnd >= HYSTART_MIN_WINDOW && rtt > self.min_rtt + HYSTART_DELAY => {
                self.begin_epoch(now, self.cwnd);
            }
            None => self.cwnd += 1.0,
        }
    }

    fn ack_batch_ended(&mut self, _now: f64, _in_flight: u64, _app_limited: bool) {}

    fn packets_lost(&mut self, now: f64, sent: f64, _bytes: u64) {
        let w_max = match &self.epoch {
            Some(epoch) if sent <= epoch.start => return,
            // This is the RFC's fast convergence.
            Some(epoch) if self.cwnd < epoch.w_max => self.cwnd * (1.0 + BETA) / 2.0,
            _ => self.cwnd,
        };
        self.cwnd = MIN_WINDOW.max(BETA * self.cwnd);
        self.begin_epoch(now, w_max);
    }

    fn cwnd_bytes(&self) -> u64 {
        (self.cwnd * MTU as f64) as u64
    }
}
