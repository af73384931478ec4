//! Writes and removes the file that holds the master's pid.
//!
//! Checking, writing and removing can block on the file system, so the master's loop must leave them to another thread.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Error, Result, anyhow};
use nix::unistd::{AccessFlags, eaccess};
use serde::{Deserialize, Serialize};

use crate::paths;

const FILE_MODE: u32 = 0o644;

/// The path of the pid file, or None if none is configured. It is part of the upgrade handover.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct PidFile(Option<PathBuf>);

impl PidFile {
    /// Only remembers the path. [`Self::move_to`] writes the file.
    pub fn new(path: Option<PathBuf>) -> Self {
        Self(path)
    }

    /// Checks that a pid file could be written at `path`, without writing it.
    pub fn check(path: Option<&Path>) -> Result<()> {
        let Some(path) = path else { return Ok(()) };
        if path.is_dir() {
            return Err(write_error(path, &io::ErrorKind::IsADirectory.into()));
        }
        if eaccess(path, AccessFlags::W_OK).is_ok() {
            return Ok(());
        }
        paths::check_can_create_with_parent(path).map_err(|error| write_error(path, &error))
    }

    /// Makes sure that the file at `new_path` holds our pid, and removes the previous file if its path was another.
    pub fn move_to(&mut self, new_path: Option<PathBuf>) -> Result<()> {
        if new_path != self.0 {
            self.remove();
        }
        self.0 = new_path;
        let Some(path) = &self.0 else { return Ok(()) };
        // A correct file is not written again, because a script that reads it during a reload must not find it empty.
        if holds_our_pid(path) {
            return Ok(());
        }
        paths::create_parent_directory(path);
        write_our_pid(path).map_err(|error| write_error(path, &error))
    }

    /// Removes the file, unless it no longer holds our pid: another instance may have written it meanwhile.
    pub fn remove(&mut self) {
        let Some(path) = self.0.take() else { return };
        if !holds_our_pid(&path) {
            return;
        }
        if let Err(error) = fs::remove_file(&path) {
            taberna_ipc::debug!(%error, path = %path.display(), "cannot remove the pid file");
        }
    }
}

fn write_our_pid(path: &Path) -> io::Result<()> {
    let mut file = OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(FILE_MODE)
        // The open must neither follow a symlink nor wait for the reader of a FIFO.
        .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
        .open(path)?;
    file.write_all(our_pid_line().as_bytes())
}

fn holds_our_pid(path: &Path) -> bool {
    path.is_file() && fs::read(path).is_ok_and(|content| content == our_pid_line().as_bytes())
}

fn our_pid_line() -> String {
    format!("{}\n", std::process::id())
}

fn write_error(path: &Path, error: &io::Error) -> Error {
    anyhow!("cannot write pid_file {path:?}: {error}; name a file in a folder that taberna can write to")
}
