//! A vhost's document root. It opens the files beneath that directory or beneath the `symlink_roots`, and no others.
//!
//! Paths here are bytes that start with a slash, which stands for the document root. They may come from a client.
//!
//! The methods whose names end in `_unconfined` can leave the root. Callers may use their results only to notice
//! changes or to see whether a name exists, and must never send them to a client.

mod base_directory;
mod secret_files;
mod symlinks;

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use nix::errno::Errno;
use nix::fcntl::{OFlag, ResolveFlag};
use nix::sys::stat::{FileStat, fstat};
use taberna_ipc::settings::SecretFile;
use taberna_ipc::start::Confinement;

pub use self::base_directory::BaseDirectory;
use self::base_directory::DOCUMENT_ROOT_INDEX;
use self::secret_files::SecretFiles;
pub use self::symlinks::SymlinkEscape;
use super::offload::{IoMode, JobQueue};
use super::version::FileStamp;

/// These flags open a directory without the need for permission to list it.
const DIRECTORY_FLAGS: OFlag = OFlag::O_PATH.union(OFlag::O_DIRECTORY).union(OFlag::O_CLOEXEC);
/// These flags open a file for reading. Without `O_NONBLOCK`, opening a FIFO would wait for a writer.
const READ_FLAGS: OFlag = OFlag::O_RDONLY.union(OFlag::O_NONBLOCK).union(OFlag::O_NOCTTY);

/// A document root, together with the other directories that its symlinks may lead into.
pub struct Root {
    /// The cache uses this number to tell the paths of different roots apart.
    pub id: u32,
    /// The document root comes first, and then the `symlink_roots`.
    base_directories: Vec<BaseDirectory>,
    secret_files: SecretFiles,
    /// This is `RESOLVE_CACHED` if the kernel has that flag (Linux 5.12), and otherwise empty.
    no_wait_flag: ResolveFlag,
    /// The document root's device number, or 0 if the document root could not be opened.
    device: u64,
    /// Whether the document root is on a local file system.
    is_local: bool,
}

impl Root {
    /// Opens the directories in `paths`, of which the first must be the document root.
    ///
    /// A directory that cannot be opened keeps its error, and every later use of the directory fails with that error.
    pub fn open(id: u32, paths: &[&PathBuf], secret_files: &BTreeSet<SecretFile>, confinement: &Confinement) -> Self {
        let base_directories: Vec<BaseDirectory> =
            paths.iter().map(|path| BaseDirectory::open(path, confinement)).collect();
        let document_root = &base_directories[DOCUMENT_ROOT_INDEX];
        let no_wait_flag = detect_no_wait_flag(document_root);
        let secret_files = SecretFiles::new(secret_files, &base_directories);
        let device = document_root.stat_unconfined(b"/").map_or(0, |stat| stat.st_dev);
        let is_local = document_root.is_on_local_file_system();
        Self { id, base_directories, secret_files, no_wait_flag, device, is_local }
    }

    /// Returns the document root, followed by the `symlink_roots`.
    pub fn base_directories(&self) -> &[BaseDirectory] {
        &self.base_directories
    }

    /// Returns the queue for blocking jobs that look up paths in this root.
    pub fn lookup_queue(&self) -> JobQueue {
        JobQueue::Lookups { device: self.device }
    }

    /// Returns the queue for blocking jobs that read files in this root.
    pub fn read_queue(&self) -> JobQueue {
        JobQueue::Reads { device: self.device }
    }

    /// Returns the queue for blocking jobs that list directories in this root.
    pub fn listing_queue(&self) -> JobQueue {
        JobQueue::Listings { device: self.device }
    }

    /// Returns `path` with the document root's own path in front, for messages to the operator.
    pub fn full_path(&self, path: &[u8]) -> String {
        let full_path = [self.document_root().path.as_os_str().as_bytes(), path].concat();
        String::from_utf8_lossy(&full_path).into_owned()
    }

    /// Opens a regular file for reading.
    ///
    /// It fails with `EISDIR` for a directory, and with `ENOENT` for a password file and for any other type of file.
    pub fn open_file(&self, path: &[u8], io_mode: IoMode) -> io::Result<(OwnedFd, FileStat)> {
        let file = match self.open_with_flags(path, READ_FLAGS, io_mode) {
            Ok(file) => file,
            Err(error) => {
                // These errors matter only for a regular file. A directory can be entered without permission to read
                // it, and sockets and devices are not served anyway. So the type of the file is checked first.
                if matches!(error.raw_os_error(), Some(libc::EACCES | libc::EPERM | libc::ENXIO | libc::ENODEV)) {
                    let stat = fstat(self.open_with_flags(path, OFlag::O_PATH, io_mode)?)?;
                    self.require_servable_file(path, &stat)?;
                }
                return Err(error);
            }
        };
        let stat = fstat(&file)?;
        self.require_servable_file(path, &stat)?;
        Ok((file, stat))
    }

