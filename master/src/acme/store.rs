//! The state folder for one CA, and the names of the files in it.
//!
//! The folder holds private keys, so only its owner can read it. It is locked against a second server, and each file is
//! replaced atomically, so that a crash leaves no file half written.
//!
//! Only the ACME thread may use a [`Store`]: the calls block, and all writes go through the same temporary file. An
//! argument or result named `file` is a path relative to the folder. Later releases must find the same files, so the
//! names must not change.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use taberna_ipc::names::ServerName;
use zeroize::Zeroizing;

use crate::certificates::VhostId;

pub const ACCOUNT_FILE: &str = "account.json";
pub const RATE_LIMIT_FILE: &str = "pace.json";
/// The subfolder for the vhosts' records and certificates.
const VHOSTS_FOLDER: &str = "vhosts";
const TEMPORARY_FILE: &str = ".draft";

/// The format number that this release writes into each JSON file, and the highest that it reads.
const FORMAT_VERSION: u32 = 1;

/// The most bytes of the CA's host name that go into the folder's name.
const MAX_HOST_BYTES: usize = 100;
/// How many bytes of the hash of the CA's URL go into the folder's name.
const FOLDER_HASH_BYTES: usize = 4;
/// A file's name can have only 255 bytes. So a stem that is longer than this is cut, and ends in a hash of the whole
/// stem.
const MAX_STEM_BYTES: usize = 200;
const CUT_STEM_BYTES: usize = 180;
const STEM_HASH_BYTES: usize = 8;

/// The open and locked state folder.
pub struct Store {
    pub folder: PathBuf,
    /// The descriptor of the folder, which holds the lock.
    locked_folder: File,
}

/// The content of a JSON file: the fields of `value`, and a format number beside them.
#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    value: T,
}

