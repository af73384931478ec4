//! The plan that is in service with all that was opened for it, and the one that a rollout has prepared.

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::time::Duration;

use taberna_ipc::message::Level;
use taberna_ipc::start::{BadRootPolicy, InspectionMode, SandboxMode};

use crate::acme::AcmeManager;
use crate::background_thread::BackgroundThread;
use crate::certificates::VhostKey;
use crate::children::Children;
use crate::children::group::{ChildTemplate, GroupRecord};
use crate::children::spec::{self, PoolSpec};
use crate::faults::Faults;
use crate::ids::{Generation, GroupId, PoolId};
use crate::listeners::slots::Slots;
use crate::listeners::{Listeners, Purpose};
use crate::logs::error_log;
use crate::logs::files::{self, LogFiles};
use crate::loop_waker::LoopWaker;
use crate::pid_file::PidFile;
use crate::plan::{FallbackState, Plan};
use crate::rollout::{Event, Prepared, Timeouts};
use crate::root_watch::RootWatch;
use crate::source::{ConfigOrigin, ConfigSource};
use crate::spawning::Executable;
use crate::supervisor::Supervisor;

const TIME_TO_TIDY_UP: Duration = Duration::from_secs(2);

pub struct ActivePlan {
    pub source: ConfigSource,
    /// None until this binary has started its first generation.
    pub plan: Option<Plan>,
    pub memory: FallbackState,
    pub listeners: Listeners,
    pub slots: Slots,
    pub logs: LogFiles,
    pub pid_file: PidFile,
    pub roots: RootWatch,
    pub acme: AcmeManager,
    /// Rung by the two above.
    pub bell: LoopWaker,
    next: Option<Next>,
    helper: BackgroundThread<Done>,
    /// The TCP listeners of a plan that is still being prepared.
    preparing: Option<Listeners>,
    /// While the logs are being reopened: whether they are to be so once more.
    reopening: Option<bool>,
}

/// Opened, and not yet in service.
struct Next {
    plan: Plan,
    listeners: Listeners,
    logs: LogFiles,
    specs: BTreeMap<PoolId, PoolSpec>,
    /// Those that were made from it.
    groups: BTreeSet<GroupId>,
}

/// What comes back from the helper thread.
enum Done {
    Read(Result<(Plan, LogFiles), Faults>),
    Bound(Result<(Plan, LogFiles, Listeners), Faults>),
    Committed(Timeouts, Faults),
    Reopened(LogFiles, Faults),
    OpenedBinary(anyhow::Result<Executable>),
}

pub enum News {
    Event(Event),
    /// The answer to [`ActivePlan::open_binary`].
    Binary(anyhow::Result<Executable>),
}

impl ActivePlan {
    pub fn new(source: ConfigSource) -> std::io::Result<Self> {
        let (plan, memory, listeners, slots, logs, pid_file, next, preparing, reopening) = Default::default();
        let bell = LoopWaker::new()?;
        let (roots, helper) = (RootWatch::start(bell.clone())?, BackgroundThread::start()?);
        Ok(Self {
            source,
            plan,
            memory,
            listeners,
            slots,
            logs,
            pid_file,
            roots,
            acme: AcmeManager::new(bell.clone()),
            bell,
            next,
            helper,
            preparing,
            reopening,
        })
    }

    /// Begins to read and open all that the configuration names.
    pub fn prepare(&mut self, executable: &Executable) {
        let (source, memory, executable) = (self.source.clone(), self.memory.clone(), executable.clone());
        let (old_logs, roots) = (self.logs.clone(), self.roots.clone());
        let read = move || {
            let mut faults = Faults::default();
            let Some(mut plan) = source.plan(&memory, &executable, &mut faults) else { return Err(faults) };
            faults.note(PidFile::check(plan.process.pid_file.as_deref()));
            let logs = if faults.is_empty() { files::open(&mut plan, &old_logs, &mut faults) } else { LogFiles::new() };
            faults.into_result()?;
            // A deploy script that swaps a root and reloads expects the new tree when the reload returns.
            roots.add_and_scan(plan.roots());
            Ok((plan, logs))
        };
        self.preparing = Some(Listeners::default());
        self.helper.run(move || Done::Read(read()));
    }

    pub fn open_binary(&self, path: PathBuf) {
        self.helper.run(move || Done::OpenedBinary(Executable::open(&path)));
    }

