//! What children count for the metrics endpoint. Reports are increments, so totals survive the children.
//!
//! These types cross releases; see [`crate::message`].

use serde::{Deserialize, Serialize};

/// Upper bounds of the latency histogram, in microseconds. A last bucket takes the rest.
pub const LATENCY_BOUNDS: [u64; 9] = [100, 1_000, 5_000, 25_000, 100_000, 500_000, 2_500_000, 10_000_000, 60_000_000];

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RequestLabels {
    /// The vhost's first name; empty for requests that matched none.
    pub vhost: String,
    pub protocol: Protocol,
    /// The status code's first digit.
    pub class: u8,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RequestTotals {
    pub bytes: u64,
    pub micros: u64,
    /// Requests in each latency bucket, not cumulative.
    pub buckets: [u64; LATENCY_BOUNDS.len() + 1],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Protocol {
    Http1,
    Http2,
    Http3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Counter {
    TcpHandshake,
    TcpHandshakeFailed,
    QuicHandshake,
    QuicHandshakeFailed,
    QuicRetry,
    ConnectionRefused,
    ConnectionEvicted,
    CacheHit,
    CacheMiss,
    LogLineDropped,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ConnectionCounts {
    pub tcp: u32,
    pub quic: u32,
}

impl Counter {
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

impl RequestTotals {
    pub fn record(&mut self, bytes: u64, micros: u64) {
        self.bytes += bytes;
        self.micros += micros;
        self.buckets[LATENCY_BOUNDS.partition_point(|&bound| bound < micros)] += 1;
    }

    /// Saturates, because `other` may come from a hostile child.
    pub fn add(&mut self, other: &Self) {
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.micros = self.micros.saturating_add(other.micros);
        for (total, count) in self.buckets.iter_mut().zip(other.buckets) {
            *total = total.saturating_add(count);
        }
    }
}
