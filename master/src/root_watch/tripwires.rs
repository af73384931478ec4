//! Has the kernel report what could make a path lead elsewhere: a change to any name on the way, or to the mounts.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::ffi::OsString;
use std::fs::File;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{OFlag, OpenHow, ResolveFlag, open, openat2, readlink};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, WatchDescriptor};
use nix::sys::stat::Mode;
use nix::sys::statfs::statfs;

use crate::loop_waker::LoopWaker;

/// A longer way is polled. A tenant's symlinks could otherwise take seconds to follow, and all of root's watches.
const MAX_WIRES: usize = 32;
/// As many as its queue holds by default. A tenant can make them without end.
const MAX_EVENTS: usize = 16_384;
/// Those that only this kernel changes: ext4, XFS, Btrfs, F2FS, ZFS, bcachefs, tmpfs, ramfs, overlayfs, SquashFS and EROFS.
const LOCAL_FILE_SYSTEMS: [u32; 11] = [
    0xef53,
    0x5846_5342,
    0x9123_683e,
    0xf2f5_2010,
    0x2fc1_2fc1,
    0xca45_1a4e,
    0x0102_1994,
    0x8584_58f6,
    0x794c_7630,
    0x7371_7368,
    0xe0f5_e1e2,
];

pub struct Tripwires {
    inotify: Inotify,
    mounts: File,
}

/// A folder, and a name in it: in lower case, as the file system may ignore case. No name stands for the folder itself.
type Wire = (WatchDescriptor, Option<OsString>);

/// The wires on the way to one root.
#[derive(Default)]
pub struct Way {
    wires: Vec<Wire>,
    /// Otherwise some changes go unreported.
    pub is_covered: bool,
}

#[derive(Default)]
pub struct Tripped {
    wires: HashSet<Wire>,
    pub is_everything: bool,
}

impl Tripwires {
    /// None without inotify or `/proc`.
    pub fn new() -> Option<Self> {
        let inotify = Inotify::init(InitFlags::IN_CLOEXEC | InitFlags::IN_NONBLOCK).ok()?;
        Some(Self { inotify, mounts: File::open("/proc/self/mountinfo").ok()? })
    }

    /// Look at the root after this, not before. It waits for the file system.
    pub fn lay(&self, root: &Path) -> Way {
        let mut wires = Vec::new();
        let is_covered = root.is_absolute() && self.follow(root, &mut wires).is_some();
        Way { wires, is_covered }
    }

    /// Removes those of `folders` that no way passes, and leaves the others in it.
    pub fn keep_only<'a>(&self, folders: &mut BTreeSet<WatchDescriptor>, ways: impl Iterator<Item = &'a Way>) {
        let used: BTreeSet<WatchDescriptor> = ways.flat_map(Way::folders).collect();
        folders.difference(&used).for_each(|folder| _ = self.inotify.rm_watch(*folder));
        *folders = used;
    }

    /// Until something may have been tripped, or the bell rings.
    pub fn wait(&self, bell: &LoopWaker, limit: Duration, tripped: &mut Tripped) {
        let mut waits = [
            PollFd::new(self.mounts.as_fd(), PollFlags::POLLPRI),
            PollFd::new(self.inotify.as_fd(), PollFlags::POLLIN),
            PollFd::new(bell.as_fd(), PollFlags::POLLIN),
        ];
        _ = poll(&mut waits, PollTimeout::try_from(limit).unwrap_or(PollTimeout::MAX));
        tripped.is_everything |= waits[0].any() == Some(true);
    }

    pub fn collect(&self, tripped: &mut Tripped) {
        for (count, event) in std::iter::from_fn(|| self.inotify.read_events().ok()).flatten().enumerate() {
            tripped.is_everything |= count == MAX_EVENTS || event.mask.contains(AddWatchFlags::IN_Q_OVERFLOW);
            if count == MAX_EVENTS {
                break;
            }
            tripped.wires.insert((event.wd, event.name.map(|name| name.to_ascii_lowercase())));
        }
    }

    /// Each folder is watched before a name in it is read, so that no change falls between the two.
    fn follow(&self, root: &Path, wires: &mut Vec<Wire>) -> Option<()> {
        let names = |path: &Path| path.iter().map(OsString::from).collect::<VecDeque<_>>();
        let (mut ahead, mut reached) = (names(root), PathBuf::new());
        while let Some(name) = ahead.pop_front() {
            match name.as_encoded_bytes() {
                b"/" => reached = name.into(),
                b"." => {}
                b".." => _ = reached.pop(),
                _ if wires.len() == MAX_WIRES => return None,
                _ => {
                    wires.push((self.watch(&reached)?, Some(name.to_ascii_lowercase())));
                    match readlink(&reached.join(&name)) {
                        Err(Errno::EINVAL) => reached.push(name),
                        Err(Errno::ENOENT) => return Some(()),
                        Ok(target) => ahead = names(target.as_ref()).into_iter().chain(ahead).collect(),
                        Err(_) => return None,
                    }
                }
            }
        }
        // The folder above a mount hears nothing of it, such as a change of its mode.
        if !is_on_its_parents_mount(&reached) {
            wires.push((self.watch(&reached)?, None));
        }
        Some(())
    }

    fn watch(&self, folder: &Path) -> Option<WatchDescriptor> {
        let changes = AddWatchFlags::IN_CREATE | AddWatchFlags::IN_DELETE | AddWatchFlags::IN_MOVE;
        let flags = changes | AddWatchFlags::IN_ATTRIB | AddWatchFlags::IN_ONLYDIR | AddWatchFlags::IN_DONT_FOLLOW;
        let is_local = LOCAL_FILE_SYSTEMS.contains(&(statfs(folder).ok()?.filesystem_type().0 as u32));
        is_local.then(|| self.inotify.add_watch(folder, flags).ok())?
    }
}

impl Way {
    pub fn folders(&self) -> impl Iterator<Item = WatchDescriptor> {
        self.wires.iter().map(|(folder, _)| *folder)
    }

    /// An event with no name is about the folder itself, and may be the end of its watch.
    pub fn is_among(&self, tripped: &Tripped) -> bool {
        let is_tripped = |wire: &Wire| tripped.wires.contains(wire) || tripped.wires.contains(&(wire.0, None));
        tripped.is_everything || !tripped.wires.is_empty() && self.wires.iter().any(is_tripped)
    }
}

fn is_on_its_parents_mount(folder: &Path) -> bool {
    let flags = OFlag::O_PATH | OFlag::O_CLOEXEC;
    folder.parent().zip(folder.file_name()).is_some_and(|(parent, name)| {
        let how = OpenHow::new().flags(flags).resolve(ResolveFlag::RESOLVE_NO_XDEV);
        open(parent, flags, Mode::empty()).and_then(|parent| openat2(parent, name, how)).is_ok()
    })
}