    /// Goes on with what the helper thread has done.
    pub fn news(&mut self, children: &mut Children, supervisor: &Supervisor) -> Option<News> {
        let prepared = loop {
            match self.helper.next()? {
                // A stop has overtaken it.
                Done::Read(_) if self.preparing.is_none() => {}
                Done::Read(read) => match read.and_then(|(plan, logs)| self.bind(plan, logs)) {
                    Ok(()) => {}
                    Err(faults) => break Err(faults),
                },
                Done::Bound(bound) => {
                    break bound.map(|(plan, logs, files)| self.take_up(plan, logs, files, children, supervisor));
                }
                Done::Committed(timeouts, faults) => return Some(News::Event(Event::Committed(timeouts, faults))),
                Done::Reopened(logs, faults) => self.note_reopened(logs, &faults, children),
                Done::OpenedBinary(opened) => return Some(News::Binary(opened)),
            }
        };
        if prepared.is_err() {
            self.discard();
        }
        Some(News::Event(Event::Prepared(prepared)))
    }

    fn bind(&mut self, plan: Plan, logs: LogFiles) -> Result<(), Faults> {
        self.preparing = Some(self.listeners.for_plan(&plan, &mut self.slots)?);
        let old = self.listeners.files_only();
        self.helper
            .run(move || Done::Bound(Listeners::default().with_files(&plan, &old).map(|files| (plan, logs, files))));
        Ok(())
    }

