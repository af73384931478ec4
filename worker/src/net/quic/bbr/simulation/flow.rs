//! One simulated connection: quinn's pacer and loss detection at the sender, and delayed ACKs at the receiver.

use std::collections::VecDeque;

use super::link::Bottleneck;
use super::{BbrSender, Cubic, MTU, PROBE_RTT_INTERVAL, Random, Sender};

const MAX_ACK_DELAY: f64 = 0.025;
/// A packet is lost once one that was sent this many packets later is acknowledged.
const PACKET_THRESHOLD: u64 = 3;
/// A packet is also lost once a later one is acknowledged and it is this many round trips old.
const TIME_THRESHOLD: f64 = 9.0 / 8.0;
/// The probe timeout in round trips, which stands in for RFC 9002's estimate of the variance.
const PROBE_TIMEOUT_RTTS: f64 = 2.0;
const PACING_GAIN: f64 = 1.25;
const BURST_INTERVAL: f64 = 0.002;
const MIN_BURST: f64 = 10.0 * MTU as f64;
const MAX_BURST: f64 = 256.0 * MTU as f64;
const NEVER: f64 = f64::INFINITY;

pub struct Flow {
    pub next_event: f64,
    sender: Box<dyn Sender>,
    /// What the application writes, in the order of time.
    writes: VecDeque<Write>,
    unsent: u64,
    stop: f64,
    app_limited: bool,
    /// These are neither acknowledged nor overtaken by a packet that is.
    unacked: VecDeque<Packet>,
    /// These were dropped and overtaken, and are not yet declared lost.
    missing: VecDeque<Packet>,
    acks: VecDeque<Ack>,
    next_number: u64,
    last_sent: f64,
    smoothed_rtt: f64,
    tokens: f64,
    tokens_added_at: f64,
}

struct Write {
    time: f64,
    bytes: u64,
}

struct Packet {
    number: u64,
    sent: f64,
    is_dropped: bool,
}

struct Ack {
    arrival: f64,
    largest: u64,
    /// The receiver is waiting for a second packet.
    is_delayed: bool,
}

impl Flow {
    /// Returns an endless download that begins at `start`.
    pub fn new(sender: Box<dyn Sender>, start: f64) -> Self {
        Self {
            next_event: start,
            sender,
            writes: VecDeque::new(),
            unsent: u64::MAX / 2,
            stop: NEVER,
            app_limited: false,
            unacked: VecDeque::new(),
            missing: VecDeque::new(),
            acks: VecDeque::new(),
            next_number: 0,
            last_sent: start,
            smoothed_rtt: 0.0,
            tokens: MIN_BURST,
            tokens_added_at: start,
        }
    }

    /// `seed` sets the wall clock, so flows with the same seed are on one machine.
    pub fn bbr(start: f64, seed: u64) -> Self {
        let wall_clock = PROBE_RTT_INTERVAL.as_secs_f64() * Random::new(seed).next();
        Self::new(Box::new(BbrSender::new(wall_clock)), start)
    }

    pub fn cubic(cubic: Cubic, start: f64) -> Self {
        Self::new(Box::new(cubic), start)
    }

    pub fn until(self, stop: f64) -> Self {
        Self { stop, ..self }
    }

    /// Makes the flow send only what is written. Calls must be in the order of `time`.
    pub fn write(mut self, time: f64, bytes: u64) -> Self {
        self.unsent = 0;
        self.writes.push_back(Write { time, bytes });
        self
    }

    /// Does all that is due at `now`, and returns the bytes that were acknowledged.
    pub fn advance(&mut self, now: f64, bottleneck: &mut Bottleneck) -> u64 {
        if now >= self.stop {
            self.next_event = NEVER;
            return 0;
        }
        if self.smoothed_rtt == 0.0 {
            // The handshake has measured it.
            self.smoothed_rtt = bottleneck.link_at(now).rtt;
        }
        while let Some(write) = self.writes.pop_front_if(|write| write.time <= now) {
            self.unsent += write.bytes;
        }
        let mut acked = 0;
        while let Some(ack) = self.acks.pop_front_if(|ack| ack.arrival <= now) {
            acked += self.receive(now, &ack);
        }
        if now >= self.probe_time() {
            self.send(now, bottleneck);
        }
        let pacing_time = self.send_allowed(now, bottleneck);
        let ack_time = self.acks.front().map_or(self.probe_time(), |ack| ack.arrival);
        let write_time = self.writes.front().map_or(NEVER, |write| write.time);
        self.next_event = pacing_time.min(ack_time).min(write_time);
        acked
    }

