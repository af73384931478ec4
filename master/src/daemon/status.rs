//! What the master knows, for `taberna status` and for `/metrics`.

use serde::{Deserialize, Serialize};

use super::Daemon;
use crate::certificates;
use crate::metrics::Gauges;
use crate::plan::Unit;
use crate::supervisor::Phase;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    /// The master first.
    pub processes: Vec<ProcessStatus>,
    pub certificates: Vec<CertificateStatus>,
    /// Why parts of the configuration are not in service.
    pub faults: Vec<String>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ProcessStatus {
    pub pid: i32,
    pub role: String,
    pub tenant: Option<String>,
    pub generation: u64,
    pub state: String,
    pub connections: u64,
    pub uid: Option<u32>,
    pub sandbox: Vec<String>,
    pub version: String,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CertificateStatus {
    pub vhost: String,
    pub tenant: Option<String>,
    /// RFC 3339.
    pub expires: String,
}

impl Daemon {
    pub(super) fn status(&self) -> Status {
        let state = match self {
            Self { stopping: Some(_), .. } => "stopping",
            Self { probe: Some(_), .. } | Self { plan: None, .. } => "upgrading",
            _ if self.changes.values().any(|change| change.reload.is_some()) => "reloading",
            _ => "running",
        };
        let serving = || self.supervisor.serving().filter_map(|(_, id)| self.cohorts.get(&id));
        let master = ProcessStatus {
            pid: std::process::id() as i32,
            role: "master".into(),
            generation: serving().map(|cohort| cohort.facts.generation.0).max().unwrap_or_default(),
            state: state.into(),
            uid: Some(nix::unistd::geteuid().as_raw()),
            version: self.version.clone(),
            ..ProcessStatus::default()
        };
        let children = self.processes.iter().filter_map(|(&id, process)| {
            let facts = &self.cohorts.get(&process.cohort)?.facts;
            let state = match self.supervisor.phase(id)? {
                Phase::Starting | Phase::Ready => "starting",
                Phase::Serving => "serving",
                Phase::Draining => "draining",
                Phase::Quitting | Phase::Killed => "stopping",
            };
            Some(ProcessStatus {
                pid: process.pid.as_raw(),
                role: facts.unit.role().into(),
                tenant: facts.unit.tenant().map(str::to_owned),
                generation: facts.generation.0,
                state: state.into(),
                connections: u64::from(process.connections.tcp) + u64::from(process.connections.quic),
                uid: process.layers.map(|layers| layers.uid),
                sandbox: process.layers.iter().flat_map(|layers| layers.names(true)).map(str::to_owned).collect(),
                version: facts.version.clone(),
            })
        });
        let certificate =
            |((tenant, vhost), certificate): (&certificates::VhostKey, &std::sync::Arc<_>)| CertificateStatus {
                vhost: vhost.to_string(),
                tenant: tenant.clone(),
                expires: certificates::expiry(certificate).to_string(),
            };
        let mut certificates: Vec<CertificateStatus> = self.keyring.by_vhost.iter().map(certificate).collect();
        certificates.sort_by(|a, b| a.vhost.cmp(&b.vhost));
        let faults = self
            .plan
            .iter()
            .map(|plan| &plan.local_faults)
            .chain(serving().map(|cohort| &cohort.faults))
            .chain([&self.takeover_faults]);
        Status {
            processes: [master].into_iter().chain(children).collect(),
            certificates,
            faults: faults.flat_map(|faults| faults.iter()).map(str::to_owned).collect(),
        }
    }

    pub(super) fn metrics_page(&self) -> String {
        let mut gauges = Gauges { version: &self.version, ..Gauges::default() };
        for child in self.children_where(|_, cohort| cohort.facts.unit != Unit::Metrics) {
            gauges.tcp_connections += u64::from(self.processes[&child].connections.tcp);
            gauges.quic_connections += u64::from(self.processes[&child].connections.quic);
        }
        gauges.expiries = self
            .keyring
            .by_vhost
            .iter()
            .map(|((_, vhost), certificate)| (vhost.as_str(), certificate.not_after))
            .collect();
        gauges.expiries.sort_unstable();
        let is_up = |unit| self.serving_cohort(unit).is_some_and(|cohort| self.supervisor.has_serving_child(cohort));
        gauges.tenants_up = self
            .plan
            .iter()
            .flat_map(|plan| plan.pools.keys())
            .filter_map(|unit| Some((unit.tenant()?, is_up(unit))))
            .collect();
        self.totals.page(&gauges)
    }
}
