//! What the master knows, for `taberna status` and for `/metrics`.

use jiff::Timestamp;

use super::parts::Parts;
use crate::certificates::VhostKey;
use crate::control::protocol::{CertificateStatus, ProcessStatus, Status};
use crate::ids::PoolId;
use crate::metrics::Gauges;
use crate::supervisor::Phase;

pub fn status(parts: &Parts) -> Status {
    let Parts { rollouts, active_plan, children, reporter, .. } = parts;
    let supervisor = rollouts.supervisor();
    let serving = supervisor.serving().filter_map(|(_, id)| children.groups().get(&id));
    let master = ProcessStatus {
        pid: std::process::id() as i32,
        role: "master".into(),
        generation: serving.map(|group| group.record.generation.0).max().unwrap_or_default(),
        state: rollouts.state().into(),
        uid: Some(nix::unistd::geteuid().as_raw()),
        version: reporter.version.clone(),
        ..ProcessStatus::default()
    };
    let others = children.processes().filter_map(|(id, process, record)| {
        let state = match supervisor.phase(id)? {
            Phase::Starting | Phase::Ready => "starting",
            Phase::Serving => "serving",
            Phase::Draining => "draining",
            Phase::Quitting | Phase::Killed => "stopping",
        };
        Some(ProcessStatus {
            pid: process.pid(),
            role: process.role(&record.pool).into(),
            tenant: record.pool.tenant().map(str::to_owned),
            generation: record.generation.0,
            state: state.into(),
            connections: u64::from(process.connections.tcp) + u64::from(process.connections.quic),
            uid: process.layers.map(|layers| layers.uid),
            sandbox: process.layers.iter().flat_map(|layers| layers.names(true)).map(str::to_owned).collect(),
            version: record.version.clone(),
        })
    });
    let (held, standings) = (&active_plan.memory.keyring.by_vhost, active_plan.acme.standings());
    let time = |second| Timestamp::from_second(second).unwrap_or(Timestamp::MAX).to_string();
    let row = |key: &VhostKey| CertificateStatus {
        vhost: key.1.to_string(),
        tenant: key.0.clone(),
        source: if standings.contains_key(key) { "acme" } else { "file" }.into(),
        expires: held.get(key).map(|identity| time(identity.certificate.not_after)).unwrap_or_default(),
        next_attempt: standings.get(key).and_then(|standing| standing.next_attempt).map(time),
        error: standings.get(key).and_then(|standing| standing.error.clone()),
    };
    let mut certificates: Vec<_> =
        held.keys().chain(standings.keys().filter(|key| !held.contains_key(key))).map(row).collect();
    certificates.sort_by(|a, b| a.vhost.cmp(&b.vhost));
    let of_roots = active_plan.roots.faults();
    let faults = active_plan.plan.iter().map(|plan| &plan.local_faults).chain(rollouts.faults()).chain([&of_roots]);
    Status {
        processes: [master].into_iter().chain(others).collect(),
        certificates,
        faults: faults.flat_map(|faults| faults.iter()).map(str::to_owned).chain(active_plan.acme.fault()).collect(),
    }
}

pub fn metrics_page(parts: &Parts) -> String {
    let Parts { rollouts, active_plan, children, reporter, .. } = parts;
    let mut gauges = Gauges { version: &reporter.version, ..Gauges::default() };
    for (_, process, _) in children.processes().filter(|(.., record)| record.pool != PoolId::Metrics) {
        gauges.tcp_connections += u64::from(process.connections.tcp);
        gauges.quic_connections += u64::from(process.connections.quic);
    }
    let certificates = active_plan.memory.keyring.by_vhost.iter();
    gauges.expiries =
        certificates.map(|((_, vhost), identity)| (vhost.as_str(), identity.certificate.not_after)).collect();
    gauges.expiries.sort_unstable();
    let standings = active_plan.acme.standings();
    gauges.orders = standings
        .iter()
        .map(|((_, vhost), standing)| (vhost.as_str(), standing.next_attempt, standing.failures))
        .collect();
    let supervisor = rollouts.supervisor();
    let is_up = |pool| supervisor.serving_group(pool).is_some_and(|group| supervisor.has_serving_child(group));
    let pools = active_plan.plan.iter().flat_map(|plan| plan.pools.keys());
    gauges.tenants_up = pools.filter_map(|pool| Some((pool.tenant()?, is_up(pool)))).collect();
    reporter.totals.page(&gauges)
}
