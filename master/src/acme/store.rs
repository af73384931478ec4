//! One authority's folder: private, locked against a second server, and written so that a crash leaves each file whole.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use taberna_ipc::names::ServerName;
use zeroize::Zeroizing;

use crate::certificates::VhostKey;

const FORMAT: u32 = 1;
const DRAFT: &str = ".draft";

pub struct Store {
    pub folder: PathBuf,
    /// The folder, open and locked.
    lock: File,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    value: T,
}

/// Named after the authority's host, for people, and a hash of its URL.
pub fn folder_for(state_dir: &Path, directory: &str) -> PathBuf {
    let host =
        directory.split('/').nth(2).unwrap_or_default().replace(|c: char| !c.is_ascii_alphanumeric() && c != '.', "-");
    let hash: String = Sha256::digest(directory)[..4].iter().map(|byte| format!("{byte:02x}")).collect();
    state_dir.join("acme").join(format!("{}-{hash}", &host[..host.len().min(100)]))
}

/// A vhost's file, from the authority's folder.
pub fn file_of((tenant, name): &VhostKey, extension: &str) -> PathBuf {
    let stem = tenant.as_ref().map_or_else(|| name.to_string(), |tenant| format!("{name}@{tenant}"));
    let hash = || Sha256::digest(&stem)[..8].iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let stem = if stem.len() > 200 { format!("{}-{}", &stem[..stem.floor_char_boundary(180)], hash()) } else { stem };
    Path::new("vhosts").join(format!("{stem}.{extension}"))
}

/// A certificate is stored under each of its names, so that it is found again however the vhosts are rearranged.
pub fn certificate_file((tenant, _): &VhostKey, name: &ServerName) -> PathBuf {
    file_of(&(tenant.clone(), name.clone()), "pem")
}

/// Those that exist, in the order of `names`.
pub fn certificate_files(folder: &Path, key: &VhostKey, names: &[ServerName]) -> Vec<PathBuf> {
    names.iter().map(|name| certificate_file(key, name)).filter(|file| folder.join(file).exists()).collect()
}

impl Store {
    pub fn open(folder: &Path) -> Result<Self> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(folder.join("vhosts"));
        let lock = made.and_then(|()| File::open(folder)).with_context(|| {
            format!("cannot keep certificates in {folder:?}, so none is ordered; let taberna write there, or set server.acme.state_dir")
        })?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another server uses {folder:?}, so this one orders nothing; stop that, or give each its own server.acme.state_dir"
                )
            }
            locked => locked?,
        }
        Ok(Self { folder: folder.to_owned(), lock })
    }

    /// None if there is no such file, or it is damaged and has been set aside.
    pub fn read<T: DeserializeOwned>(&self, file: &Path) -> Result<Option<T>> {
        let path = self.folder.join(file);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            bytes => Zeroizing::new(bytes.with_context(|| format!("cannot read {path:?}"))?),
        };
        if let Ok(Versioned { format, value: serde::de::IgnoredAny }) = serde_json::from_slice(&bytes) {
            ensure!(
                format <= FORMAT,
                "{path:?} is of a later release (format {format}); upgrade taberna, or move the file away"
            );
        }
        match serde_json::from_slice::<Versioned<T>>(&bytes) {
            Ok(versioned) => Ok(Some(versioned.value)),
            Err(error) => self.set_aside(file, &error.to_string()).map(|()| None),
        }
    }

    pub fn write(&self, file: &Path, value: &impl Serialize) -> Result<()> {
        self.write_bytes(file, &Zeroizing::new(serde_json::to_vec(&Versioned { format: FORMAT, value })?))
    }

    pub fn write_bytes(&self, file: &Path, bytes: &[u8]) -> Result<()> {
        let (path, draft) = (self.folder.join(file), self.folder.join(DRAFT));
        let write = || {
            let mut options = File::options();
            let mut open = std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600)
                .write(true)
                .create(true)
                .truncate(true)
                .open(&draft)?;
            open.write_all(bytes).and_then(|()| open.sync_all())?;
            fs::rename(&draft, &path)?;
            File::open(path.parent().unwrap_or(&self.folder))?.sync_all()
        };
        write().with_context(|| format!("cannot write {path:?}"))
    }

    /// Under a name that nothing has yet.
    pub fn set_aside(&self, file: &Path, reason: &str) -> Result<()> {
        let path = self.folder.join(file);
        let names = (1..).map(|number| path.with_added_extension(format!("damaged-{number}")));
        let aside = names.into_iter().find(|name| name.symlink_metadata().is_err()).unwrap_or_default();
        fs::rename(&path, &aside).with_context(|| format!("cannot set the damaged {path:?} aside"))?;
        tracing::error!(file = %aside.display(), error = reason, "a damaged file of the ACME state is set aside");
        Ok(())
    }
}

impl Drop for Store {
    /// A child that is being started has a copy of the descriptor for a moment.
    fn drop(&mut self) {
        _ = self.lock.unlock();
    }
}
