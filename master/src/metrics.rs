//! The counters behind `/metrics`, and the page that shows them in Prometheus's text format.
//!
//! Children report increments and the master adds them up, so the totals outlive workers, reloads and upgrades. A child
//! may be hostile, so those additions saturate. Label values are not escaped: callers must pass in only the names of
//! configured vhosts and tenants, which contain nothing that needs escaping.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use serde::{Deserialize, Serialize};
use taberna_ipc::report::{Counter, LATENCY_BOUNDS_MICROS, Protocol, RequestLabels, RequestTotals};

const MICROS_PER_SECOND: f64 = 1e6;

/// A Prometheus counter whose samples are taken from [`MetricTotals::events`].
struct EventMetric {
    name: &'static str,
    help: &'static str,
    samples: &'static [EventSample],
}

struct EventSample {
    counter: Counter,
    /// The labels with their braces. This is empty if the metric has only one sample.
    labels: &'static str,
}

const EVENT_METRICS: [EventMetric; 7] = [
    EventMetric {
        name: "handshakes_total",
        help: "TLS handshakes.",
        samples: &[
            EventSample { counter: Counter::TcpHandshake, labels: r#"{transport="tcp",result="ok"}"# },
            EventSample { counter: Counter::TcpHandshakeFailed, labels: r#"{transport="tcp",result="failed"}"# },
            EventSample { counter: Counter::QuicHandshake, labels: r#"{transport="quic",result="ok"}"# },
            EventSample { counter: Counter::QuicHandshakeFailed, labels: r#"{transport="quic",result="failed"}"# },
        ],
    },
    EventMetric {
        name: "quic_retries_total",
        help: "QUIC clients asked to prove their address.",
        samples: &[EventSample { counter: Counter::QuicRetry, labels: "" }],
    },
    EventMetric {
        name: "connections_refused_total",
        help: "Connections turned away at a cap.",
        samples: &[EventSample { counter: Counter::ConnectionRefused, labels: "" }],
    },
    EventMetric {
        name: "connections_evicted_total",
        help: "Connections closed to make room.",
        samples: &[EventSample { counter: Counter::ConnectionEvicted, labels: "" }],
    },
    EventMetric {
        name: "cache_hits_total",
        help: "Bodies found in memory or already open.",
        samples: &[EventSample { counter: Counter::CacheHit, labels: "" }],
    },
    EventMetric {
        name: "cache_misses_total",
        help: "Bodies that had to be read or opened.",
        samples: &[EventSample { counter: Counter::CacheMiss, labels: "" }],
    },
    EventMetric {
        name: "log_lines_dropped_total",
        help: "Log lines lost to a full disk or a stalled reader.",
        samples: &[EventSample { counter: Counter::LogLineDropped, labels: "" }],
    },
];

/// All counters, since the server started. They are part of the upgrade handover, so their serialized form is frozen.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct MetricTotals {
    #[serde(with = "map_as_pairs")]
    requests: BTreeMap<RequestLabels, RequestTotals>,
    /// How many times each kind of event has happened, such as a handshake or a cache hit.
    events: BTreeMap<Counter, u64>,
    /// The number of children that have exited while serving, and so were respawned.
    pub restarts: u64,
    /// The number of panics that children have logged.
    #[serde(default)]
    pub panics: u64,
    /// The number of reloads and upgrades that have completed without any fault.
    #[serde(rename = "reloads")]
    pub successful_reloads: u64,
    /// The number of reloads and upgrades that have failed, in whole or in part.
    pub failed_reloads: u64,
}

/// The metrics that describe the present state. They are collected anew for each page.
#[derive(Default)]
pub struct Gauges<'a> {
    /// The master's version.
    pub version: &'a str,
    pub tcp_connections: u64,
    pub quic_connections: u64,
    pub certificate_expiries: Vec<CertificateExpiry<'a>>,
    pub acme_orders: Vec<AcmeOrderGauges<'a>>,
    pub tenants: Vec<TenantHealth<'a>>,
}

/// When one vhost's certificate expires. Values sort by the vhost's name.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct CertificateExpiry<'a> {
    pub vhost: &'a str,
    /// The end of the certificate's validity, in seconds since 1970.
    pub not_after: i64,
}

/// The state of the certificate orders of one vhost that uses ACME.
pub struct AcmeOrderGauges<'a> {
    pub vhost: &'a str,
    /// When the next certificate will be ordered, in seconds since 1970. None if that is not known yet.
    pub next_attempt: Option<i64>,
    pub consecutive_failures: u32,
}

