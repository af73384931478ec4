//! Warns of private keys, and of other pools' document roots, that lie inside a document root.
//!
//! The sandbox lets a worker read everything under its document roots, so it does not protect such files. Paths are
//! compared as they are configured, and symlinks are not resolved.

use std::collections::HashMap;
use std::path::Path;

use crate::config::{Config, VhostConfig};

/// The vhosts that have each document root.
type VhostsByRoot<'a> = HashMap<&'a Path, Vec<&'a VhostConfig>>;

pub fn warnings(config: &Config) -> Vec<String> {
    let mut vhosts_by_root = VhostsByRoot::new();
    for vhost_config in &config.vhost_configs {
        if let Some(root) = &vhost_config.vhost.root {
            vhosts_by_root.entry(root).or_default().push(vhost_config);
        }
    }
    let is_acme_in_use = config.vhost_configs.iter().any(|vhost_config| vhost_config.vhost.uses_acme);

    let mut warnings = Vec::new();
    for vhost_config in &config.vhost_configs {
        let name = &vhost_config.vhost.names[0];
        if is_acme_in_use
            && let Some(state_directory) = &config.acme.state_dir
            && would_serve(vhost_config, state_directory)
        {
            warnings.push(format!(
                "server.acme.state_dir lies inside the document_root of vhost {name}; move it out, or its keys may be served"
            ));
        }
        if let Some(key) = vhost_config.certificate_paths.as_ref().map(|files| &files.key)
            && let Some(outer_vhost) = vhosts_containing(key, &vhosts_by_root).find(|other| would_serve(other, key))
        {
            warnings.push(format!(
                "the key {key:?} lies inside the document_root of vhost {}; move it out, or it may be served",
                outer_vhost.vhost.names[0]
            ));
        }
        if let Some(root) = &vhost_config.vhost.root
            && let Some(outer_vhost) =
                vhosts_containing(root, &vhosts_by_root).find(|other| other.tenant != vhost_config.tenant)
        {
            warnings.push(format!(
                "the document_root of vhost {name} lies inside that of {}, which another pool serves; only file modes keep them apart",
                outer_vhost.vhost.names[0]
            ));
        }
    }
    warnings
}

/// Returns the vhosts whose document root is `path` or a directory above it, the nearest first.
fn vhosts_containing<'a>(
    path: &'a Path,
    vhosts_by_root: &'a VhostsByRoot<'a>,
) -> impl Iterator<Item = &'a VhostConfig> {
    path.ancestors().filter_map(|directory| vhosts_by_root.get(directory)).flatten().copied()
}

/// Returns whether `path` is under the vhost's document root, and is not hidden there by the rule against dotfiles.
fn would_serve(vhost_config: &VhostConfig, path: &Path) -> bool {
    let Some(root) = &vhost_config.vhost.root else { return false };
    let Ok(relative_path) = path.strip_prefix(root) else { return false };
    let has_dot_component = relative_path.iter().any(|component| component.as_encoded_bytes().starts_with(b"."));
    vhost_config.vhost.dotfiles || !has_dot_component
}
