//! The table of all children and their groups. (A group is a pool's children of one generation.)
//!
//! The table carries out what the rollout state machine decides, and turns what children do into events for that
//! machine. This file adds, starts and removes children. `updates.rs` sends changes to running children, and
//! `receiving.rs` reads their messages and handles their exits.
//!
//! Only the master's loop uses the table, so nothing here may block. Failures are not returned: they become events,
//! which the loop must collect with [`Children::next_event`].

mod receiving;
mod updates;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use taberna_ipc::channel::Channel;
use taberna_ipc::message::ToChild;
use taberna_ipc::start::BadRootPolicy;

use super::group::{ChildTemplate, Group, GroupRecord};
use super::process::{ChildKind, Process};
use super::secrets::SessionSecrets;
use crate::certificates::AcmeCredentials;
use crate::faults::Faults;
use crate::ids::{ChildId, GroupId, PoolId};
use crate::listeners::udp_slots::UdpSlots;
use crate::logs::line_filter::LineFilter;
use crate::plan::Plan;
use crate::rollout::{ChildExit, Event};
use crate::spawning::Executable;
use crate::supervisor::Supervisor;

/// The reason for killing a child to which a message was lost.
const MESSAGE_LOST_REASON: &str = "it cannot be reached";

pub struct Children {
    /// The binary that new children run.
    executable: Executable,
    secrets: SessionSecrets,
    /// The latest certificates and challenges from ACME.
    acme_credentials: AcmeCredentials,
    groups: BTreeMap<GroupId, Group>,
    processes: BTreeMap<ChildId, Process>,
    /// Whether the server is healthy, as last set by [`Self::set_health`].
    is_healthy: bool,
    /// Whether children are to send debug lines.
    /// It is None at first, because inherited children may have either setting.
    wants_debug_log: Option<bool>,
    /// The metrics children that have asked for the metrics page, and wait for it.
    awaiting_metrics: BTreeSet<ChildId>,
    /// The children that still have to be sent the descriptors of their logs.
    awaiting_logs: BTreeSet<ChildId>,
    /// The events that the master's loop has not collected yet.
    events: VecDeque<Event>,
}

