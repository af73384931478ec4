//! Connection counts that a pool's workers share.
//!
//! Each worker writes only its own row and adds up all rows, so there is no lock for a killed worker to hold, and
//! its successor repairs the counts by clearing the row.

use std::io;
use std::net::IpAddr;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use aws_lc_rs::hmac;
use taberna_ipc::start::{LEDGER_BUCKETS, ledger_row};

use crate::sys;

const TOTAL: usize = 0;

pub struct SharedCounts {
    cells: &'static [AtomicU64],
    listeners: usize,
    row: usize,
    caps: ConnectionLimits,
    /// Keyed, so that nobody can pick addresses that fill another client's bucket.
    bucket_key: hmac::Key,
}

#[derive(Clone, Copy)]
pub struct ConnectionLimits {
    pub connections: Option<u32>,
    /// A tenant's cap spans all listen addresses.
    pub spans_listeners: bool,
    pub per_client: Option<u32>,
}

#[derive(Clone, Copy)]
pub struct OverCap;

impl SharedCounts {
    pub fn new(
        memory: BorrowedFd,
        listeners: usize,
        row: usize,
        caps: ConnectionLimits,
        secret: &[u8],
    ) -> io::Result<Self> {
        let ledger = Self {
            cells: sys::map_shared(memory)?,
            listeners,
            row,
            caps,
            bucket_key: hmac::Key::new(hmac::HMAC_SHA256, secret),
        };
        // Touching the buckets makes them resident.
        let used = if caps.per_client.is_some() { ledger_row(listeners) } else { 1 + listeners };
        (0..used).for_each(|column| ledger.own(column).store(0, SeqCst));
        Ok(ledger)
    }

    pub fn is_full(&self, listener: usize) -> bool {
        self.caps.connections.is_some_and(|cap| self.sum(self.capped_column(listener)) >= cap.into())
    }

    pub fn share_a_cap(&self, a: usize, b: usize) -> bool {
        self.capped_column(a) == self.capped_column(b)
    }

    /// Counts first and checks afterwards, so that two workers cannot both take the last place.
    pub fn enter(&self, listener: usize) -> bool {
        for column in [TOTAL, 1 + listener] {
            self.own(column).fetch_add(1, SeqCst);
        }
        let within = self.caps.connections.is_none_or(|cap| self.sum(self.capped_column(listener)) <= cap.into());
        if !within {
            self.leave(listener, None);
        }
        within
    }

    /// Returns the bucket to give to [`leave`](Self::leave), if clients are capped.
    pub fn enter_client(&self, client: IpAddr) -> Result<Option<usize>, OverCap> {
        let Some(cap) = self.caps.per_client else { return Ok(None) };
        let bucket = self.bucket(client);
        self.own(bucket).fetch_add(1, SeqCst);
        if self.sum(bucket) > cap.into() {
            self.own(bucket).fetch_sub(1, SeqCst);
            return Err(OverCap);
        }
        Ok(Some(bucket))
    }

    pub fn client_is_at_cap(&self, client: IpAddr) -> bool {
        self.caps.per_client.is_some_and(|cap| self.sum(self.bucket(client)) >= cap.into())
    }

    pub fn leave(&self, listener: usize, bucket: Option<usize>) {
        for column in [TOTAL, 1 + listener].into_iter().chain(bucket) {
            self.own(column).fetch_sub(1, SeqCst);
        }
    }

    /// The connections of the least busy worker, if this one has clearly more.
    pub fn lighter_load(&self) -> Option<u64> {
        let least = self.column(TOTAL).min()?;
        (self.own(TOTAL).load(SeqCst) > least + least / 8 + 1).then_some(least)
    }

    fn bucket(&self, client: IpAddr) -> usize {
        let tag = match client.to_canonical() {
            IpAddr::V4(address) => hmac::sign(&self.bucket_key, &address.octets()),
            // One subscriber has a whole /64.
            IpAddr::V6(address) => hmac::sign(&self.bucket_key, &address.octets()[..8]),
        };
        let hash = tag.as_ref().first_chunk().map_or(0, |bytes| u32::from_ne_bytes(*bytes));
        1 + self.listeners + hash as usize % LEDGER_BUCKETS
    }

    fn capped_column(&self, listener: usize) -> usize {
        if self.caps.spans_listeners { TOTAL } else { 1 + listener }
    }

    fn own(&self, column: usize) -> &AtomicU64 {
        &self.cells[self.row * ledger_row(self.listeners) + column]
    }

    fn column(&self, column: usize) -> impl Iterator<Item = u64> {
        self.cells.chunks_exact(ledger_row(self.listeners)).map(move |row| row[column].load(SeqCst))
    }

    fn sum(&self, column: usize) -> u64 {
        self.column(column).fold(0, u64::saturating_add)
    }
}
