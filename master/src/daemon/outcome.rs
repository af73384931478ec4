//! Reporting how a start, a reload or an upgrade came out: to the log, to systemd and to whoever waits.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use taberna_ipc::message::ToChild;

use super::Daemon;
use super::changes::{Occasion, RETRY_INTERVAL};
use super::control::Waiters;
use crate::faults::Faults;
use crate::plan::Origin;
use crate::supervisor::{ChildId, Generation, Phase};

/// A frozen child must not hold the answer up.
const BARRIER_TIME: Duration = Duration::from_secs(2);

/// A reload that has switched. It is reported once every child has acted on it.
pub struct Settling {
    occasion: Occasion,
    waiters: Waiters,
    faults: Faults,
    generation: Generation,
    /// None until the barrier has been sent, behind the orders that follow the switch.
    awaited: Option<HashSet<ChildId>>,
    until: Instant,
}

impl Settling {
    pub fn new(occasion: Occasion, waiters: Waiters, faults: Faults, generation: Generation) -> Self {
        Self { occasion, waiters, faults, generation, awaited: None, until: Instant::now() + BARRIER_TIME }
    }

    pub fn note_passed(&mut self, child: ChildId, barrier: u64) {
        self.awaited.iter_mut().filter(|_| barrier == self.generation.0).for_each(|awaited| _ = awaited.remove(&child));
    }
}

impl Daemon {
    pub(super) fn send_barrier(&mut self) {
        let Some(generation) =
            self.settling.as_ref().filter(|settling| settling.awaited.is_none()).map(|settling| settling.generation)
        else {
            return;
        };
        let children = self
            .processes
            .keys()
            .copied()
            .filter(|&child| matches!(self.supervisor.phase(child), Some(Phase::Serving | Phase::Draining)));
        let children: HashSet<ChildId> = children.collect();
        children.iter().for_each(|&child| self.send(child, &ToChild::Barrier(generation.0)));
        self.settling.iter_mut().for_each(|settling| settling.awaited = Some(children.clone()));
    }

    pub(super) fn conclude_if_settled(&mut self) {
        let all_passed = |awaited: &HashSet<ChildId>| !awaited.iter().any(|child| self.processes.contains_key(child));
        let is_settled = |settling: &mut Settling| {
            settling.awaited.as_ref().is_some_and(all_passed) || Instant::now() >= settling.until
        };
        let Some(Settling { occasion, waiters, faults, generation, .. }) = self.settling.take_if(is_settled) else {
            return;
        };
        faults.iter().for_each(|error| tracing::error!(error, "part of the configuration is not in service"));
        let (generation, version) = (generation.0, &self.version);
        let summary = match occasion {
            Occasion::Start => "ready",
            Occasion::Reload => "reloaded",
            Occasion::Upgrade => "upgraded",
        };
        tracing::info!(generation, version, pid = std::process::id(), "{summary}");
        match (occasion, &self.source.origin, &self.plan) {
            (Occasion::Start, Origin::Serve(options), Some(plan)) => options.announce(plan, &self.listeners),
            (Occasion::Start, ..) => {}
            _ if faults.is_empty() => self.totals.reloads += 1,
            _ => self.totals.failed_reloads += 1,
        }
        if self.stopping.is_none() {
            self.notifier.ready(&faults);
        }
        let summary = if occasion == Occasion::Upgrade { format!("upgraded to {version}") } else { summary.to_owned() };
        waiters.answer(&faults.into_result().map(|()| summary.clone()).map_err(|mut faults| {
            faults.push(format!("{summary}, but for the above"));
            faults
        }));
        crate::sys::trim_heap();
    }

    pub(super) fn fail(&mut self, occasion: Occasion, waiters: Waiters, mut faults: Faults) {
        if occasion == Occasion::Start {
            return self.stop(waiters, faults);
        }
        if self.plan.is_some() {
            self.report_failure("reload failed; nothing has changed", &faults);
            faults.push("nothing has changed: the running workers go on");
            return waiters.answer(&Err(faults));
        }
        // The previous binary's workers cannot be replaced if they die. Without any, let the service manager know.
        let outcome =
            "the new binary has taken over but cannot start workers; the old ones go on while it keeps trying";
        if std::mem::replace(&mut self.takeover_faults, faults.clone()) != faults {
            self.report_failure(outcome, &faults);
        }
        if !self.supervisor.serving().any(|(unit, id)| unit.role() == "worker" && self.supervisor.has_serving_child(id))
        {
            self.stop(Waiters::default(), faults.clone());
        }
        self.wanted_reload.get_or_insert((Occasion::Upgrade, Waiters::default(), Instant::now() + RETRY_INTERVAL));
        faults.push(outcome);
        waiters.answer(&Err(faults));
    }

    pub(super) fn report_failure(&mut self, message: &str, faults: &Faults) {
        faults.iter().take(100).for_each(|error| tracing::error!(error, "{message}"));
        self.totals.failed_reloads += 1;
        if self.stopping.is_none() {
            self.notifier.ready(faults);
        }
    }
}
