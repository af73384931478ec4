//! Limits on login attempts: how many may wait for bcrypt, how much memory other waiting requests may hold, and how
//! often the login cache may miss.
//!
//! Client addresses are hashed into buckets, and each bucket has its own allowance. A request can name two addresses,
//! one in each forwarding header. It then counts against both buckets, since the client may have forged either address.
//! Such a request may use only half of each bucket's allowance, so that it cannot shut out the address's real owner.

use std::cell::Cell;
use std::time::{Duration, Instant};

use tokio::sync::Mutex;

/// The number of attempts that may wait for bcrypt.
const MAX_QUEUED_PER_BUCKET: usize = 16;
const MAX_QUEUED_PER_WORKER: usize = 256;

/// The memory that requests may hold while they wait outside the queue for bcrypt. Most of them wait behind an earlier
/// attempt of the same client on the same connection. The others wait for a moment before they are refused.
const MAX_WAITING_BYTES_PER_BUCKET: usize = 3 * 1024 * 1024;
const MAX_WAITING_BYTES_PER_WORKER: usize = 8 * 1024 * 1024;

/// On average, a bucket may have one miss in the login cache in each such interval.
const CACHE_MISS_INTERVAL: Duration = Duration::from_millis(2);
/// In a burst, a bucket may use the misses of this much time in advance.
const MAX_CACHE_MISS_DEBT: Duration = Duration::from_secs(1);

/// The counters for all clients of a worker together.
#[derive(Default)]
pub struct WorkerLoginCounters {
    queued_attempts: Cell<usize>,
    waiting_bytes: Cell<usize>,
}

/// The counters for the clients whose addresses have the same hash.
#[derive(Default)]
pub struct AddressBucket {
    /// An attempt must hold this lock while it waits for bcrypt and runs it. So only one attempt of each bucket waits
    /// for bcrypt directly, and the buckets take turns.
    pub queue_lock: Mutex<()>,
    queued_attempts: Cell<usize>,
    waiting_bytes: Cell<usize>,
    /// Each miss in the login cache moves this time forward by [`CACHE_MISS_INTERVAL`]. The distance from now to this
    /// time is the bucket's debt.
    cache_miss_debt_end: Cell<Option<Instant>>,
}

/// An amount that has been added to a counter. Dropping the reservation subtracts the amount again.
pub struct Reservation<'a> {
    counter: &'a Cell<usize>,
    amount: usize,
}

impl WorkerLoginCounters {
    /// Counts an attempt that waits for bcrypt. It returns None if that would exceed a limit.
    pub fn reserve_queue_entry<'a>(&'a self, buckets: &[&'a AddressBucket]) -> Option<Vec<Reservation<'a>>> {
        let mut reservations = Vec::new();
        for bucket in buckets {
            let bucket_limit = MAX_QUEUED_PER_BUCKET / buckets.len();
            reservations.push(Reservation::new(&bucket.queued_attempts, 1, bucket_limit)?);
        }
        reservations.push(Reservation::new(&self.queued_attempts, 1, MAX_QUEUED_PER_WORKER)?);
        Some(reservations)
    }

    /// Counts the memory of a request that waits outside the queue for bcrypt. It returns None if that would exceed a
    /// limit.
    pub fn reserve_waiting_bytes<'a>(
        &'a self,
        request_size: usize,
        buckets: &[&'a AddressBucket],
    ) -> Option<Vec<Reservation<'a>>> {
        let mut reservations = Vec::new();
        for bucket in buckets {
            let bucket_limit = MAX_WAITING_BYTES_PER_BUCKET / buckets.len();
            reservations.push(Reservation::new(&bucket.waiting_bytes, request_size, bucket_limit)?);
        }
        reservations.push(Reservation::new(&self.waiting_bytes, request_size, MAX_WAITING_BYTES_PER_WORKER)?);
        Some(reservations)
    }
}

/// Returns true if none of a request's buckets has had too many misses in the login cache.
pub fn buckets_allow_cache_lookup(buckets: &[&AddressBucket], now: Instant) -> bool {
    buckets.iter().all(|bucket| {
        let max_debt = MAX_CACHE_MISS_DEBT / buckets.len() as u32;
        bucket.debt_end(now) <= now + max_debt
    })
}

impl AddressBucket {
    pub fn record_cache_miss(&self, now: Instant) {
        self.cache_miss_debt_end.set(Some(self.debt_end(now) + CACHE_MISS_INTERVAL));
    }

    /// Returns `now` if the bucket has no debt.
    fn debt_end(&self, now: Instant) -> Instant {
        self.cache_miss_debt_end.get().map_or(now, |debt_end| debt_end.max(now))
    }
}

impl<'a> Reservation<'a> {
    /// Adds `amount` to `counter`, unless the sum would exceed `limit`.
    fn new(counter: &'a Cell<usize>, amount: usize, limit: usize) -> Option<Self> {
        let total = counter.get() + amount;
        if total > limit {
            return None;
        }
        counter.set(total);
        Some(Self { counter, amount })
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.counter.update(|total| total - self.amount);
    }
}
