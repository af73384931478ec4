//! A pool's children of one generation, and the first message of each.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use taberna_ipc::keeper::KeeperStart;
use taberna_ipc::settings::LogTarget;
use taberna_ipc::start::{BadRootPolicy, Confinement, InspectionMode, Listener, Role, RouterStart, Start, WorkerStart};

use super::resources::Resources;
use super::secrets::Secrets;
use super::spec::{Job, PoolSpec};
use crate::certificates::{Credentials, Identity};
use crate::ids::{Generation, GroupId, PoolId};
use crate::listeners::slots::Slots;
use crate::logs::files::LogFiles;
use crate::logs::relay::Relay;

pub struct Group {
    pub record: GroupRecord,
    /// None once it starts no more children, and for a group of the previous binary.
    pub template: Option<ChildTemplate>,
    pub relay: Relay,
}

/// What has to be known for as long as a group has children. Part of the upgrade handover.
#[derive(Clone, Serialize, Deserialize)]
pub struct GroupRecord {
    #[serde(rename = "unit")]
    pub pool: PoolId,
    pub generation: Generation,
    pub version: String,
    pub logs: BTreeSet<LogTarget>,
    /// The only vhost labels that its reports may carry.
    pub vhosts: BTreeSet<String>,
}

/// All that a group's next child is given.
pub struct ChildTemplate {
    pub spec: PoolSpec,
    /// The plan's, for each vhost.
    pub identities: Vec<Option<Identity>>,
    pub(super) credentials: Credentials,
    pub logs: LogFiles,
    pub tolerance: BadRootPolicy,
    /// For the first worker to make.
    pub inspection: Option<InspectionMode>,
    /// Made with the first child.
    pub(super) resources: Option<Resources>,
}

impl GroupRecord {
    pub fn new(pool: PoolId, generation: Generation, version: &str, spec: &PoolSpec) -> Self {
        let vhosts = spec.settings().into_iter().flat_map(|settings| &settings.vhosts);
        Self {
            pool,
            generation,
            version: version.to_owned(),
            logs: spec.settings().map(|settings| settings.log_targets()).unwrap_or_default(),
            vhosts: vhosts.map(|vhost| vhost.names[0].to_string()).collect(),
        }
    }

    /// Those of `all` that the group writes to.
    pub fn own_logs(&self, all: &LogFiles) -> LogFiles {
        self.logs.iter().filter_map(|target| Some((target.clone(), all.get(target)?.clone()))).collect()
    }
}

impl ChildTemplate {
    pub fn new(spec: PoolSpec) -> Self {
        let (identities, credentials, logs) = Default::default();
        Self { spec, identities, credentials, logs, tolerance: BadRootPolicy::None, inspection: None, resources: None }
    }

    /// The keeper's index is one past the last worker's.
    pub fn start(
        &mut self,
        id: GroupId,
        pool: &PoolId,
        index: usize,
        secrets: &mut Secrets,
        slots: &mut Slots,
    ) -> io::Result<Start> {
        let spec = &self.spec;
        let resources = match &mut self.resources {
            Some(resources) => resources,
            none => none.insert(Resources::new(id, pool, spec, slots).inspect_err(|_| slots.take_back(id))?),
        };
        let Some(own) = resources.own.get(index) else {
            let sockets =
                resources.own.iter().filter_map(|own| Some(own.signing.as_ref()?.for_keeper.clone())).collect();
            // A tenant's limits on memory and threads are for its workers.
            let confinement = Confinement { memory_limit: None, tenant: false, ..spec.confinement.clone() };
            return Ok(Start {
                confinement,
                role: Role::Keeper(KeeperStart { keys: self.credentials.keys.clone(), sockets }),
            });
        };
        let listeners = spec.listeners.iter().zip(own.slots.iter().cloned());
        let listeners: Vec<Listener> = listeners
            .map(|(spec, slot)| Listener { kind: spec.kind, port: spec.port, stream: spec.stream.clone(), slot })
            .collect();
        let role = match &spec.job {
            Job::Metrics => Role::Metrics(listeners.into_iter().filter_map(|listener| listener.stream).collect()),
            Job::Router { hello_timeout, proxies } => {
                Role::Router(RouterStart { listeners, hello_timeout: *hello_timeout, proxies: proxies.clone() })
            }
            Job::Web { settings, .. } => {
                let secrets = secrets.of(pool, &spec.confinement)?.clone();
                Role::Worker(Box::new(WorkerStart {
                    settings: Arc::clone(settings),
                    tolerance: self.tolerance,
                    index,
                    listeners,
                    inbox: own.inbox.as_ref().map(|inbox| inbox.for_worker.clone()),
                    certificates: self.credentials.certificates.clone(),
                    keeper: own.signing.as_ref().map(|ends| ends.for_worker.clone()),
                    ticket_keys: secrets.tickets,
                    quic_secret: secrets.quic,
                    logs: self.logs.clone().into_iter().collect(),
                    ledger: resources.ledger.clone(),
                    sessions: secrets.sessions,
                    logins: resources.logins.clone(),
                    inspection: self.inspection.filter(|_| index == 0),
                }))
            }
        };
        Ok(Start { confinement: spec.confinement.clone(), role })
    }
}
