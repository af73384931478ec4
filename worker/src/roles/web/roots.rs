//! Opens the document roots of a pool's vhosts, and checks whether the worker can read them.
//!
//! A root consists of folders, each a [`BaseDirectory`]: first the vhost's `document_root`, and then its
//! `symlink_roots`. These functions wait for the disk, so they may be called only while the worker starts.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use anyhow::{Error, anyhow};
use nix::fcntl::{OFlag, ResolveFlag};
use taberna_ipc::settings::{PoolSettings, Vhost};
use taberna_ipc::start::{BadRootPolicy, Confinement};

use crate::files::configured_directory::{ERROR_PATH_THROUGH_PROC, ERROR_SYMLINK_TARGET_FORBIDDEN};
use crate::files::root::{BaseDirectory, Root};

/// The result of [`check_access`].
pub struct AccessReport {
    /// One message for the operator for each folder that the worker cannot open.
    pub faults: Vec<Error>,
    /// This is true if there are no faults, or if the worker may start in spite of them.
    pub can_start: bool,
}

/// Returns one item for each vhost, which is None if the vhost only redirects. Vhosts with the same folders share a
/// root.
///
/// A folder that cannot be opened is no error here. [`check_access`] reports it.
pub fn open(pool: &PoolSettings, confinement: &Confinement) -> Vec<Option<&'static Root>> {
    let mut roots_by_folders: HashMap<Vec<&PathBuf>, &'static Root> = HashMap::new();
    let mut roots = Vec::with_capacity(pool.vhosts.len());
    for vhost in &pool.vhosts {
        if vhost.root.is_none() {
            roots.push(None);
            continue;
        }
        let next_id = roots_by_folders.len() as u32;
        let root = roots_by_folders.entry(vhost.directories().collect()).or_insert_with_key(|folders| {
            let root = Root::open(next_id, folders, &pool.secret_files, confinement);
            Box::leak(Box::new(root))
        });
        roots.push(Some(*root));
    }
    roots
}

/// Tries to open every folder of every root, with the rights that the process has now. So call it after the worker has
/// become its unprivileged user. `user_name` is for the messages.
///
/// With faults, the worker may start only if `policy` tolerates all of them and at least one document root is readable.
pub fn check_access(vhosts: &[Vhost], roots: &[Option<&Root>], user_name: &str, policy: BadRootPolicy) -> AccessReport {
    let mut faults = Vec::new();
    let mut all_faults_tolerated = true;
    let mut has_readable_document_root = false;
    for (vhost, root) in vhosts.iter().zip(roots) {
        let Some(root) = root else { continue };
        for (index, folder) in root.base_directories().iter().enumerate() {
            let is_document_root = index == 0;
            // A listing needs the right to read the directory. Serving files needs only the right to enter it.
            let access_mode = if vhost.dir_listing && is_document_root { OFlag::O_RDONLY } else { OFlag::O_PATH };
            match folder.open_beneath(b"/", access_mode | OFlag::O_DIRECTORY, ResolveFlag::empty()) {
                Ok(_directory) => has_readable_document_root |= is_document_root,
                Err(errno) => {
                    let error = io::Error::from(errno);
                    all_faults_tolerated &= is_tolerated(&error, policy);
                    let config_key = if is_document_root { "document_root" } else { "symlink_roots" };
                    faults.push(describe_fault(vhost, config_key, folder, user_name, &error));
                }
            }
        }
    }
    let can_start = faults.is_empty() || (has_readable_document_root && all_faults_tolerated);
    AccessReport { faults, can_start }
}

fn is_tolerated(error: &io::Error, policy: BadRootPolicy) -> bool {
    match policy {
        BadRootPolicy::TolerateNone => false,
        BadRootPolicy::TolerateMissing => error.kind() == ErrorKind::NotFound,
        BadRootPolicy::TolerateAny => true,
    }
}

/// Returns a message that says why `folder` cannot be opened, and what the operator can do. `key` is the configuration
/// key that names the folder.
fn describe_fault(vhost: &Vhost, key: &str, folder: &BaseDirectory, user: &str, error: &io::Error) -> Error {
    let path = &folder.path;
    let name = &vhost.names[0];
    // `files::configured_directory` reports its own two refusals with error numbers that opening a directory does not
    // otherwise give.
    if error.raw_os_error() == Some(ERROR_PATH_THROUGH_PROC as i32) {
        return anyhow!("{key} {path:?} of vhost {name} leads through /proc; link it to the folder itself");
    }
    if error.raw_os_error() == Some(ERROR_SYMLINK_TARGET_FORBIDDEN as i32) {
        return anyhow!(
            "{key} {path:?} of vhost {name} has a symlink that is not root's, and leads where neither its owner nor \
             user {user} could go; let one of them in, or have root make the link"
        );
    }
    match error.kind() {
        ErrorKind::PermissionDenied => anyhow!(
            "user {user} cannot read {key} {path:?} of vhost {name}: {error}; \
             let that user in (chmod o+rx, or chown), or set `user` to one who can read it"
        ),
        ErrorKind::Unsupported => {
            anyhow!("openat2 is missing; taberna needs Linux 5.6, and a unit without RestrictSUIDSGID")
        }
        _ => anyhow!("cannot open {key} {path:?} of vhost {name}: {error}; create the directory, or correct the path"),
    }
}
