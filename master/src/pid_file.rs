//! The pid file.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Error, Result, anyhow};
use nix::unistd::{AccessFlags, eaccess};
use serde::{Deserialize, Serialize};

use crate::paths;

/// Part of the upgrade handover.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct PidFile(Option<PathBuf>);

impl PidFile {
    pub fn at(path: Option<PathBuf>) -> Self {
        Self(path)
    }

    pub fn check(path: Option<&Path>) -> Result<()> {
        match path {
            Some(path) if path.is_dir() => Err(cannot_write(path, &std::io::ErrorKind::IsADirectory.into())),
            Some(path) if eaccess(path, AccessFlags::W_OK).is_err() => {
                paths::can_create_with_folder(path).map_err(|error| cannot_write(path, &error))
            }
            _ => Ok(()),
        }
    }

    pub fn move_to(&mut self, path: Option<PathBuf>) -> Result<()> {
        if path != self.0 {
            self.remove();
        }
        self.0 = path;
        // A script that reads it during a reload must not find it empty.
        let Some(path) = self.0.as_ref().filter(|path| !is_ours(path)) else { return Ok(()) };
        paths::make_folder_of(path);
        let file = OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o644)
            .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
            .open(path);
        file.and_then(|mut file| file.write_all(own_text().as_bytes())).map_err(|error| cannot_write(path, &error))
    }

    pub fn remove(&mut self) {
        if let Some(path) = self.0.take().filter(|path| is_ours(path)) {
            _ = fs::remove_file(path);
        }
    }
}

fn own_text() -> String {
    format!("{}\n", std::process::id())
}

fn is_ours(path: &Path) -> bool {
    path.is_file() && fs::read(path).is_ok_and(|text| text == own_text().as_bytes())
}

fn cannot_write(path: &Path, error: &std::io::Error) -> Error {
    anyhow!("cannot write pid_file {path:?}: {error}; name a file in a folder that taberna can write to")
}
