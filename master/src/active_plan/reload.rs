//! Changes from one plan to the next. A *plan* is what one reading of the configuration says should be running.
//!
//! Preparing a plan changes nothing that is active, and has four steps:
//! 1. The background thread reads the configuration and opens the log files.
//! 2. The master's loop binds the TCP and UDP sockets.
//! 3. The background thread binds the Unix sockets, which can block on a file system.
//! 4. The master's loop works out which pools the plan needs.
//!
//! Groups of children are then created from the prepared plan. It is committed if they start, and otherwise discarded.
//!
//! A *pool* is the children that do one job, and a *group* is those of them that were started together. A pool's *spec*
//! is all of the plan that its children cannot change while they run.

use std::collections::BTreeSet;
use std::mem;

use taberna_ipc::message::Level;
use taberna_ipc::start::{BadRootPolicy, InspectionMode, SandboxMode};

use super::{ActivePlan, JobResult, LoadedPlan, PreparedPlan};
use crate::certificates::VhostId;
use crate::children::Children;
use crate::children::group::{ChildTemplate, GroupRecord};
use crate::children::spec;
use crate::faults::Faults;
use crate::ids::{Generation, GroupId, PoolId};
use crate::listeners::{Listeners, Purpose};
use crate::logs::error_log;
use crate::logs::files::{self, LogFiles};
use crate::pid_file::PidFile;
use crate::plan::{FallbackState, Plan};
use crate::rollout::{DrainTimeouts, PreparedPool};
use crate::root_watch::RootWatch;
use crate::source::{ConfigOrigin, ConfigSource};
use crate::spawning::Executable;
use crate::supervisor::Supervisor;

impl ActivePlan {
    /// Begins to read the configuration and to open all that it names. `Event::Prepared` reports the outcome.
    pub fn prepare(&mut self, executable: &Executable) {
        let source = self.source.clone();
        let fallback = self.fallback_state.clone();
        let executable = executable.clone();
        let active_logs = self.logs.clone();
        let root_watch = self.root_watch.clone();
        self.preparing_listeners = Some(Listeners::default());
        self.background_thread.submit(move || {
            match load_plan(&source, &fallback, &executable, &active_logs, &root_watch) {
                Ok(loaded) => JobResult::PlanLoaded(loaded),
                Err(faults) => JobResult::LoadingFailed(faults),
            }
        });
    }

    /// Binds the plan's TCP and UDP sockets, and begins to bind its Unix sockets. Active listeners are reused.
    pub(super) fn bind_listeners(&mut self, loaded: LoadedPlan) -> Result<(), Faults> {
        let tcp_listeners = self.listeners.bind_tcp_for_plan(&loaded.plan, &mut self.udp_slots)?;
        self.preparing_listeners = Some(tcp_listeners);
        let active_unix_listeners = self.listeners.without_tcp();
        self.background_thread.submit(move || {
            match Listeners::default().with_unix_sockets(&loaded.plan, &active_unix_listeners) {
                Ok(unix_listeners) => JobResult::UnixListenersBound { loaded, unix_listeners },
                Err(faults) => JobResult::UnixBindingFailed(faults),
            }
        });
        Ok(())
    }

    /// Stores the plan as the prepared one, and returns its pools.
    pub(super) fn finish_preparation(
        &mut self,
        loaded: LoadedPlan,
        unix_listeners: Listeners,
        children: &Children,
        supervisor: &Supervisor,
    ) -> Vec<PreparedPool> {
        let LoadedPlan { plan, logs } = loaded;
        let tcp_listeners = self.preparing_listeners.take().unwrap_or_default();
        let listeners = Listeners { tcp: tcp_listeners.tcp, ..unix_listeners };
        let specs = spec::for_plan(&plan, &listeners);

        let mut pools = Vec::new();
        for (pool, spec) in &specs {
            let serving_template = supervisor.serving_group(pool).and_then(|group| children.template(group));
            let is_unchanged = serving_template.is_some_and(|template| template.spec == *spec);
            let has_keeper = spec.has_keeper();
            let size = if has_keeper { spec.size + 1 } else { spec.size };
            pools.push(PreparedPool { pool: pool.clone(), size, has_keeper, is_unchanged });
        }
        self.prepared = Some(PreparedPlan { plan, listeners, logs, specs, groups: BTreeSet::new() });
        pools
    }

