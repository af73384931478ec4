//! A group, which is a pool's children of one generation, and the start message that each of them gets.
//!
//! The start message is all that a new child has, so this file decides which descriptors and secrets each role gets.
//! The certificates' private keys must go only to the keeper, the child that signs for the group's workers.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use taberna_ipc::keeper::KeeperStart;
use taberna_ipc::settings::LogTarget;
use taberna_ipc::start::{
    BadRootPolicy, Confinement, InspectionMode, Listener, Role, RouterStart, StartMessage, WorkerStart,
};

use super::resources::{ChildResources, GroupResources};
use super::secrets::SessionSecrets;
use super::spec::{PoolSpec, RoleSpec};
use crate::certificates::{Identity, PoolCredentials};
use crate::ids::{Generation, GroupId, PoolId};
use crate::listeners::udp_slots::UdpSlots;
use crate::logs::files::LogFiles;
use crate::logs::line_filter::LineFilter;

/// The state that the children of one group have in common.
pub struct Group {
    pub record: GroupRecord,
    /// None once the group starts no more children. A group that the previous binary started never has one.
    pub template: Option<ChildTemplate>,
    /// Limits the lines that the group's children add to the error log.
    pub log_filter: LineFilter,
}

/// What the master must know of a group for as long as it has children. This is part of the upgrade handover.
#[derive(Clone, Serialize, Deserialize)]
pub struct GroupRecord {
    #[serde(rename = "unit")]
    pub pool: PoolId,
    pub generation: Generation,
    /// The version of the binary that the children run.
    pub version: String,
    /// The access logs that the children write to.
    pub logs: BTreeSet<LogTarget>,
    /// The first name of each of the group's vhosts. In the group's metrics, a `vhost` label must be one of these
    /// names, or empty.
    pub vhosts: BTreeSet<String>,
    /// Whether the children's binary knows the message that turns debug lines on and off.
    #[serde(default)]
    pub supports_debug_log: bool,
}

/// All that is needed to start a child of a group, at first or after a crash.
pub struct ChildTemplate {
    pub spec: PoolSpec,
    /// The certificate and key that the plan has for each vhost, in the order of the spec's vhosts.
    pub identities: Vec<Option<Identity>>,
    /// The certificates and keys that the children get: `identities`, updated with what ACME has obtained since.
    pub(super) credentials: PoolCredentials,
    /// The group's open access logs.
    pub logs: LogFiles,
    /// Which unusable document roots a worker accepts at its start.
    pub bad_root_policy: BadRootPolicy,
    /// Whether and how the sites are inspected for mistakes. Only the worker with index 0 does that.
    pub inspection: Option<InspectionMode>,
    /// None until the first child is started.
    pub(super) resources: Option<GroupResources>,
}

impl GroupRecord {
    pub fn new(pool: PoolId, generation: Generation, version: &str, spec: &PoolSpec) -> Self {
        let mut logs = BTreeSet::new();
        let mut vhosts = BTreeSet::new();
        if let Some(settings) = spec.settings() {
            logs = settings.log_targets();
            vhosts = settings.vhosts.iter().map(|vhost| vhost.names[0].to_string()).collect();
        }
        Self { pool, generation, version: version.to_owned(), logs, vhosts, supports_debug_log: true }
    }

    /// Returns those of `open_logs` that the group writes to.
    pub fn select_logs(&self, open_logs: &LogFiles) -> LogFiles {
        let mut selected = LogFiles::new();
        for target in &self.logs {
            if let Some(file) = open_logs.get(target) {
                selected.insert(target.clone(), file.clone());
            }
        }
        selected
    }
}

impl ChildTemplate {
    pub fn new(spec: PoolSpec) -> Self {
        Self {
            spec,
            identities: Vec::new(),
            credentials: PoolCredentials::default(),
            logs: LogFiles::new(),
            bad_root_policy: BadRootPolicy::TolerateNone,
            inspection: None,
            resources: None,
        }
    }

    /// Builds the first message for the child with this `index` in the group. The keeper's index is one past the last
    /// worker's.
    ///
    /// The first call also creates the group's sockets and shared memory, and borrows the group's UDP slots (the
    /// sockets for QUIC).
    pub fn start_message(
        &mut self,
        group_id: GroupId,
        pool: &PoolId,
        index: usize,
        secrets: &mut SessionSecrets,
        slots: &mut UdpSlots,
    ) -> io::Result<StartMessage> {
        let spec = &self.spec;
        let resources = match &mut self.resources {
            Some(resources) => resources,
            None => self.resources.insert(GroupResources::new(group_id, pool, spec, slots)?),
        };
        let Some(child_resources) = resources.children.get(index) else {
            return Ok(keeper_start_message(spec, &self.credentials, resources));
        };

        let listeners = listeners_for_child(spec, child_resources);
        let role = match &spec.role {
            RoleSpec::Metrics => {
                Role::Metrics(listeners.into_iter().filter_map(|listener| listener.stream_socket).collect())
            }
            RoleSpec::Router { hello_timeout, proxies } => {
                Role::Router(RouterStart { listeners, hello_timeout: *hello_timeout, proxies: proxies.clone() })
            }
            RoleSpec::Worker { settings, .. } => {
                let pool_secrets = secrets.get_or_create(pool, &spec.confinement)?.clone();
                Role::Worker(Box::new(WorkerStart {
                    settings: Arc::clone(settings),
                    bad_root_policy: self.bad_root_policy,
                    index,
                    listeners,
                    inbox: child_resources.inbox.as_ref().map(|inbox| inbox.worker_end.clone()),
                    certificates: self.credentials.certificates.clone(),
                    keeper_socket: child_resources.signing_sockets.as_ref().map(|sockets| sockets.worker_end.clone()),
                    ticket_keys: pool_secrets.ticket_keys,
                    quic_secret: pool_secrets.quic_secret,
                    logs: self.logs.clone().into_iter().collect(),
                    shared_counts_memory: resources.connection_counts.clone(),
                    quic_session_memory: pool_secrets.quic_sessions,
                    login_memory: resources.login_cache.clone(),
                    inspection: if index == 0 { self.inspection } else { None },
                }))
            }
        };
        Ok(StartMessage { confinement: spec.confinement.clone(), role })
    }
}

fn keeper_start_message(spec: &PoolSpec, credentials: &PoolCredentials, resources: &GroupResources) -> StartMessage {
    let socket_pairs = resources.children.iter().filter_map(|child| child.signing_sockets.as_ref());
    let sockets = socket_pairs.map(|pair| pair.keeper_end.clone()).collect();
    // A tenant's limits on memory and threads are for its workers only.
    let confinement = Confinement { memory_limit: None, is_tenant: false, ..spec.confinement.clone() };
    StartMessage {
        confinement,
        role: Role::Keeper(KeeperStart { keys: credentials.keys.clone(), worker_sockets: sockets }),
    }
}

/// Combines the pool's listeners with one child's UDP slots.
fn listeners_for_child(spec: &PoolSpec, child_resources: &ChildResources) -> Vec<Listener> {
    let mut listeners = Vec::new();
    for (listener, slot) in spec.listeners.iter().zip(&child_resources.udp_slots) {
        listeners.push(Listener {
            kind: listener.kind,
            port: listener.port,
            stream_socket: listener.stream_socket.clone(),
            udp_slot: slot.clone(),
        });
    }
    listeners
}
