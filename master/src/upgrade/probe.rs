//! The old binary's side of an upgrade. The master first runs the new binary in a child process, the *probe*, which
//! checks that the new binary could take over. If the probe succeeds, the master executes the new binary.
//!
//! Both steps use the same open file, so replacing the file in between cannot bring in an untested binary. The probe is
//! reaped like any other child, so the master's loop must pass exits to [`Upgrader::on_child_exit`].

use std::convert::Infallible;
use std::ffi::CString;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::unistd::Pid;
use taberna_ipc::descriptor::Descriptor;

use super::handover::{self, DescriptorMode, Handover, WrittenHandover};
use crate::children::memory::shared_memory;
use crate::faults::Faults;
use crate::logs::error_log;
use crate::spawning::{Child, Executable, Exit};

/// The argument that makes a binary run as a probe. The probe reads the handover (the master's state) on standard
/// input. Binaries of other releases rely on this text, so it must not change.
pub const PROBE_ARGUMENT: &str = "--upgrade-probe";
/// The line that a successful probe prints before it exits with status 0. This text must not change either.
pub const PROBE_SUCCESS_LINE: &str = "taberna can take over";
/// A probe that fails prints each reason on a line with this prefix.
const ERROR_LINE_PREFIX: &str = "taberna: ";
const MAX_PROBE_OUTPUT_SIZE: usize = 32 * 1024;

/// Holds the probe while it runs, and afterwards the binary that has passed.
pub struct Upgrader {
    /// The path at which the new binary is opened.
    pub binary_path: PathBuf,
    /// Whether the background thread is opening the new binary for an upgrade that has not been cancelled.
    pub is_opening_binary: bool,
    running_probe: Option<Probe>,
    /// The open file whose probe has succeeded.
    approved_binary: Option<Executable>,
}

struct Probe {
    child: Child,
    binary: Executable,
    /// The memfd that is the probe's standard output and standard error.
    output: Descriptor,
}

impl Upgrader {
    pub fn new(binary_path: PathBuf) -> Self {
        Self { binary_path, is_opening_binary: false, running_probe: None, approved_binary: None }
    }

    /// Starts a probe of the binary that the handover is meant for. [`Self::on_child_exit`] returns the probe's result.
    pub fn start_probe(&mut self, handover: Handover) -> Result<(), Faults> {
        let probe = Probe::spawn(handover).map_err(|error| self.describe_failure(&error.into()))?;
        self.running_probe = Some(probe);
        self.approved_binary = None;
        Ok(())
    }

    /// Returns the probe's result if the child that has exited is the probe, and otherwise None.
    pub fn on_child_exit(&mut self, pid: Pid, exit: Exit) -> Option<Result<(), Faults>> {
        let probe = self.running_probe.take_if(|probe| probe.child.pid == pid)?;
        let output = probe.read_output();
        if exit.is_clean() && output.lines().any(|line| line == PROBE_SUCCESS_LINE) {
            self.approved_binary = Some(probe.binary);
            return Some(Ok(()));
        }
        let mut reasons = Faults::default();
        for reason in output.lines().filter_map(|line| line.strip_prefix(ERROR_LINE_PREFIX)) {
            reasons.push(reason);
        }
        if reasons.is_empty() {
            reasons.push(format!("it {exit} without answering as taberna does; it is damaged, or another program"));
        }
        Some(Err(self.describe_failure(&reasons)))
    }

    /// Gives the upgrade up, and kills the probe if it is running.
    pub fn cancel(&mut self) {
        self.is_opening_binary = false;
        self.approved_binary = None;
        if let Some(probe) = self.running_probe.take() {
            probe.child.kill();
        }
    }

    /// Executes the binary whose probe has succeeded. It returns only if that fails.
    ///
    /// Signals stay blocked across the exec, so one that comes meanwhile waits for the new binary.
    pub fn exec_new_binary(&self, make_handover: impl FnOnce(Executable) -> Handover) -> Faults {
        let Err(error) = self.try_exec(make_handover);
        self.describe_failure(&error.into())
    }

    /// Returns the faults to report for a failed upgrade: each of the reasons, preceded by the binary's path.
    pub fn describe_failure(&self, reasons: &Faults) -> Faults {
        let mut faults = Faults::default();
        for reason in reasons.iter() {
            faults.push(format!("cannot upgrade to {:?}: {reason}", self.binary_path));
        }
        faults
    }

    fn try_exec(&self, make_handover: impl FnOnce(Executable) -> Handover) -> Result<Infallible> {
        let binary = self.approved_binary.clone().context("it has not been probed")?;
        // The duplicates must stay open until the exec.
        let WrittenHandover { memfd, duplicates: _duplicates } =
            handover::write(&make_handover(binary.clone()), DescriptorMode::Duplicate)?;
        // This clears the close-on-exec flag, so that the new binary inherits the memfd.
        fcntl(&memfd, FcntlArg::F_SETFD(FdFlag::empty()))?;

        let arguments: Vec<CString> =
            std::env::args_os().map(|argument| CString::new(argument.into_vec())).collect::<Result<_, _>>()?;
        let mut environment = environment_without_handover();
        environment.push(CString::new(format!("{}={}", handover::MEMFD_VARIABLE, memfd.as_raw_fd()))?);

        tracing::info!(path = %self.binary_path.display(), "upgrading");
        // The exec would lose the log lines that are still queued.
        error_log::finish();
        nix::unistd::fexecve(&binary.0, &arguments, &environment).context("cannot execute it")
    }
}

impl Probe {
    fn spawn(handover: Handover) -> Result<Self> {
        let binary = handover.executable.clone();
        let stdin = handover::write(&handover, DescriptorMode::Omit)?.memfd;
        // This wipes the handover's copies of the private keys, before the fork.
        drop(handover);

        // The output is read only after the probe has exited. A full pipe would block the probe's write for ever,
        // whereas a write to a full memfd fails.
        let output = shared_memory("taberna-probe", MAX_PROBE_OUTPUT_SIZE as u64)?;
        let stderr = output.clone().into_owned()?;
        let mut command = binary.command(&["taberna", PROBE_ARGUMENT], environment_without_handover())?;
        command.stdin(stdin);
        command.stdout(stderr.try_clone()?);
        command.stderr(stderr);
        let child = Child::spawn(&mut command).context("cannot run it")?;
        Ok(Self { child, binary, output })
    }

    fn read_output(&self) -> String {
        let mut bytes = vec![0; MAX_PROBE_OUTPUT_SIZE];
        if let Err(error) = nix::sys::uio::pread(&self.output, &mut bytes, 0) {
            taberna_ipc::debug!(%error, "cannot read the output of the new binary's probe");
        }
        // The memfd has a fixed size, and the part that the probe has not written is zeros.
        String::from_utf8_lossy(&bytes).replace('\0', "")
    }
}

/// Returns our environment as `NAME=value` strings, without the variable that an earlier upgrade has set.
fn environment_without_handover() -> Vec<CString> {
    let mut environment = Vec::new();
    for (name, value) in std::env::vars_os() {
        if name == handover::MEMFD_VARIABLE {
            continue;
        }
        let entry = [name.into_vec(), value.into_vec()].join(&b'=');
        // The conversion fails only for a NUL byte, which an environment variable cannot contain.
        if let Ok(entry) = CString::new(entry) {
            environment.push(entry);
        }
    }
    environment
}
