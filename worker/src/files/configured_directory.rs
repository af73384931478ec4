//! Opens a directory that the configuration names: a `document_root`, or one of the `symlink_roots`.
//!
//! A worker that serves no tenant does this while it still runs as the superuser, because the operator's directories
//! may be inside directories that the worker's own account cannot enter. Another user who owns a symlink in the path
//! must not gain anything from that privilege. So the path is resolved here one component at a time, and every step
//! after such a symlink is checked.
//!
//! This is for a worker's start-up only. It waits for the disk, and it may clear the process's supplementary groups.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{OFlag, open, openat, readlinkat};
use nix::sys::stat::{Mode, fstat};
use nix::sys::statfs::{PROC_SUPER_MAGIC, fstatfs};
use nix::unistd::{Gid, Uid, geteuid, setfsgid, setfsuid};
use taberna_ipc::start::Confinement;

/// The kernel has the same limit on the symlinks in one path (`MAXSYMLINKS`).
pub const MAX_SYMLINKS: usize = 40;
/// These flags open one path component itself, even if it is a symlink.
const COMPONENT_FLAGS: OFlag = OFlag::O_PATH.union(OFlag::O_NOFOLLOW).union(OFlag::O_CLOEXEC);

// The next two errors are our own. Each borrows an errno that opening a directory does not normally give.

/// The path goes through `/proc`, and a tenant or the owner of a symlink may have chosen that. Links in `/proc` lead
/// to what the process itself has access to, whatever their text says.
pub const ERROR_PATH_THROUGH_PROC: Errno = Errno::EREMOTE;
/// A symlink in the path leads to something that neither its owner nor the worker's account could reach.
pub const ERROR_SYMLINK_TARGET_FORBIDDEN: Errno = Errno::EKEYREJECTED;

pub struct OpenedDirectory {
    /// This is an `O_PATH` descriptor.
    pub descriptor: OwnedFd,
    /// The directory's path without symlinks.
    pub canonical_path: PathBuf,
}

#[derive(Clone, Copy)]
struct UserIds {
    uid: u32,
    gid: u32,
}

/// Opens the directory at `path`.
///
/// Each component is opened relative to the descriptor of the one before it. So nobody can replace a component between
/// its check and its use.
pub fn open_directory(path: &Path, confinement: &Confinement) -> Result<OpenedDirectory, Errno> {
    // A process that is not the superuser has no privilege that a symlink could abuse.
    let future_worker_ids = match &confinement.account {
        Some(account) if geteuid().is_root() => Some(UserIds { uid: account.uid, gid: account.gid }),
        _ => None,
    };
    let mut directory = open("/", COMPONENT_FLAGS, Mode::empty())?;
    let mut canonical_path = PathBuf::from("/");
    let mut symlink_owners: Vec<UserIds> = Vec::new();
    let mut remaining = VecDeque::new();
    prepend_components(&mut remaining, path);

    while let Some(name) = remaining.pop_front() {
        let open_component = || openat(&directory, &*name, COMPONENT_FLAGS, Mode::empty());
        let component = open_component()?;

        let untrusted_owners = || symlink_owners.iter().copied().filter(|owner| owner.uid != 0);
        let is_path_untrusted = confinement.is_tenant || untrusted_owners().next().is_some();
        if is_path_untrusted && fstatfs(&component)?.filesystem_type() == PROC_SUPER_MAGIC {
            return Err(ERROR_PATH_THROUGH_PROC);
        }
        if let Some(worker_ids) = future_worker_ids {
            let can_open = |user: UserIds| run_as_user(user, open_component).is_ok();
            if !untrusted_owners().all(can_open) && !can_open(worker_ids) {
                return Err(ERROR_SYMLINK_TARGET_FORBIDDEN);
            }
        }

        let stat = fstat(&component)?;
        match stat.st_mode & libc::S_IFMT {
            libc::S_IFLNK => {
                if symlink_owners.len() == MAX_SYMLINKS {
                    return Err(Errno::ELOOP);
                }
                symlink_owners.push(UserIds { uid: stat.st_uid, gid: stat.st_gid });
                let target = readlinkat(&component, "")?;
                prepend_components(&mut remaining, Path::new(&target));
            }
            libc::S_IFDIR => {
                if name == ".." {
                    canonical_path.pop();
                } else if name != "." {
                    canonical_path.push(name);
                }
                directory = component;
            }
            _ => return Err(Errno::ENOTDIR),
        }
    }
    Ok(OpenedDirectory { descriptor: directory, canonical_path })
}

/// Puts the components of `path` at the front of `remaining`, in their order.
///
/// The first component of an absolute path is `/`. Both `openat` and `PathBuf::push` start again from the top with it.
pub fn prepend_components(remaining: &mut VecDeque<OsString>, path: &Path) {
    for component in path.iter().rev() {
        remaining.push_front(component.to_owned());
    }
}

/// Runs `operation` with the file permissions of `user`. The process's supplementary groups stay cleared afterwards.
fn run_as_user<T>(user: UserIds, operation: impl FnOnce() -> Result<T, Errno>) -> Result<T, Errno> {
    let uid = Uid::from_raw(user.uid);
    nix::unistd::setgroups(&[])?;
    let previous_gid = setfsgid(Gid::from_raw(user.gid));
    let previous_uid = setfsuid(uid);
    // `setfsuid` never reports a failure. It returns the previous uid, so a second call shows whether the first worked.
    let has_switched = setfsuid(uid) == uid;
    let result = if has_switched { operation() } else { Err(Errno::EPERM) };
    setfsuid(previous_uid);
    setfsgid(previous_gid);
    result
}
