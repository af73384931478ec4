//! Opening the files that the configuration names, as a master that may be root.

use std::collections::{BTreeSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag, openat, readlinkat};
use nix::sys::stat::{Mode, fstat};
use nix::unistd::{AccessFlags, eaccess};
use zeroize::Zeroizing;

use crate::fs_timeout;
use crate::ids::PoolId;

const MAX_SYMLINKS: usize = 40;
const MAX_SECRET: u64 = 1024 * 1024;

/// Never waits for the other end of a FIFO, nor long for a file system. A new file gets mode 0640.
pub fn open(path: &Path, flags: OFlag, pool: &PoolId) -> io::Result<File> {
    let is_tenants = pool.tenant().is_some();
    fs_timeout::on_path(path, pool, move |path| open_now(path, flags, is_tenants))
}

/// A certificate, a key or a password file.
pub fn read_secret(path: &Path, pool: &PoolId) -> anyhow::Result<Zeroizing<Vec<u8>>> {
    let is_tenants = pool.tenant().is_some();
    let read = move |path: &Path| {
        let file = open_now(path, OFlag::O_RDONLY, is_tenants)?;
        let metadata = file.metadata()?;
        if !metadata.is_file() || metadata.len() > MAX_SECRET {
            return Err(io::Error::other("it is not a regular file of up to 1 MiB; name the file itself"));
        }
        let mut bytes = Zeroizing::new(Vec::with_capacity(metadata.len() as usize + 1));
        file.take(MAX_SECRET).read_to_end(&mut bytes)?;
        Ok(bytes)
    };
    fs_timeout::on_path(path, pool, read).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => anyhow!("{error}; correct the path, or put the file there"),
        io::ErrorKind::PermissionDenied => anyhow!("{error}; start taberna as root, or let its user read the file"),
        _ => error.into(),
    })
}

/// However long it takes. A tenant may control part of the path, and could point it at a neighbour's key or at `/etc/shadow`.
pub fn open_now(path: &Path, flags: OFlag, is_tenants: bool) -> io::Result<File> {
    let flags = flags | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
    let mode = Mode::from_bits_truncate(0o640);
    if is_tenants { open_distrustfully(path, flags, mode) } else { Ok(nix::fcntl::open(path, flags, mode)?.into()) }
}

/// Follows a symlink that is not root's only to a file of the link's own owner. Each step is taken from an open
/// directory, so nothing can be swapped in between.
fn open_distrustfully(path: &Path, mut flags: OFlag, mode: Mode) -> io::Result<File> {
    let components = |path: &Path| path.iter().map(OsStr::to_owned).collect::<VecDeque<OsString>>();
    let look = OFlag::O_PATH | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
    let mut directory =
        openat(AT_FDCWD, ".", look, Mode::empty()).or_else(|_| openat(AT_FDCWD, "/", look, Mode::empty()))?;
    let (mut ahead, mut link_owners) = (components(path), Vec::new());
    while let Some(name) = ahead.pop_front() {
        let step = openat(&directory, &*name, look, Mode::empty());
        let link = step.as_ref().ok().and_then(|step| Some((fstat(step).ok()?.st_uid, readlinkat(step, "").ok()?)));
        match link {
            Some(_) if link_owners.len() == MAX_SYMLINKS => return Err(Errno::ELOOP.into()),
            Some((link_owner, target)) => {
                link_owners.push(link_owner);
                ahead = components(Path::new(&target)).into_iter().chain(ahead).collect();
            }
            None if !ahead.is_empty() => directory = step?,
            None => {
                link_owners.retain(|&owner| owner != 0);
                let is_theirs = |uid: u32| link_owners.iter().all(|&owner| owner == uid);
                let refusal = || {
                    io::Error::other(
                        "a symlink on the way is not root's and leads to another user's file; name the file itself",
                    )
                };
                if !link_owners.is_empty() {
                    flags.remove(OFlag::O_CREAT);
                    // Merely opening a device can have effects.
                    is_theirs(fstat(step?)?.st_uid).then_some(()).ok_or_else(refusal)?;
                }
                let file = openat(&directory, &*name, flags | OFlag::O_NOFOLLOW, mode)?;
                return if is_theirs(fstat(&file)?.st_uid) { Ok(file.into()) } else { Err(refusal()) };
            }
        }
    }
    Err(Errno::ENOENT.into())
}

/// The path as it is, with the symlinks to its folder followed, and with all followed.
pub fn spellings(path: &Path, pool: &PoolId) -> BTreeSet<PathBuf> {
    let followed = fs_timeout::on_path(path, pool, |path| {
        let in_real_folder = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
        Ok([in_real_folder(), path.canonicalize().ok()])
    });
    followed.into_iter().flatten().flatten().chain([path.to_owned()]).collect()
}

/// Makes the folder of a socket or pid file if only that is missing: `/run` is empty after a boot.
pub fn make_folder_of(path: &Path) {
    use std::os::unix::fs::DirBuilderExt;
    _ = path.parent().map(|folder| std::fs::DirBuilder::new().mode(0o755).create(folder));
}

/// Whether a file could be made at `path`, without making it.
pub fn can_create(path: &Path) -> io::Result<()> {
    Ok(eaccess(path.parent().unwrap_or(path), AccessFlags::W_OK | AccessFlags::X_OK)?)
}

/// As [`can_create`], after [`make_folder_of`].
pub fn can_create_with_folder(path: &Path) -> io::Result<()> {
    match (can_create(path), path.parent()) {
        (Err(error), Some(folder)) if error.kind() == io::ErrorKind::NotFound => can_create(folder),
        (outcome, _) => outcome,
    }
}

/// Where a user who is not a daemon keeps taberna's state.
pub fn user_state() -> Option<PathBuf> {
    let absolute = |variable| std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(absolute("XDG_STATE_HOME").or_else(|| Some(absolute("HOME")?.join(".local/state")))?.join("taberna"))
}