pub struct TenantHealth<'a> {
    pub tenant: &'a str,
    /// Whether the tenant has a worker that serves.
    pub is_up: bool,
}

impl MetricTotals {
    pub fn add_requests(&mut self, labels: RequestLabels, increment: &RequestTotals) {
        self.requests.entry(labels).or_default().add(increment);
    }

    /// Records that an event has happened `count` more times.
    pub fn add_event(&mut self, counter: Counter, count: u64) {
        let total = self.events.entry(counter).or_default();
        *total = total.saturating_add(count);
    }

    /// Drops the request totals of vhosts that no longer exist. Those of requests that matched no vhost stay.
    pub fn retain_vhosts(&mut self, vhost_exists: impl Fn(&String) -> bool) {
        self.requests.retain(|labels, _| labels.vhost.is_empty() || vhost_exists(&labels.vhost));
    }

    /// Returns the body of a response to `/metrics`.
    pub fn render_page(&self, gauges: &Gauges) -> String {
        let mut page = Page::default();
        self.write_request_metrics(&mut page);
        self.write_event_metrics(&mut page);
        self.write_process_metrics(&mut page);
        gauges.write(&mut page);
        page.text
    }

    fn write_request_metrics(&self, page: &mut Page) {
        let labelled_totals: Vec<(String, &RequestTotals)> =
            self.requests.iter().map(|(labels, totals)| (format_request_labels(labels), totals)).collect();

        page.begin_metric("requests_total", "counter", "Requests, aborted ones too.");
        for (labels, totals) in &labelled_totals {
            let request_count = totals.latency_buckets.iter().copied().fold(0, u64::saturating_add);
            page.add_sample(format_args!("{{{labels}}}"), request_count);
        }

        page.begin_metric("response_bytes_total", "counter", "Body bytes sent.");
        for (labels, totals) in &labelled_totals {
            page.add_sample(format_args!("{{{labels}}}"), totals.body_bytes);
        }

        page.begin_metric(
            "request_duration_seconds",
            "histogram",
            "From the request's head to the response's last byte.",
        );
        for (labels, totals) in &labelled_totals {
            write_duration_histogram(page, labels, totals);
        }
    }

    fn write_event_metrics(&self, page: &mut Page) {
        for metric in EVENT_METRICS {
            page.begin_metric(metric.name, "counter", metric.help);
            for sample in metric.samples {
                let total = self.events.get(&sample.counter).copied().unwrap_or(0);
                page.add_sample(sample.labels, total);
            }
        }
    }

