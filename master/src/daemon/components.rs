//! The components that hold the master's state, and their conversion to and from a *handover*: the state that a master
//! leaves to the new binary in an upgrade.

use std::io;
use std::path::PathBuf;
use std::time::Instant;

use nix::unistd::Pid;
use taberna_ipc::channel::{Channel, Peer};
use taberna_ipc::descriptor::Descriptor;

use super::reporter::Reporter;
use crate::active_plan::ActivePlan;
use crate::children::Children;
use crate::children::process::{ChildKind, Process};
use crate::children::secrets::SessionSecrets;
use crate::control::socket::Callers;
use crate::ids::{CallerId, GroupId};
use crate::logs::error_log;
use crate::metrics::MetricTotals;
use crate::rollout::{DrainTimeouts, LastIds, Rollouts};
use crate::source::ConfigSource;
use crate::spawning::{Child, Executable};
use crate::supervisor::{InheritedChild, Phase};
use crate::upgrade::handover::{Handover, RunningChild, RunningGroup, SavedCertificate};
use crate::upgrade::probe::Upgrader;

/// Each component owns its state. None holds a reference to another: a method that needs one takes it as an argument.
pub struct Components {
    /// The state machine that makes all decisions about starts, reloads, upgrades and the stop.
    pub rollouts: Rollouts,
    /// The active configuration, with its sockets, its log files and the threads that work for it.
    pub active_plan: ActivePlan,
    /// The child processes, and the channels to them.
    pub children: Children,
    /// The commands that are connected to the control socket.
    pub callers: Callers,
    pub upgrader: Upgrader,
    pub reporter: Reporter,
}

impl Components {
    /// Creates the components of a server that is starting. An upgrade will open the new binary at `binary_path`.
    pub fn new(source: ConfigSource, binary_path: PathBuf, executable: Executable) -> io::Result<Self> {
        // The default timeouts apply until the configuration has been read.
        let defaults = crate::config::defaults().process;
        let timeouts = DrainTimeouts { drain: defaults.drain_timeout, shutdown: defaults.shutdown_timeout };
        Self::with_state(source, binary_path, executable, timeouts, SessionSecrets::default(), MetricTotals::default())
    }

    /// Creates the components after an upgrade, and takes over the previous binary's sockets, files and children.
    pub fn from_handover(handover: Handover) -> io::Result<Self> {
        let now = Instant::now();
        let fallback = handover.fallback_state();
        error_log::redirect(handover.error_log);
        let timeouts = DrainTimeouts { drain: handover.drain_timeout, shutdown: handover.shutdown_timeout };
        let mut components = Self::with_state(
            handover.source,
            handover.binary_path,
            handover.executable,
            timeouts,
            handover.secrets,
            handover.metric_totals,
        )?;

        let active_plan = &mut components.active_plan;
        active_plan.fallback_state = fallback;
        active_plan.listeners = handover.listeners;
        active_plan.udp_slots = handover.slots;
        active_plan.logs = handover.logs.into_iter().collect();
        active_plan.pid_file = handover.pid_file;

        for socket in handover.new_callers {
            components.callers.add_new_caller(socket);
        }
        let callers = components.inherit_waiting_callers(handover.waiting_callers);
        let mut next_upgrade_callers = None;
        if let Some(sockets) = handover.next_upgrade_callers {
            next_upgrade_callers = Some(components.inherit_waiting_callers(sockets));
        }
        let last_ids = LastIds { generation: handover.last_generation, group: handover.last_group };
        components.rollouts.resume_upgrade(last_ids, callers, next_upgrade_callers);

        for group in handover.groups {
            components.inherit_group(group, now);
        }
        Ok(components)
    }

