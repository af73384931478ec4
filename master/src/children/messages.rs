//! What children say. A child may be hostile: its identity comes from its channel, and a message that its role or
//! phase does not allow ends it.

use std::time::Instant;

use taberna_ipc::message::{Level, PANIC_MESSAGE, ToMaster};

use super::group::Group;
use super::process::{ChildKind, Process};
use crate::ids::{ChildId, Generation, PoolId};
use crate::logs::error_log;
use crate::metrics::MetricTotals;
use crate::rollout::Event;

const MAX_FAULTS: usize = 1000;

pub enum Heard {
    /// It has been dealt with.
    Noted,
    Event(Event),
    WantsMetrics,
    WantsLogs,
    /// Of another child of its group.
    Complaint(ChildKind),
    Forbidden,
}

pub fn hear(
    message: ToMaster,
    child: ChildId,
    process: &mut Process,
    group: &mut Group,
    totals: &mut MetricTotals,
) -> Heard {
    let (pool, is_ready) = (&group.record.pool, process.layers.is_some());
    let is_worker = pool.has_workers() && process.duty != ChildKind::Keeper;
    match (message, is_ready, pool) {
        (ToMaster::Fault(fault), ..) => {
            if process.faults.len() < MAX_FAULTS {
                process.faults.push(pool.blame(&fault.replace(char::is_control, " ")));
            }
        }
        (ToMaster::Log { level, fields }, ..) => {
            let is_panic = level == Level::Error && fields.first().is_some_and(|(_, text)| text == PANIC_MESSAGE);
            totals.panics = totals.panics.saturating_add(is_panic.into());
            let admitted = match level {
                Level::Debug => group.relay.admit_debug(fields, Instant::now()),
                _ => group.relay.admit(process.pid(), fields, Instant::now()),
            };
            if let Some(mut fields) = admitted {
                fields.extend([("pid".into(), process.pid().to_string()), ("role".into(), process.role(pool).into())]);
                fields.extend(pool.tenant().map(|tenant| ("tenant".into(), tenant.into())));
                error_log::write(level, fields);
            }
        }
        (ToMaster::Ready(layers), false, _) => {
            process.layers = Some(layers);
            return Heard::Event(Event::Ready(child, std::mem::take(&mut process.faults)));
        }
        (ToMaster::Heartbeat(connections), true, _) => {
            process.connections = connections;
            return Heard::Event(Event::Heartbeat(child));
        }
        (ToMaster::Passed(barrier), true, _) => return Heard::Event(Event::PassedBarrier(child, Generation(barrier))),
        (ToMaster::Terminated, true, _) => return Heard::Event(Event::Terminated(child)),
        (ToMaster::Events(events), true, _) => {
            for (event, count) in events {
                totals.add_event(event, count);
            }
        }
        (ToMaster::Requests(tallies), true, _) if is_worker => {
            for (labels, tally) in tallies {
                let is_own = labels.vhost.is_empty() || group.record.vhosts.contains(&labels.vhost);
                if !is_own || !(1..=5).contains(&labels.class) {
                    return Heard::Forbidden;
                }
                totals.add_requests(labels, &tally);
            }
        }
        (ToMaster::WantMetrics, true, PoolId::Metrics) => return Heard::WantsMetrics,
        (ToMaster::WantLogs, true, _) if is_worker => return Heard::WantsLogs,
        (ToMaster::BadKeeper, true, _) if is_worker => return Heard::Complaint(ChildKind::Keeper),
        (ToMaster::BadWorker(index), ..) if process.duty == ChildKind::Keeper => {
            return Heard::Complaint(ChildKind::Own(Some(index)));
        }
        _ => return Heard::Forbidden,
    }
    Heard::Noted
}
