//! Unix listeners and their files.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{FchmodatFlags, Mode, fchmod, fchmodat};
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockAddr, Socket, Type};
use taberna_ipc::descriptor::Descriptor;

use crate::paths;

#[derive(Clone, Serialize, Deserialize)]
pub struct UnixListener {
    pub path: PathBuf,
    pub socket: Descriptor,
    /// Tells our file from one that has replaced it.
    file_inode: u64,
    /// The group that the file got by itself.
    first_gid: u32,
}

/// A listener's file, without its socket.
pub struct SocketFile(PathBuf, u64);

impl SocketFile {
    pub fn remove(&self) {
        if self.is_there() {
            _ = fs::remove_file(&self.0);
        }
    }

    fn is_there(&self) -> bool {
        fs::symlink_metadata(&self.0).is_ok_and(|file| file.ino() == self.1 && file.file_type().is_socket())
    }
}

impl UnixListener {
    /// A new socket has mode 0600.
    pub fn keep_or_bind(old: Option<&Self>, path: &Path) -> Result<Self> {
        match old.filter(|old| old.path == path && old.file().is_there()) {
            Some(old) => Ok(old.clone()),
            None => Self::bind(path).with_context(|| format!("cannot listen on {path:?}")),
        }
    }

    pub fn set_access(&self, mode: u32, gid: Option<u32>) -> Result<()> {
        let mode = Mode::from_bits_truncate(mode);
        let group = std::os::unix::fs::lchown(&self.path, None, gid.or(Some(self.first_gid)));
        group.map_err(|error| {
            anyhow!("cannot set the group of {:?}: {error}; name a group that taberna's user is in", self.path)
        })?;
        // libc needs /proc to refuse symlinks.
        let changed = fchmodat(AT_FDCWD, &self.path, mode, FchmodatFlags::NoFollowSymlink).or_else(|error| match self
            .file()
            .is_there()
        {
            true => fchmodat(AT_FDCWD, &self.path, mode, FchmodatFlags::FollowSymlink),
            false => Err(error),
        });
        changed.with_context(|| format!("cannot set the mode of {:?}", self.path))
    }

    pub fn file(&self) -> SocketFile {
        SocketFile(self.path.clone(), self.file_inode)
    }

    fn bind(path: &Path) -> Result<Self> {
        check(path)?;
        paths::make_folder_of(path);
        let (address, new_socket) =
            (SockAddr::unix(path)?, || Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None));
        if fs::symlink_metadata(path).is_ok() {
            let is_stale =
                new_socket()?.connect(&address).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused);
            ensure!(is_stale, "it is in use; stop the server that has it, or choose another path");
            fs::remove_file(path)?;
        }
        let socket = new_socket()?;
        // The file takes its mode from the socket, so there is no moment at which others can connect.
        fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
        socket.bind(&address)?;
        socket.listen(super::socket::BACKLOG)?;
        let file = fs::symlink_metadata(path)?;
        Ok(Self {
            path: path.to_owned(),
            socket: Descriptor::new(socket),
            file_inode: file.ino(),
            first_gid: file.gid(),
        })
    }
}

pub(super) fn check(path: &Path) -> Result<()> {
    ensure!(SockAddr::unix(path).is_ok(), "a socket's path can have 107 bytes at most; choose a shorter one");
    match fs::symlink_metadata(path) {
        Ok(file) if file.file_type().is_socket() => Ok(()),
        Ok(_) => Err(anyhow!("something that is not a socket is there; remove it, or choose another path")),
        Err(_) => paths::can_create_with_folder(path)
            .map_err(|error| anyhow!("{error}; create the folder, and let taberna write to it")),
    }
}
