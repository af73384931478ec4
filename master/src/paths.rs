//! Opens and examines the files that the configuration names, in a way that is safe for a master that runs as root.
//!
//! A function that takes a pool (the workers whose configuration names the path) guards against two things:
//!
//! - The file system may hang. The function then gives up after a timeout of some seconds. That is still too long for
//!   the master's event loop.
//! - A tenant may control a part of the path, and could point a symlink at another tenant's key or at `/etc/shadow`.
//!   So a tenant's files are opened with [`SymlinkPolicy::RequireSameOwner`].

use std::collections::{BTreeSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::fs::{DirBuilder, File};
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag, openat, readlinkat};
use nix::sys::stat::{Mode, fstat};
use nix::unistd::{AccessFlags, eaccess};
use zeroize::Zeroizing;

use crate::fs_timeout;
use crate::ids::PoolId;

/// The most symlinks that are followed for one path. Linux has the same limit.
const MAX_SYMLINKS: usize = 40;
const MAX_SECRET_FILE_SIZE: u64 = 1024 * 1024;
const NEW_FILE_MODE: Mode = Mode::from_bits_truncate(0o640);
const NEW_DIRECTORY_MODE: u32 = 0o755;
const ROOT_UID: u32 = 0;

/// Which symlinks may be followed when a path is opened.
#[derive(Clone, Copy)]
pub enum SymlinkPolicy {
    /// The path is trusted, and the kernel resolves it as usual.
    FollowAll,
    /// Each symlink on the way must belong to root, or to the owner of the file that is finally opened.
    RequireSameOwner,
}

impl SymlinkPolicy {
    fn for_pool(pool: &PoolId) -> Self {
        if pool.tenant().is_some() { Self::RequireSameOwner } else { Self::FollowAll }
    }
}

/// Opens a file that the configuration of `pool` names. A new file gets mode 0640.
///
/// This never waits for the other end of a FIFO, and fails if the file system does not answer in time.
pub fn open_with_timeout(path: &Path, flags: OFlag, pool: &PoolId) -> io::Result<File> {
    let symlink_policy = SymlinkPolicy::for_pool(pool);
    fs_timeout::run(path, pool, move |path| open_without_timeout(path, flags, symlink_policy))
}

/// Reads a certificate, a key or a password file that the configuration of `pool` names. The bytes are erased from
/// memory when they are dropped.
pub fn read_secret(path: &Path, pool: &PoolId) -> anyhow::Result<Zeroizing<Vec<u8>>> {
    let symlink_policy = SymlinkPolicy::for_pool(pool);
    let result = fs_timeout::run(path, pool, move |path| read_secret_without_timeout(path, symlink_policy));
    result.map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => anyhow!("{error}; correct the path, or put the file there"),
        io::ErrorKind::PermissionDenied => anyhow!("{error}; start taberna as root, or let its user read the file"),
        _ => error.into(),
    })
}

