//! The totals behind `/metrics`. The master keeps them, so they outlive workers, reloads and upgrades.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use serde::{Deserialize, Serialize};
use taberna_ipc::report::{Counter, LATENCY_BOUNDS, Protocol, RequestLabels, RequestTotals};

type LabelledEvents = &'static [(Counter, &'static str)];

/// Each counter's name, help and events.
const EVENT_COUNTERS: [(&str, &str, LabelledEvents); 7] = [
    (
        "handshakes_total",
        "TLS handshakes.",
        &[
            (Counter::TcpHandshake, r#"{transport="tcp",result="ok"}"#),
            (Counter::TcpHandshakeFailed, r#"{transport="tcp",result="failed"}"#),
            (Counter::QuicHandshake, r#"{transport="quic",result="ok"}"#),
            (Counter::QuicHandshakeFailed, r#"{transport="quic",result="failed"}"#),
        ],
    ),
    ("quic_retries_total", "QUIC clients asked to prove their address.", &[(Counter::QuicRetry, "")]),
    ("connections_refused_total", "Connections turned away at a cap.", &[(Counter::ConnectionRefused, "")]),
    ("connections_evicted_total", "Connections closed to make room.", &[(Counter::ConnectionEvicted, "")]),
    ("cache_hits_total", "Bodies found in memory or already open.", &[(Counter::CacheHit, "")]),
    ("cache_misses_total", "Bodies that had to be read or opened.", &[(Counter::CacheMiss, "")]),
    ("log_lines_dropped_total", "Log lines lost to a full disk or a stalled reader.", &[(Counter::LogLineDropped, "")]),
];

/// Part of the upgrade handover.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct MetricTotals {
    #[serde(with = "as_pairs")]
    requests: BTreeMap<RequestLabels, RequestTotals>,
    events: BTreeMap<Counter, u64>,
    pub restarts: u64,
    #[serde(default)]
    pub panics: u64,
    pub reloads: u64,
    pub failed_reloads: u64,
}

/// What is true now, rather than counted.
#[derive(Default)]
pub struct Gauges<'a> {
    pub version: &'a str,
    pub tcp_connections: u64,
    pub quic_connections: u64,
    /// Vhost, and seconds since 1970.
    pub expiries: Vec<(&'a str, i64)>,
    /// For each vhost with ACME: its next attempt, and its failures in a row.
    pub orders: Vec<(&'a str, Option<i64>, u32)>,
    pub tenants_up: Vec<(&'a str, bool)>,
}

struct Page(String);

impl MetricTotals {
    pub fn add_requests(&mut self, labels: RequestLabels, tally: &RequestTotals) {
        self.requests.entry(labels).or_default().add(tally);
    }

    pub fn add_event(&mut self, event: Counter, count: u64) {
        let total = self.events.entry(event).or_default();
        *total = total.saturating_add(count);
    }

    pub fn keep_vhosts(&mut self, exists: impl Fn(&String) -> bool) {
        self.requests.retain(|labels, _| labels.vhost.is_empty() || exists(&labels.vhost));
    }

    /// In Prometheus's text format. Vhost and tenant names hold nothing that needs escaping.
    pub fn page(&self, gauges: &Gauges) -> String {
        let mut page = Page(String::new());
        let series: Vec<(String, &RequestTotals)> =
            self.requests.iter().map(|(labels, tally)| (request_labels(labels), tally)).collect();
        let count = |tally: &RequestTotals| tally.buckets.iter().copied().fold(0, u64::saturating_add);
        let each = |value: &dyn Fn(&RequestTotals) -> u64| {
            series.iter().map(|(labels, tally)| (format!("{{{labels}}}"), value(tally))).collect::<Vec<_>>()
        };
        page.family("requests_total", "counter", "Requests, aborted ones too.", each(&count));
        page.family("response_bytes_total", "counter", "Body bytes sent.", each(&|tally| tally.bytes));

        let mut histogram = Vec::new();
        for (labels, tally) in &series {
            let bounds = LATENCY_BOUNDS.iter().map(|&micros| (micros as f64 / 1e6).to_string()).chain(["+Inf".into()]);
            let mut total: u64 = 0;
            for (bound, count) in bounds.zip(tally.buckets) {
                total = total.saturating_add(count);
                histogram.push((format!("_bucket{{{labels},le=\"{bound}\"}}"), total as f64));
            }
            histogram.extend([
                (format!("_sum{{{labels}}}"), tally.micros as f64 / 1e6),
                (format!("_count{{{labels}}}"), total as f64),
            ]);
        }
        page.family("request_duration_seconds", "histogram", "From a request's head to its last byte.", histogram);

        for (name, help, events) in EVENT_COUNTERS {
            page.family(
                name,
                "counter",
                help,
                events.iter().map(|(event, labels)| (labels, self.events.get(event).unwrap_or(&0))),
            );
        }
        page.family("worker_restarts_total", "counter", "Children that died and were replaced.", [("", self.restarts)]);
        page.family(
            "panics_total",
            "counter",
            "Faults of taberna's own, each of which ended a connection.",
            [("", self.panics)],
        );
        let reloads = [(r#"{result="ok"}"#, self.reloads), (r#"{result="failed"}"#, self.failed_reloads)];
        page.family("reloads_total", "counter", "Reloads and upgrades.", reloads);

        let connections =
            [(r#"{transport="tcp"}"#, gauges.tcp_connections), (r#"{transport="quic"}"#, gauges.quic_connections)];
        page.family("connections", "gauge", "Open connections.", connections);
        let expiries = gauges.expiries.iter().map(|(vhost, time)| (format!("{{vhost=\"{vhost}\"}}"), time));
        page.family("certificate_expiry_timestamp_seconds", "gauge", "When the vhost's certificate expires.", expiries);
        let label = |vhost: &str| format!("{{vhost=\"{vhost}\"}}");
        let attempts = gauges.orders.iter().filter_map(|&(vhost, next, _)| Some((label(vhost), next?)));
        page.family(
            "acme_next_attempt_timestamp_seconds",
            "gauge",
            "When the vhost's next certificate is ordered.",
            attempts,
        );
        let failures = gauges.orders.iter().map(|&(vhost, _, failures)| (label(vhost), failures));
        page.family("acme_failures", "gauge", "The vhost's attempts that have failed in a row.", failures);
        let tenants = gauges.tenants_up.iter().map(|&(tenant, up)| (format!("{{tenant=\"{tenant}\"}}"), u8::from(up)));
        page.family("tenant_up", "gauge", "Whether the tenant has a worker that serves.", tenants);
        page.family(
            "build_info",
            "gauge",
            "The master's version.",
            [(format!("{{version=\"{}\"}}", gauges.version), 1)],
        );
        page.0
    }
}

impl Page {
    /// Each sample is what follows the name, and the value.
    fn family(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (impl Display, impl Display)>,
    ) {
        _ = writeln!(self.0, "# HELP taberna_{name} {help}\n# TYPE taberna_{name} {kind}");
        for (rest, value) in samples {
            _ = writeln!(self.0, "taberna_{name}{rest} {value}");
        }
    }
}

fn request_labels(labels: &RequestLabels) -> String {
    let protocol = match labels.protocol {
        Protocol::Http1 => "h1",
        Protocol::Http2 => "h2",
        Protocol::Http3 => "h3",
    };
    format!("vhost=\"{}\",protocol=\"{protocol}\",status=\"{}xx\"", labels.vhost, labels.class)
}

/// JSON has no maps with structured keys.
mod as_pairs {
    use serde::{Deserializer, Serializer};

    use super::*;

    pub fn serialize<S: Serializer>(
        map: &BTreeMap<RequestLabels, RequestTotals>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(map)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<BTreeMap<RequestLabels, RequestTotals>, D::Error> {
        Vec::<(RequestLabels, RequestTotals)>::deserialize(deserializer).map(BTreeMap::from_iter)
    }
}
