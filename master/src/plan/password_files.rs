//! Loads the vhosts' password files, and lists them for the workers, which must never serve one.
//!
//! All of this accesses the file system, and can block.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use taberna_ipc::settings::{SecretFile, Vhost};

use super::diagnostics::Diagnostics;
use crate::config::VhostConfig;
use crate::ids::PoolId;
use crate::{passwords, paths};

/// One vhost's password file.
pub struct PasswordFile {
    /// The pool that serves the vhost.
    pool: PoolId,
    file: SecretFile,
}

/// Reads each vhost's password file into the vhost's `users`.
///
/// A vhost whose file is unusable gets an empty list of users, and so lets nobody in. That is a fatal fault, unless the
/// vhost is a tenant's.
pub fn load_users(vhost_configs: &mut [VhostConfig], diagnostics: &mut Diagnostics) {
    for vhost_config in vhost_configs {
        let Some(path) = &vhost_config.password_file else { continue };
        let name = &vhost_config.vhost.names[0];
        let users = match passwords::read(path, &vhost_config.pool()) {
            Ok(users) => {
                if users.is_empty() {
                    diagnostics.warnings.push(format!(
                        "password_file {path:?} has no users, so vhost {name} lets nobody in; add one with: htpasswd -B FILE USER"
                    ));
                }
                users
            }
            Err(error) => {
                let fault = format!("vhost {name}: {error:#}");
                match &vhost_config.tenant {
                    Some(tenant) => {
                        diagnostics.non_fatal.push(format!("tenant {tenant}: {fault} (the vhost lets nobody in)"));
                    }
                    None => diagnostics.fatal.push(fault),
                }
                BTreeMap::new()
            }
        };
        vhost_config.vhost.users = Some(users);
    }
}

/// Finds the paths and the inode of every vhost's password file.
pub fn identify_all(vhost_configs: &[VhostConfig]) -> Vec<PasswordFile> {
    let mut files = Vec::new();
    for vhost_config in vhost_configs {
        let Some(path) = &vhost_config.password_file else { continue };
        let pool = vhost_config.pool();
        let file = passwords::identify(path, &pool);
        files.push(PasswordFile { pool, file });
    }
    files
}

/// Returns the password files that the workers of `pool`, which serve `vhosts`, must recognize.
///
/// The main pool gets all the files. A tenant should learn as little as possible about the others. So a tenant gets its
/// own files, and another pool's file only if that file lies under one of the tenant's roots.
pub fn select_for_pool(all_files: &[PasswordFile], pool: &PoolId, vhosts: &[Vhost]) -> BTreeSet<SecretFile> {
    // Without any password file, there is no need to resolve the roots.
    if all_files.is_empty() {
        return BTreeSet::new();
    }
    let mut roots: Vec<PathBuf> = Vec::new();
    for root in vhosts.iter().flat_map(|vhost| vhost.directories()) {
        roots.extend(paths::equivalent_paths(root, pool));
    }
    let is_under_a_root = |path: &PathBuf| roots.iter().any(|root| path.starts_with(root));

    let mut selected = BTreeSet::new();
    for PasswordFile { pool: owning_pool, file } in all_files {
        if pool == owning_pool || *pool == PoolId::Main || file.paths.iter().any(is_under_a_root) {
            selected.insert(file.clone());
        }
    }
    selected
}