fn read_secret_without_timeout(path: &Path, symlink_policy: SymlinkPolicy) -> io::Result<Zeroizing<Vec<u8>>> {
    let file = open_without_timeout(path, OFlag::O_RDONLY, symlink_policy)?;
    let metadata = file.metadata()?;
    if !metadata.is_file() || metadata.len() > MAX_SECRET_FILE_SIZE {
        return Err(io::Error::other("it is not a regular file of up to 1 MiB; name the file itself"));
    }
    // The buffer is large enough from the start. If it had to grow, it would leave a copy that is not erased.
    let mut bytes = Zeroizing::new(Vec::with_capacity(metadata.len() as usize + 1));
    file.take(MAX_SECRET_FILE_SIZE).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Opens a file on the calling thread, however long the file system takes. It does not wait for a FIFO's other end.
pub fn open_without_timeout(path: &Path, flags: OFlag, symlink_policy: SymlinkPolicy) -> io::Result<File> {
    let flags = flags | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
    match symlink_policy {
        SymlinkPolicy::FollowAll => Ok(nix::fcntl::open(path, flags, NEW_FILE_MODE)?.into()),
        SymlinkPolicy::RequireSameOwner => open_checking_symlink_owners(path, flags),
    }
}

/// Opens `path` under [`SymlinkPolicy::RequireSameOwner`].
///
/// The path is resolved one component at a time. Each step starts from the descriptor of the directory before it, so
/// nobody can replace a component between its check and its use.
fn open_checking_symlink_owners(path: &Path, flags: OFlag) -> io::Result<File> {
    // These flags give a descriptor for a directory entry itself, even for a symlink, without opening the file.
    let path_only = OFlag::O_PATH | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
    // An absolute path has `/` as its first component, so it works even if the working directory cannot be opened.
    let mut directory =
        openat(AT_FDCWD, ".", path_only, Mode::empty()).or_else(|_| openat(AT_FDCWD, "/", path_only, Mode::empty()))?;
    let mut remaining_components: VecDeque<OsString> = path.iter().map(OsStr::to_owned).collect();
    let mut symlink_owners = Vec::new();

    while let Some(name) = remaining_components.pop_front() {
        // A failure is not yet final, because the last component may be a file that is to be created.
        let entry = openat(&directory, name.as_os_str(), path_only, Mode::empty());
        if let Some(symlink) = entry.as_ref().ok().and_then(read_symlink) {
            if symlink_owners.len() == MAX_SYMLINKS {
                return Err(Errno::ELOOP.into());
            }
            symlink_owners.push(symlink.owner);
            for component in symlink.target.iter().rev() {
                remaining_components.push_front(component.to_owned());
            }
        } else if remaining_components.is_empty() {
            symlink_owners.retain(|&owner| owner != ROOT_UID);
            return open_last_component(&directory, &name, entry, flags, &symlink_owners);
        } else {
            directory = entry?;
        }
    }
    Err(Errno::ENOENT.into())
}

struct Symlink {
    /// The uid that owns the symlink itself.
    owner: u32,
    target: PathBuf,
}

/// Reads the symlink behind an `O_PATH` descriptor. Returns None if the descriptor is not a symlink's.
fn read_symlink(entry: &OwnedFd) -> Option<Symlink> {
    let owner = fstat(entry).ok()?.st_uid;
    let target = readlinkat(entry, "").ok()?;
    Some(Symlink { owner, target: target.into() })
}

/// Opens `name` in `directory`, if the file belongs to every uid in `symlink_owners`.
///
/// `entry` is the result of opening the same name with `O_PATH`. `symlink_owners` are the owners, other than root, of
/// the symlinks that led here.
fn open_last_component(
    directory: &OwnedFd,
    name: &OsStr,
    entry: nix::Result<OwnedFd>,
    mut flags: OFlag,
    symlink_owners: &[u32],
) -> io::Result<File> {
    if !symlink_owners.is_empty() {
        // Such a symlink must not make the master create a file in a directory of the tenant's choice.
        flags.remove(OFlag::O_CREAT);
        // The owner is checked before the open as well as after it, because merely opening a device can have effects.
        check_owner(&entry?, symlink_owners)?;
    }
    let file = openat(directory, name, flags | OFlag::O_NOFOLLOW, NEW_FILE_MODE)?;
    check_owner(&file, symlink_owners)?;
    Ok(file.into())
}

fn check_owner(file: &OwnedFd, symlink_owners: &[u32]) -> io::Result<()> {
    let file_owner = fstat(file)?.st_uid;
    if symlink_owners.iter().all(|&symlink_owner| symlink_owner == file_owner) {
        return Ok(());
    }
    Err(io::Error::other("a symlink on the way is not root's and leads to another user's file; name the file itself"))
}

/// Returns up to three paths for the same file: `path` itself, `path` with the symlinks in its parent directories
/// resolved, and `path` with all symlinks resolved. A form that cannot be resolved, or not in time, is left out.
pub fn equivalent_paths(path: &Path, pool: &PoolId) -> BTreeSet<PathBuf> {
    let resolved = fs_timeout::run(path, pool, |path| Ok([canonicalize_parent(path), path.canonicalize().ok()]));
    let mut paths: BTreeSet<PathBuf> = resolved.unwrap_or_default().into_iter().flatten().collect();
    paths.insert(path.to_owned());
    paths
}

/// Resolves the symlinks in all the components of `path` but the last.
fn canonicalize_parent(path: &Path) -> Option<PathBuf> {
    let parent = path.parent()?.canonicalize().ok()?;
    Some(parent.join(path.file_name()?))
}

/// Creates the parent directory of a socket or a pid file, but no directory above that. It is needed because `/run` is
/// empty after a boot.
pub fn create_parent_directory(path: &Path) {
    if let Some(parent) = path.parent() {
        // The directory usually exists already. After any other failure, the caller fails to create its file, and
        // reports that.
        _ = DirBuilder::new().mode(NEW_DIRECTORY_MODE).create(parent);
    }
}

/// Checks that this process may create a file at `path`, without creating it.
pub fn check_can_create(path: &Path) -> io::Result<()> {
    let parent = path.parent().unwrap_or(path);
    Ok(eaccess(parent, AccessFlags::W_OK | AccessFlags::X_OK)?)
}

/// Does the same as [`check_can_create`], but also accepts a missing parent that [`create_parent_directory`] could
/// create.
pub fn check_can_create_with_parent(path: &Path) -> io::Result<()> {
    let result = check_can_create(path);
    if let Err(error) = &result
        && error.kind() == io::ErrorKind::NotFound
        && let Some(parent) = path.parent()
    {
        return check_can_create(parent);
    }
    result
}

/// Returns the directory in which taberna keeps an ordinary user's state, by the XDG Base Directory Specification.
/// Returns None if neither `XDG_STATE_HOME` nor `HOME` is an absolute path.
pub fn user_state_directory() -> Option<PathBuf> {
    let state_home = match absolute_path_from_environment("XDG_STATE_HOME") {
        Some(state_home) => state_home,
        None => absolute_path_from_environment("HOME")?.join(".local/state"),
    };
    Some(state_home.join("taberna"))
}

fn absolute_path_from_environment(variable: &str) -> Option<PathBuf> {
    let path = PathBuf::from(std::env::var_os(variable)?);
    path.is_absolute().then_some(path)
}
