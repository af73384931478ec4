//! Chooses how many unsent bytes the kernel may hold for a socket, which is the socket's `TCP_NOTSENT_LOWAT`.
//!
//! With a low limit, a fast download wakes the worker after every few packets. With a high limit, a slow client ties up
//! memory, its progress is hidden from us, and a new response waits behind the queued bytes. So the limit follows the
//! rate at which the client reads.

use std::time::{Duration, Instant};

use taberna_ipc::start::DEFAULT_NOTSENT_LOWAT;

use crate::send_memory;

/// The worker should have to refill a socket's queue about this many times a second. The bytes in the queue then last
/// long enough for the worker to come back to the socket.
pub const REFILLS_PER_SECOND: u64 = 40;
/// The limit that a new socket inherits from its listener.
const MIN_LIMIT: u64 = DEFAULT_NOTSENT_LOWAT as u64;
/// The kernel's default for the largest send buffer. With that default, a higher limit would have no effect.
const MAX_LIMIT: u64 = 4 * 1024 * 1024;
/// The rate is measured over at least this long, so that filling the buffers on the path does not look like a fast
/// client.
const MIN_MEASUREMENT_INTERVAL: Duration = Duration::from_millis(20);

/// The limit on one socket's unsent bytes, and the measurement of the rate from which it is computed.
pub struct UnsentLimit {
    /// This is None until the first update.
    measurement_start: Option<MeasurementStart>,
    /// The limit, in bytes, that the last finished measurement gave.
    limit: u64,
}

#[derive(Clone, Copy)]
struct MeasurementStart {
    time: Instant,
    bytes_sent: u64,
}

impl UnsentLimit {
    pub fn new() -> Self {
        Self { measurement_start: None, limit: MIN_LIMIT }
    }

    /// Updates the limit and returns it, in bytes. `bytes_sent` is the total that has been written to the socket. While
    /// the worker is short of memory, the result is always [`MIN_LIMIT`].
    pub fn update(&mut self, bytes_sent: u64, now: Instant) -> u64 {
        let current = MeasurementStart { time: now, bytes_sent };
        let start = *self.measurement_start.get_or_insert(current);
        if now >= start.time + MIN_MEASUREMENT_INTERVAL {
            let seconds = (now - start.time).as_secs_f64();
            let bytes_per_second = ((bytes_sent - start.bytes_sent) as f64 / seconds) as u64;
            let limit_for_rate = bytes_per_second / REFILLS_PER_SECOND;
            // Each measurement lowers the limit by at most a quarter, so a client that reads in bursts keeps most of
            // its limit through a pause.
            let decayed_limit = self.limit / 4 * 3;
            self.limit = limit_for_rate.max(decayed_limit).clamp(MIN_LIMIT, MAX_LIMIT);
            self.measurement_start = Some(current);
        }
        if send_memory::is_memory_scarce() { MIN_LIMIT } else { self.limit }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_is_high_only_while_the_client_is_fast() {
        let mut limit = UnsentLimit::new();
        let start = Instant::now();
        let usual = u64::from(DEFAULT_NOTSENT_LOWAT);
        let mut limit_at = |millis: u64, megabytes_sent: u64| {
            limit.update(megabytes_sent * 1_000_000, start + Duration::from_millis(millis))
        };
        assert_eq!([limit_at(0, 0), limit_at(1, 1), limit_at(1000, 5)], [usual; 3]);
        assert_eq!(
            [limit_at(2000, 45), limit_at(3000, 1000), limit_at(4000, 1001)],
            [1_000_000, MAX_LIMIT, MAX_LIMIT / 4 * 3]
        );
        // From here on, the client reads one megabyte a second.
        let mut last_limit = None;
        for second in 5..15 {
            last_limit = Some(limit_at(second * 1000, 1000 + second));
        }
        assert_eq!(last_limit, Some(usual));
    }
}
