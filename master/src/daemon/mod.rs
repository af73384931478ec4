//! The running master: one thread that waits for signals, children and the control socket, and reads no network byte.

mod changes;
mod cohorts;
pub mod control;
pub mod handover;
mod in_service;
mod messages;
mod notify;
mod outcome;
pub mod pid_file;
mod roots;
pub mod status;
pub mod upgrade;

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use taberna_ipc::report::Event;

use self::changes::{Change, Occasion};
use self::cohorts::{Cohort, Process};
use self::control::{Callers, Request, Waiters};
use self::notify::Notifier;
use self::outcome::Settling;
use self::pid_file::PidFile;
use self::roots::RootWatch;
use self::upgrade::Probe;
use crate::certificates::Keyring;
use crate::children::executable::Executable;
use crate::children::secrets::Secrets;
use crate::faults::Faults;
use crate::listeners::Listeners;
use crate::listeners::slots::Slots;
use crate::logs::error_log;
use crate::logs::files::LogFiles;
use crate::metrics::Totals;
use crate::plan::{Plan, Source, Unit};
use crate::supervisor::{ChildId, CohortId, Generation, Supervisor};

const TICK: Duration = Duration::from_millis(100);
const DROP_REPORT_INTERVAL: Duration = Duration::from_secs(10);

struct Daemon {
    source: Source,
    /// Where an upgrade looks for the new binary.
    start_path: PathBuf,
    executable: Executable,
    version: String,
    signals: SignalFd,
    notifier: Notifier,

    /// What is in service. There is no plan until this binary has started its first generation.
    plan: Option<Plan>,
    keyring: Keyring,
    listeners: Listeners,
    slots: Slots,
    logs: LogFiles,
    secrets: Secrets,
    pid_file: PidFile,
    shutdown_timeout: Duration,
    totals: Totals,

    supervisor: Supervisor,
    cohorts: BTreeMap<CohortId, Cohort>,
    processes: BTreeMap<ChildId, Process>,
    /// The last of each that was given out.
    generation: Generation,
    last_cohort: CohortId,
    routes_are_stale: bool,
    healthy: bool,

    callers: Callers,
    roots: RootWatch,
    /// Asked for, and not yet begun.
    wanted_reload: Option<(Occasion, Waiters, Instant)>,
    wanted_upgrade: Option<Waiters>,
    /// Each with the earliest time to try.
    wanted_relaunches: BTreeMap<Unit, Instant>,
    /// Under way.
    changes: BTreeMap<Generation, Change>,
    settling: Option<Settling>,
    probe: Option<Probe>,
    /// Why this binary has no plan yet, after an upgrade.
    takeover_faults: Faults,
    /// With the reason, if the start failed.
    stopping: Option<(Waiters, Faults)>,
    has_had_stop_signal: bool,
    dropped_lines: (u64, Instant),
}

/// Runs until told to stop. After an upgrade, `source` gives way to the previous binary's.
pub fn run(source: impl FnOnce() -> Result<Source>) -> Result<()> {
    // First of all, so that no signal is fatal during the start, and threads inherit the mask.
    let signals = SigSet::from_iter([
        Signal::SIGTERM,
        Signal::SIGINT,
        Signal::SIGHUP,
        Signal::SIGUSR1,
        Signal::SIGUSR2,
        Signal::SIGCHLD,
    ]);
    signals.thread_block()?;
    let signals = SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
    // An exec by descriptor leaves a number for a name.
    nix::sys::prctl::set_name(c"taberna")?;
    let inherited = handover::inherited().context("cannot read what the previous binary handed over")?;
    let (_, most_descriptors) = getrlimit(Resource::RLIMIT_NOFILE)?;
    _ = setrlimit(Resource::RLIMIT_NOFILE, most_descriptors, most_descriptors);
    error_log::install();

    let mut daemon = match inherited {
        Some(state) => Daemon::resume(state, signals),
        None => {
            let source = source()?;
            let start_path = source.base.join(crate::sys::executed_path().context("cannot find our own path")?);
            Daemon::new(source, start_path, Executable::own()?, signals)
        }
    };
    let outcome = daemon.serve();
    error_log::finish();
    Ok(outcome?)
}

impl Daemon {
    fn new(source: Source, start_path: PathBuf, executable: Executable, signals: SignalFd) -> Self {
        let (now, defaults) = (Instant::now(), crate::config::defaults().process);
        Self {
            source,
            start_path,
            version: executable.version(),
            executable,
            signals,
            notifier: Notifier::new(now),
            plan: None,
            keyring: Keyring::default(),
            listeners: Listeners::default(),
            slots: Slots::default(),
            logs: LogFiles::default(),
            secrets: Secrets::default(),
            pid_file: PidFile::default(),
            shutdown_timeout: defaults.shutdown_timeout,
            totals: Totals::default(),
            supervisor: Supervisor::new(defaults.drain_timeout, now),
            cohorts: BTreeMap::new(),
            processes: BTreeMap::new(),
            generation: Generation::default(),
            last_cohort: CohortId(0),
            routes_are_stale: false,
            healthy: false,
            callers: Callers::default(),
            roots: RootWatch::start(),
            wanted_reload: Some((Occasion::Start, Waiters::default(), now)),
            wanted_upgrade: None,
            wanted_relaunches: BTreeMap::new(),
            changes: BTreeMap::new(),
            settling: None,
            probe: None,
            takeover_faults: Faults::default(),
            has_had_stop_signal: false,
            stopping: None,
            dropped_lines: (0, now),
        }
    }