    /// Adds a group to `children`, with all that is needed to spawn the group's processes.
    ///
    /// The group gets the spec of the group `copy_of`, and the active plan's certificates and logs. If `copy_of` is
    /// None, it gets all of those from the prepared plan.
    pub fn create_group(
        &mut self,
        id: GroupId,
        pool: PoolId,
        generation: Generation,
        copy_of: Option<GroupId>,
        version: &str,
        children: &mut Children,
    ) {
        let mut template;
        let plan;
        let logs;
        if let Some(original_id) = copy_of {
            let Some(original) = children.template(original_id) else { return };
            template = ChildTemplate::new(original.spec.clone());
            // One vhost's missing root must not block the root swaps of the pool's other vhosts.
            template.bad_root_policy = BadRootPolicy::TolerateMissing;
            plan = self.plan.as_ref();
            logs = &self.logs;
        } else {
            let Some(prepared) = &mut self.prepared else { return };
            let Some(spec) = prepared.specs.remove(&pool) else { return };
            template = ChildTemplate::new(spec);
            // An inspection warns of mistakes in a vhost's configuration. `taberna serve` has no file to correct them
            // in.
            if matches!(self.source.origin, ConfigOrigin::File(_)) {
                template.inspection = Some(InspectionMode::WhileServing);
            }
            prepared.groups.insert(id);
            plan = Some(&prepared.plan);
            logs = &prepared.logs;
        }

        if let Some(pool_plan) = plan.and_then(|plan| plan.pools.get(&pool)) {
            template.identities = pool_plan.identities.clone();
        }
        let record = GroupRecord::new(pool, generation, version, &template.spec);
        template.logs = record.select_logs(logs);
        children.add_group(id, record, Some(template));
    }

    /// Closes what was opened for the next plan only. That plan may be prepared, or still being prepared.
    pub fn discard(&mut self) {
        self.preparing_listeners = None;
        if let Some(prepared) = self.prepared.take() {
            let discarded = prepared.listeners.without_tcp();
            let active = self.listeners.without_tcp();
            self.background_thread.submit_without_result(move || discarded.remove_socket_files_not_in(&active));
            self.close_logs_in_background(prepared.logs);
        }
        self.root_watch.retain(self.plan.iter().flat_map(Plan::roots));
        self.close_unused_slots();
    }

    /// Makes the prepared plan the active one, and passes its certificates and logs to the children that keep running.
    ///
    /// `Event::Committed` follows when the background thread has updated the pid file and the socket files.
    pub fn commit(&mut self, children: &mut Children, supervisor: &Supervisor) {
        let Some(PreparedPlan { mut plan, listeners, logs, .. }) = self.prepared.take() else { return };
        error_log::set_level(plan.process.log_level);
        children.set_debug_log(plan.process.log_level == Level::Debug);
        children.retain_secrets_for(&plan);
        self.commit_certificates(&mut plan, children, supervisor);
        self.root_watch.retain(plan.roots());
        self.begin_committing_files(&plan, &listeners);
        self.commit_fallback_state(&mut plan, children);

        let warnings = mem::take(&mut plan.warnings);
        let sandbox_mode = plan.process.sandbox;
        let old_logs = mem::replace(&mut self.logs, logs);
        let old_listeners = mem::replace(&mut self.listeners, listeners);
        let old_plan = self.plan.replace(plan);
        self.distribute_logs(children);
        self.close_logs_in_background(old_logs);
        self.close_unused_slots();

        for warning in warnings {
            tracing::warn!("{warning}");
        }
        if old_plan.is_none_or(|old_plan| old_plan.process.sandbox != sandbox_mode) {
            warn_if_sandbox_is_incomplete(sandbox_mode, children);
        }
        log_new_listeners(&old_listeners, &self.listeners);
    }

    /// Gives the ACME manager its part of the new plan, and the serving groups their certificates.
    fn commit_certificates(&mut self, plan: &mut Plan, children: &mut Children, supervisor: &Supervisor) {
        self.acme.set_plan(plan.acme.take());
        self.distribute_acme_updates(children);
        for (pool, pool_plan) in &plan.pools {
            if let Some(group) = supervisor.serving_group(pool) {
                children.set_identities(group, &pool_plan.identities);
            }
        }
    }

