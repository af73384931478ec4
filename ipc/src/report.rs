//! The numbers that children report to the master for the metrics endpoint.
//!
//! Children report increments and the master keeps the totals, so the totals are not lost when a child exits.
//!
//! Different releases exchange these types, so their encodings are frozen. The order of fields and variants matters in
//! messages (see [`crate::message`]), and their serialized names matter in the JSON of the upgrade handover.

use serde::{Deserialize, Serialize};

/// The inclusive upper bound of each bucket of the latency histogram. One more bucket counts all slower requests.
pub const LATENCY_BOUNDS_MICROS: [u64; 9] =
    [100, 1_000, 5_000, 25_000, 100_000, 500_000, 2_500_000, 10_000_000, 60_000_000];

/// The Prometheus labels by which requests are grouped.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RequestLabels {
    /// The vhost's first name. It is empty for requests that matched no vhost.
    pub vhost: String,
    pub protocol: Protocol,
    /// The first digit of the response's status code.
    #[serde(rename = "class")]
    pub status_class: u8,
}

/// The sums over a set of requests that have the same [`RequestLabels`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RequestTotals {
    /// The bytes of response bodies that were sent.
    #[serde(rename = "bytes")]
    pub body_bytes: u64,
    /// The sum of the times from a request's head to the last byte of its response.
    #[serde(rename = "micros")]
    pub duration_micros: u64,
    /// The number of requests in each bucket of [`LATENCY_BOUNDS_MICROS`]. The counts are not cumulative.
    #[serde(rename = "buckets")]
    pub latency_buckets: [u64; LATENCY_BOUNDS_MICROS.len() + 1],
}

/// The HTTP version of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Protocol {
    Http1,
    Http2,
    Http3,
}

/// A kind of event that children count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Counter {
    /// A TLS handshake over TCP has succeeded.
    TcpHandshake,
    TcpHandshakeFailed,
    /// A QUIC handshake has succeeded.
    QuicHandshake,
    QuicHandshakeFailed,
    /// A QUIC client was sent a Retry packet, to make it prove its address.
    QuicRetry,
    /// A new connection was refused, because of a limit or because no worker could take it.
    ConnectionRefused,
    /// An existing connection was closed, so that a new one could be accepted.
    ConnectionEvicted,
    /// A response's body was found in memory, or its file was already open.
    CacheHit,
    /// A response's file had to be opened or read.
    CacheMiss,
    /// A log line was lost, because the disk was full or the log's reader was stalled.
    LogLineDropped,
}

/// How many connections a child has open now. Unlike the other numbers here, these are not increments.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ConnectionCounts {
    pub tcp: u32,
    pub quic: u32,
}

impl RequestTotals {
    /// Adds one request.
    pub fn record(&mut self, body_bytes: u64, duration_micros: u64) {
        self.body_bytes += body_bytes;
        self.duration_micros += duration_micros;
        let bucket = LATENCY_BOUNDS_MICROS.partition_point(|&bound| bound < duration_micros);
        self.latency_buckets[bucket] += 1;
    }

    /// Adds all the requests of `other`. The sums saturate, because `other` may come from a compromised child.
    pub fn add(&mut self, other: &Self) {
        self.body_bytes = self.body_bytes.saturating_add(other.body_bytes);
        self.duration_micros = self.duration_micros.saturating_add(other.duration_micros);
        for (total, count) in self.latency_buckets.iter_mut().zip(other.latency_buckets) {
            *total = total.saturating_add(count);
        }
    }
}

impl Counter {
    /// All counters, in the order of their declaration, so that `counter as usize` is an index into this array.
    pub const ALL: [Self; 10] = [
        Self::TcpHandshake,
        Self::TcpHandshakeFailed,
        Self::QuicHandshake,
        Self::QuicHandshakeFailed,
        Self::QuicRetry,
        Self::ConnectionRefused,
        Self::ConnectionEvicted,
        Self::CacheHit,
        Self::CacheMiss,
        Self::LogLineDropped,
    ];
}
