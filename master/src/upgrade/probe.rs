//! The old binary's side: running the new one as a probe, and then becoming it.

use std::convert::Infallible;
use std::ffi::CString;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::unistd::Pid;
use taberna_ipc::descriptor::Descriptor;

use super::handover::{self, State};
use crate::children::memory::shared_memory;
use crate::faults::Faults;
use crate::logs::error_log;
use crate::spawning::{Child, Executable, Exit};

/// These two cross releases. The probe reads the handover on standard input, and exits 0 after printing the answer.
pub const PROBE_ARGUMENT: &str = "--upgrade-probe";
pub const ACCEPTANCE: &str = "taberna can take over";

const MAX_OUTPUT: usize = 32 * 1024;

pub struct Upgrader {
    /// Where the new binary is looked for.
    pub path: PathBuf,
    /// The file is being opened for a probe that is still wanted.
    pub is_opening: bool,
    running: Option<Probe>,
    /// The very file that passed.
    proven: Option<Executable>,
}

struct Probe {
    child: Child,
    executable: Executable,
    output: Descriptor,
}

impl Upgrader {
    pub fn new(path: PathBuf) -> Self {
        Self { path, is_opening: false, running: None, proven: None }
    }

    /// `state` gives the handover for that binary.
    pub fn probe(&self, opened: Result<Executable>, state: impl FnOnce(Executable) -> State) -> Result<Self, Faults> {
        let start = || {
            let executable = opened?;
            let (state, _) = handover::write(&state(executable.clone()), false)?;
            // Unlike a full pipe, full memory fails a write rather than block it.
            let output = shared_memory("taberna-probe", MAX_OUTPUT as u64)?;
            let input = output.clone().into_owned()?;
            let mut command = executable.command(&["taberna", PROBE_ARGUMENT], environment())?;
            let child =
                Child::spawn(command.stdin(state).stdout(input.try_clone()?).stderr(input)).context("cannot run it")?;
            anyhow::Ok(Probe { child, executable, output })
        };
        let probe = start().map_err(|error| self.refusal(&error.into()))?;
        Ok(Self { running: Some(probe), ..Self::new(self.path.clone()) })
    }

    /// The verdict, if it is the probe that has ended.
    pub fn note_exit(&mut self, pid: Pid, exit: Exit) -> Option<Result<(), Faults>> {
        let probe = self.running.take_if(|probe| probe.child.pid == pid)?;
        let mut output = vec![0; MAX_OUTPUT];
        _ = nix::sys::uio::pread(&probe.output, &mut output, 0);
        let output = String::from_utf8_lossy(&output).replace('\0', "");
        if exit.is_clean() && output.lines().any(|line| line == ACCEPTANCE) {
            self.proven = Some(probe.executable);
            return Some(Ok(()));
        }
        let mut reasons = Faults::default();
        for reason in output.lines().filter_map(|line| line.strip_prefix("taberna: ")) {
            reasons.push(reason);
        }
        if reasons.is_empty() {
            reasons.push(format!("it {exit} without answering as taberna does; it is damaged, or another program"));
        }
        Some(Err(self.refusal(&reasons)))
    }

    pub fn cancel(&mut self) {
        (self.is_opening, self.proven) = (false, None);
        if let Some(probe) = self.running.take() {
            probe.child.kill();
        }
    }

    /// Returns only if it fails. Signals stay blocked, and so wait for the new binary.
    pub fn execute(&self, state: impl FnOnce(Executable) -> State) -> Faults {
        let execute = || -> Result<Infallible> {
            let executable = self.proven.clone().context("it has not been probed")?;
            let (state, _descriptors) = handover::write(&state(executable.clone()), true)?;
            fcntl(&state, FcntlArg::F_SETFD(FdFlag::empty()))?;
            let arguments: Vec<CString> =
                std::env::args_os().map(|argument| CString::new(argument.into_vec())).collect::<Result<_, _>>()?;
            let mut environment = environment();
            environment.push(CString::new(format!("{}={}", handover::VARIABLE, state.as_raw_fd()))?);

            tracing::info!(path = %self.path.display(), "upgrading");
            error_log::finish();
            nix::unistd::fexecve(&executable.0, &arguments, &environment).context("cannot execute it")
        };
        let Err(error) = execute();
        self.refusal(&error.into())
    }

    fn refusal(&self, reasons: &Faults) -> Faults {
        let mut faults = Faults::default();
        for reason in reasons.iter() {
            faults.push(format!("cannot upgrade to {:?}: {reason}", self.path));
        }
        faults
    }
}

/// Ours, without the trace of an earlier upgrade.
fn environment() -> Vec<CString> {
    let variables = std::env::vars_os().filter(|(name, _)| name != handover::VARIABLE);
    variables.filter_map(|(name, value)| CString::new([name.into_vec(), value.into_vec()].join(&b'=')).ok()).collect()
}
