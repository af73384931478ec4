//! Connection counts in memory that all workers of a pool share, so that the limits apply to the pool as a whole.
//!
//! The memory is a table of atomic counters, with one row for each worker. A row has these columns:
//!
//! 1. One column for all of the worker's connections.
//! 2. One column for each listener.
//! 3. A fixed number of columns for clients. A client's column is chosen by a hash of its address.
//!
//! Each worker writes only its own row, and adds up a column over all rows. So there is no lock that a killed worker
//! could leave locked, and the worker that replaces it repairs the counts by clearing the row.
//!
//! Callers must call [`SharedCounts::remove_connection`] once for each connection that was counted. That one call
//! undoes both `try_add_…` calls.

use std::io;
use std::net::IpAddr;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use aws_lc_rs::hmac;
use taberna_ipc::start::{CLIENT_BUCKET_COUNT, shared_counts_row_length};

use crate::sys;

const TOTAL_COLUMN: usize = 0;
const FIRST_LISTENER_COLUMN: usize = 1;
/// One subscriber has a whole /64 network, so only this many bytes of an IPv6 address identify the client.
const IPV6_CLIENT_PREFIX_BYTES: usize = 8;

/// One worker's access to the shared counts. A `listener` argument is the index of a listener.
pub struct SharedCounts {
    /// The whole table, one row after another.
    counters: &'static [AtomicU64],
    listener_count: usize,
    /// The index of the row that this worker writes.
    own_row: usize,
    limits: ConnectionLimits,
    /// The key of the hash that chooses a client's column. It is secret, so that nobody can pick addresses that fill
    /// another client's column.
    client_hash_key: hmac::Key,
}

/// The limits on a pool's open connections. None means that there is no limit.
#[derive(Clone, Copy)]
pub struct ConnectionLimits {
    /// The connection limit.
    pub max_connections: Option<u32>,
    /// Whether the connection limit is for all listeners together, as a tenant's is. Otherwise it is for each listener.
    pub spans_listeners: bool,
    /// The limit for one IPv4 address or one IPv6 /64 network.
    pub max_per_client: Option<u32>,
}

/// The error for a client that already has as many connections as it may have.
#[derive(Clone, Copy)]
pub struct ClientLimitReached;

impl SharedCounts {
    /// Maps `shared_memory`, and clears the row with the index `own_row`. All workers of the pool must pass the same
    /// `secret`, so that they choose the same column for a client.
    pub fn new(
        shared_memory: BorrowedFd,
        listener_count: usize,
        own_row: usize,
        limits: ConnectionLimits,
        secret: &[u8],
    ) -> io::Result<Self> {
        let counts = Self {
            counters: sys::map_shared_memory(shared_memory)?,
            listener_count,
            own_row,
            limits,
            client_hash_key: hmac::Key::new(hmac::HMAC_SHA256, secret),
        };
        // Writing to the clients' columns makes their pages resident, so they are cleared only if they will be used.
        let used_columns =
            if limits.max_per_client.is_some() { counts.row_length() } else { counts.first_client_column() };
        for column in 0..used_columns {
            counts.own_counter(column).store(0, SeqCst);
        }
        Ok(counts)
    }

    /// Returns whether the connection limit that applies to `listener` has been reached.
    pub fn is_at_limit(&self, listener: usize) -> bool {
        let Some(limit) = self.limits.max_connections else { return false };
        self.column_sum(self.limited_column(listener)) >= u64::from(limit)
    }

    /// Returns whether `client` already has as many connections as it may have.
    pub fn is_client_at_limit(&self, client: IpAddr) -> bool {
        let Some(limit) = self.limits.max_per_client else { return false };
        self.column_sum(self.client_column(client)) >= u64::from(limit)
    }

    /// Returns whether the connections of two listeners count toward the same limit.
    pub fn listeners_share_limit(&self, listener: usize, other_listener: usize) -> bool {
        self.limited_column(listener) == self.limited_column(other_listener)
    }

