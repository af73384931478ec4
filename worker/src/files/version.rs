//! Telling from metadata alone whether a file still has the content we saw.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::sys::stat::FileStat;

const NANOS: i64 = 1_000_000_000;

/// Changes whenever the content does: unlike mtime, ctime cannot be set back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileStamp {
    pub device: u64,
    inode: u64,
    pub size: u64,
    /// Nanoseconds since 1970.
    pub modified: i64,
    changed: i64,
}

/// A stamp, and how far it can be believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileVersion {
    pub stamp: FileStamp,
    pub maturity: Maturity,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Maturity {
    /// Changed within the file system's clock tick, so another change could leave the same stamp.
    Racy,
    /// A write sets the stamp before it copies, and a long one may still be copying.
    Young,
    Settled,
}

impl FileStamp {
    pub fn of(stat: &FileStat) -> Self {
        let nanos = |seconds: i64, fraction: i64| seconds.saturating_mul(NANOS).saturating_add(fraction);
        Self {
            device: stat.st_dev,
            inode: stat.st_ino,
            size: stat.st_size as u64,
            modified: nanos(stat.st_mtime, stat.st_mtime_nsec),
            changed: nanos(stat.st_ctime, stat.st_ctime_nsec),
        }
    }

    pub fn modified_second(&self) -> i64 {
        self.modified.div_euclid(NANOS)
    }

    /// Reproducible builds give every version of a file one mtime: in 1970, 1980 or 1985, or the first second of 2000.
    pub fn has_fixed_mtime(&self) -> bool {
        const YEAR_1990: i64 = 631_152_000;
        const YEAR_2000: i64 = 946_684_800;
        self.modified_second() < YEAR_1990 || self.modified == YEAR_2000 * NANOS
    }

    /// Differs between any two versions on one machine, and between machines.
    pub fn local_identity(&self) -> u64 {
        self.changed as u64 ^ self.inode.rotate_left(32)
    }

    /// `time` counts from 1970. A file system's clock may lag a little.
    pub fn has_changed_since(&self, time: Duration) -> bool {
        self.changed.max(self.modified).saturating_add(2 * NANOS) >= time.as_nanos() as i64
    }

    pub fn is_same_file(&self, other: &Self) -> bool {
        (self.device, self.inode) == (other.device, other.inode)
    }
}

impl FileVersion {
    pub fn of(stat: &FileStat) -> Self {
        Self::at(FileStamp::of(stat), SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
    }

    fn at(stamp: FileStamp, now: Duration) -> Self {
        // A clock far behind the stamp is as safe as one far ahead: the next change gets another stamp.
        let age = Duration::from_nanos((now.as_nanos() as i64).abs_diff(stamp.changed));
        let whole_seconds = stamp.changed % NANOS == 0;
        let maturity = match age.as_millis() {
            2000.. => Maturity::Settled,
            20.. if !whole_seconds => Maturity::Young,
            _ => Maturity::Racy,
        };
        Self { stamp, maturity }
    }

    /// Whether what was read at `self` still holds at `current`. It is read once more on settling.
    pub fn holds_at(&self, current: &Self) -> bool {
        self == current && self.maturity != Maturity::Racy
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_is_believed_only_after_the_clock_has_moved_on() {
        let holds = |changed: i64, read_at: u64, checked_at: u64| {
            let stamp = FileStamp { device: 1, inode: 2, size: 3, modified: 0, changed };
            let at = |millis| FileVersion::at(stamp, Duration::from_millis(millis));
            at(read_at).holds_at(&at(checked_at))
        };
        let (fine, coarse) = (100 * NANOS + 1, 100 * NANOS);
        assert!(!holds(fine, 100_001, 100_003));
        assert!(holds(fine, 100_100, 101_000));
        assert!(!holds(coarse, 100_100, 101_000));
        assert!(!holds(fine, 100_100, 103_000));
        assert!(holds(fine, 103_000, 900_000));
        assert!(holds(fine, 1_000, 2_000));
    }
}
