//! Writes a sidecar, which is a file such as `app.js.br` that the server uses together with its original, `app.js`.
//!
//! A running server must never see half of a sidecar. So a caller writes to the file from [`create_temporary`], and
//! then calls [`publish`], which renames it into place.

use std::fs::{Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// A sidecar takes only these bits of the original's mode, so it is never executable.
const READ_AND_WRITE_BITS: u32 = 0o666;

/// Returns the path of the sidecar of `original` that has `suffix`. The suffix includes its dot.
pub fn path(original: &Path, suffix: &str) -> PathBuf {
    let mut path = original.as_os_str().to_owned();
    path.push(suffix);
    path.into()
}

/// Creates a temporary file in the directory of `original`. It is a dotfile, which the server does not serve by
/// default. It is deleted if it is dropped before it is published.
pub fn create_temporary(original: &Path) -> io::Result<NamedTempFile> {
    let directory = match original.parent() {
        Some(parent) if !parent.as_os_str().is_empty() => parent,
        _ => Path::new("."),
    };
    tempfile::Builder::new().prefix(".taberna-").tempfile_in(directory)
}

/// Renames `temporary` to `sidecar_path`.
///
/// The sidecar gets the original's owner and mode, so that whoever may read one may read the other. It also gets the
/// original's mtime, so that a later edit of the original makes the sidecar stale.
pub fn publish(temporary: NamedTempFile, sidecar_path: &Path, original: &Metadata) -> io::Result<()> {
    let file = temporary.as_file();
    // Only root may give a file away, and other users may choose only among their own groups. So the owner and the
    // group are tried separately. If either fails, the file keeps that of the current user.
    _ = fchown(file, Some(original.uid()), None);
    _ = fchown(file, None, Some(original.gid()));
    file.set_permissions(Permissions::from_mode(original.mode() & READ_AND_WRITE_BITS))?;
    file.set_modified(original.modified()?)?;
    temporary.persist(sidecar_path)?;
    Ok(())
}

/// Formats a file's size for people, as in `1.50 MiB`.
pub fn format_size(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}