    /// Opens whatever is at `path`, provided that it is beneath the document root or one of the `symlink_roots`.
    ///
    /// Unlike [`Self::open_file`], this does not refuse password files.
    pub fn open_with_flags(&self, path: &[u8], flags: OFlag, io_mode: IoMode) -> io::Result<OwnedFd> {
        match io_mode {
            IoMode::NoWait => match self.document_root().open_beneath(path, flags, self.no_wait_flag) {
                // The path has a symlink that we must resolve ourselves, and that may wait for the disk.
                Err(Errno::EXDEV) => Err(ErrorKind::WouldBlock.into()),
                result => Ok(result?),
            },
            IoMode::Wait => match self.document_root().open_beneath(path, flags, ResolveFlag::empty()) {
                // The kernel gives EXDEV for a symlink that leaves the document root, and for every absolute symlink.
                // It gives EAGAIN if any rename happens while it resolves a `..`. The path may still be allowed.
                Err(Errno::EXDEV | Errno::EAGAIN) => {
                    let resolved = symlinks::resolve(&self.base_directories, path)?;
                    Ok(resolved.base_directory.open_beneath(&resolved.path, flags, ResolveFlag::RESOLVE_NO_SYMLINKS)?)
                }
                result => Ok(result?),
            },
        }
    }

    /// Returns whether the name exists, even if it is a symlink that leads nowhere.
    pub fn name_exists(&self, path: &[u8], io_mode: IoMode) -> io::Result<bool> {
        match self.open_with_flags(path, OFlag::O_PATH | OFlag::O_NOFOLLOW, io_mode) {
            Ok(_) => Ok(true),
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidFilename) => Ok(false),
            Err(error) if SymlinkEscape::is_cause_of(&error) => Ok(true),
            Err(error) => Err(error),
        }
    }

    /// Returns whether the file with this `stat`, which was reached by `path`, is a password file.
    pub fn is_password_file(&self, path: &[u8], stat: &FileStat) -> bool {
        self.secret_files.contains(path, stat, &self.base_directories)
    }

    /// Does a `stat`, which follows symlinks wherever they lead. Any error gives None.
    pub fn stat_unconfined(&self, path: &[u8]) -> Option<FileStat> {
        self.document_root().stat_unconfined(path)
    }

    /// Does an `lstat`, which follows symlinks wherever they lead, except in the last component. Any error gives None.
    pub fn lstat_unconfined(&self, path: &[u8]) -> Option<FileStat> {
        self.document_root().lstat_unconfined(path)
    }

    /// Returns the `stat` of a directory beneath the root. It gives None on any error, and if it would have to wait.
    pub fn stat_directory_without_waiting(&self, path: &[u8]) -> Option<FileStat> {
        let directory = self.open_with_flags(path, DIRECTORY_FLAGS, IoMode::NoWait).ok()?;
        fstat(directory).ok()
    }

    /// Returns whether `file` is on the document root's own file system, and that file system is a local one.
    pub fn is_on_local_file_system(&self, file: &FileStamp) -> bool {
        self.is_local && self.device == file.device
    }

    fn require_servable_file(&self, path: &[u8], stat: &FileStat) -> Result<(), Errno> {
        match stat.st_mode & libc::S_IFMT {
            libc::S_IFREG if !self.is_password_file(path, stat) => Ok(()),
            libc::S_IFDIR => Err(Errno::EISDIR),
            _ => Err(Errno::ENOENT),
        }
    }

    fn document_root(&self) -> &BaseDirectory {
        &self.base_directories[DOCUMENT_ROOT_INDEX]
    }
}

/// Returns `path` up to its last slash, without that slash. The empty path stands for the document root.
pub fn parent_of(path: &[u8]) -> &[u8] {
    let last_slash = path.iter().rposition(|&byte| byte == b'/').unwrap_or(0);
    &path[..last_slash]
}

/// Returns `RESOLVE_CACHED`, or no flag if the kernel rejects that one.
fn detect_no_wait_flag(document_root: &BaseDirectory) -> ResolveFlag {
    let resolve_cached = ResolveFlag::from_bits_retain(libc::RESOLVE_CACHED);
    match document_root.open_beneath(b"/", DIRECTORY_FLAGS, resolve_cached) {
        Err(Errno::EINVAL) => ResolveFlag::empty(),
        _ => resolve_cached,
    }
}
