//! A document root, and opening what is beneath it, or beneath one of its `symlink_roots`, and nothing else.
//!
//! Paths here are bytes that start with a slash, which stands for the root.

use std::collections::{BTreeSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, OpenHow, ResolveFlag, openat2, readlinkat};
use nix::sys::stat::{FileStat, fstat, fstatat};
use nix::sys::statfs::{self, FsType, fstatfs};
use taberna_ipc::settings::SecretFile;
use taberna_ipc::start::Confinement;

use super::folder_path;
use super::offload::{IoMode, Queue};
use super::secrets::Secrets;
use super::version::FileStamp;

/// The kernel's own limit.
const MAX_SYMLINKS: usize = 40;
const AS_DIRECTORY: OFlag = OFlag::O_PATH.union(OFlag::O_DIRECTORY).union(OFlag::O_CLOEXEC);
/// Where only this kernel changes files and decides who may read them.
const LOCAL_FILE_SYSTEMS: [FsType; 5] = [
    statfs::BTRFS_SUPER_MAGIC,
    statfs::EXT4_SUPER_MAGIC,
    statfs::F2FS_SUPER_MAGIC,
    statfs::TMPFS_MAGIC,
    statfs::XFS_SUPER_MAGIC,
];

pub struct Root {
    /// Distinguishes this root's paths in the cache.
    pub id: u32,
    /// The document root, and then the folders that symlinks may lead to.
    folders: Vec<Folder>,
    secrets: Secrets,
    /// `RESOLVE_CACHED` where the kernel has it (5.12).
    cached_only: ResolveFlag,
    /// The document root's device, or 0 if it could not be opened.
    device: u64,
    /// Whether the document root's file system is a local one.
    is_local: bool,
}

pub struct Folder {
    pub path: PathBuf,
    /// `path` without symlinks.
    canonical: PathBuf,
    /// A folder that could not be opened has no files.
    directory: Result<OwnedFd, Errno>,
}

/// A symlink ends at this place, which is in none of the root's folders.
#[derive(Debug)]
pub struct Escape(pub PathBuf);

impl Root {
    /// `paths` has the document root first.
    pub fn open(id: u32, paths: &[&PathBuf], secret_files: &BTreeSet<SecretFile>, confinement: &Confinement) -> Self {
        let folders: Vec<Folder> = paths.iter().map(|path| Folder::open(path, confinement)).collect();
        let cached_only = ResolveFlag::from_bits_retain(libc::RESOLVE_CACHED);
        let lacks_cached_only = folders[0].open_beneath(b"/", AS_DIRECTORY, cached_only).err() == Some(Errno::EINVAL);
        let cached_only = if lacks_cached_only { ResolveFlag::empty() } else { cached_only };
        let secrets = Secrets::new(secret_files, folders.iter().map(|folder| &*folder.canonical));
        let device = folders[0].stat(b"/").map_or(0, |stat| stat.st_dev);
        Self { id, device, is_local: folders[0].is_local(), folders, secrets, cached_only }
    }

    /// Where jobs that look at this root's paths wait for a thread.
    pub fn lookup_queue(&self) -> Queue {
        Queue::Lookups { device: self.device }
    }

    pub fn read_queue(&self) -> Queue {
        Queue::Reads { device: self.device }
    }

    pub fn listing_queue(&self) -> Queue {
        Queue::Listings { device: self.device }
    }

    pub fn folders(&self) -> &[Folder] {
        &self.folders
    }

    /// As an operator would find it on the disk.
    pub fn full_path(&self, path: &[u8]) -> String {
        String::from_utf8_lossy(&[self.folders[0].path.as_os_str().as_bytes(), path].concat()).into_owned()
    }

    /// Opens a regular file for reading. A directory gives `EISDIR`, and anything else `ENOENT`.
    pub fn open_file(&self, path: &[u8], patience: IoMode) -> io::Result<(OwnedFd, FileStat)> {
        let require_servable = |stat: &FileStat| match stat.st_mode & libc::S_IFMT {
            libc::S_IFREG if !self.is_secret(path, stat) => Ok(()),
            libc::S_IFDIR => Err(Errno::EISDIR),
            _ => Err(Errno::ENOENT),
        };
        // O_NONBLOCK, or a FIFO would wait for a writer.
        let file = match self.open_with(path, OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_NOCTTY, patience) {
            Err(error)
                if matches!(error.raw_os_error(), Some(libc::EACCES | libc::EPERM | libc::ENXIO | libc::ENODEV)) =>
            {
                // These are faults only of a regular file: a directory may be entered without being listed, and
                // sockets and devices are not served anyway.
                require_servable(&fstat(self.open_with(path, OFlag::O_PATH, patience)?)?)?;
                return Err(error);
            }
            opened => opened?,
        };
        let stat = fstat(&file)?;
        require_servable(&stat)?;
        Ok((file, stat))
    }

    /// Whether the file that `path` led to is a password file.
    pub fn is_secret(&self, path: &[u8], file: &FileStat) -> bool {
        self.secrets.include(path, file, |folder, path| self.folders[folder].stat(path))
    }

