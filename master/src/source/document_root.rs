//! Examines the directory that `taberna serve` or `taberna init` is asked to serve.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};

use crate::accounts::AccountResolver;

// A user needs both the read bit and the execute bit to serve a directory.
const OWNER_READ_EXECUTE: u32 = 0o500;
const GROUP_READ_EXECUTE: u32 = 0o050;
const OTHERS_READ_EXECUTE: u32 = 0o005;

/// Returns the absolute path of `directory`, after checking that it is a directory and that TOML can hold its path.
pub fn resolve(working_directory: &Path, directory: &Path) -> Result<PathBuf> {
    // Collecting the components removes `.` and surplus slashes.
    let root: PathBuf = working_directory.join(directory).components().collect();
    let metadata =
        root.metadata().map_err(|error| anyhow!("cannot serve {root:?}: {error}; name a folder that exists"))?;
    ensure!(metadata.is_dir(), "cannot serve {root:?}: it is not a folder; name the folder that holds it");
    ensure!(root.to_str().is_some(), "cannot serve {root:?}: its path is not UTF-8; serve a symlink to it");
    Ok(root)
}

/// Returns whether `root` has a `404.html`, which then becomes the error page for missing files.
pub fn has_404_page(root: &Path) -> bool {
    root.join("404.html").is_file()
}

/// Returns the uid that owns `root`, if this process runs as root and the workers' default user cannot read the
/// directory. The workers then have to run as the owner.
pub fn owner_if_workers_cannot_read(root: &Path) -> Option<u32> {
    let metadata = root.metadata().ok()?;
    let default_account = AccountResolver::default().resolve_account(None, None).ok()?;
    let needed_bits = if metadata.uid() == default_account.uid {
        OWNER_READ_EXECUTE
    } else if metadata.gid() == default_account.gid {
        GROUP_READ_EXECUTE
    } else {
        OTHERS_READ_EXECUTE
    };
    let can_read = metadata.mode() & needed_bits == needed_bits;
    if nix::unistd::geteuid().is_root() && !can_read { Some(metadata.uid()) } else { None }
}

/// Returns the uid that owns `root`, if this process does not run as root and other users cannot read the directory.
///
/// It is the counterpart of [`owner_if_workers_cannot_read`], for an ordinary user who writes a configuration that root
/// will run.
pub fn owner_if_others_cannot_read(root: &Path) -> Option<u32> {
    let metadata = root.metadata().ok()?;
    let can_read = metadata.mode() & OTHERS_READ_EXECUTE == OTHERS_READ_EXECUTE;
    if !nix::unistd::geteuid().is_root() && !can_read { Some(metadata.uid()) } else { None }
}