    /// Makes the background thread set the Unix listener's permissions, write the pid file, and remove the socket files
    /// that are no longer configured. `self.listeners` must still be the old listeners.
    fn begin_committing_files(&mut self, plan: &Plan, new_listeners: &Listeners) {
        let timeouts = DrainTimeouts { drain: plan.process.drain_timeout, shutdown: plan.process.shutdown_timeout };
        let mut faults = plan.non_fatal_faults.clone();
        faults.extend(self.root_watch.faults());
        let unix_mode = plan.listen.unix.as_ref().map(|socket| socket.mode);
        let unix_gid = plan.unix_gid;
        let old_unix_listeners = self.listeners.without_tcp();
        let new_unix_listeners = new_listeners.without_tcp();
        let new_pid_path = plan.process.pid_file.clone();
        let mut old_pid_file = mem::replace(&mut self.pid_file, PidFile::new(new_pid_path.clone()));
        self.background_thread.submit(move || {
            if let Some(listener) = &new_unix_listeners.unix
                && let Some(mode) = unix_mode
            {
                faults.ok_or_record(listener.set_access(mode, unix_gid));
            }
            faults.ok_or_record(old_pid_file.move_to(new_pid_path));
            old_unix_listeners.remove_socket_files_not_in(&new_unix_listeners);
            JobResult::Committed { timeouts, faults }
        });
    }

    /// Takes the fallback state out of the new plan. ACME may have issued newer certificates than the plan knows, so
    /// those are added.
    fn commit_fallback_state(&mut self, plan: &mut Plan, children: &Children) {
        self.fallback_state = mem::take(&mut plan.fallback_state);
        for (vhost, identity) in &children.acme_credentials().identities {
            if uses_acme(plan, vhost) {
                self.fallback_state.keyring.by_vhost.insert(vhost.clone(), identity.clone());
            }
        }
    }
}

/// Reads the configuration, opens its log files, and starts to watch its document roots. This can block.
fn load_plan(
    source: &ConfigSource,
    fallback: &FallbackState,
    executable: &Executable,
    active_logs: &LogFiles,
    root_watch: &RootWatch,
) -> Result<LoadedPlan, Faults> {
    let mut faults = Faults::default();
    let Some(mut plan) = source.load_plan(fallback, executable, &mut faults) else { return Err(faults) };
    faults.ok_or_record(PidFile::check(plan.process.pid_file.as_deref()));
    // Opening a log can create its file, which a configuration with faults must not do.
    if !faults.is_empty() {
        return Err(faults);
    }
    let logs = files::open(&mut plan, active_logs, &mut faults);
    faults.into_result()?;
    // A deploy script that swaps a root and then reloads expects the new directory to be served when the reload
    // returns.
    root_watch.add_and_scan(plan.roots());
    Ok(LoadedPlan { plan, logs })
}

/// Whether the plan has this vhost, and gets its certificate through ACME.
fn uses_acme(plan: &Plan, vhost_id: &VhostId) -> bool {
    let Some(pool_plan) = plan.pools.get(&vhost_id.pool()) else { return false };
    pool_plan.settings.vhosts.iter().any(|vhost| vhost.uses_acme && vhost.names[0] == vhost_id.first_name)
}

fn warn_if_sandbox_is_incomplete(sandbox_mode: SandboxMode, children: &Children) {
    if sandbox_mode == SandboxMode::Off {
        tracing::warn!("the sandbox is off");
        return;
    }
    // The newest child that is ready shows which layers the kernel supports.
    let Some(layers) = children.processes().rev().find_map(|(_, process, _)| process.sandbox_layers) else { return };
    let missing_layers = layers.missing_names();
    if !missing_layers.is_empty() {
        tracing::warn!(missing = missing_layers.join(","), "this kernel lacks some sandbox layers");
    }
}

/// Logs the address of each listener for clients that is in `new` but not in `old`.
fn log_new_listeners(old: &Listeners, new: &Listeners) {
    for listener in &new.tcp {
        if old.tcp.iter().any(|old_listener| old_listener.socket == listener.socket) {
            continue;
        }
        let serves = match listener.purpose {
            Purpose::Https => "https",
            Purpose::Redirect => "redirect",
            Purpose::Plain => "http",
            Purpose::Metrics => "metrics",
        };
        tracing::info!(addr = %listener.address, serves, "listening");
    }
    if let Some(listener) = &new.unix
        && old.unix.as_ref().is_none_or(|old_listener| old_listener.socket != listener.socket)
    {
        tracing::info!(addr = %listener.path.display(), serves = "http", "listening");
    }
}
