//! The metrics that this process has counted since its last report to the master.
//!
//! The counts are thread-local, so that counting needs no lock. All functions here must be called on the event loop's
//! thread, because what another thread counts is never reported.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::time::Duration;

use foldhash::fast::RandomState;
use taberna_ipc::message::ToMaster;
use taberna_ipc::report::{Counter, Protocol, RequestLabels, RequestTotals};
use taberna_ipc::settings::Vhost;

use crate::heartbeat;

/// The totals of this many series fit in one packet, even if their vhosts have the longest possible names.
const MAX_SERIES_PER_MESSAGE: usize = 32;

/// Identifies a set of requests that are counted together. It is like [`RequestLabels`], but has the vhost's index
/// instead of its name, so that counting a request copies no string.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct RequestSeries {
    /// The index is None for requests that matched no vhost.
    vhost_index: Option<usize>,
    protocol: Protocol,
    /// The first digit of the status code.
    status_class: u8,
}

thread_local! {
    /// The value of each [`Counter`], at the index `counter as usize`.
    static COUNTERS: [Cell<u64>; Counter::ALL.len()] = const { [const { Cell::new(0) }; Counter::ALL.len()] };
    static REQUEST_TOTALS: RefCell<HashMap<RequestSeries, RequestTotals, RandomState>> = RefCell::default();
}

pub fn increment(counter: Counter) {
    add(counter, 1);
}

pub fn add(counter: Counter, amount: u64) {
    if amount > 0 {
        heartbeat::note_activity();
    }
    COUNTERS.with(|counters| counters[counter as usize].update(|value| value + amount));
}

/// Counts one request that has ended. `vhost_index` is None if the request matched no vhost.
pub fn record_request(
    vhost_index: Option<usize>,
    protocol: Protocol,
    status_class: u8,
    body_bytes: u64,
    duration: Duration,
) {
    heartbeat::note_activity();
    let series = RequestSeries { vhost_index, protocol, status_class };
    REQUEST_TOTALS.with_borrow_mut(|totals_by_series| {
        let totals = totals_by_series.entry(series).or_default();
        totals.record(body_bytes, duration.as_micros() as u64);
    });
}

/// Sends all counts to the master, and resets them. Counts that cannot be sent now are kept for the next report.
///
/// `try_send` returns whether it has sent the message. It must not call any function of this module.
pub fn report_to_master(vhosts: &[Vhost], try_send: fn(&ToMaster) -> bool) {
    COUNTERS.with(|counters| report_counters(counters, try_send));
    REQUEST_TOTALS.with_borrow_mut(|totals_by_series| report_requests(totals_by_series, vhosts, try_send));
}

fn report_counters(counters: &[Cell<u64>], try_send: fn(&ToMaster) -> bool) {
    let mut increments = Vec::new();
    for (counter, value) in Counter::ALL.into_iter().zip(counters) {
        if value.get() > 0 {
            increments.push((counter, value.get()));
        }
    }
    if increments.is_empty() {
        return;
    }
    let is_sent = try_send(&ToMaster::CounterIncrements(increments));
    if is_sent {
        for value in counters {
            value.set(0);
        }
    }
}

fn report_requests(
    totals_by_series: &mut HashMap<RequestSeries, RequestTotals, RandomState>,
    vhosts: &[Vhost],
    try_send: fn(&ToMaster) -> bool,
) {
    let all_series: Vec<RequestSeries> = totals_by_series.keys().copied().collect();
    for batch in all_series.chunks(MAX_SERIES_PER_MESSAGE) {
        let increments = batch.iter().map(|series| (series.labels(vhosts), totals_by_series[series].clone())).collect();
        let is_sent = try_send(&ToMaster::RequestIncrements(increments));
        if !is_sent {
            return;
        }
        for series in batch {
            totals_by_series.remove(series);
        }
    }
}

impl RequestSeries {
    fn labels(&self, vhosts: &[Vhost]) -> RequestLabels {
        let vhost = match self.vhost_index {
            Some(index) => vhosts[index].names[0].to_string(),
            None => String::new(),
        };
        RequestLabels { vhost, protocol: self.protocol, status_class: self.status_class }
    }
}