impl Children {
    pub fn new(executable: Executable, secrets: SessionSecrets) -> Self {
        Self {
            executable,
            secrets,
            acme_credentials: AcmeCredentials::default(),
            groups: BTreeMap::new(),
            processes: BTreeMap::new(),
            is_healthy: false,
            wants_debug_log: None,
            awaiting_metrics: BTreeSet::new(),
            awaiting_logs: BTreeSet::new(),
            events: VecDeque::new(),
        }
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn executable(&self) -> &Executable {
        &self.executable
    }

    pub fn secrets(&self) -> &SessionSecrets {
        &self.secrets
    }

    pub fn groups(&self) -> &BTreeMap<GroupId, Group> {
        &self.groups
    }

    /// Lists the children in the order of their ids, each with the record of its group.
    pub fn processes(&self) -> impl DoubleEndedIterator<Item = (ChildId, &Process, &GroupRecord)> {
        self.processes.iter().filter_map(|(&child, process)| {
            let group = self.groups.get(&process.group)?;
            Some((child, process, &group.record))
        })
    }

    /// Lists the channels that are still open, in the order of the children's ids.
    pub fn channels(&self) -> impl Iterator<Item = (ChildId, &Channel)> {
        self.processes.iter().filter_map(|(&child, process)| Some((child, process.channel.as_ref()?)))
    }

    /// Returns the template from which a group starts children, or None if it starts no more.
    pub fn template(&self, group_id: GroupId) -> Option<&ChildTemplate> {
        self.groups.get(&group_id)?.template.as_ref()
    }

    /// Adds a group, and starts no child yet. A group of the previous binary, taken over in an upgrade, has no
    /// `template`.
    pub fn add_group(&mut self, group_id: GroupId, record: GroupRecord, template: Option<ChildTemplate>) {
        self.groups.insert(group_id, Group { record, template, log_filter: LineFilter::default() });
        self.update_credentials(group_id);
    }

    /// Adds a child that the previous binary started before an upgrade.
    pub fn adopt(&mut self, child: ChildId, process: Process) {
        self.processes.insert(child, process);
    }

    /// Starts the child with this `index` in a group. If that fails, an event reports that the child has exited.
    pub fn spawn(&mut self, child: ChildId, group_id: GroupId, index: usize, slots: &mut UdpSlots) {
        let Some(Group { record, template: Some(template), .. }) = self.groups.get_mut(&group_id) else {
            self.events.push_back(Event::Exited(child, ChildExit::default()));
            return;
        };
        let kind =
            if index == template.spec.size { ChildKind::Keeper } else { ChildKind::Regular { index: Some(index) } };
        let spawn_result = template
            .start_message(group_id, &record.pool, index, &mut self.secrets, slots)
            .and_then(|start| self.executable.spawn(&record.pool, start));
        match spawn_result {
            Ok((handle, channel)) => {
                self.processes.insert(child, Process::new(handle, group_id, kind, channel, None));
            }
            Err(error) => {
                let faults = Faults::from(format!("cannot start a {}: {error}", record.pool));
                self.events.push_back(Event::Exited(child, ChildExit { faults, ..ChildExit::default() }));
            }
        }
    }

    /// Makes a ready child begin to serve, after sending the child the state that is not in the start message.
    pub fn activate(&mut self, child: ChildId, plan: Option<&Plan>, supervisor: &Supervisor) {
        let Some(process) = self.processes.get(&child) else { return };
        let is_keeper = process.is_keeper();
        let Some(group) = self.groups.get_mut(&process.group) else { return };
        if let Some(template) = &mut group.template {
            // Any later child of this group replaces one that has exited. There is then no old worker to fall back on,
            // so the replacement must start in spite of bad document roots. The sites are not inspected again.
            template.bad_root_policy = BadRootPolicy::TolerateAny;
            template.inspection = None;
        }

        match group.record.pool {
            PoolId::Router => {
                if let Some(plan) = plan {
                    self.send_routes(plan, supervisor);
                }
            }
            PoolId::Metrics => self.send(child, &ToChild::Health(self.is_healthy)),
            PoolId::Main | PoolId::Tenant(_) => {}
        }
        if self.wants_debug_log == Some(true) && !is_keeper {
            self.send(child, &ToChild::DebugLog(true));
        }
        self.send(child, &ToChild::Activate);
    }

    /// Sends a message to a child, or queues it. If the message is lost, an event asks for the child to be killed.
    pub fn send(&mut self, child: ChildId, message: &ToChild) {
        let Some(process) = self.processes.get_mut(&child) else { return };
        if process.send(message).is_err() {
            self.events.push_back(Event::Misbehaved(child, MESSAGE_LOST_REASON));
        }
    }

    /// Sends SIGKILL. `reason` completes the sentence "it was killed because ...". The child stays in the table until
    /// it is reaped.
    pub fn kill(&mut self, child: ChildId, reason: &'static str) {
        if let Some(process) = self.processes.get_mut(&child) {
            process.kill(reason);
        }
    }

    pub fn kill_all(&mut self) {
        for process in self.processes.values_mut() {
            process.kill("the master exits");
        }
    }

    /// Drops the template of a group that will start no more children. That closes the master's copies of the group's
    /// sockets and shared memory.
    pub fn free_spawn_resources(&mut self, group_id: GroupId) {
        if let Some(group) = self.groups.get_mut(&group_id) {
            group.template = None;
        }
    }

    /// Removes a group whose last child has exited.
    pub fn remove_group(&mut self, group_id: GroupId) {
        self.groups.remove(&group_id);
    }

    /// Forgets the secrets of the pools that are not in `plan`, or that have another uid there.
    pub fn retain_secrets_for(&mut self, plan: &Plan) {
        self.secrets.retain(plan.pools.iter().map(|(pool, pool_plan)| (pool, &pool_plan.confinement)));
    }

    /// Returns true if no message is queued and no child waits for its logs. The master's loop then need not wake up
    /// soon to try a send again.
    pub fn has_nothing_to_send(&self) -> bool {
        self.awaiting_logs.is_empty() && self.are_send_queues_empty()
    }

    /// Returns true if no channel has a message, or part of one, in its queue.
    pub fn are_send_queues_empty(&self) -> bool {
        self.channels().all(|(_, channel)| !channel.has_queued_packets())
    }
}
