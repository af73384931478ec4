//! All groups and their processes. It does to them what a rollout asks, and turns what they do into events.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::ErrorKind;

use nix::unistd::Pid;
use taberna_ipc::channel::Channel;
use taberna_ipc::message::ToChild;
use taberna_ipc::start::{BadRootPolicy, Route, Routes};

use super::group::{ChildTemplate, Group, GroupRecord};
use super::messages::{self, Heard};
use super::process::{ChildKind, Process};
use super::resources::Inbox;
use super::secrets::Secrets;
use crate::certificates::{Credentials, Identity, Issued};
use crate::ids::{ChildId, GroupId, PoolId};
use crate::listeners::slots::Slots;
use crate::logs::files::LogFiles;
use crate::metrics::MetricTotals;
use crate::plan::{Plan, PoolPlan};
use crate::rollout::{ChildExit, Event};
use crate::spawning::{Executable, Exit};
use crate::supervisor::Supervisor;

/// So that a talkative child cannot starve the others.
const MESSAGES_PER_TURN: usize = 64;
const MAX_LAST_WORDS: usize = 2000;

pub struct Children {
    executable: Executable,
    secrets: Secrets,
    issued: Issued,
    groups: BTreeMap<GroupId, Group>,
    processes: BTreeMap<ChildId, Process>,
    is_healthy: bool,
    /// Whether children are to send debug lines.
    wants_debug_log: bool,
    /// Those that wait for the metrics page.
    scrapers: BTreeSet<ChildId>,
    /// Those that have had no room for their new logs.
    wanting_logs: BTreeSet<ChildId>,
    events: VecDeque<Event>,
}

