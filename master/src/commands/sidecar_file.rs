//! Writing a sidecar so that a running server never sees half of one.

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

pub fn path(original: &Path, suffix: &str) -> PathBuf {
    let mut name = original.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// A dotfile beside the original, which the server does not serve.
pub fn draft(original: &Path) -> io::Result<NamedTempFile> {
    let folder = original.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    tempfile::Builder::new().prefix(".taberna-").tempfile_in(folder)
}

/// The sidecar gets the original's owner, mode and mtime: whoever may read one may read the other, and an edit
/// makes it stale.
pub fn publish(draft: NamedTempFile, path: &Path, original: &Metadata) -> io::Result<()> {
    let file = draft.as_file();
    _ = std::os::unix::fs::fchown(file, Some(original.uid()), None);
    _ = std::os::unix::fs::fchown(file, None, Some(original.gid()));
    file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(original.mode() & 0o666))?;
    file.set_modified(original.modified()?)?;
    draft.persist(path)?;
    Ok(())
}

/// For people: three digits and a unit.
pub fn size(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}
