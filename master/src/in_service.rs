//! The plan that is in service with all that was opened for it, and the one that a rollout has prepared.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::{Path, PathBuf};

use taberna_ipc::start::{Inspection, SandboxMode, Tolerance};

use crate::certificates::Keyring;
use crate::children::Children;
use crate::children::group::{Record, Template};
use crate::children::spec::{self, Spec};
use crate::faults::Faults;
use crate::ids::{Generation, GroupId, PoolId};
use crate::listeners::slots::Slots;
use crate::listeners::{Listeners, Purpose};
use crate::logs::error_log;
use crate::logs::files::{self, LogFiles};
use crate::pid_file::PidFile;
use crate::plan::Plan;
use crate::rollout::{Prepared, Timeouts};
use crate::source::{Origin, Source};
use crate::supervisor::Supervisor;

pub struct InService {
    pub source: Source,
    /// None until this binary has started its first generation.
    pub plan: Option<Plan>,
    pub keyring: Keyring,
    pub listeners: Listeners,
    pub slots: Slots,
    pub logs: LogFiles,
    pub pid_file: PidFile,
    next: Option<Next>,
}

/// Opened, and not yet in service.
struct Next {
    plan: Plan,
    listeners: Listeners,
    logs: LogFiles,
    specs: BTreeMap<PoolId, Spec>,
    /// Those that were made from it.
    groups: BTreeSet<GroupId>,
}

impl InService {
    pub fn new(source: Source) -> Self {
        let (keyring, listeners, slots, logs, pid_file) = Default::default();
        Self { source, plan: None, keyring, listeners, slots, logs, pid_file, next: None }
    }

    /// Reads and opens all that the configuration names.
    pub fn prepare(&mut self, children: &Children, supervisor: &Supervisor) -> Result<Vec<Prepared>, Faults> {
        let mut faults = Faults::default();
        let Some(mut plan) = self.source.plan(&self.keyring, &mut faults) else { return Err(faults) };
        faults.note(PidFile::check(plan.process.pid_file.as_deref()));
        let logs = if faults.is_empty() { files::open(&mut plan, &self.logs, &mut faults) } else { LogFiles::new() };
        faults.into_result()?;
        let listeners = self.listeners.for_plan(&plan, &mut self.slots).inspect_err(|_| self.close_unused_slots())?;

        let specs = spec::for_plan(&plan, &listeners);
        let prepared = specs.iter().map(|(pool, spec)| {
            let serving = supervisor.serving_group(pool).and_then(|id| children.template(id));
            Prepared { pool: pool.clone(), size: spec.size, is_unchanged: serving.is_some_and(|old| old.spec == *spec) }
        });
        let prepared = prepared.collect();
        self.next = Some(Next { plan, listeners, logs, specs, groups: BTreeSet::new() });
        Ok(prepared)
    }

    /// A group like the one named, or else as prepared.
    pub fn create_group(
        &mut self,
        id: GroupId,
        pool: PoolId,
        generation: Generation,
        like: Option<GroupId>,
        version: &str,
        children: &mut Children,
    ) {
        let (mut template, plan, logs) = match (like, &mut self.next) {
            (Some(old), _) => {
                let Some(old) = children.template(old) else { return };
                let mut template = Template::new(old.spec.clone());
                template.tolerance = Tolerance::Missing;
                (template, self.plan.as_ref(), &self.logs)
            }
            (None, Some(next)) => {
                let Some(mut template) = next.specs.remove(&pool).map(Template::new) else { return };
                // `serve` has no configuration to mend.
                template.inspection = matches!(self.source.origin, Origin::File(_)).then_some(Inspection::WhileServing);
                next.groups.insert(id);
                (template, Some(&next.plan), &next.logs)
            }
            (None, None) => return,
        };
        if let Some(planned) = plan.and_then(|plan| plan.pools.get(&pool)) {
            template.certificates = planned.certificates.clone();
        }
        let record = Record::new(pool, generation, version, &template.spec);
        template.logs = record.own_logs(logs);
        children.add_group(id, record, Some(template));
    }

    /// Puts what was prepared in service, and hands its certificates and logs to the children that run on.
    pub fn commit(&mut self, children: &mut Children, supervisor: &Supervisor) -> Option<(Timeouts, Faults)> {
        let Next { mut plan, listeners, logs, .. } = self.next.take()?;
        let mut faults = plan.local_faults.clone();
        if let (Some(socket), Some(listener)) = (&plan.listen.unix, &listeners.unix) {
            faults.note(listener.set_access(socket.mode, plan.unix_gid));
        }
        faults.note(self.pid_file.move_to(plan.process.pid_file.clone()));
        children.keep_secrets_for(&plan);
        for (pool, planned) in &plan.pools {
            if let Some(id) = supervisor.serving_group(pool) {
                children.set_certificates(id, &planned.certificates);
            }
        }
        let timeouts = Timeouts { drain: plan.process.drain_timeout, shutdown: plan.process.shutdown_timeout };
        let (warnings, sandbox) = (std::mem::take(&mut plan.warnings), plan.process.sandbox);
        (self.keyring, self.logs) = (std::mem::take(&mut plan.keyring), logs);
        let (old_listeners, old_plan) = (std::mem::replace(&mut self.listeners, listeners), self.plan.replace(plan));
        self.hand_out_logs(children);
        old_listeners.remove_files_not_in(&self.listeners);
        self.close_unused_slots();

        for warning in warnings {
            tracing::warn!("{warning}");
        }
        if old_plan.is_none_or(|old| old.process.sandbox != sandbox) {
            warn_of_missing_layers(sandbox, children);
        }
        self.log_new_listeners(&old_listeners);
        Some((timeouts, faults))
    }

