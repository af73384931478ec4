//! The master's parts: making them anew or from a handover, and packing them into one.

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
use crate::children::secrets::Secrets;
use crate::control::socket::Callers;
use crate::ids::{CallerId, GroupId};
use crate::logs::error_log;
use crate::metrics::MetricTotals;
use crate::rollout::{Rollouts, Timeouts};
use crate::source::ConfigSource;
use crate::spawning::{Child, Executable};
use crate::supervisor::Phase;
use crate::upgrade::handover::{KeptCertificate, LivingChild, LivingGroup, State};
use crate::upgrade::probe::Upgrader;

/// Each owns its state, and none knows the others but by an argument.
pub struct Parts {
    pub rollouts: Rollouts,
    pub active_plan: ActivePlan,
    pub children: Children,
    pub callers: Callers,
    pub upgrader: Upgrader,
    pub reporter: Reporter,
}

impl Parts {
    pub fn new(source: ConfigSource, start_path: PathBuf, executable: Executable) -> io::Result<Self> {
        let defaults = crate::config::defaults().process;
        let timeouts = Timeouts { drain: defaults.drain_timeout, shutdown: defaults.shutdown_timeout };
        Self::with(source, start_path, executable, timeouts, Secrets::default(), MetricTotals::default())
    }

    pub fn take_over(state: State) -> io::Result<Self> {
        let (now, memory) = (Instant::now(), state.memory());
        error_log::redirect(state.error_log);
        let timeouts = Timeouts { drain: state.drain_timeout, shutdown: state.shutdown_timeout };
        let mut parts =
            Self::with(state.source, state.start_path, state.executable, timeouts, state.secrets, state.totals)?;
        let Self { rollouts, active_plan, children, callers, .. } = &mut parts;
        (active_plan.memory, active_plan.listeners, active_plan.slots) = (memory, state.listeners, state.slots);
        (active_plan.logs, active_plan.pid_file) = (state.logs.into_iter().collect(), state.pid_file);

        for socket in state.callers {
            callers.add_arriving(socket);
        }
        let mut wait =
            |sockets: Vec<Descriptor>| sockets.into_iter().map(|socket| callers.add_waiting(socket)).collect();
        rollouts.take_over((state.generation, state.last_group), wait(state.waiters), state.wanted_upgrade.map(wait));
        for LivingGroup { id, record, children: living } in state.groups {
            let living: Vec<_> =
                living.into_iter().filter_map(|old| Some((Child::adopt(Pid::from_raw(old.pid))?, old))).collect();
            if living.is_empty() {
                active_plan.slots.take_back(id);
                continue;
            }
            for (child, LivingChild { channel, layers, is_keeper, drain_left, .. }) in living {
                let duty = if is_keeper { ChildKind::Keeper } else { ChildKind::Own(None) };
                let process = Process::new(child, id, duty, Channel::new(channel, Peer::Child), Some(layers));
                children
                    .adopt(rollouts.inherit(id, &record.pool, record.generation, is_keeper, drain_left, now), process);
            }
            children.add_group(id, record, None);
        }
        Ok(parts)
    }

    /// For the binary `executable`, which is to answer `callers`.
    pub fn hand_over(&self, executable: Executable, callers: &[CallerId], next_upgrade: Option<&[CallerId]>) -> State {
        let (active_plan, (generation, last_group)) = (&self.active_plan, self.rollouts.last_ids());
        let groups = self.children.groups().iter();
        State {
            source: active_plan.source.clone(),
            start_path: self.upgrader.path.clone(),
            executable,
            generation,
            last_group,
            groups: groups
                .map(|(&id, group)| LivingGroup { id, record: group.record.clone(), children: self.living(id) })
                .collect(),
            listeners: active_plan.listeners.clone(),
            slots: active_plan.slots.clone(),
            logs: active_plan.logs.clone().into_iter().collect(),
            error_log: error_log::file(),
            secrets: self.children.secrets().clone(),
            certificates: KeptCertificate::all_of(&active_plan.memory.keyring),
            directory: active_plan.memory.directory.clone(),
            pid_file: active_plan.pid_file.clone(),
            shutdown_timeout: self.rollouts.timeouts().shutdown,
            drain_timeout: self.rollouts.timeouts().drain,
            totals: self.reporter.totals.clone(),
            callers: self.callers.arriving_sockets(),
            waiters: self.callers.sockets_of(callers),
            wanted_upgrade: next_upgrade.map(|callers| self.callers.sockets_of(callers)),
        }
    }

    fn with(
        source: ConfigSource,
        start_path: PathBuf,
        executable: Executable,
        timeouts: Timeouts,
        secrets: Secrets,
        totals: MetricTotals,
    ) -> io::Result<Self> {
        let (now, version) = (Instant::now(), executable.version());
        Ok(Self {
            rollouts: Rollouts::new(version.clone(), timeouts, now),
            active_plan: ActivePlan::new(source)?,
            children: Children::new(executable, secrets),
            callers: Callers::default(),
            upgrader: Upgrader::new(start_path),
            reporter: Reporter::new(version, totals, now),
        })
    }

    /// Children that are still starting are left out. They quit when their channel closes.
    fn living(&self, group: GroupId) -> Vec<LivingChild> {
        let (supervisor, now) = (self.rollouts.supervisor(), Instant::now());
        let members = self.children.processes().filter(|(_, process, _)| process.group == group);
        let living = members.filter_map(|(id, process, _)| {
            let drain_left = supervisor.drain_left(id, now);
            let (channel, layers) = (process.channel.as_ref()?.socket().clone(), process.layers?);
            let is_alive = drain_left.is_some() || supervisor.phase(id) == Some(Phase::Serving);
            is_alive.then(|| LivingChild {
                pid: process.pid(),
                channel,
                layers,
                is_keeper: process.duty == ChildKind::Keeper,
                drain_left,
            })
        });
        living.collect()
    }
}
