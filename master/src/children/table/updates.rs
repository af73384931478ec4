//! Sends running children the things that can change without a restart: the health status, whether debug lines are
//! wanted, the router's routes, certificates and keys, open logs, and TLS ticket keys.
//!
//! This runs on the master's loop, and never blocks. A group without a template starts no more children: the
//! group is draining, or the previous binary started the group. Such a group gets no routes, certificates or keys.

use taberna_ipc::channel::Channel;
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::message::ToChild;
use taberna_ipc::start::{Route, Routes};

use super::Children;
use crate::certificates::{AcmeCredentials, Identity, PoolCredentials};
use crate::children::group::{Group, GroupRecord};
use crate::children::process::Process;
use crate::children::resources::Inbox;
use crate::ids::{ChildId, GroupId, PoolId};
use crate::logs::files::LogFiles;
use crate::plan::Plan;
use crate::supervisor::Supervisor;

impl Children {
    /// Sets the health that the metrics child reports at `/healthz`: whether the main pool and the router, where they
    /// exist, are serving. Tenants do not count.
    pub fn set_health(&mut self, is_healthy: bool) {
        self.is_healthy = is_healthy;
        self.send_to_matching(|_, record| record.pool == PoolId::Metrics, &ToChild::Health(is_healthy));
    }

    /// Turns debug lines on or off in the running children, so that no connection has to close for that.
    pub fn set_debug_log(&mut self, is_wanted: bool) {
        if self.wants_debug_log == Some(is_wanted) {
            return;
        }
        self.wants_debug_log = Some(is_wanted);
        let is_recipient = |process: &Process, record: &GroupRecord| record.supports_debug_log && !process.is_keeper();
        self.send_to_matching(is_recipient, &ToChild::DebugLog(is_wanted));
    }

    /// Sends the serving router its routes: for each pool, the server names and the inboxes of the workers. (An inbox
    /// is the socket pair through which the router passes connections to one worker.)
    ///
    /// A draining router gets no new routes. It goes on delivering to the workers that it knows.
    pub fn send_routes(&mut self, plan: &Plan, supervisor: &Supervisor) {
        self.replace_abandoned_inboxes(supervisor);
        let Some(router_group) = supervisor.serving_group(&PoolId::Router) else { return };
        if self.template(router_group).is_none() {
            return;
        }
        let Some(default_pool_index) = plan.pools.keys().position(|pool| *pool == plan.default_pool) else { return };

        let mut pool_routes = Vec::new();
        for (pool, pool_plan) in &plan.pools {
            let names = pool_plan.settings.vhosts.iter().flat_map(|vhost| vhost.names.iter().cloned()).collect();
            pool_routes.push(Route { names, inboxes: self.usable_inboxes(pool, supervisor) });
        }
        let routes = Routes { pools: pool_routes, default_pool_index };
        self.send_to_matching(|process, _| process.group == router_group, &ToChild::Routes(routes));
    }

    /// Returns the router's end of the inbox of each of the pool's serving workers, except those that fail to start.
    fn usable_inboxes(&self, pool: &PoolId, supervisor: &Supervisor) -> Vec<Descriptor> {
        let Some(group_id) = supervisor.serving_group(pool) else { return Vec::new() };
        let Some(resources) = self.template(group_id).and_then(|template| template.resources.as_ref()) else {
            return Vec::new();
        };
        let mut inboxes = Vec::new();
        for (index, child_resources) in resources.children.iter().enumerate() {
            if !supervisor.is_down(group_id, index)
                && let Some(inbox) = &child_resources.inbox
            {
                inboxes.push(inbox.router_end.clone());
            }
        }
        inboxes
    }

    /// Replaces the inbox of each worker that fails to start, if its group has no worker process left. That closes the
    /// connections in the old inbox, which must not wait for a worker that cannot start.
    fn replace_abandoned_inboxes(&mut self, supervisor: &Supervisor) {
        for (&group_id, group) in &mut self.groups {
            let Some(resources) = group.template.as_mut().and_then(|template| template.resources.as_mut()) else {
                continue;
            };
            for (index, child_resources) in resources.children.iter_mut().enumerate() {
                if child_resources.inbox.is_none() || !supervisor.is_down(group_id, index) {
                    continue;
                }
                // This scans all children, so it comes after the cheaper checks.
                let has_worker =
                    self.processes.values().any(|process| process.group == group_id && !process.is_keeper());
                if has_worker {
                    continue;
                }
                match Inbox::new() {
                    Ok(inbox) => child_resources.inbox = Some(inbox),
                    Err(error) => taberna_ipc::debug!(%error, "cannot close the connections that wait for a worker"),
                }
            }
        }
    }

    pub fn acme_credentials(&self) -> &AcmeCredentials {
        &self.acme_credentials
    }

    /// Stores the latest certificates and challenges from ACME, and updates the groups that they concern.
    pub fn set_acme_credentials(&mut self, acme_credentials: AcmeCredentials) {
        self.acme_credentials = acme_credentials;
        for group_id in self.group_ids() {
            self.update_credentials(group_id);
        }
    }

