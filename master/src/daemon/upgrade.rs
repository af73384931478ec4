//! Upgrading in place. The new binary first proves in a child that it can take over; then we execute it.

use std::convert::Infallible;
use std::ffi::CString;

use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStringExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::WaitStatus;
use nix::unistd::Pid;

use taberna_ipc::descriptor::Descriptor;

use super::control::Waiters;
use super::pid_file::PidFile;
use super::{Daemon, handover};
use crate::children::executable::Executable;
use crate::children::{describe_end, shared_memory, trial};
use crate::faults::Faults;
use crate::listeners;
use crate::logs::{error_log, files};

/// These two cross releases. The probe reads the handover on standard input, and exits 0 after printing the answer.
pub const PROBE_ARGUMENT: &str = "--upgrade-probe";
const ACCEPTANCE: &str = "taberna can take over";

const PROBE_TIME: Duration = Duration::from_secs(60);
/// A message that is half sent when we exec is lost, so children get this long to read theirs.
const FLUSH_TIME: Duration = Duration::from_secs(2);
const MAX_OUTPUT: usize = 32 * 1024;

pub struct Probe {
    pid: Pid,
    executable: Executable,
    output: Descriptor,
    waiters: Waiters,
    deadline: Instant,
    end: Option<WaitStatus>,
}

/// The new binary's side. Its children have no listeners, so it is safe beside the running server.
pub fn answer_probe() -> Result<()> {
    let stand_in = |_| std::io::stdin().as_fd().try_clone_to_owned();
    let state = handover::read(std::io::stdin(), stand_in).context("cannot read the handover")?;
    let mut faults = Faults::default();
    let Some(plan) = state.source.plan(&state.keyring(), &mut faults) else { bail!(faults) };
    files::check(
        &plan,
        |target, unit| unit.tenant().is_none() && !state.logs.iter().any(|log| log.0 == *target),
        &mut faults,
    );
    listeners::check(&plan, &mut faults);
    state.listeners.try_new_addresses(&plan, &mut faults);
    faults.note(PidFile::check(plan.process.pid_file.as_deref()));
    // Without /proc, the path is the only way to our own file.
    let executable = Executable::own().or_else(|_| Executable::open(&state.start_path))?;

    // One tenant must not be able to hold an upgrade up; but if all that serve would fail, the binary is at fault.
    let (mut tenant_faults, mut any_tenant_starts) = (Faults::default(), false);
    for (unit, outcome) in trial::run(&plan, &executable, false) {
        let is_serving = || state.cohorts.iter().any(|cohort| cohort.facts.unit == unit && cohort.is_serving());
        match (outcome, unit.tenant()) {
            (Ok(_), tenant) => any_tenant_starts |= tenant.is_some(),
            (Err(own), None) => faults.extend(own),
            (Err(own), Some(_)) if is_serving() => tenant_faults.extend(own),
            (Err(_), Some(_)) => {}
        }
    }
    if !any_tenant_starts {
        faults.extend(tenant_faults);
    }
    faults.into_result()?;
    println!("{ACCEPTANCE}");
    Ok(())
}

impl Probe {
    pub fn note_exit(&mut self, status: WaitStatus) {
        if status.pid() == Some(self.pid) {
            (self.end, self.deadline) = (Some(status), Instant::now() + FLUSH_TIME);
        }
    }

    pub fn cancel(self) {
        self.stop();
        self.waiters.answer(&Err("the server is stopping".to_owned().into()));
    }

    fn stop(&self) {
        if self.end.is_none() {
            _ = kill(self.pid, Signal::SIGKILL);
        }
    }

    fn verdict(&self) -> Result<(), Faults> {
        self.stop();
        let mut output = vec![0; MAX_OUTPUT];
        _ = nix::sys::uio::pread(&self.output, &mut output, 0);
        let output = String::from_utf8_lossy(&output).replace('\0', "");
        let mut faults = Faults::default();
        output.lines().filter_map(|line| line.strip_prefix("taberna: ")).for_each(|fault| faults.push(fault));
        match self.end {
            Some(WaitStatus::Exited(_, 0)) if output.lines().any(|line| line == ACCEPTANCE) => return Ok(()),
            _ if !faults.is_empty() => {}
            Some(end) => faults.push(format!(
                "it {} without answering as taberna does; it is damaged, or another program",
                describe_end(end)
            )),
            None => faults.push("it did not answer within a minute"),
        }
        Err(faults)
    }
}