impl Children {
    pub fn new(executable: Executable, secrets: Secrets) -> Self {
        let (groups, processes, scrapers, wanting_logs, events) = Default::default();
        Self {
            executable,
            secrets,
            issued: Issued::default(),
            groups,
            processes,
            is_healthy: false,
            wants_debug_log: false,
            scrapers,
            wanting_logs,
            events,
        }
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn executable(&self) -> &Executable {
        &self.executable
    }

    pub fn secrets(&self) -> &Secrets {
        &self.secrets
    }

    pub fn groups(&self) -> &BTreeMap<GroupId, Group> {
        &self.groups
    }

    /// Each with its group's record.
    pub fn processes(&self) -> impl DoubleEndedIterator<Item = (ChildId, &Process, &GroupRecord)> {
        self.processes.iter().filter_map(|(&id, process)| Some((id, process, &self.groups.get(&process.group)?.record)))
    }

    pub fn channels(&self) -> impl Iterator<Item = (ChildId, &Channel)> {
        self.processes.iter().filter_map(|(&id, process)| Some((id, process.channel.as_ref()?)))
    }

    pub fn template(&self, group: GroupId) -> Option<&ChildTemplate> {
        self.groups.get(&group)?.template.as_ref()
    }

    pub fn add_group(&mut self, id: GroupId, record: GroupRecord, template: Option<ChildTemplate>) {
        self.groups.insert(id, Group { record, template, relay: Default::default() });
        self.renew_credentials(id);
    }

    /// For a child of the previous binary.
    pub fn adopt(&mut self, child: ChildId, process: Process) {
        self.processes.insert(child, process);
    }

    pub fn spawn(&mut self, child: ChildId, id: GroupId, index: usize, slots: &mut Slots) {
        let Some(Group { record, template: Some(template), .. }) = self.groups.get_mut(&id) else {
            return self.events.push_back(Event::Died(child, ChildExit::default()));
        };
        let duty = if index == template.spec.size { ChildKind::Keeper } else { ChildKind::Own(Some(index)) };
        let start = template.start(id, &record.pool, index, &mut self.secrets, slots);
        match start.and_then(|start| self.executable.spawn(&record.pool, start)) {
            Ok((process, channel)) => {
                drop(self.processes.insert(child, Process::new(process, id, duty, channel, None)))
            }
            Err(error) => {
                let faults = format!("cannot start a {}: {error}", record.pool).into();
                self.events.push_back(Event::Died(child, ChildExit { faults, ..ChildExit::default() }));
            }
        }
    }

    pub fn activate(&mut self, child: ChildId, plan: Option<&Plan>, supervisor: &Supervisor) {
        let Some(group) = self.processes.get(&child).and_then(|process| self.groups.get_mut(&process.group)) else {
            return;
        };
        if let Some(template) = &mut group.template {
            (template.tolerance, template.inspection) = (BadRootPolicy::Any, None);
        }
        match (&group.record.pool, plan) {
            (PoolId::Router, Some(plan)) => self.send_routes(plan, supervisor),
            (PoolId::Metrics, _) => self.send(child, &ToChild::Health(self.is_healthy)),
            _ => {}
        }
        let is_keeper = self.processes.get(&child).is_some_and(|process| process.duty == ChildKind::Keeper);
        if self.wants_debug_log && !is_keeper {
            self.send(child, &ToChild::DebugLog(true));
        }
        self.send(child, &ToChild::Activate);
    }

    pub fn send(&mut self, child: ChildId, message: &ToChild) {
        if self.processes.get_mut(&child).is_some_and(|process| process.send(message).is_err()) {
            self.events.push_back(Event::Misbehaved(child, "it cannot be reached"));
        }
    }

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

    pub fn retire(&mut self, id: GroupId) {
        if let Some(group) = self.groups.get_mut(&id) {
            group.template = None;
        }
    }

    pub fn release(&mut self, id: GroupId) {
        self.groups.remove(&id);
    }

    pub fn set_health(&mut self, is_healthy: bool) {
        self.is_healthy = is_healthy;
        self.send_where(|_, record| record.pool == PoolId::Metrics, &ToChild::Health(is_healthy));
    }

    /// Turns debug lines on or off in the running children, so that no connection has to close for that.
    pub fn set_debug_log(&mut self, is_wanted: bool) {
        if self.wants_debug_log == is_wanted {
            return;
        }
        self.wants_debug_log = is_wanted;
        // A child of the previous binary may not know the message.
        let is_own_child = |process: &Process| matches!(process.duty, ChildKind::Own(Some(_)));
        self.send_where(|process, _| is_own_child(process), &ToChild::DebugLog(is_wanted));
    }

    /// Only a serving router gets these. A draining one keeps delivering to the workers that it knows.
    pub fn send_routes(&mut self, plan: &Plan, supervisor: &Supervisor) {
        self.empty_dead_inboxes(supervisor);
        let Some(router) = supervisor.serving_group(&PoolId::Router).filter(|&id| self.template(id).is_some()) else {
            return;
        };
        let route = |(pool, planned): (&PoolId, &PoolPlan)| {
            let names = planned.settings.vhosts.iter().flat_map(|vhost| vhost.names.iter().cloned()).collect();
            let group =
                supervisor.serving_group(pool).and_then(|id| Some((id, self.template(id)?.resources.as_ref()?)));
            let live = group.into_iter().flat_map(|(id, resources)| {
                resources.own.iter().enumerate().filter(move |(index, _)| !supervisor.is_down(id, *index))
            });
            Route { names, inboxes: live.filter_map(|(_, own)| Some(own.inbox.as_ref()?.for_router.clone())).collect() }
        };
        let Some(first) = plan.pools.keys().position(|pool| *pool == plan.first) else { return };
        let routes = Routes { pools: plan.pools.iter().map(route).collect(), first };
        self.send_where(|process, _| process.group == router, &ToChild::Routes(routes));
    }

    pub fn issued(&self) -> &Issued {
        &self.issued
    }

    pub fn set_issued(&mut self, issued: Issued) {
        self.issued = issued;
        for id in self.groups.keys().copied().collect::<Vec<_>>() {
            self.renew_credentials(id);
        }
    }

    pub fn set_identities(&mut self, id: GroupId, identities: &[Option<Identity>]) {
        if let Some(template) = self.groups.get_mut(&id).and_then(|group| group.template.as_mut()) {
            template.identities = identities.to_vec();
        }
        self.renew_credentials(id);
    }

    fn renew_credentials(&mut self, id: GroupId) {
        let Some(Group { record, template: Some(template), .. }) = self.groups.get_mut(&id) else { return };
        let Some(settings) = template.spec.settings() else { return };
        let credentials = Credentials::gather(&record.pool, &settings.vhosts, &template.identities, &self.issued);
        if template.credentials != credentials {
            template.credentials = credentials.clone();
            let Credentials { certificates, keys } = credentials;
            for (is_for_keeper, message) in [(true, ToChild::Keys(keys)), (false, ToChild::Certificates(certificates))]
            {
                self.send_where(
                    |process, _| process.group == id && (process.duty == ChildKind::Keeper) == is_for_keeper,
                    &message,
                );
            }
        }
    }

    /// `files_for` gives the open logs from which a group takes its own.
    pub fn hand_out_logs<'a>(&mut self, files_for: impl Fn(GroupId) -> &'a LogFiles) {
        for (&id, group) in &mut self.groups {
            if let Some(template) = &mut group.template {
                template.logs.extend(group.record.own_logs(files_for(id)));
            }
        }
        self.wanting_logs =
            self.processes.iter().filter(|(_, process)| process.duty != ChildKind::Keeper).map(|(&id, _)| id).collect();
        self.send_wanted_logs(files_for);
    }