    fn in_flight(&self) -> u64 {
        (self.unacked.len() + self.missing.len()) as u64 * MTU
    }

    /// Returns when to send a packet in spite of the window, because no ACK will come.
    fn probe_time(&self) -> f64 {
        if !self.acks.is_empty() || self.in_flight() == 0 {
            return NEVER;
        }
        self.last_sent + PROBE_TIMEOUT_RTTS * self.smoothed_rtt + MAX_ACK_DELAY
    }

    /// Reports an ACK to the controller in quinn's order: the packets, the end of the ACK, and then the losses.
    fn receive(&mut self, now: f64, ack: &Ack) -> u64 {
        let mut acked = 0;
        let mut rtt = 0.0;
        while let Some(packet) = self.unacked.pop_front_if(|packet| packet.number <= ack.largest) {
            if packet.is_dropped {
                self.missing.push_back(packet);
                continue;
            }
            self.sender.packet_acked(now, packet.sent, self.app_limited);
            acked += MTU;
            rtt = now - packet.sent;
        }
        self.sender.ack_batch_ended(now, self.in_flight(), self.app_limited);
        let ack_delay = if ack.is_delayed { MAX_ACK_DELAY } else { 0.0 };
        self.smoothed_rtt += ((rtt - ack_delay).max(0.0) - self.smoothed_rtt) / 8.0;

        let too_old = now - TIME_THRESHOLD * rtt.max(self.smoothed_rtt);
        let is_lost = |packet: &mut Packet| packet.number + PACKET_THRESHOLD <= ack.largest || packet.sent <= too_old;
        let mut lost = 0;
        let mut last_lost_sent = 0.0;
        while let Some(packet) = self.missing.pop_front_if(is_lost) {
            lost += MTU;
            last_lost_sent = packet.sent;
        }
        if lost > 0 {
            self.unsent += lost;
            self.sender.packets_lost(now, last_lost_sent, lost);
        }
        acked
    }

    /// Sends what the window and the pacer allow. If the pacer is the limit, returns when its bucket will be full.
    fn send_allowed(&mut self, now: f64, bottleneck: &mut Bottleneck) -> f64 {
        let cwnd = self.sender.cwnd_bytes();
        let rate = cwnd as f64 / self.smoothed_rtt;
        let capacity = (rate * BURST_INTERVAL).clamp(MIN_BURST, MAX_BURST);
        self.app_limited = false;
        while self.unsent > 0 {
            if self.in_flight() + MTU >= cwnd {
                return NEVER;
            }
            if self.tokens < MTU as f64 {
                self.tokens = capacity.min(self.tokens + PACING_GAIN * rate * (now - self.tokens_added_at));
                self.tokens_added_at = now;
            }
            if self.tokens < MTU as f64 {
                return now + (capacity - self.tokens) / (PACING_GAIN * rate);
            }
            self.tokens -= MTU as f64;
            self.send(now, bottleneck);
        }
        self.app_limited = true;
        NEVER
    }

    fn send(&mut self, now: f64, bottleneck: &mut Bottleneck) {
        let number = self.next_number;
        self.next_number += 1;
        self.last_sent = now;
        self.unsent = self.unsent.saturating_sub(MTU);
        let follows_gap = self.unacked.back().is_some_and(|packet| packet.is_dropped);
        let arrival = bottleneck.carry(now);
        self.unacked.push_back(Packet { number, sent: now, is_dropped: arrival.is_none() });
        let Some(arrival) = arrival else { return };

        // The receiver acknowledges every second packet, and any packet after a gap, at once.
        let is_second = self.acks.pop_back_if(|ack| ack.is_delayed && ack.arrival > arrival).is_some();
        let is_delayed = !is_second && !follows_gap;
        let arrival = if is_delayed { arrival + MAX_ACK_DELAY } else { arrival };
        // The path does not reorder.
        let arrival = self.acks.back().map_or(arrival, |before| arrival.max(before.arrival));
        self.acks.push_back(Ack { arrival, largest: number, is_delayed });
    }
}