    fn serve(&mut self) -> Result<(), Faults> {
        let mut next_tick = Instant::now();
        while self.take_signals() {
            self.take_requests();
            if Instant::now() >= next_tick {
                self.tick();
                next_tick = Instant::now() + TICK;
            }
            self.carry_out_actions();
            self.conclude_if_settled();
            self.conclude_probe();
            self.begin_wanted_changes();
            self.carry_out_actions();
            if self.stopping.is_some() && self.supervisor.is_empty() {
                break;
            }
            self.wait(next_tick).into_iter().for_each(|child| self.exchange_messages(child));
        }

        self.processes.values().for_each(|process| _ = kill(process.pid, Signal::SIGKILL));
        self.slots = Slots::default();
        std::mem::take(&mut self.listeners).remove_files_not_in(&Listeners::default());
        self.pid_file.remove();
        let (waiters, faults) = self.stopping.take().unwrap_or_default();
        if self.plan.is_some() {
            tracing::info!("stopped");
        }
        waiters.answer(&Ok("stopped".into()));
        faults.into_result()
    }

    /// Returns the children whose channels need attention.
    fn wait(&self, until: Instant) -> Vec<ChildId> {
        let open = || self.processes.iter().filter_map(|(id, process)| Some((*id, process.channel.as_ref()?)));
        let channels = open().map(|(_, channel)| {
            PollFd::new(
                channel.as_fd(),
                if channel.has_queued() { PollFlags::POLLIN | PollFlags::POLLOUT } else { PollFlags::POLLIN },
            )
        });
        let others = self.callers.sockets(self.listeners.control.as_ref()).chain([self.signals.as_fd()]);
        let mut waits: Vec<PollFd> =
            channels.chain(others.map(|socket| PollFd::new(socket, PollFlags::POLLIN))).collect();
        _ = poll(&mut waits, until.saturating_duration_since(Instant::now()).as_millis() as u16 + 1);
        open().zip(&waits).filter(|(_, wait)| wait.any() != Some(false)).map(|((id, _), _)| id).collect()
    }

    /// False to exit at once.
    fn take_signals(&mut self) -> bool {
        while let Ok(Some(received)) = self.signals.read_signal() {
            match Signal::try_from(received.ssi_signo as i32) {
                Ok(Signal::SIGTERM | Signal::SIGINT) if std::mem::replace(&mut self.has_had_stop_signal, true) => {
                    return false;
                }
                Ok(Signal::SIGTERM | Signal::SIGINT) => self.stop(Waiters::default(), Faults::default()),
                Ok(Signal::SIGHUP) => self.want_reload(Waiters::default()),
                Ok(Signal::SIGUSR1) => self.reopen_logs(),
                Ok(Signal::SIGUSR2) => _ = self.wanted_upgrade.get_or_insert_default(),
                _ => self.reap(),
            }
        }
        true
    }

    /// As pid 1 we also get orphans, which only need reaping.
    fn reap(&mut self) {
        while let Ok(status @ (WaitStatus::Exited(pid, _) | WaitStatus::Signaled(pid, ..))) =
            waitpid(None, Some(WaitPidFlag::WNOHANG))
        {
            match self.processes.iter().find(|(_, process)| process.pid == pid) {
                Some((&child, _)) => self.bury(child, status),
                None => self.probe.iter_mut().for_each(|probe| probe.note_exit(status)),
            }
        }
    }

    fn take_requests(&mut self) {
        for (request, caller) in self.callers.requests(self.listeners.control.as_ref()) {
            match request {
                Request::Status => caller.answer_status(self.status()),
                Request::Stop => self.stop(caller, Faults::default()),
                Request::Reload => self.want_reload(caller),
                Request::Upgrade => self.wanted_upgrade.get_or_insert_default().join(caller),
            }
        }
    }

    fn tick(&mut self) {
        let now = Instant::now();
        self.supervisor.tick(now);
        self.notifier.tick(now);
        self.note_swapped_roots();
        if self.secrets.rotate(jiff::Timestamp::now()) {
            self.send_ticket_keys();
        }
        let dropped = error_log::take_dropped();
        self.totals.add_event(Event::LogLineDropped, dropped);
        let (unreported, reported_at) = &mut self.dropped_lines;
        *unreported += dropped;
        if *unreported > 0 && now > *reported_at + DROP_REPORT_INTERVAL {
            tracing::warn!(lines = std::mem::take(unreported), "dropped error log lines");
            *reported_at = now;
        }
    }

    fn stop(&mut self, waiters: Waiters, faults: Faults) {
        if let Some((earlier, _)) = &mut self.stopping {
            return earlier.join(waiters);
        }
        if faults.is_empty() {
            tracing::info!("stopping");
        }
        self.stopping = Some((waiters, faults));
        self.notifier.stopping();
        self.probe.take().into_iter().for_each(Probe::cancel);
        // Once the workers have closed theirs too, new clients are refused rather than left in the queue.
        self.listeners.tcp.clear();
        self.listeners.unix.take().inspect(|unix| unix.remove_file());
        self.supervisor.stop(self.shutdown_timeout, Instant::now());
    }
}