    /// Also for those that could not take them before. A child that has descriptors held up gets them after those.
    pub fn send_wanted_logs<'a>(&mut self, files_for: impl Fn(GroupId) -> &'a LogFiles) {
        for child in std::mem::take(&mut self.wanting_logs) {
            let Some(process) = self.processes.get(&child) else { continue };
            let Some(group) = self.groups.get(&process.group) else { continue };
            // A standard stream never changes, and the sandbox knows a worker's copy of it by its number.
            let logs = group.record.own_logs(files_for(process.group)).into_iter();
            let logs: Vec<_> = logs.filter(|(target, _)| target.standard_stream().is_none()).collect();
            if process.channel.as_ref().is_some_and(Channel::is_held_up) {
                self.wanting_logs.insert(child);
            } else if !logs.is_empty() {
                self.send(child, &ToChild::ReopenLogs(logs));
            }
        }
    }

    /// Whether no send has to be tried again.
    pub fn is_at_rest(&self) -> bool {
        self.wanting_logs.is_empty() && self.has_sent_all()
    }

    pub fn has_sent_all(&self) -> bool {
        self.channels().all(|(_, channel)| !channel.has_queued())
    }

    pub fn keep_secrets_for(&mut self, plan: &Plan) {
        self.secrets.keep_only(plan.pools.iter().map(|(pool, planned)| (pool, &planned.confinement)));
    }

    /// Replaces the ticket keys if their time is up.
    pub fn rotate_ticket_keys(&mut self) {
        if !self.secrets.rotate(jiff::Timestamp::now()) {
            return;
        }
        for id in self.groups.keys().copied().collect::<Vec<_>>() {
            let Group { record, template: Some(template), .. } = &self.groups[&id] else { continue };
            if record.pool.has_workers()
                && let Ok(secrets) = self.secrets.of(&record.pool, &template.spec.confinement)
            {
                let keys = ToChild::TicketKeys(secrets.tickets.clone());
                self.send_where(|process, _| process.group == id && process.duty != ChildKind::Keeper, &keys);
            }
        }
    }

    /// Those that have asked for the metrics page since the last call.
    pub fn take_scrapers(&mut self) -> BTreeSet<ChildId> {
        std::mem::take(&mut self.scrapers)
    }

    /// For a child whose channel needs attention.
    pub fn exchange_messages(&mut self, child: ChildId, totals: &mut MetricTotals) {
        if self.processes.get_mut(&child).is_some_and(|process| process.flush().is_err()) {
            self.events.push_back(Event::Misbehaved(child, "it cannot be reached"));
        }
        for _ in 0..MESSAGES_PER_TURN {
            if !self.receive(child, totals) {
                break;
            }
        }
    }

    /// False if the process that has ended is none of these.
    pub fn bury(&mut self, pid: Pid, exit: Exit, totals: &mut MetricTotals) -> bool {
        let Some((&child, _)) = self.processes.iter().find(|(_, process)| process.pid() == pid.as_raw()) else {
            return false;
        };
        // Its last words may say why. Whoever it has given its channel to could go on for ever.
        for _ in 0..MAX_LAST_WORDS {
            if !self.receive(child, totals) {
                break;
            }
        }
        self.events.extend(self.processes.remove(&child).map(|process| Event::Died(child, process.into_death(exit))));
        true
    }

    /// False if there was no message.
    fn receive(&mut self, child: ChildId, totals: &mut MetricTotals) -> bool {
        let Some(process) = self.processes.get_mut(&child) else { return false };
        let (Some(channel), Some(group)) = (&mut process.channel, self.groups.get_mut(&process.group)) else {
            return false;
        };
        let (id, is_behind) = (process.group, channel.has_queued());
        let offence = match channel.receive().map(|message| messages::hear(message, child, process, group, totals)) {
            Ok(Heard::Forbidden) => Some("it sent a message that it may not send"),
            Ok(heard) => {
                match heard {
                    Heard::Event(event) => self.events.push_back(event),
                    // No new page is made while the last is still on its way.
                    Heard::WantsMetrics if !is_behind => _ = self.scrapers.insert(child),
                    Heard::WantsLogs => _ = self.wanting_logs.insert(child),
                    Heard::Complaint(duty) => {
                        let accused =
                            self.processes.iter().filter(|(_, other)| (other.group, other.duty) == (id, duty));
                        let reason = "it sent its keeper or its worker a malformed message";
                        self.events.extend(accused.map(|(&other, _)| Event::Misbehaved(other, reason)));
                    }
                    _ => {}
                }
                return true;
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => None,
            Err(_) => Some("it sent a malformed message"),
        };
        self.events.extend(offence.map(|offence| Event::Misbehaved(child, offence)));
        process.channel = None;
        false
    }

    fn send_where(&mut self, test: impl Fn(&Process, &GroupRecord) -> bool, message: &ToChild) {
        let chosen = self.processes().filter(|(_, process, record)| test(process, record));
        for child in chosen.map(|(child, ..)| child).collect::<Vec<_>>() {
            self.send(child, message);
        }
    }

    /// Connections must not wait for a worker that cannot start.
    fn empty_dead_inboxes(&mut self, supervisor: &Supervisor) {
        for (&id, group) in &mut self.groups {
            let Some(resources) = group.template.as_mut().and_then(|template| template.resources.as_mut()) else {
                continue;
            };
            let is_deserted =
                || !self.processes.values().any(|process| process.group == id && process.duty != ChildKind::Keeper);
            for (index, own) in resources.own.iter_mut().enumerate() {
                if own.inbox.is_some() && supervisor.is_down(id, index) && is_deserted() {
                    own.inbox = Inbox::new().ok().or(own.inbox.take());
                }
            }
        }
    }
}
