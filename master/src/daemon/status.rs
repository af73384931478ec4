//! Collects the master's current state, for `taberna status` and for `/metrics`.

use jiff::Timestamp;

use super::components::Components;
use crate::active_plan::ActivePlan;
use crate::certificates::VhostId;
use crate::control::protocol::{CertificateStatus, ProcessStatus, Status};
use crate::faults::Faults;
use crate::ids::PoolId;
use crate::metrics::{AcmeOrderGauges, CertificateExpiry, Gauges, TenantHealth};
use crate::supervisor::Phase;

/// Returns the answer to `taberna status`.
pub fn status(components: &Components) -> Status {
    let mut processes = vec![master_status(components)];
    processes.extend(child_statuses(components));
    let certificates = certificate_statuses(&components.active_plan);
    Status { processes, certificates, faults: current_faults(components) }
}

/// Returns the body of a response to `/metrics`.
pub fn metrics_page(components: &Components) -> String {
    let Components { rollouts, active_plan, children, reporter, .. } = components;
    let mut gauges = Gauges { version: &reporter.version, ..Gauges::default() };

    for (_, process, record) in children.processes() {
        if record.pool != PoolId::Metrics {
            gauges.tcp_connections += u64::from(process.connections.tcp);
            gauges.quic_connections += u64::from(process.connections.quic);
        }
    }

    for (vhost_id, identity) in &active_plan.fallback_state.keyring.by_vhost {
        let expiry =
            CertificateExpiry { vhost: vhost_id.first_name.as_str(), not_after: identity.certificate.not_after };
        gauges.certificate_expiries.push(expiry);
    }
    gauges.certificate_expiries.sort_unstable();

    let acme_orders = active_plan.acme.order_statuses();
    for (vhost_id, order) in &acme_orders {
        gauges.acme_orders.push(AcmeOrderGauges {
            vhost: vhost_id.first_name.as_str(),
            next_attempt: order.next_attempt,
            consecutive_failures: order.failures,
        });
    }

    let supervisor = rollouts.supervisor();
    if let Some(plan) = &active_plan.plan {
        for pool in plan.pools.keys() {
            let Some(tenant) = pool.tenant() else { continue };
            let is_up = supervisor.serving_group(pool).is_some_and(|group| supervisor.has_serving_child(group));
            gauges.tenants.push(TenantHealth { tenant, is_up });
        }
    }

    reporter.metric_totals.render_page(&gauges)
}

fn master_status(components: &Components) -> ProcessStatus {
    let Components { rollouts, children, reporter, .. } = components;
    let serving_groups = rollouts.supervisor().serving_groups().filter_map(|(_, id)| children.groups().get(&id));
    let newest_generation = serving_groups.map(|group| group.record.generation).max().unwrap_or_default();
    ProcessStatus {
        pid: std::process::id() as i32,
        role: "master".into(),
        generation: newest_generation.0,
        state: rollouts.state_name().into(),
        uid: Some(nix::unistd::geteuid().as_raw()),
        version: reporter.version.clone(),
        ..ProcessStatus::default()
    }
}

fn child_statuses(components: &Components) -> Vec<ProcessStatus> {
    let supervisor = components.rollouts.supervisor();
    let mut statuses = Vec::new();
    for (id, process, record) in components.children.processes() {
        let Some(phase) = supervisor.phase(id) else { continue };
        let state = match phase {
            Phase::Starting | Phase::Ready => "starting",
            Phase::Serving => "serving",
            Phase::Draining => "draining",
            Phase::Quitting | Phase::Killed => "stopping",
        };
        let layers_in_force = process.sandbox_layers.map(|layers| layers.enforced_names()).unwrap_or_default();
        statuses.push(ProcessStatus {
            pid: process.pid(),
            role: process.role(&record.pool).into(),
            tenant: record.pool.tenant().map(str::to_owned),
            generation: record.generation.0,
            state: state.into(),
            connections: u64::from(process.connections.tcp) + u64::from(process.connections.quic),
            uid: process.sandbox_layers.map(|layers| layers.uid),
            sandbox: layers_in_force.into_iter().map(str::to_owned).collect(),
            version: record.version.clone(),
        });
    }
    statuses
}

/// Returns one entry for each vhost that has a certificate or waits for one from ACME, sorted by the vhost's name.
fn certificate_statuses(active_plan: &ActivePlan) -> Vec<CertificateStatus> {
    let identities = &active_plan.fallback_state.keyring.by_vhost;
    let acme_orders = active_plan.acme.order_statuses();
    let vhosts_without_certificate = acme_orders.keys().filter(|vhost_id| !identities.contains_key(vhost_id));
    let all_vhosts: Vec<&VhostId> = identities.keys().chain(vhosts_without_certificate).collect();

    let mut statuses = Vec::new();
    for vhost_id in all_vhosts {
        let order = acme_orders.get(vhost_id);
        let source = if order.is_some() { "acme" } else { "file" };
        let not_after = identities.get(vhost_id).map(|identity| identity.certificate.not_after);
        statuses.push(CertificateStatus {
            vhost: vhost_id.first_name.to_string(),
            tenant: vhost_id.tenant.clone(),
            source: source.into(),
            expires: not_after.map(format_rfc3339).unwrap_or_default(),
            next_attempt: order.and_then(|order| order.next_attempt).map(format_rfc3339),
            error: order.and_then(|order| order.error.clone()),
        });
    }
    statuses.sort_by(|left, right| left.vhost.cmp(&right.vhost));
    statuses
}

/// Returns the reasons why parts of the configuration are not active.
fn current_faults(components: &Components) -> Vec<String> {
    let active_plan = &components.active_plan;
    let mut messages = Vec::new();
    let mut add_all = |faults: &Faults| messages.extend(faults.iter().map(str::to_owned));
    if let Some(plan) = &active_plan.plan {
        add_all(&plan.non_fatal_faults);
    }
    for faults in components.rollouts.faults() {
        add_all(faults);
    }
    add_all(&active_plan.root_watch.faults());
    if let Some(acme_fault) = active_plan.acme.fault() {
        messages.push(acme_fault);
    }
    messages
}

fn format_rfc3339(seconds_since_1970: i64) -> String {
    Timestamp::from_second(seconds_since_1970).unwrap_or(Timestamp::MAX).to_string()
}
