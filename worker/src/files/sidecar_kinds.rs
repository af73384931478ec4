//! Finds out which kinds of sidecar a directory contains at all.
//!
//! A sidecar is a file whose name is another file's name plus a suffix, such as `a.js.gz`. Without this module, a
//! lookup would try every suffix for every file. One scan of the directory rules out the suffixes that no name in it
//! has.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use nix::dir::Dir;
use nix::fcntl::OFlag;
use nix::sys::stat::fstat;

use super::offload::IoMode;
use super::root::Root;
use super::version::{FileStamp, FileVersion, StampAge, unix_time_now};

/// [`super::sidecars`] says what each suffix means.
const SUFFIXES: [&str; 8] = [".dh", ".dict", ".hints", ".dcb", ".dcz", ".br", ".zst", ".gz"];
/// On some network mounts a directory's timestamps never change, even when files are added. So a scan expires, and it
/// is not used for a file that is newer than the scan.
const MAX_SCAN_AGE: Duration = Duration::from_secs(5);
const MAX_CACHED_SCANS: usize = 2048;
/// A request waits for the scan. So a directory with more names than this is assumed to have every kind of sidecar.
const MAX_SCANNED_NAMES: usize = 8192;

/// The scans, by the stamp (inode and timestamps) of their directory. The map is created on first use.
static SCANS: Mutex<Option<HashMap<FileStamp, DirectoryScan>>> = Mutex::new(None);

/// A set of sidecar suffixes. Bit `n` stands for `SUFFIXES[n]`.
#[derive(Clone, Copy)]
pub struct SidecarKinds(u8);

#[derive(Clone, Copy)]
struct DirectoryScan {
    kinds: SidecarKinds,
    /// When the scan began, as the time since 1970. The system clock is used because files' timestamps use it.
    started_at: Duration,
}

impl SidecarKinds {
    const ALL: Self = Self(u8::MAX);

    /// Returns the kinds of sidecar that `file` may have. When in doubt, it returns all kinds.
    ///
    /// With [`IoMode::NoWait`] it only uses an earlier scan, and never reads the directory.
    pub fn possible_for(
        file: &FileStamp,
        root: &Root,
        directory_path: &[u8],
        directory_version: Option<FileVersion>,
        io_mode: IoMode,
    ) -> Self {
        // If the directory has only just changed, its stamp may not show the next change.
        let Some(FileVersion { stamp: directory_stamp, age: StampAge::Settled }) = directory_version else {
            return Self::ALL;
        };
        let now = unix_time_now();
        if let Some(scan) = cached_scan(&directory_stamp, now) {
            return if file.may_have_changed_since(scan.started_at) { Self::ALL } else { scan.kinds };
        }
        if io_mode == IoMode::NoWait {
            return Self::ALL;
        }
        let kinds = Self::scan_directory(root, directory_path, directory_stamp).unwrap_or(Self::ALL);
        cache_scan(directory_stamp, DirectoryScan { kinds, started_at: now });
        kinds
    }

    /// Returns false only if no sidecar with this suffix exists.
    pub fn may_include(self, suffix: &str) -> bool {
        match SUFFIXES.iter().position(|known| *known == suffix) {
            Some(bit) => self.0 & (1 << bit) != 0,
            None => true,
        }
    }

    /// Returns None if the directory cannot be read, is too large, or no longer has `expected_stamp`.
    ///
    /// The cause does not matter, because the lookup then simply tries every suffix.
    fn scan_directory(root: &Root, path: &[u8], expected_stamp: FileStamp) -> Option<Self> {
        let descriptor = root.open_with_flags(path, OFlag::O_RDONLY | OFlag::O_DIRECTORY, IoMode::Wait).ok()?;
        let mut directory = Dir::from_fd(descriptor).ok()?;
        let mut bits = 0;
        for (index, entry) in directory.iter().enumerate() {
            if index >= MAX_SCANNED_NAMES {
                return None;
            }
            let entry = entry.ok()?;
            let name = entry.file_name().to_bytes();
            let suffix_start = name.iter().rposition(|&byte| byte == b'.').unwrap_or(0);
            let suffix = &name[suffix_start..];
            // The file system may ignore case, and then `a.GZ` is found under the name `a.gz`.
            if let Some(bit) = SUFFIXES.iter().position(|known| suffix.eq_ignore_ascii_case(known.as_bytes())) {
                bits |= 1 << bit;
            }
        }
        let stamp_after_scan = FileStamp::from_stat(&fstat(&directory).ok()?);
        (stamp_after_scan == expected_stamp).then_some(Self(bits))
    }
}

fn cached_scan(directory: &FileStamp, now: Duration) -> Option<DirectoryScan> {
    let scan = *lock_scans().get_or_insert_default().get(directory)?;
    (now.abs_diff(scan.started_at) < MAX_SCAN_AGE).then_some(scan)
}

fn cache_scan(directory: FileStamp, scan: DirectoryScan) {
    let mut guard = lock_scans();
    let scans = guard.get_or_insert_default();
    if scans.len() >= MAX_CACHED_SCANS {
        scans.clear();
    }
    scans.insert(directory, scan);
}

fn lock_scans() -> MutexGuard<'static, Option<HashMap<FileStamp, DirectoryScan>>> {
    SCANS.lock().unwrap_or_else(PoisonError::into_inner)
}
