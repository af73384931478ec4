//! Listening Unix sockets and their files.
//!
//! All functions but [`UnixListener::file`] block on the file system, so the master's loop must not call them. Dropping
//! a listener does not remove its file: the caller does that with [`SocketFile::remove`].

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, lchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{FchmodatFlags, Mode, fchmod, fchmodat};
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockAddr, Socket, Type};
use taberna_ipc::descriptor::Descriptor;

use super::socket::LISTEN_BACKLOG;
use crate::paths;

/// A listening Unix socket. This is part of the upgrade handover.
#[derive(Clone, Serialize, Deserialize)]
pub struct UnixListener {
    pub path: PathBuf,
    pub socket: Descriptor,
    /// The inode of the socket's file. It distinguishes our file from one that has replaced it at the same path.
    file_inode: u64,
    /// The group that the file had when it was created. The file gets it back if the configuration names no group.
    #[serde(rename = "first_gid")]
    original_gid: u32,
}

/// Identifies a listener's file, without keeping its socket open.
pub struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl UnixListener {
    /// Returns a copy of `old` if that listens at `path` and its file still exists. Otherwise it binds a new socket,
    /// whose file has mode 0600.
    pub fn reuse_or_bind(old: Option<&Self>, path: &Path) -> Result<Self> {
        if let Some(old) = old
            && old.path == path
            && old.file().exists()
        {
            return Ok(old.clone());
        }
        Self::bind(path).with_context(|| format!("cannot listen on {path:?}"))
    }

    /// Sets the mode and the group of the socket's file. Without a `gid`, the file gets its original group.
    pub fn set_access(&self, mode: u32, gid: Option<u32>) -> Result<()> {
        let gid = gid.unwrap_or(self.original_gid);
        lchown(&self.path, None, Some(gid)).map_err(|error| {
            anyhow!("cannot set the group of {:?}: {error}; name a group that taberna's user is in", self.path)
        })?;

        let mode = Mode::from_bits_truncate(mode);
        let mut result = fchmodat(AT_FDCWD, &self.path, mode, FchmodatFlags::NoFollowSymlink);
        // libc needs /proc to implement `NoFollowSymlink`. If that fails, we check ourselves that the file is our
        // socket.
        if result.is_err() && self.file().exists() {
            result = fchmodat(AT_FDCWD, &self.path, mode, FchmodatFlags::FollowSymlink);
        }
        result.with_context(|| format!("cannot set the mode of {:?}", self.path))
    }

    pub fn file(&self) -> SocketFile {
        SocketFile { path: self.path.clone(), inode: self.file_inode }
    }

    fn bind(path: &Path) -> Result<Self> {
        check_path(path)?;
        paths::create_parent_directory(path);
        let address = SockAddr::unix(path)?;
        if fs::symlink_metadata(path).is_ok() {
            ensure!(is_stale(&address)?, "it is in use; stop the server that has it, or choose another path");
            fs::remove_file(path)?;
        }

        let socket = new_unix_socket()?;
        // The file takes its mode from the socket, so there is no moment at which other users can connect.
        fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
        socket.bind(&address)?;
        socket.listen(LISTEN_BACKLOG)?;
        let metadata = fs::symlink_metadata(path)?;
        Ok(Self {
            path: path.to_owned(),
            socket: Descriptor::new(socket),
            file_inode: metadata.ino(),
            original_gid: metadata.gid(),
        })
    }
}

impl SocketFile {
    /// Removes the file, unless another file has replaced it.
    pub fn remove(&self) {
        if self.exists()
            && let Err(error) = fs::remove_file(&self.path)
        {
            taberna_ipc::debug!(%error, path = %self.path.display(), "cannot remove a socket's file");
        }
    }

    /// Returns true if the path still names this very file.
    fn exists(&self) -> bool {
        fs::symlink_metadata(&self.path)
            .is_ok_and(|metadata| metadata.ino() == self.inode && metadata.file_type().is_socket())
    }
}

/// Checks that a socket could be bound at `path`, and creates nothing. A socket that is there already passes the check.
pub(super) fn check_path(path: &Path) -> Result<()> {
    ensure!(SockAddr::unix(path).is_ok(), "a socket's path can have 107 bytes at most; choose a shorter one");
    match fs::symlink_metadata(path) {
        Ok(metadata) if metadata.file_type().is_socket() => Ok(()),
        Ok(_) => Err(anyhow!("something that is not a socket is there; remove it, or choose another path")),
        Err(_) => paths::check_can_create_with_parent(path)
            .map_err(|error| anyhow!("{error}; create the folder, and let taberna write to it")),
    }
}

/// Returns true if no process listens on the socket file at `address`, as after a crash.
fn is_stale(address: &SockAddr) -> io::Result<bool> {
    let connect_result = new_unix_socket()?.connect(address);
    Ok(connect_result.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused))
}

fn new_unix_socket() -> io::Result<Socket> {
    Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)
}
