//! The simulated path: random loss, then a policer, then a queue that drops at its tail, then a fixed delay.

use super::{MTU, Random, interval_of, megabits};

/// The properties of the path. Times are in seconds, and rates in bytes per second.
#[derive(Clone, Copy, Debug)]
pub struct Link {
    /// The time from which the path is like this.
    pub from: f64,
    pub rate: f64,
    pub rtt: f64,
    pub queue_bytes: f64,
    /// The fraction of the packets that is lost at random.
    pub loss: f64,
    pub policer: Option<Policer>,
    /// If this is not zero, ACKs are held and released together at this interval, as on Wi-Fi.
    pub ack_interval: f64,
}

/// A token bucket. A packet that finds too few tokens is dropped.
#[derive(Clone, Copy, Debug)]
pub struct Policer {
    pub rate: f64,
    pub bucket_bytes: f64,
}

/// The state of the path during a run.
pub struct Bottleneck<'a> {
    /// The link that is in force, and those that follow it.
    links: &'a [Link],
    busy_until: f64,
    /// The time at which the policer's bucket would have been empty, had it only filled since.
    bucket_empty_at: f64,
    random: Random,
    pub packet_counts: Vec<PacketCounts>,
}

/// Counts of the packets in one interval.
#[derive(Clone, Default)]
pub struct PacketCounts {
    pub carried: f64,
    pub dropped: f64,
    /// The sum of the carried packets' times in the queue.
    pub waited: f64,
}

/// Hosts answer up to this fraction of the round trip late, so that flows do not lock into one phase.
const JITTER: f64 = 0.01;

impl Link {
    pub fn new(megabits_per_second: f64, rtt_millis: u32, queue_millis: u32) -> Self {
        let rate = megabits(megabits_per_second);
        let rtt = f64::from(rtt_millis) / 1e3;
        let queue_bytes = rate * f64::from(queue_millis) / 1e3;
        Self { from: 0.0, rate, rtt, queue_bytes, loss: 0.0, policer: None, ack_interval: 0.0 }
    }
}

impl<'a> Bottleneck<'a> {
    pub fn new(links: &'a [Link], intervals: usize, seed: u64) -> Self {
        let packet_counts = vec![PacketCounts::default(); intervals];
        Self { links, busy_until: 0.0, bucket_empty_at: f64::MIN, random: Random::new(seed), packet_counts }
    }

    /// Takes a packet. Unless it is dropped, returns when an ACK that was not delayed would reach the sender.
    pub fn carry(&mut self, now: f64) -> Option<f64> {
        let link = self.link_at(now);
        let wait = (self.busy_until - now).max(0.0);
        let is_full = wait * link.rate + MTU as f64 > link.queue_bytes;
        if self.random.next() < link.loss || !self.take_tokens(now) || is_full {
            self.packet_counts[interval_of(now)].dropped += 1.0;
            return None;
        }
        let counts = &mut self.packet_counts[interval_of(now)];
        counts.carried += 1.0;
        counts.waited += wait;
        self.busy_until = now + wait + MTU as f64 / link.rate;
        let acked_at = self.busy_until + link.rtt * (1.0 + JITTER * self.random.next());
        if link.ack_interval > 0.0 {
            return Some((acked_at / link.ack_interval).ceil() * link.ack_interval);
        }
        Some(acked_at)
    }

    /// Returns the link that is in force at `now`. `now` must not be earlier than in the last call.
    pub fn link_at(&mut self, now: f64) -> &'a Link {
        while self.links.len() > 1 && self.links[1].from <= now {
            self.links = &self.links[1..];
        }
        &self.links[0]
    }

    fn take_tokens(&mut self, now: f64) -> bool {
        let Some(policer) = self.links[0].policer else { return true };
        let empty_at = self.bucket_empty_at.max(now - policer.bucket_bytes / policer.rate) + MTU as f64 / policer.rate;
        if empty_at <= now {
            self.bucket_empty_at = empty_at;
        }
        empty_at <= now
    }
}