    fn write_process_metrics(&self, page: &mut Page) {
        page.begin_metric("worker_restarts_total", "counter", "Children that died and were replaced.");
        page.add_sample("", self.restarts);

        page.begin_metric("panics_total", "counter", "Panics in child processes. Each is a bug in taberna.");
        page.add_sample("", self.panics);

        page.begin_metric("reloads_total", "counter", "Reloads and upgrades.");
        page.add_sample(r#"{result="ok"}"#, self.successful_reloads);
        page.add_sample(r#"{result="failed"}"#, self.failed_reloads);
    }
}

impl Gauges<'_> {
    fn write(&self, page: &mut Page) {
        page.begin_metric("connections", "gauge", "Open connections.");
        page.add_sample(r#"{transport="tcp"}"#, self.tcp_connections);
        page.add_sample(r#"{transport="quic"}"#, self.quic_connections);

        page.begin_metric("certificate_expiry_timestamp_seconds", "gauge", "When the vhost's certificate expires.");
        for expiry in &self.certificate_expiries {
            page.add_sample(single_label("vhost", expiry.vhost), expiry.not_after);
        }

        page.begin_metric(
            "acme_next_attempt_timestamp_seconds",
            "gauge",
            "When the vhost's next certificate is ordered.",
        );
        for order in &self.acme_orders {
            if let Some(next_attempt) = order.next_attempt {
                page.add_sample(single_label("vhost", order.vhost), next_attempt);
            }
        }

        page.begin_metric("acme_failures", "gauge", "The vhost's attempts that have failed in a row.");
        for order in &self.acme_orders {
            page.add_sample(single_label("vhost", order.vhost), order.consecutive_failures);
        }

        page.begin_metric("tenant_up", "gauge", "Whether the tenant has a worker that serves.");
        for health in &self.tenants {
            page.add_sample(single_label("tenant", health.tenant), if health.is_up { 1 } else { 0 });
        }

        page.begin_metric("build_info", "gauge", "The master's version.");
        page.add_sample(single_label("version", self.version), 1);
    }
}

/// A page in Prometheus's text format, while it is being written. It gives every metric's name the prefix `taberna_`.
///
/// Writing to a `String` cannot fail, so the results of the writes are ignored.
#[derive(Default)]
struct Page {
    text: String,
    /// The name of the metric that samples are being added to.
    current_metric: &'static str,
}

impl Page {
    fn begin_metric(&mut self, name: &'static str, metric_type: &str, help: &str) {
        self.current_metric = name;
        _ = writeln!(self.text, "# HELP taberna_{name} {help}");
        _ = writeln!(self.text, "# TYPE taberna_{name} {metric_type}");
    }

    /// Adds a sample to the current metric. `suffix` is all that stands between the metric's name and the value: the
    /// labels with their braces, and for a histogram `_bucket`, `_sum` or `_count` before them.
    fn add_sample(&mut self, suffix: impl Display, value: impl Display) {
        _ = writeln!(self.text, "taberna_{}{suffix} {value}", self.current_metric);
    }
}

/// Adds the samples of one histogram. Prometheus's buckets are cumulative, whereas those of `totals` are not.
fn write_duration_histogram(page: &mut Page, labels: &str, totals: &RequestTotals) {
    let mut cumulative_count: u64 = 0;
    for (index, &count) in totals.latency_buckets.iter().enumerate() {
        cumulative_count = cumulative_count.saturating_add(count);
        let upper_bound = match LATENCY_BOUNDS_MICROS.get(index) {
            Some(&micros) => micros_to_seconds(micros).to_string(),
            None => "+Inf".to_owned(),
        };
        page.add_sample(format_args!("_bucket{{{labels},le=\"{upper_bound}\"}}"), cumulative_count as f64);
    }
    page.add_sample(format_args!("_sum{{{labels}}}"), micros_to_seconds(totals.duration_micros));
    page.add_sample(format_args!("_count{{{labels}}}"), cumulative_count as f64);
}

fn micros_to_seconds(micros: u64) -> f64 {
    micros as f64 / MICROS_PER_SECOND
}

/// Returns `{name="value"}`.
fn single_label(name: &str, value: &str) -> String {
    format!("{{{name}=\"{value}\"}}")
}

/// Returns the labels without braces, so that a histogram can add its own.
fn format_request_labels(labels: &RequestLabels) -> String {
    let protocol = match labels.protocol {
        Protocol::Http1 => "h1",
        Protocol::Http2 => "h2",
        Protocol::Http3 => "h3",
    };
    format!("vhost=\"{}\",protocol=\"{protocol}\",status=\"{}xx\"", labels.vhost, labels.status_class)
}

/// Serializes the map of request totals as a list of pairs, because the key of a JSON object must be a string.
mod map_as_pairs {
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
        let pairs = Vec::<(RequestLabels, RequestTotals)>::deserialize(deserializer)?;
        Ok(BTreeMap::from_iter(pairs))
    }
}
