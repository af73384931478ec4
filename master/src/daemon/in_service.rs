//! Putting a plan in service once its children are ready, and handing certificates and logs to those that run on.

use std::collections::HashSet;

use taberna_ipc::message::ToChild;
use taberna_ipc::start::SandboxMode;

use super::Daemon;
use super::changes::Reload;
use super::cohorts::{Cohort, Facts};
use super::control::Waiters;
use crate::faults::Faults;
use crate::listeners::{Listeners, Purpose};
use crate::logs::error_log;
use crate::logs::files::{self, LogFiles};

impl Daemon {
    pub(super) fn put_in_service(&mut self, reload: Reload, faults: &mut Faults) -> Waiters {
        let Reload { waiters, mut plan, listeners, logs, .. } = reload;
        faults.extend(plan.local_faults.clone());
        if let (Some(socket), Some(listener)) = (&plan.listen.unix, &listeners.unix) {
            faults.note(listener.set_access(socket.mode, plan.unix_gid));
        }
        faults.note(self.pid_file.move_to(plan.process.pid_file.clone()));
        (self.shutdown_timeout, self.supervisor.drain_timeout) =
            (plan.process.shutdown_timeout, plan.process.drain_timeout);
        self.keyring = std::mem::take(&mut plan.keyring);
        self.secrets.keep_only(plan.pools.iter().map(|(unit, pool)| (unit, &pool.confinement)));
        self.roots.keep_only(plan.roots());
        let labels: HashSet<&str> =
            self.cohorts.values().flat_map(|cohort| &cohort.facts.vhosts).map(String::as_str).collect();
        self.totals.keep_vhosts(|vhost| labels.contains(vhost));

        for (unit, pool) in &plan.pools {
            let Some(id) = self.serving_cohort(unit) else { continue };
            if let Some(kit) = self
                .cohorts
                .get_mut(&id)
                .and_then(|cohort| cohort.kit.as_mut())
                .filter(|kit| kit.certificates != pool.certificates)
            {
                kit.certificates = pool.certificates.clone();
                self.send_to_cohort(id, &ToChild::Certificates(pool.certificates.clone()));
            }
        }
        let warnings = std::mem::take(&mut plan.warnings);
        let (old_listeners, old_plan) = (std::mem::replace(&mut self.listeners, listeners), self.plan.replace(plan));
        (self.logs, self.takeover_faults) = (logs, Faults::default());
        self.hand_out_logs();
        old_listeners.remove_files_not_in(&self.listeners);

        self.close_unused_slots();

        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        if old_plan.is_none_or(|old| Some(old.process.sandbox) != self.plan.as_ref().map(|plan| plan.process.sandbox)) {
            self.warn_of_missing_layers();
        }
        self.log_new_listeners(&old_listeners);
        waiters
    }

    pub(super) fn reopen_logs(&mut self) {
        let mut faults = Faults::default();
        if let Some(plan) = &mut self.plan {
            let earlier = std::mem::take(&mut plan.local_faults);
            self.logs = files::open(plan, &self.logs, &mut faults);
            faults.extend(std::mem::replace(&mut plan.local_faults, earlier));
        }
        // A reload that is under way opened its files before they were rotated.
        for reload in self.changes.values_mut().filter_map(|change| change.reload.as_mut()) {
            reload.logs = files::open(&mut reload.plan, &reload.logs, &mut faults);
        }
        self.hand_out_logs();
        faults.iter().for_each(|error| tracing::error!(error, "cannot reopen a log"));
        tracing::info!("reopened logs");
    }

    fn hand_out_logs(&mut self) {
        let Some(plan) = &self.plan else { return };
        error_log::redirect(plan.process.error_log.as_ref().and_then(|target| self.logs.get(target)).cloned());
        for id in self.cohorts.keys().copied().collect::<Vec<_>>() {
            let Some(Cohort { facts, kit, .. }) = self.cohorts.get_mut(&id) else { continue };
            let pending = self.changes.get(&facts.generation).and_then(|change| change.reload.as_ref());
            let logs = select(pending.map_or(&self.logs, |reload| &reload.logs), facts);
            kit.iter_mut().for_each(|kit| kit.logs.extend(logs.clone()));
            if !logs.is_empty() {
                self.send_to_cohort(id, &ToChild::ReopenLogs(logs.into_iter().collect()));
            }
        }
    }

    fn warn_of_missing_layers(&self) {
        let newest = self.processes.values().rev().find_map(|process| process.layers);
        match (self.plan.as_ref().map(|plan| plan.process.sandbox), newest.map(|layers| layers.names(false))) {
            (Some(SandboxMode::Off), _) => tracing::warn!("the sandbox is off"),
            (_, Some(missing)) if !missing.is_empty() => {
                tracing::warn!(missing = missing.join(","), "this kernel lacks some sandbox layers")
            }
            _ => {}
        }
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
        if let Some(unix) =
            self.listeners.unix.as_ref().filter(|new| old.unix.as_ref().is_none_or(|old| old.socket != new.socket))
        {
            tracing::info!(addr = %unix.path.display(), serves = "http", "listening");
        }
    }
}

pub(super) fn select(logs: &LogFiles, facts: &Facts) -> LogFiles {
    facts.logs.iter().filter_map(|target| Some((target.clone(), logs.get(target)?.clone()))).collect()
}