    pub fn discard(&mut self) {
        if let Some(next) = self.next.take() {
            next.listeners.remove_files_not_in(&self.listeners);
        }
        self.close_unused_slots();
    }

    /// Datagrams and connections wait in the kernel until new children are activated.
    pub fn reroute(&self, children: &mut Children, supervisor: &Supervisor) {
        if let Some(plan) = &self.plan {
            children.send_routes(plan, supervisor);
        }
        let front = supervisor.serving_group(&PoolId::Router).or_else(|| supervisor.serving_group(&PoolId::Main));
        if let Some(Err(error)) = front.map(|front| self.slots.steer_to(front)) {
            tracing::error!(%error, "cannot steer QUIC to the new workers");
        }
    }

    pub fn release(&mut self, group: GroupId) {
        self.slots.take_back(group);
        self.close_unused_slots();
    }

    pub fn reopen_logs(&mut self, children: &mut Children) {
        let mut faults = Faults::default();
        if let Some(plan) = &mut self.plan {
            let earlier = std::mem::take(&mut plan.local_faults);
            self.logs = files::open(plan, &self.logs, &mut faults);
            faults.extend(std::mem::replace(&mut plan.local_faults, earlier));
        }
        // A reload that is under way opened its files before they were rotated.
        if let Some(next) = &mut self.next {
            next.logs = files::open(&mut next.plan, &next.logs, &mut faults);
        }
        self.hand_out_logs(children);
        for error in faults.iter() {
            tracing::error!(error, "cannot reopen a log");
        }
        tracing::info!("reopened logs");
    }

    /// Of both plans.
    pub fn roots(&self) -> impl Iterator<Item = &Path> {
        self.plans().flat_map(Plan::roots)
    }

    pub fn pools_with(&self, roots: &HashSet<PathBuf>) -> BTreeSet<PoolId> {
        let pools = self.plans().filter(|_| !roots.is_empty()).flat_map(|plan| &plan.pools);
        let concerned = pools.filter(|(_, planned)| {
            planned.settings.vhosts.iter().flat_map(|vhost| vhost.folders()).any(|folder| roots.contains(folder))
        });
        concerned.map(|(pool, _)| pool.clone()).collect()
    }

    /// All but the control socket.
    pub fn close_listeners(&mut self) {
        self.listeners.tcp.clear();
        if let Some(unix) = self.listeners.unix.take() {
            unix.remove_file();
        }
    }

    pub fn close(&mut self) {
        self.discard();
        self.slots = Slots::default();
        std::mem::take(&mut self.listeners).remove_files_not_in(&Listeners::default());
        self.pid_file.remove();
    }

    fn plans(&self) -> impl Iterator<Item = &Plan> {
        self.next.iter().map(|next| &next.plan).chain(&self.plan)
    }

    fn close_unused_slots(&mut self) {
        let both = self.next.iter().map(|next| &next.listeners).chain([&self.listeners]);
        self.slots.close_unused(&both.flat_map(Listeners::https).collect::<Vec<_>>());
        self.slots.give_way_to(&self.listeners.https().collect::<Vec<_>>());
    }

    fn hand_out_logs(&self, children: &mut Children) {
        let Some(plan) = &self.plan else { return };
        error_log::redirect(plan.process.error_log.as_ref().and_then(|target| self.logs.get(target)).cloned());
        children.hand_out_logs(|id| {
            self.next.as_ref().filter(|next| next.groups.contains(&id)).map_or(&self.logs, |next| &next.logs)
        });
    }

    fn log_new_listeners(&self, old: &Listeners) {
        for listener in self.listeners.tcp.iter().filter(|new| !old.tcp.iter().any(|old| old.socket == new.socket)) {
            let serves = match listener.purpose {
                Purpose::Https => "https",
                Purpose::Redirect => "redirect",
                Purpose::Plain => "http",
                Purpose::Metrics => "metrics",
            };
            tracing::info!(addr = %listener.address, serves, "listening");
        }
        if let Some(unix) = &self.listeners.unix
            && old.unix.as_ref().is_none_or(|old| old.socket != unix.socket)
        {
            tracing::info!(addr = %unix.path.display(), serves = "http", "listening");
        }
    }
}

fn warn_of_missing_layers(sandbox: SandboxMode, children: &Children) {
    let newest = children.processes().rev().find_map(|(_, process, _)| process.layers);
    match newest.map(|layers| layers.names(false)) {
        _ if sandbox == SandboxMode::Off => tracing::warn!("the sandbox is off"),
        Some(missing) if !missing.is_empty() => {
            tracing::warn!(missing = missing.join(","), "this kernel lacks some sandbox layers")
        }
        _ => {}
    }
}
