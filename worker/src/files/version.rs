//! Decides from a file's metadata alone whether the file still has the content that was read earlier.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::sys::stat::FileStat;

const NANOS_PER_SECOND: i64 = 1_000_000_000;
/// After this time, a file system with sub-second timestamps is sure to give the next change another ctime.
const MIN_RECENT_AGE: Duration = Duration::from_millis(20);
/// After this time, every file system gives the next change another ctime, and a write is assumed to have finished.
const MIN_SETTLED_AGE: Duration = Duration::from_secs(2);
/// A file system's clock is assumed to be at most this far behind the system clock.
const MAX_CLOCK_LAG_NANOS: i64 = 2 * NANOS_PER_SECOND;
/// The start of 1990, in seconds since 1970.
const START_OF_1990: i64 = 631_152_000;
/// The start of 2000, in seconds since 1970.
const START_OF_2000: i64 = 946_684_800;

/// A file's *stamp*: the parts of its `stat` that identify the file and show a change of its content. [`StampAge`] says
/// when a change can go unnoticed.
///
/// The stamp includes the ctime because a program can set the mtime back, but not the ctime.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileStamp {
    pub device: u64,
    inode: u64,
    pub size: u64,
    /// The mtime, in nanoseconds since 1970.
    pub mtime_nanos: i64,
    /// The ctime, in nanoseconds since 1970.
    ctime_nanos: i64,
}

/// A stamp, and how old it was when it was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileVersion {
    pub stamp: FileStamp,
    pub age: StampAge,
}

/// How long ago a file was changed. This decides whether an equal stamp proves that the content is equal too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum StampAge {
    /// The file system's clock may not have ticked since the change, so another change could leave the same stamp.
    Racy,
    /// Another change would give another stamp. But a `write` sets the stamp before it copies its bytes, and a long
    /// `write` may still be copying.
    Recent,
    /// The content is assumed to stay the same for as long as the stamp does.
    Settled,
}

impl FileStamp {
    pub fn from_stat(stat: &FileStat) -> Self {
        let to_nanos = |seconds: i64, nanos: i64| seconds.saturating_mul(NANOS_PER_SECOND).saturating_add(nanos);
        Self {
            device: stat.st_dev,
            inode: stat.st_ino,
            size: stat.st_size as u64,
            mtime_nanos: to_nanos(stat.st_mtime, stat.st_mtime_nsec),
            ctime_nanos: to_nanos(stat.st_ctime, stat.st_ctime_nsec),
        }
    }

    /// Returns the mtime in whole seconds since 1970.
    pub fn mtime_seconds(&self) -> i64 {
        self.mtime_nanos.div_euclid(NANOS_PER_SECOND)
    }

    /// Returns whether the mtime looks like a constant that a reproducible build gives to every version of a file.
    ///
    /// Such builds use a time in 1970, 1980 or 1985, or the very start of 2000.
    pub fn has_fixed_mtime(&self) -> bool {
        self.mtime_seconds() < START_OF_1990 || self.mtime_nanos == START_OF_2000 * NANOS_PER_SECOND
    }

    /// Returns a number that tells the versions of a file apart on one machine. It is made from the ctime and inode.
    ///
    /// The number also differs between machines that have the same content.
    pub fn local_version_id(&self) -> u64 {
        self.ctime_nanos as u64 ^ self.inode.rotate_left(32)
    }

    /// Returns whether the file may have been created or changed after `unix_time`, which is by the system clock.
    pub fn may_have_changed_since(&self, unix_time: Duration) -> bool {
        let last_change = self.ctime_nanos.max(self.mtime_nanos);
        last_change.saturating_add(MAX_CLOCK_LAG_NANOS) >= unix_time.as_nanos() as i64
    }

    /// Returns whether both stamps belong to one inode, even if they are of different versions.
    pub fn is_same_file(&self, other: &Self) -> bool {
        self.device == other.device && self.inode == other.inode
    }
}

impl FileVersion {
    /// `stat` must have been read just now, because this reads the clock to find the age of the stamp.
    pub fn from_stat(stat: &FileStat) -> Self {
        Self::new(FileStamp::from_stat(stat), unix_time_now())
    }

    fn new(stamp: FileStamp, unix_time: Duration) -> Self {
        // A ctime far in the future is as safe as one far in the past: in both cases the next change gets another one.
        let distance = Duration::from_nanos((unix_time.as_nanos() as i64).abs_diff(stamp.ctime_nanos));
        // A ctime without a fraction suggests a file system whose clock ticks in whole seconds.
        let has_fraction = stamp.ctime_nanos % NANOS_PER_SECOND != 0;
        let age = if distance >= MIN_SETTLED_AGE {
            StampAge::Settled
        } else if distance >= MIN_RECENT_AGE && has_fraction {
            StampAge::Recent
        } else {
            StampAge::Racy
        };
        Self { stamp, age }
    }

    /// Returns whether what was read from the file at this version is still valid, now that the file is at `current`.
    ///
    /// The ages are compared too. So a file that was read while its stamp was recent is read once more when the stamp
    /// has settled.
    pub fn is_still_valid(&self, current: &Self) -> bool {
        self == current && self.age != StampAge::Racy
    }
}

/// Returns the time since 1970 by the system clock, or zero if the clock is set to an earlier time.
pub fn unix_time_now() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_is_trusted_only_after_the_clock_has_moved_on() {
        let is_still_valid = |ctime_nanos: i64, read_at_millis: u64, checked_at_millis: u64| {
            let stamp = FileStamp { device: 1, inode: 2, size: 3, mtime_nanos: 0, ctime_nanos };
            let when_read = FileVersion::new(stamp, Duration::from_millis(read_at_millis));
            let when_checked = FileVersion::new(stamp, Duration::from_millis(checked_at_millis));
            when_read.is_still_valid(&when_checked)
        };
        let fine_ctime = 100 * NANOS_PER_SECOND + 1;
        let coarse_ctime = 100 * NANOS_PER_SECOND;
        assert!(!is_still_valid(fine_ctime, 100_001, 100_003));
        assert!(is_still_valid(fine_ctime, 100_100, 101_000));
        assert!(!is_still_valid(coarse_ctime, 100_100, 101_000));
        assert!(!is_still_valid(fine_ctime, 100_100, 103_000));
        assert!(is_still_valid(fine_ctime, 103_000, 900_000));
        assert!(is_still_valid(fine_ctime, 1_000, 2_000));
    }
}
