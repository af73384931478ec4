//! Which kinds of sidecar a directory has at all. One look at it saves a search for each kind beside each file.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::dir::Dir;
use nix::fcntl::OFlag;
use nix::sys::stat::fstat;

use super::offload::IoMode;
use super::root::Root;
use super::version::{FileStamp, FileVersion, Maturity};

const ALL: [&str; 8] = [".dh", ".dict", ".hints", ".dcb", ".dcz", ".br", ".zst", ".gz"];
/// On some network mounts a directory's times never move. So a look does not last, and says nothing of later files.
const LIFETIME: Duration = Duration::from_secs(5);
const MAX_DIRECTORIES: usize = 2048;
/// A request waits for the look, so a larger directory is taken to have every kind.
const MAX_NAMES: usize = 8192;

/// With the time of the look.
type Looks = HashMap<FileStamp, (Suffixes, Duration)>;

static LOOKS: Mutex<Option<Looks>> = Mutex::new(None);

/// A bit for each of [`ALL`].
#[derive(Clone, Copy)]
pub struct Suffixes(u8);

impl Suffixes {
    const ANY: Self = Self(u8::MAX);

    /// Those that `file` may have. The directory is read only on a helper thread.
    pub fn beside(
        file: &FileStamp,
        root: &Root,
        parent: &[u8],
        directory: Option<FileVersion>,
        patience: IoMode,
    ) -> Self {
        let Some(FileVersion { stamp, maturity: Maturity::Settled }) = directory else { return Self::ANY };
        let at = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        match looks().get_or_insert_default().get(&stamp).filter(|(_, then)| at.abs_diff(*then) < LIFETIME) {
            Some((suffixes, then)) => return if file.has_changed_since(*then) { Self::ANY } else { *suffixes },
            None if patience == IoMode::NoWait => return Self::ANY,
            None => {}
        }
        let suffixes = Self::read(root, parent, stamp).unwrap_or(Self::ANY);
        let mut looks = looks();
        let looks = looks.get_or_insert_default();
        if looks.len() >= MAX_DIRECTORIES {
            looks.clear();
        }
        looks.insert(stamp, (suffixes, at));
        suffixes
    }

    pub fn may_include(self, suffix: &str) -> bool {
        ALL.iter().position(|known| *known == suffix).is_none_or(|bit| self.0 & 1 << bit != 0)
    }

    fn read(root: &Root, parent: &[u8], stamp: FileStamp) -> Option<Self> {
        let opened = root.open_with(parent, OFlag::O_RDONLY | OFlag::O_DIRECTORY, IoMode::Wait).ok()?;
        let (mut directory, mut bits) = (Dir::from_fd(opened).ok()?, 0);
        for (count, entry) in directory.iter().enumerate() {
            let entry = entry.ok().filter(|_| count < MAX_NAMES)?;
            let name = entry.file_name().to_bytes();
            let suffix = &name[name.iter().rposition(|&byte| byte == b'.').unwrap_or(0)..];
            // The file system may ignore case.
            bits |=
                ALL.iter().position(|known| suffix.eq_ignore_ascii_case(known.as_bytes())).map_or(0, |bit| 1 << bit);
        }
        (FileStamp::of(&fstat(&directory).ok()?) == stamp).then_some(Self(bits))
    }
}

fn looks() -> MutexGuard<'static, Option<Looks>> {
    LOOKS.lock().unwrap_or_else(PoisonError::into_inner)
}
