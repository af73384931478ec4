//! Following the path of a root. A worker without a tenant does so as root, since the operator's roots may lie under
//! folders that it cannot enter. Whoever owns a symlink on the way must gain nothing by that.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{OFlag, open, openat, readlinkat};
use nix::sys::stat::{Mode, fstat};
use nix::sys::statfs::{PROC_SUPER_MAGIC, fstatfs};
use nix::unistd::{Gid, Uid, geteuid, setfsgid, setfsuid};
use taberna_ipc::start::Confinement;

const MAX_SYMLINKS: usize = 40;
const LOOK: OFlag = OFlag::O_PATH.union(OFlag::O_NOFOLLOW).union(OFlag::O_CLOEXEC);
/// For a path through `/proc`, whose links lead where the process can go, whatever they say.
pub const THROUGH_PROC: Errno = Errno::EREMOTE;
/// For a symlink that leads where neither its owner nor the worker could go.
pub const BEYOND_ITS_OWNER: Errno = Errno::EKEYREJECTED;

/// The folder, and its path without symlinks. Each step is taken from an open folder, so nothing can be swapped in.
pub fn follow(path: &Path, confinement: &Confinement) -> Result<(OwnedFd, PathBuf), Errno> {
    let components = |path: &Path| path.iter().map(OsStr::to_owned).collect::<VecDeque<OsString>>();
    let worker = confinement.account.as_ref().filter(|_| geteuid().is_root()).map(|account| (account.uid, account.gid));
    let (mut folder, mut reached) = (open("/", LOOK, Mode::empty())?, PathBuf::from("/"));
    let (mut ahead, mut link_owners) = (components(path), Vec::new());
    while let Some(name) = ahead.pop_front() {
        let step = || openat(&folder, &*name, LOOK, Mode::empty());
        let can = |who: &(u32, u32)| with_rights_of(*who, step).is_ok();
        let (next, mut strangers) = (step()?, link_owners.iter().filter(|(uid, _)| *uid != 0).peekable());
        if (confinement.tenant || strangers.peek().is_some()) && fstatfs(&next)?.filesystem_type() == PROC_SUPER_MAGIC {
            return Err(THROUGH_PROC);
        }
        if worker.is_some_and(|worker| !strangers.all(can) && !can(&worker)) {
            return Err(BEYOND_ITS_OWNER);
        }
        let found = fstat(&next)?;
        match found.st_mode & libc::S_IFMT {
            libc::S_IFLNK if link_owners.len() == MAX_SYMLINKS => return Err(Errno::ELOOP),
            libc::S_IFLNK => {
                link_owners.push((found.st_uid, found.st_gid));
                ahead = components(Path::new(&readlinkat(&next, "")?)).into_iter().chain(ahead).collect();
                continue;
            }
            libc::S_IFDIR if name == ".." => _ = reached.pop(),
            libc::S_IFDIR => reached.extend((name != ".").then_some(name)),
            _ => return Err(Errno::ENOTDIR),
        }
        folder = next;
    }
    Ok((folder, reached))
}

fn with_rights_of<T>((uid, gid): (u32, u32), work: impl FnOnce() -> Result<T, Errno>) -> Result<T, Errno> {
    nix::unistd::setgroups(&[])?;
    let (own_gid, own_uid) = (setfsgid(Gid::from_raw(gid)), setfsuid(Uid::from_raw(uid)));
    // These calls report no failure but by what the next one returns.
    let outcome = if setfsuid(Uid::from_raw(uid)).as_raw() == uid { work() } else { Err(Errno::EPERM) };
    setfsuid(own_uid);
    setfsgid(own_gid);
    outcome
}
