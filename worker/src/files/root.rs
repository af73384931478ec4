//! A document root, and opening what is beneath it and nothing else.
//!
//! Paths here are bytes that start with a slash, which stands for the root.

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, OpenHow, ResolveFlag, openat2, readlinkat};
use nix::sys::stat::{FileStat, Mode, fstat, fstatat};

use super::offload::Patience;

/// The kernel's own limit.
const MAX_SYMLINKS: usize = 40;

#[derive(Debug)]
pub struct Root {
    /// Distinguishes this root's paths in the cache.
    pub id: u32,
    pub path: PathBuf,
    /// `path` without symlinks.
    canonical: PathBuf,
    /// A root that could not be opened has no files.
    directory: Result<OwnedFd, Errno>,
    /// `RESOLVE_CACHED` where the kernel has it (5.12).
    cached_only: ResolveFlag,
}

impl Root {
    pub fn open(id: u32, path: &Path) -> Self {
        let canonical = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let flags = OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
        let directory = nix::fcntl::open(&canonical, flags, Mode::empty());
        let cached_only = ResolveFlag::from_bits_retain(libc::RESOLVE_CACHED);
        let is_refused = |directory| {
            openat2(directory, ".", OpenHow::new().flags(flags).resolve(cached_only)).err() == Some(Errno::EINVAL)
        };
        let cached_only = if directory.as_ref().is_ok_and(is_refused) { ResolveFlag::empty() } else { cached_only };
        Self { id, path: path.to_owned(), canonical, directory, cached_only }
    }

    pub fn directory(&self) -> Result<BorrowedFd<'_>, Errno> {
        self.directory.as_ref().map(AsFd::as_fd).map_err(|error| *error)
    }

    /// Opens a regular file for reading. A directory gives `EISDIR`, and anything else `ENOENT`.
    pub fn open_file(&self, path: &[u8], patience: Patience) -> io::Result<(OwnedFd, FileStat)> {
        // O_NONBLOCK, or a FIFO would wait for a writer.
        let file = match self.open_with(path, OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_NOCTTY, patience) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                // Only a regular file is "unreadable": a directory may be entered without being listed.
                require_regular(&fstat(self.open_with(path, OFlag::O_PATH, patience)?)?)?;
                return Err(error);
            }
            opened => opened?,
        };
        let stat = fstat(&file)?;
        require_regular(&stat)?;
        Ok((file, stat))
    }

    /// Whether the name exists, even as a dangling symlink.
    pub fn has(&self, path: &[u8], patience: Patience) -> io::Result<bool> {
        match self.open_with(path, OFlag::O_PATH | OFlag::O_NOFOLLOW, patience) {
            Ok(_) => Ok(true),
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidFilename) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// For noticing changes only: it follows symlinks wherever they go.
    pub fn stat_unchecked(&self, path: &[u8]) -> Option<FileStat> {
        fstatat(self.directory().ok()?, relative(path), AtFlags::empty()).ok()
    }

    pub fn open_with(&self, path: &[u8], flags: OFlag, patience: Patience) -> io::Result<OwnedFd> {
        let open = |path: &[u8], resolve: ResolveFlag| {
            let beneath = ResolveFlag::RESOLVE_BENEATH | ResolveFlag::RESOLVE_NO_MAGICLINKS;
            openat2(
                self.directory()?,
                relative(path),
                OpenHow::new().flags(flags | OFlag::O_CLOEXEC).resolve(beneath | resolve),
            )
        };
        let resolve = if patience == Patience::NoWait { self.cached_only } else { ResolveFlag::empty() };
        match (open(path, resolve), patience) {
            (Err(Errno::EXDEV), Patience::NoWait) => Err(ErrorKind::WouldBlock.into()),
            // The kernel refuses every absolute symlink, and gives up on `..` when any rename races with it.
            (Err(Errno::EXDEV | Errno::EAGAIN), Patience::Wait) => {
                Ok(open(&self.follow_symlinks(path)?, ResolveFlag::RESOLVE_NO_SYMLINKS)?)
            }
            (opened, _) => Ok(opened?),
        }
    }

    /// Where `path` ends, if that is inside the root. The open that follows does not depend on this being right.
    fn follow_symlinks(&self, path: &[u8]) -> io::Result<Vec<u8>> {
        let components = |path: &Path| path.iter().map(OsStr::to_owned).collect::<VecDeque<OsString>>();
        let mut ahead = components(Path::new(OsStr::from_bytes(relative(path))));
        let mut reached = self.canonical.clone();
        let mut followed = 0;
        while let Some(component) = ahead.pop_front() {
            if component == ".." {
                reached.pop();
                continue;
            }
            reached.push(component);
            // The worker may have no right to look at the root's ancestors, but we know them.
            let link = match reached.strip_prefix(&self.canonical) {
                _ if self.canonical.starts_with(&reached) => continue,
                _ if reached == self.path => Ok(self.canonical.clone().into_os_string()),
                Ok(inside) => readlinkat(self.directory()?, inside),
                Err(_) => readlinkat(self.directory()?, &reached).map_err(|_| Errno::EINVAL),
            };
            match link {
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
        let inside = reached.strip_prefix(&self.canonical).map_err(|_| Errno::ENOENT)?;
        Ok(Path::new("/").join(inside).into_os_string().into_vec())
    }
}

fn relative(path: &[u8]) -> &[u8] {
    match path.strip_prefix(b"/").unwrap_or(path) {
        b"" => b".",
        relative => relative,
    }
}

fn require_regular(stat: &FileStat) -> Result<(), Errno> {
    match stat.st_mode & libc::S_IFMT {
        libc::S_IFREG => Ok(()),
        libc::S_IFDIR => Err(Errno::EISDIR),
        _ => Err(Errno::ENOENT),
    }
}