    /// Gives a group the certificates and keys of a new plan. `identities` has one entry for each of the group's
    /// vhosts.
    pub fn set_identities(&mut self, group_id: GroupId, identities: &[Option<Identity>]) {
        if let Some(Group { template: Some(template), .. }) = self.groups.get_mut(&group_id) {
            template.identities = identities.to_vec();
        }
        self.update_credentials(group_id);
    }

    /// Works out a group's certificates and keys again, and sends them to its children if they have changed.
    pub(super) fn update_credentials(&mut self, group_id: GroupId) {
        let Some(Group { record, template: Some(template), .. }) = self.groups.get_mut(&group_id) else { return };
        let Some(settings) = template.spec.settings() else { return };
        let credentials =
            PoolCredentials::new(&record.pool, &settings.vhosts, &template.identities, &self.acme_credentials);
        if template.credentials == credentials {
            return;
        }
        template.credentials = credentials.clone();
        // The keeper comes first: it must have a key before a worker asks it to sign with that key.
        self.send_to_keeper(group_id, &ToChild::PrivateKeys(credentials.keys));
        self.send_to_workers(group_id, &ToChild::Certificates(credentials.certificates));
    }

    /// Gives newly opened logs to the running children, and to the templates for later ones. `open_logs_for` returns
    /// the open logs from which a group takes those that it writes to.
    pub fn distribute_logs<'a>(&mut self, open_logs_for: impl Fn(GroupId) -> &'a LogFiles) {
        for (&group_id, group) in &mut self.groups {
            if let Some(template) = &mut group.template {
                template.logs.extend(group.record.select_logs(open_logs_for(group_id)));
            }
        }
        let non_keepers = self.processes.iter().filter(|(_, process)| !process.is_keeper());
        self.awaiting_logs = non_keepers.map(|(&child, _)| child).collect();
        self.send_pending_logs(open_logs_for);
    }

    /// Sends their logs to the children that wait for them, which includes those that could not receive them before.
    ///
    /// If the kernel is refusing a child's earlier messages, as when too many descriptors are in flight, that child
    /// waits for a later call. So the master's loop must call this on every tick.
    pub fn send_pending_logs<'a>(&mut self, open_logs_for: impl Fn(GroupId) -> &'a LogFiles) {
        for child in std::mem::take(&mut self.awaiting_logs) {
            let Some(process) = self.processes.get(&child) else { continue };
            let Some(group) = self.groups.get(&process.group) else { continue };
            let group_logs = group.record.select_logs(open_logs_for(process.group));
            // A standard stream is not sent again. It never changes, and a worker's sandbox knows the worker's copy of
            // it by its descriptor number.
            let logs: Vec<_> =
                group_logs.into_iter().filter(|(target, _)| target.standard_stream().is_none()).collect();
            if process.channel.as_ref().is_some_and(Channel::needs_timed_retry) {
                self.awaiting_logs.insert(child);
            } else if !logs.is_empty() {
                self.send(child, &ToChild::ReopenLogs(logs));
            }
        }
    }

    /// Replaces the TLS ticket keys if their period is over, and sends the new keys to the workers.
    pub fn rotate_ticket_keys(&mut self) {
        let has_rotated = self.secrets.rotate_ticket_keys_if_due(jiff::Timestamp::now());
        if !has_rotated {
            return;
        }
        for group_id in self.group_ids() {
            let Group { record, template: Some(template), .. } = &self.groups[&group_id] else { continue };
            if !record.pool.has_workers() {
                continue;
            }
            match self.secrets.get_or_create(&record.pool, &template.spec.confinement) {
                Ok(pool_secrets) => {
                    let message = ToChild::TicketKeys(pool_secrets.ticket_keys.clone());
                    self.send_to_workers(group_id, &message);
                }
                Err(error) => taberna_ipc::debug!(%error, "cannot make ticket keys for a pool"),
            }
        }
    }

    /// Returns a copy of the groups' ids, for a loop whose body changes `self`.
    fn group_ids(&self) -> Vec<GroupId> {
        self.groups.keys().copied().collect()
    }

    fn send_to_keeper(&mut self, group_id: GroupId, message: &ToChild) {
        self.send_to_matching(|process, _| process.group == group_id && process.is_keeper(), message);
    }

    fn send_to_workers(&mut self, group_id: GroupId, message: &ToChild) {
        self.send_to_matching(|process, _| process.group == group_id && !process.is_keeper(), message);
    }

    fn send_to_matching(&mut self, is_recipient: impl Fn(&Process, &GroupRecord) -> bool, message: &ToChild) {
        let matching = self.processes().filter(|(_, process, record)| is_recipient(process, record));
        let recipients: Vec<ChildId> = matching.map(|(child, ..)| child).collect();
        for child in recipients {
            self.send(child, message);
        }
    }
}