    /// Counts a new connection of `listener`, unless that would exceed the limit. Returns whether it was counted.
    ///
    /// This counts first and checks afterwards, so that two workers cannot both add the last connection that fits.
    pub fn try_add_connection(&self, listener: usize) -> bool {
        self.own_counter(TOTAL_COLUMN).fetch_add(1, SeqCst);
        self.own_counter(listener_column(listener)).fetch_add(1, SeqCst);
        let Some(limit) = self.limits.max_connections else { return true };
        if self.column_sum(self.limited_column(listener)) > u64::from(limit) {
            self.remove_connection(listener, None);
            return false;
        }
        true
    }

    /// Counts a connection toward the limit of `client`, unless that would exceed the limit.
    ///
    /// Returns the client's column, which the caller later passes to [`remove_connection`](Self::remove_connection).
    /// If there is no limit for clients, this counts nothing and returns None.
    pub fn try_add_for_client(&self, client: IpAddr) -> Result<Option<usize>, ClientLimitReached> {
        let Some(limit) = self.limits.max_per_client else { return Ok(None) };
        let column = self.client_column(client);
        self.own_counter(column).fetch_add(1, SeqCst);
        if self.column_sum(column) > u64::from(limit) {
            self.own_counter(column).fetch_sub(1, SeqCst);
            return Err(ClientLimitReached);
        }
        Ok(Some(column))
    }

    /// Stops counting a connection of `listener`.
    pub fn remove_connection(&self, listener: usize, client_column: Option<usize>) {
        self.own_counter(TOTAL_COLUMN).fetch_sub(1, SeqCst);
        self.own_counter(listener_column(listener)).fetch_sub(1, SeqCst);
        if let Some(column) = client_column {
            self.own_counter(column).fetch_sub(1, SeqCst);
        }
    }

    /// If this worker has clearly more connections than the least busy worker, returns the least busy one's count.
    pub fn lowest_count_if_unbalanced(&self) -> Option<u64> {
        let lowest_count = self.column_values(TOTAL_COLUMN).min()?;
        let own_count = self.own_counter(TOTAL_COLUMN).load(SeqCst);
        let tolerated_difference = lowest_count / 8 + 1;
        (own_count > lowest_count + tolerated_difference).then_some(lowest_count)
    }

    /// Returns the column that counts the connections of `client`. Several clients can have the same column.
    fn client_column(&self, client: IpAddr) -> usize {
        let digest = match client.to_canonical() {
            IpAddr::V4(address) => hmac::sign(&self.client_hash_key, &address.octets()),
            IpAddr::V6(address) => hmac::sign(&self.client_hash_key, &address.octets()[..IPV6_CLIENT_PREFIX_BYTES]),
        };
        let hash = digest.as_ref().first_chunk().map_or(0, |bytes| u32::from_ne_bytes(*bytes));
        self.first_client_column() + hash as usize % CLIENT_BUCKET_COUNT
    }

    /// Returns the column whose sum is compared with the connection limit, for a connection of `listener`.
    fn limited_column(&self, listener: usize) -> usize {
        if self.limits.spans_listeners { TOTAL_COLUMN } else { listener_column(listener) }
    }

    fn first_client_column(&self) -> usize {
        FIRST_LISTENER_COLUMN + self.listener_count
    }

    fn row_length(&self) -> usize {
        shared_counts_row_length(self.listener_count)
    }

    fn own_counter(&self, column: usize) -> &AtomicU64 {
        &self.counters[self.own_row * self.row_length() + column]
    }

    /// Returns each worker's count in `column`.
    fn column_values(&self, column: usize) -> impl Iterator<Item = u64> {
        self.counters.chunks_exact(self.row_length()).map(move |row| row[column].load(SeqCst))
    }

    fn column_sum(&self, column: usize) -> u64 {
        self.column_values(column).fold(0, u64::saturating_add)
    }
}

fn listener_column(listener: usize) -> usize {
    FIRST_LISTENER_COLUMN + listener
}