    /// Whether the name exists, even as a dangling symlink.
    pub fn has(&self, path: &[u8], patience: IoMode) -> io::Result<bool> {
        match self.open_with(path, OFlag::O_PATH | OFlag::O_NOFOLLOW, patience) {
            Ok(_) => Ok(true),
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidFilename) => Ok(false),
            Err(error) if Escape::within(&error).is_some() => Ok(true),
            Err(error) => Err(error),
        }
    }

    /// For noticing changes only: it follows symlinks wherever they go.
    pub fn stat_unchecked(&self, path: &[u8]) -> Option<FileStat> {
        self.folders[0].stat(path)
    }

    /// Of the last name itself, be it a symlink. The way there is not checked.
    pub fn stat_name(&self, path: &[u8]) -> Option<FileStat> {
        fstatat(self.folders[0].directory().ok()?, relative(path), AtFlags::AT_SYMLINK_NOFOLLOW).ok()
    }

    /// Of a directory that is beneath the root, if the kernel can tell without waiting.
    pub fn stat_directory(&self, path: &[u8]) -> Option<FileStat> {
        fstat(self.open_with(path, AS_DIRECTORY, IoMode::NoWait).ok()?).ok()
    }

    pub fn is_on_local_disk(&self, file: &FileStamp) -> bool {
        self.is_local && self.device == file.device
    }

    pub fn open_with(&self, path: &[u8], flags: OFlag, patience: IoMode) -> io::Result<OwnedFd> {
        let resolve = if patience == IoMode::NoWait { self.cached_only } else { ResolveFlag::empty() };
        match (self.folders[0].open_beneath(path, flags, resolve), patience) {
            (Err(Errno::EXDEV), IoMode::NoWait) => Err(ErrorKind::WouldBlock.into()),
            // The kernel refuses every absolute symlink, and gives up on `..` when any rename races with it.
            (Err(Errno::EXDEV | Errno::EAGAIN), IoMode::Wait) => {
                let (folder, inside) = self.follow_symlinks(path)?;
                Ok(folder.open_beneath(&inside, flags, ResolveFlag::RESOLVE_NO_SYMLINKS)?)
            }
            (opened, _) => Ok(opened?),
        }
    }

    /// The folder in which `path` ends, and where in it. The open that follows does not depend on this being right.
    fn follow_symlinks(&self, path: &[u8]) -> io::Result<(&Folder, Vec<u8>)> {
        let components = |path: &Path| path.iter().map(OsStr::to_owned).collect::<VecDeque<OsString>>();
        let mut ahead = components(Path::new(OsStr::from_bytes(relative(path))));
        let mut reached = self.folders[0].canonical.clone();
        let mut followed = 0;
        while let Some(component) = ahead.pop_front() {
            if component == ".." {
                reached.pop();
                continue;
            }
            reached.push(component);
            match self.read_link(&reached) {
                Err(Errno::EINVAL) => {}
                Err(error) => return Err(error.into()),
                Ok(_) if followed == MAX_SYMLINKS => return Err(Errno::ELOOP.into()),
                Ok(target) => {
                    followed += 1;
                    reached.pop();
                    ahead = components(Path::new(&target)).into_iter().chain(ahead).collect();
                }
            }
        }
        match self.locate(&reached) {
            Some((folder, inside)) => Ok((folder, Path::new("/").join(inside).into_os_string().into_vec())),
            None => Err(io::Error::other(Escape(reached))),
        }
    }

    /// `EINVAL` if `place` is no symlink.
    fn read_link(&self, place: &Path) -> Result<OsString, Errno> {
        // The worker may have no right to look at the folders' ancestors, but we know them.
        if self.folders.iter().any(|folder| folder.canonical.starts_with(place)) {
            return Err(Errno::EINVAL);
        }
        if let Some(folder) = self.folders.iter().find(|folder| folder.path == place) {
            return Ok(folder.canonical.clone().into_os_string());
        }
        match self.locate(place) {
            Some((folder, inside)) => readlinkat(folder.directory()?, inside),
            None => readlinkat(self.folders[0].directory()?, place).map_err(|_| Errno::EINVAL),
        }
    }

    fn locate<'a>(&self, place: &'a Path) -> Option<(&Folder, &'a Path)> {
        self.folders.iter().find_map(|folder| Some((folder, place.strip_prefix(&folder.canonical).ok()?)))
    }
}

impl Folder {
    fn open(path: &Path, confinement: &Confinement) -> Self {
        let (directory, canonical) = match folder_path::follow(path, confinement) {
            Ok((directory, canonical)) => (Ok(directory), canonical),
            Err(error) => (Err(error), path.to_owned()),
        };
        Self { path: path.to_owned(), directory, canonical }
    }

    pub fn directory(&self) -> Result<BorrowedFd<'_>, Errno> {
        self.directory.as_ref().map(AsFd::as_fd).map_err(|error| *error)
    }

    pub fn open_beneath(&self, path: &[u8], flags: OFlag, resolve: ResolveFlag) -> Result<OwnedFd, Errno> {
        let resolve = resolve | ResolveFlag::RESOLVE_BENEATH | ResolveFlag::RESOLVE_NO_MAGICLINKS;
        openat2(self.directory()?, relative(path), OpenHow::new().flags(flags | OFlag::O_CLOEXEC).resolve(resolve))
    }

    fn is_local(&self) -> bool {
        let file_system = self.directory().ok().and_then(|directory| fstatfs(directory).ok());
        file_system.is_some_and(|file_system| LOCAL_FILE_SYSTEMS.contains(&file_system.filesystem_type()))
    }

    fn stat(&self, path: &[u8]) -> Option<FileStat> {
        fstatat(self.directory().ok()?, relative(path), AtFlags::empty()).ok()
    }
}

impl Escape {
    pub fn within(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }
}

impl fmt::Display for Escape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a symlink leads out of the document_root, to {:?}", self.0)
    }
}

impl std::error::Error for Escape {}

pub fn parent_of(path: &[u8]) -> &[u8] {
    &path[..path.iter().rposition(|&byte| byte == b'/').unwrap_or(0)]
}

fn relative(path: &[u8]) -> &[u8] {
    match path.strip_prefix(b"/").unwrap_or(path) {
        b"" => b".",
        relative => relative,
    }
}
