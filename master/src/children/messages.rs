//! Checks and handles the messages that children send to the master.
//!
//! A child may be hostile. The master knows the sender from the channel that a message arrives on, never from the
//! message's content. A message that the child's role does not allow, or that comes too early or too late, is
//! [`MessageOutcome::Forbidden`], and the caller must then have the child killed.

use std::time::Instant;

use taberna_ipc::log::events::LogFields;
use taberna_ipc::message::{Level, PANIC_MESSAGE, ToMaster};
use taberna_ipc::report::{RequestLabels, RequestTotals};

use super::group::{Group, GroupRecord};
use super::process::{ChildKind, Process};
use crate::ids::{ChildId, Generation, PoolId};
use crate::logs::error_log;
use crate::metrics::MetricTotals;
use crate::rollout::Event;

/// The most faults that are stored for one child. Further ones are dropped.
const MAX_FAULTS: usize = 1000;
/// The first digits that an HTTP status code can have (RFC 9110 §15).
const STATUS_CLASSES: std::ops::RangeInclusive<u8> = 1..=5;

/// What the caller still has to do about a message.
pub enum MessageOutcome {
    /// Nothing is left to do.
    Handled,
    /// The rollout state machine must get this event.
    Event(Event),
    /// The metrics child asks for the metrics page.
    MetricsRequested,
    /// A worker asks for its log descriptors again, because it could not receive them.
    LogsRequested,
    /// The sender reports that this other child of its group has sent it a malformed message.
    PeerMisbehaved(ChildKind),
    /// The sender may not send this message.
    Forbidden,
}

/// Handles one message from `child`. `process` and `group` are that child's.
pub fn handle(
    message: ToMaster,
    child: ChildId,
    process: &mut Process,
    group: &mut Group,
    totals: &mut MetricTotals,
) -> MessageOutcome {
    let pool = &group.record.pool;
    let is_ready = process.sandbox_layers.is_some();
    let is_ready_worker = is_ready && pool.has_workers() && !process.is_keeper();
    match message {
        ToMaster::Fault(fault) => {
            if process.faults.len() < MAX_FAULTS {
                process.faults.push(pool.prefix_with_tenant(&fault.replace(char::is_control, " ")));
            }
            MessageOutcome::Handled
        }
        ToMaster::Log { level, fields } => {
            let level = Level::of_received_line(level, &fields);
            if is_panic_line(level, &fields) {
                totals.panics = totals.panics.saturating_add(1);
            }
            relay_log_line(level, fields, process, group);
            MessageOutcome::Handled
        }
        ToMaster::Ready(layers) if !is_ready => {
            process.sandbox_layers = Some(layers);
            let faults = std::mem::take(&mut process.faults);
            MessageOutcome::Event(Event::Ready(child, faults))
        }
        ToMaster::Heartbeat(connections) if is_ready => {
            process.connections = connections;
            MessageOutcome::Event(Event::Heartbeat(child))
        }
        ToMaster::BarrierPassed(barrier) if is_ready => {
            MessageOutcome::Event(Event::PassedBarrier(child, Generation(barrier)))
        }
        ToMaster::SigtermReceived if is_ready => MessageOutcome::Event(Event::ReceivedSigterm(child)),
        ToMaster::CounterIncrements(increments) if is_ready => {
            for (counter, increment) in increments {
                totals.add_event(counter, increment);
            }
            MessageOutcome::Handled
        }
        ToMaster::RequestIncrements(increments) if is_ready_worker => {
            add_request_totals(increments, &group.record, totals)
        }
        ToMaster::WantMetrics if is_ready && *pool == PoolId::Metrics => MessageOutcome::MetricsRequested,
        ToMaster::WantLogs if is_ready_worker => MessageOutcome::LogsRequested,
        ToMaster::KeeperMisbehaved if is_ready_worker => MessageOutcome::PeerMisbehaved(ChildKind::Keeper),
        ToMaster::WorkerMisbehaved(index) if process.is_keeper() => {
            MessageOutcome::PeerMisbehaved(ChildKind::Regular { index: Some(index) })
        }
        _ => MessageOutcome::Forbidden,
    }
}

fn is_panic_line(level: Level, fields: &LogFields) -> bool {
    level == Level::Error && fields.first().is_some_and(|(_, text)| text == PANIC_MESSAGE)
}

/// Writes a child's line to the error log if the group's rate limit allows it, with fields that identify the child.
fn relay_log_line(level: Level, fields: LogFields, process: &Process, group: &mut Group) {
    let admitted = match level {
        Level::Debug => group.log_filter.admit_debug(fields, Instant::now()),
        _ => group.log_filter.admit(process.pid(), fields, Instant::now()),
    };
    let Some(mut fields) = admitted else { return };
    let pool = &group.record.pool;
    fields.push(("pid".into(), process.pid().to_string()));
    fields.push(("role".into(), process.role(pool).into()));
    if let Some(tenant) = pool.tenant() {
        fields.push(("tenant".into(), tenant.into()));
    }
    error_log::write(level, fields);
}

/// Adds a worker's request counters to `totals`. The labels are checked, so that a worker can neither count requests
/// for another pool's vhost nor invent new time series.
fn add_request_totals(
    increments: Vec<(RequestLabels, RequestTotals)>,
    group: &GroupRecord,
    totals: &mut MetricTotals,
) -> MessageOutcome {
    for (labels, increment) in increments {
        // The label is empty for requests that matched no vhost.
        let is_allowed_vhost = labels.vhost.is_empty() || group.vhosts.contains(&labels.vhost);
        if !is_allowed_vhost || !STATUS_CLASSES.contains(&labels.status_class) {
            return MessageOutcome::Forbidden;
        }
        totals.add_requests(labels, &increment);
    }
    MessageOutcome::Handled
}