    /// Returns the handover for `new_binary`. That binary is to answer `callers` once its own children serve.
    ///
    /// If `next_upgrade_callers` is Some, the new binary then makes another upgrade, and answers those callers.
    pub fn to_handover(
        &self,
        new_binary: Executable,
        callers: &[CallerId],
        next_upgrade_callers: Option<&[CallerId]>,
    ) -> Handover {
        let active_plan = &self.active_plan;
        let last_ids = self.rollouts.last_ids();
        let timeouts = self.rollouts.timeouts();
        let mut groups = Vec::new();
        for (&id, group) in self.children.groups() {
            groups.push(RunningGroup { id, record: group.record.clone(), children: self.running_children(id) });
        }
        Handover {
            source: active_plan.source.clone(),
            binary_path: self.upgrader.binary_path.clone(),
            executable: new_binary,
            last_generation: last_ids.generation,
            last_group: last_ids.group,
            groups,
            listeners: active_plan.listeners.clone(),
            slots: active_plan.udp_slots.clone(),
            logs: active_plan.logs.clone().into_iter().collect(),
            error_log: error_log::file(),
            secrets: self.children.secrets().clone(),
            certificates: SavedCertificate::all_from_keyring(&active_plan.fallback_state.keyring),
            getent_cache: active_plan.fallback_state.getent_cache.clone(),
            pid_file: active_plan.pid_file.clone(),
            shutdown_timeout: timeouts.shutdown,
            drain_timeout: timeouts.drain,
            metric_totals: self.reporter.metric_totals.clone(),
            new_callers: self.callers.new_caller_sockets(),
            waiting_callers: self.callers.waiting_caller_sockets(callers),
            next_upgrade_callers: next_upgrade_callers.map(|callers| self.callers.waiting_caller_sockets(callers)),
        }
    }

    fn with_state(
        source: ConfigSource,
        binary_path: PathBuf,
        executable: Executable,
        timeouts: DrainTimeouts,
        secrets: SessionSecrets,
        metric_totals: MetricTotals,
    ) -> io::Result<Self> {
        let now = Instant::now();
        let version = executable.version();
        Ok(Self {
            rollouts: Rollouts::new(version.clone(), timeouts, now),
            active_plan: ActivePlan::new(source)?,
            children: Children::new(executable, secrets),
            callers: Callers::default(),
            upgrader: Upgrader::new(binary_path),
            reporter: Reporter::new(version, metric_totals, now),
        })
    }

    fn inherit_waiting_callers(&mut self, sockets: Vec<Descriptor>) -> Vec<CallerId> {
        let mut ids = Vec::new();
        for socket in sockets {
            ids.push(self.callers.add_waiting_caller(socket));
        }
        ids
    }

    /// Takes over one of the previous binary's groups (a pool's children of one generation).
    fn inherit_group(&mut self, group: RunningGroup, now: Instant) {
        let mut adopted = Vec::new();
        for running in group.children {
            // This is None if the pid is no longer a child of this process.
            if let Some(child) = Child::adopt(Pid::from_raw(running.pid)) {
                adopted.push((child, running));
            }
        }
        if adopted.is_empty() {
            self.active_plan.udp_slots.take_back(group.id);
            return;
        }

        for (child, running) in adopted {
            let kind = if running.is_keeper { ChildKind::Keeper } else { ChildKind::Regular { index: None } };
            let channel = Channel::new(running.channel, Peer::Child);
            let process = Process::new(child, group.id, kind, channel, Some(running.sandbox_layers));
            let inherited = InheritedChild {
                group: group.id,
                pool: &group.record.pool,
                is_keeper: running.is_keeper,
                drain_time_left: running.drain_time_left,
            };
            let child_id = self.rollouts.inherit(inherited, group.record.generation, now);
            self.children.adopt(child_id, process);
        }
        // The group gets no template (the data for spawning children), because this binary cannot add children to it.
        self.children.add_group(group.id, group.record, None);
    }

    /// Returns the children of a group that are handed over: those that serve, drain or quit.
    ///
    /// A child that is still starting is left out. It quits when the exec closes its channel.
    fn running_children(&self, group: GroupId) -> Vec<RunningChild> {
        let supervisor = self.rollouts.supervisor();
        let now = Instant::now();
        let mut running = Vec::new();
        for (id, process, _) in self.children.processes() {
            if process.group != group {
                continue;
            }
            let Some(channel) = &process.channel else { continue };
            let Some(sandbox_layers) = process.sandbox_layers else { continue };
            let drain_time_left = supervisor.drain_time_left(id, now);
            if drain_time_left.is_none() && supervisor.phase(id) != Some(Phase::Serving) {
                continue;
            }
            running.push(RunningChild {
                pid: process.pid(),
                channel: channel.socket().clone(),
                sandbox_layers,
                is_keeper: process.kind == ChildKind::Keeper,
                drain_time_left,
            });
        }
        running
    }
}