impl Store {
    /// Creates the folder if it is missing, and locks it. It fails if another server holds the lock.
    pub fn open(folder: &Path) -> Result<Self> {
        let create_result = DirBuilder::new().recursive(true).mode(0o700).create(folder.join(VHOSTS_FOLDER));
        let open_folder = create_result.and_then(|()| File::open(folder)).with_context(|| {
            format!("cannot keep certificates in {folder:?}, so none is ordered; let taberna write there, or set server.acme.state_dir")
        })?;
        match open_folder.try_lock() {
            Ok(()) => Ok(Self { folder: folder.to_owned(), locked_folder: open_folder }),
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another server uses {folder:?}, so this one orders nothing; stop that, or give each its own server.acme.state_dir"
                )
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Reads a JSON file. Returns None if the file is missing, or if it is damaged. A damaged file is renamed.
    pub fn read_json<T: DeserializeOwned>(&self, file: &Path) -> Result<Option<T>> {
        let path = self.folder.join(file);
        let bytes = match fs::read(&path) {
            Ok(bytes) => Zeroizing::new(bytes),
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(error).with_context(|| format!("cannot read {path:?}")),
        };
        // The format number is checked by itself first, so that a later release's file is not taken for a damaged one.
        if let Ok(Versioned { format, value: IgnoredAny }) = serde_json::from_slice(&bytes) {
            ensure!(
                format <= FORMAT_VERSION,
                "{path:?} is of a later release (format {format}); upgrade taberna, or move the file away"
            );
        }
        match serde_json::from_slice::<Versioned<T>>(&bytes) {
            Ok(versioned) => Ok(Some(versioned.value)),
            Err(error) => {
                self.rename_damaged(file, &error.to_string())?;
                Ok(None)
            }
        }
    }

    pub fn write_json(&self, file: &Path, value: &impl Serialize) -> Result<()> {
        let json = Zeroizing::new(serde_json::to_vec(&Versioned { format: FORMAT_VERSION, value })?);
        self.write_bytes(file, &json)
    }

    /// Replaces a file atomically. The new content is on the disk when this returns.
    pub fn write_bytes(&self, file: &Path, bytes: &[u8]) -> Result<()> {
        let path = self.folder.join(file);
        self.write_and_rename(&path, bytes).with_context(|| format!("cannot write {path:?}"))
    }

    fn write_and_rename(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let temporary_path = self.folder.join(TEMPORARY_FILE);
        let mut temporary =
            File::options().mode(0o600).write(true).create(true).truncate(true).open(&temporary_path)?;
        temporary.write_all(bytes)?;
        temporary.sync_all()?;
        fs::rename(&temporary_path, path)?;
        // The rename is durable only after a sync of the folder that holds the new name.
        let parent = File::open(path.parent().unwrap_or(&self.folder))?;
        parent.sync_all()
    }

    /// Renames a damaged file to `NAME.damaged-N`, with the first N that is free, and logs the `reason`.
    pub fn rename_damaged(&self, file: &Path, reason: &str) -> Result<()> {
        let path = self.folder.join(file);
        let mut candidates = (1..).map(|number| path.with_added_extension(format!("damaged-{number}")));
        let new_path = candidates.find(|candidate| candidate.symlink_metadata().is_err()).unwrap_or_default();
        fs::rename(&path, &new_path).with_context(|| format!("cannot set the damaged {path:?} aside"))?;
        tracing::error!(file = %new_path.display(), error = reason, "a damaged file of the ACME state is set aside");
        Ok(())
    }
}

impl Drop for Store {
    /// Unlocks the folder. Closing the descriptor may not release the lock at once, because a child that is being
    /// started has a copy of the descriptor until its exec.
    fn drop(&mut self) {
        // If this fails, the lock is still released when the last copy is closed.
        _ = self.locked_folder.unlock();
    }
}

/// Returns the state folder for the CA with this ACME directory URL. Its name has the CA's host, for people to read,
/// and a hash of the whole URL.
pub fn folder_for_ca(state_dir: &Path, directory_url: &str) -> PathBuf {
    // The parts of "https://host/path" are "https:", "", "host" and "path".
    let host = directory_url.split('/').nth(2).unwrap_or_default();
    let mut host = host.replace(|character: char| !character.is_ascii_alphanumeric() && character != '.', "-");
    host.truncate(MAX_HOST_BYTES);
    let hash = short_hash(directory_url, FOLDER_HASH_BYTES);
    state_dir.join("acme").join(format!("{host}-{hash}"))
}

/// Returns the file that holds a vhost's record.
pub fn record_file(vhost_id: &VhostId) -> PathBuf {
    vhost_file(vhost_id.tenant.as_deref(), &vhost_id.first_name, "json")
}

/// Returns the file that holds the certificate and the key for `name`, which is one of a vhost's names.
///
/// A certificate is stored under each of its names, so that it is found again however the vhosts are rearranged.
pub fn certificate_file(vhost_id: &VhostId, name: &ServerName) -> PathBuf {
    vhost_file(vhost_id.tenant.as_deref(), name, "pem")
}

/// Returns the certificate files that exist in `folder` for a vhost's `names`, in the order of the names.
pub fn existing_certificate_files(folder: &Path, vhost_id: &VhostId, names: &[ServerName]) -> Vec<PathBuf> {
    let files = names.iter().map(|name| certificate_file(vhost_id, name));
    files.filter(|file| folder.join(file).exists()).collect()
}

fn vhost_file(tenant: Option<&str>, name: &ServerName, extension: &str) -> PathBuf {
    let mut stem = match tenant {
        Some(tenant) => format!("{name}@{tenant}"),
        None => name.to_string(),
    };
    if stem.len() > MAX_STEM_BYTES {
        let prefix = &stem[..stem.floor_char_boundary(CUT_STEM_BYTES)];
        let hash = short_hash(&stem, STEM_HASH_BYTES);
        stem = format!("{prefix}-{hash}");
    }
    Path::new(VHOSTS_FOLDER).join(format!("{stem}.{extension}"))
}

/// Returns the first `byte_count` bytes of the SHA-256 hash of `text`, in hexadecimal.
fn short_hash(text: &str, byte_count: usize) -> String {
    Sha256::digest(text)[..byte_count].iter().map(|byte| format!("{byte:02x}")).collect()
}
