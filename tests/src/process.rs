//! What `/proc` says of a process.

use std::fs;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Process(pub i32);

impl Process {
    pub fn signal(self, signal: Signal) {
        kill(Pid::from_raw(self.0), signal).unwrap();
    }

    /// A zombie is not.
    pub fn is_alive(self) -> bool {
        self.try_field("status", "State").is_some_and(|state| !state.starts_with('Z'))
    }

    /// A line of `/proc/PID/status`.
    pub fn status(self, key: &str) -> String {
        self.try_field("status", key).unwrap_or_else(|| panic!("process {} has no {key}", self.0))
    }

    /// A memory figure of `/proc/PID/status`, such as `VmHWM`.
    pub fn kib(self, key: &str) -> u64 {
        self.status(key).trim_end_matches(" kB").parse().unwrap()
    }

    /// Needs root, for a worker.
    pub fn pss_kib(self) -> u64 {
        self.try_field("smaps_rollup", "Pss").map_or(0, |size| size.trim_end_matches(" kB").parse().unwrap())
    }

    /// From files. Only root may know that of a worker.
    pub fn bytes_read(self) -> Option<u64> {
        self.try_field("io", "rchar").map(|count| count.parse().unwrap())
    }

    /// Each descriptor's number and what it leads to. Needs root, for a worker.
    pub fn descriptors(self) -> Vec<(i32, String)> {
        let entries = fs::read_dir(format!("/proc/{}/fd", self.0)).unwrap().flatten();
        entries
            .filter_map(|entry| {
                Some((
                    entry.file_name().to_str()?.parse().ok()?,
                    fs::read_link(entry.path()).ok()?.to_str()?.to_owned(),
                ))
            })
            .collect()
    }

    /// Itself and all that descend from it.
    pub fn family(self) -> Vec<Self> {
        let pids = fs::read_dir("/proc")
            .unwrap()
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok().map(Self));
        let parents: Vec<(Self, Self)> =
            pids.filter_map(|pid| Some((pid, Self(pid.try_field("status", "PPid")?.parse().ok()?)))).collect();
        let mut family = vec![self];
        for index in 0.. {
            let Some(&parent) = family.get(index) else { break };
            family.extend(parents.iter().filter(|pair| pair.1 == parent).map(|pair| pair.0));
        }
        family
    }

    /// The CPU time of all its threads, those that have ended too.
    pub fn cpu_time(self) -> Duration {
        let clock = nix::time::clock_getcpuclockid(Pid::from_raw(self.0));
        clock.and_then(nix::time::clock_gettime).map(Into::into).unwrap_or_default()
    }

    /// Waits until it has all but stopped using the CPU.
    pub fn await_idle(self) {
        crate::wait_until("a process to be idle", || {
            let before = self.cpu_time();
            std::thread::sleep(Duration::from_millis(200));
            self.cpu_time() - before < Duration::from_millis(10) && !self.status("State").starts_with('R')
        });
    }

    fn try_field(self, file: &str, key: &str) -> Option<String> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.0)).ok()?;
        text.lines().find_map(|line| Some(line.strip_prefix(key)?.strip_prefix(':')?.trim().to_owned()))
    }
}
