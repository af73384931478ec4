//! Reads the state of a process from `/proc`, and sends it signals.

use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// A process, identified by its pid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Process(pub i32);

impl Process {
    pub fn signal(self, signal: Signal) {
        kill(Pid::from_raw(self.0), signal).unwrap();
    }

    /// Whether the process exists and is not a zombie.
    pub fn is_alive(self) -> bool {
        self.try_field("status", "State").is_some_and(|state| !state.starts_with('Z'))
    }

    /// Returns the value of one field of `/proc/PID/status`.
    pub fn status(self, key: &str) -> String {
        self.try_field("status", key).unwrap_or_else(|| panic!("process {} has no {key}", self.0))
    }

    /// Returns a memory figure of `/proc/PID/status`, such as `VmHWM`, in KiB.
    pub fn kib(self, key: &str) -> u64 {
        self.status(key).trim_end_matches(" kB").parse().unwrap()
    }

    /// Returns the proportional set size in KiB, or 0 if it cannot be read. Only root can read a worker's.
    pub fn pss_kib(self) -> u64 {
        self.try_field("smaps_rollup", "Pss").map_or(0, |size| size.trim_end_matches(" kB").parse().unwrap())
    }

    /// Returns how many bytes the process has read from files. Only root can read a worker's count.
    pub fn bytes_read(self) -> Option<u64> {
        self.try_field("io", "rchar").map(|count| count.parse().unwrap())
    }

    /// Returns each open descriptor's number and the target of its link in `/proc`. Only root can read a worker's.
    pub fn descriptors(self) -> Vec<(i32, String)> {
        let entries = fs::read_dir(format!("/proc/{}/fd", self.0)).unwrap().flatten();
        let describe = |entry: fs::DirEntry| {
            let number = entry.file_name().to_str()?.parse().ok()?;
            let target = fs::read_link(entry.path()).ok()?.to_str()?.to_owned();
            Some((number, target))
        };
        entries.filter_map(describe).collect()
    }

    /// Returns this process and all its descendants.
    pub fn with_descendants(self) -> Vec<Self> {
        let mut children_by_parent: BTreeMap<Self, Vec<Self>> = BTreeMap::new();
        for entry in fs::read_dir("/proc").unwrap().flatten() {
            let Ok(pid) = entry.file_name().to_string_lossy().parse() else { continue };
            let process = Self(pid);
            if let Some(parent) = process.parent() {
                children_by_parent.entry(parent).or_default().push(process);
            }
        }
        let mut tree = vec![self];
        let mut index = 0;
        while let Some(parent) = tree.get(index) {
            let children = children_by_parent.remove(parent).unwrap_or_default();
            tree.extend(children);
            index += 1;
        }
        tree
    }

    fn parent(self) -> Option<Self> {
        self.try_field("status", "PPid")?.parse().ok().map(Self)
    }

    /// Returns the CPU time of all the process's threads, including those that have ended.
    pub fn cpu_time(self) -> Duration {
        let clock = nix::time::clock_getcpuclockid(Pid::from_raw(self.0));
        clock.and_then(nix::time::clock_gettime).map(Into::into).unwrap_or_default()
    }

    /// Waits until the process uses less than 5% of a CPU and is not runnable.
    pub fn await_idle(self) {
        crate::wait_until("a process to be idle", || {
            let before = self.cpu_time();
            std::thread::sleep(Duration::from_millis(200));
            self.cpu_time() - before < Duration::from_millis(10) && !self.status("State").starts_with('R')
        });
    }

    /// Returns the value in the line `key: value` of `/proc/PID/file`.
    fn try_field(self, file: &str, key: &str) -> Option<String> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.0)).ok()?;
        text.lines().find_map(|line| Some(line.strip_prefix(key)?.strip_prefix(':')?.trim().to_owned()))
    }
}