impl Daemon {
    pub(super) fn begin_upgrade(&mut self, waiters: Waiters) {
        self.notifier.reloading();
        match self.start_probe(waiters.clone()) {
            Ok(probe) => self.probe = Some(probe),
            Err(error) => self.refuse_upgrade(waiters, error.into()),
        }
    }

    pub(super) fn conclude_probe(&mut self) {
        let is_quiet = || {
            self.changes.is_empty()
                && !self
                    .processes
                    .values()
                    .any(|process| process.channel.as_ref().is_some_and(|channel| channel.has_queued()))
        };
        let is_over = |probe: &mut Probe| probe.end.is_some() && is_quiet() || Instant::now() >= probe.deadline;
        let Some(probe) = self.probe.take_if(is_over) else { return };
        let faults = match probe.verdict() {
            Ok(()) => self.execute(probe.executable, probe.waiters.clone()).unwrap_err().into(),
            Err(faults) => faults,
        };
        self.refuse_upgrade(probe.waiters, faults);
    }

    fn start_probe(&self, waiters: Waiters) -> Result<Probe> {
        let executable = Executable::open(&self.start_path)?;
        let (state, _) = handover::write(&self.state(executable.clone(), Waiters::default()), false)?;
        // Unlike a full pipe, full memory fails a write rather than block it.
        let output = shared_memory("taberna-probe", MAX_OUTPUT as u64)?;
        let input = output.clone().into_owned()?;
        let mut command = executable.command(&["taberna", PROBE_ARGUMENT], environment())?;
        let child = command.stdin(state).stdout(input.try_clone()?).stderr(input).spawn().context("cannot run it")?;
        Ok(Probe {
            pid: Pid::from_raw(child.id() as i32),
            executable,
            output,
            waiters,
            deadline: Instant::now() + PROBE_TIME,
            end: None,
        })
    }

    /// Executes the very file that was probed. Signals stay blocked, and so wait for the new binary.
    fn execute(&mut self, executable: Executable, mut waiters: Waiters) -> Result<Infallible> {
        // The new binary reads the configuration anyway.
        self.wanted_reload.iter().for_each(|wanted| waiters.join(wanted.1.clone()));
        let (state, _descriptors) = handover::write(&self.state(executable.clone(), waiters), true)?;
        fcntl(&state, FcntlArg::F_SETFD(FdFlag::empty()))?;
        let arguments: Vec<CString> =
            std::env::args_os().map(|argument| CString::new(argument.into_vec())).collect::<Result<_, _>>()?;
        let mut environment = environment();
        environment.push(CString::new(format!("{}={}", handover::VARIABLE, state.as_raw_fd()))?);

        tracing::info!(path = %self.start_path.display(), "upgrading");
        error_log::finish();
        nix::unistd::fexecve(&executable.0, &arguments, &environment).context("cannot execute it")
    }

    fn refuse_upgrade(&mut self, waiters: Waiters, reasons: Faults) {
        let mut faults = Faults::default();
        reasons.iter().for_each(|reason| faults.push(format!("cannot upgrade to {:?}: {reason}", self.start_path)));
        self.report_failure("upgrade refused; the old binary goes on", &faults);
        faults.push("nothing has changed: the old binary goes on");
        waiters.answer(&Err(faults));
    }
}

/// Ours, without the trace of an earlier upgrade.
fn environment() -> Vec<CString> {
    let variables = std::env::vars_os().filter(|(name, _)| name != handover::VARIABLE);
    variables.filter_map(|(name, value)| CString::new([name.into_vec(), value.into_vec()].join(&b'=')).ok()).collect()
}