    fn take_up(
        &mut self,
        plan: Plan,
        logs: LogFiles,
        files: Listeners,
        children: &Children,
        supervisor: &Supervisor,
    ) -> Vec<Prepared> {
        let listeners = Listeners { tcp: self.preparing.take().unwrap_or_default().tcp, ..files };
        let specs = spec::for_plan(&plan, &listeners);
        let prepared = specs.iter().map(|(pool, spec)| {
            let serving = supervisor.serving_group(pool).and_then(|id| children.template(id));
            let (has_keeper, is_unchanged) = (spec.has_keeper(), serving.is_some_and(|old| old.spec == *spec));
            Prepared { pool: pool.clone(), size: spec.size + usize::from(has_keeper), has_keeper, is_unchanged }
        });
        let prepared = prepared.collect();
        self.next = Some(Next { plan, listeners, logs, specs, groups: BTreeSet::new() });
        prepared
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
                let mut template = ChildTemplate::new(old.spec.clone());
                template.tolerance = BadRootPolicy::Missing;
                (template, self.plan.as_ref(), &self.logs)
            }
            (None, Some(next)) => {
                let Some(mut template) = next.specs.remove(&pool).map(ChildTemplate::new) else { return };
                // `serve` has no configuration to mend.
                template.inspection =
                    matches!(self.source.origin, ConfigOrigin::File(_)).then_some(InspectionMode::WhileServing);
                next.groups.insert(id);
                (template, Some(&next.plan), &next.logs)
            }
            (None, None) => return,
        };
        if let Some(planned) = plan.and_then(|plan| plan.pools.get(&pool)) {
            template.identities = planned.identities.clone();
        }
        let record = GroupRecord::new(pool, generation, version, &template.spec);
        template.logs = record.own_logs(logs);
        children.add_group(id, record, Some(template));
    }

    /// Puts what was prepared in service, and hands its certificates and logs to the children that run on.
    pub fn commit(&mut self, children: &mut Children, supervisor: &Supervisor) {
        let Some(Next { mut plan, listeners, logs, .. }) = self.next.take() else { return };
        error_log::set_level(plan.process.log_level);
        children.set_debug_log(plan.process.log_level == Level::Debug);
        children.keep_secrets_for(&plan);
        self.acme.follow(plan.acme.take());
        self.hand_out_issued(children);
        for (pool, planned) in &plan.pools {
            if let Some(id) = supervisor.serving_group(pool) {
                children.set_identities(id, &planned.identities);
            }
        }
        let timeouts = Timeouts { drain: plan.process.drain_timeout, shutdown: plan.process.shutdown_timeout };
        self.roots.keep_only(plan.roots());
        let mut faults = plan.local_faults.clone();
        faults.extend(self.roots.faults());
        let access = plan.listen.unix.as_ref().map(|socket| (socket.mode, plan.unix_gid));
        let (old_files, files) = (self.listeners.files_only(), listeners.files_only());
        let pid_path = plan.process.pid_file.clone();
        let mut pid_file = std::mem::replace(&mut self.pid_file, PidFile::at(pid_path.clone()));
        self.helper.run(move || {
            if let Some((listener, (mode, gid))) = files.unix.as_ref().zip(access) {
                faults.note(listener.set_access(mode, gid));
            }
            faults.note(pid_file.move_to(pid_path));
            old_files.remove_files_not_in(&files);
            Done::Committed(timeouts, faults)
        });

        let (warnings, sandbox) = (std::mem::take(&mut plan.warnings), plan.process.sandbox);
        self.memory = std::mem::take(&mut plan.memory);
        let uses_acme = |(tenant, name): &VhostKey| {
            let pool = plan.pools.get(&tenant.clone().map_or(PoolId::Main, PoolId::Tenant));
            pool.is_some_and(|pool| pool.settings.vhosts.iter().any(|vhost| vhost.uses_acme && vhost.names[0] == *name))
        };
        let newer = children.issued().identities.iter().filter(|(key, _)| uses_acme(key));
        self.memory.keyring.by_vhost.extend(newer.map(|(key, identity)| (key.clone(), identity.clone())));
        let old_logs = std::mem::replace(&mut self.logs, logs);
        let (old_listeners, old_plan) = (std::mem::replace(&mut self.listeners, listeners), self.plan.replace(plan));
        self.hand_out_logs(children);
        self.close_later(old_logs);
        self.close_unused_slots();

        for warning in warnings {
            tracing::warn!("{warning}");
        }
        if old_plan.is_none_or(|old| old.process.sandbox != sandbox) {
            warn_of_missing_layers(sandbox, children);
        }
        self.log_new_listeners(&old_listeners);
    }

    /// And keeps it, so that an upgrade hands it over too.
    pub fn hand_out_issued(&mut self, children: &mut Children) {
        if let Some(issued) = self.acme.news() {
            self.memory.keyring.by_vhost.extend(issued.identities.clone());
            children.set_issued(issued);
        }
    }

    pub fn discard(&mut self) {
        self.preparing = None;
        if let Some(next) = self.next.take() {
            let (files, kept) = (next.listeners.files_only(), self.listeners.files_only());
            self.helper.leave(move || files.remove_files_not_in(&kept));
        }
        self.roots.keep_only(self.plan.iter().flat_map(Plan::roots));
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

    pub fn reopen_logs(&mut self) {
        if self.reopening.is_some() {
            return self.reopening = Some(true);
        }
        // A plan that is being read may have opened its files before they were rotated.
        self.reopening = Some(self.preparing.is_some());
        let targets = self.plans().flat_map(files::targets).collect();
        self.helper.run(|| {
            let mut faults = Faults::default();
            Done::Reopened(files::reopen(targets, &mut faults), faults)
        });
    }

    fn note_reopened(&mut self, reopened: LogFiles, faults: &Faults, children: &mut Children) {
        let old_logs = self.logs.clone();
        for (target, file) in self.logs.iter_mut().chain(self.next.iter_mut().flat_map(|next| &mut next.logs)) {
            if let Some(new) = reopened.get(target) {
                file.clone_from(new);
            }
        }
        self.hand_out_logs(children);
        self.close_later(old_logs);
        for error in faults.iter() {
            tracing::error!(error, "cannot reopen a log");
        }
        tracing::info!("reopened logs");
        if self.reopening.take() == Some(true) {
            self.reopen_logs();
        }
    }

    /// The open logs from which a group takes its own.
    pub fn logs_of(&self, group: GroupId) -> &LogFiles {
        self.next.as_ref().filter(|next| next.groups.contains(&group)).map_or(&self.logs, |next| &next.logs)
    }

    /// All but the control socket.
    pub fn close_listeners(&mut self) {
        self.listeners.tcp.clear();
        if let Some(unix) = self.listeners.unix.take() {
            let file = unix.file();
            self.helper.leave(move || file.remove());
        }
    }

    pub fn close(&mut self) {
        self.discard();
        self.slots = Slots::default();
        let (files, mut pid_file) =
            (std::mem::take(&mut self.listeners).files_only(), std::mem::take(&mut self.pid_file));
        // The helper thread may be stuck, and this may get so.
        let (done, is_done) = std::sync::mpsc::channel();
        _ = std::thread::Builder::new().spawn(move || {
            files.remove_files_not_in(&Listeners::default());
            pid_file.remove();
            _ = done.send(());
        });
        _ = is_done.recv_timeout(TIME_TO_TIDY_UP);
        self.helper.finish(TIME_TO_TIDY_UP);
    }

    fn plans(&self) -> impl Iterator<Item = &Plan> {
        self.next.iter().map(|next| &next.plan).chain(&self.plan)
    }

    fn close_unused_slots(&mut self) {
        let both = self.next.iter().map(|next| &next.listeners).chain(&self.preparing).chain([&self.listeners]);
        self.slots.close_unused(&both.flat_map(Listeners::https).collect::<Vec<_>>());
        self.slots.give_way_to(&self.listeners.https().collect::<Vec<_>>());
    }

    fn hand_out_logs(&self, children: &mut Children) {
        let Some(plan) = &self.plan else { return };
        error_log::redirect(plan.process.error_log.as_ref().and_then(|target| self.logs.get(target)).cloned());
        children.hand_out_logs(|id| self.logs_of(id));
    }

    /// Closing a file waits for its file system too.
    fn close_later(&self, logs: LogFiles) {
        self.helper.leave(move || drop(logs));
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

/// Readable when there is news.
impl AsFd for ActivePlan {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.helper.as_fd()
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
