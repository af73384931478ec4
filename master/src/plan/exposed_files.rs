//! Warns of private keys, and of other pools' document roots, that lie inside a document root.
//!
//! The sandbox lets a worker read everything under its document roots, so it does not protect such files. Paths are
//! compared as they are configured, and symlinks are not resolved.

use std::collections::HashMap;
use std::path::Path;

use crate::config::{Config, SiteConfig};

/// The vhosts that have each document root.
type SitesByRoot<'a> = HashMap<&'a Path, Vec<&'a SiteConfig>>;

pub fn warnings(config: &Config) -> Vec<String> {
    let mut sites_by_root = SitesByRoot::new();
    for site in &config.sites {
        if let Some(root) = &site.vhost.root {
            sites_by_root.entry(root).or_default().push(site);
        }
    }
    let is_acme_in_use = config.sites.iter().any(|site| site.vhost.uses_acme);

    let mut warnings = Vec::new();
    for site in &config.sites {
        let name = &site.vhost.names[0];
        if is_acme_in_use
            && let Some(state_directory) = &config.acme.state_dir
            && would_serve(site, state_directory)
        {
            warnings.push(format!(
                "server.acme.state_dir lies inside the document_root of vhost {name}; move it out, or its keys may be served"
            ));
        }
        if let Some(key) = site.key_files.as_ref().map(|files| &files.key)
            && let Some(outer_site) = sites_containing(key, &sites_by_root).find(|other| would_serve(other, key))
        {
            warnings.push(format!(
                "the key {key:?} lies inside the document_root of vhost {}; move it out, or it may be served",
                outer_site.vhost.names[0]
            ));
        }
        if let Some(root) = &site.vhost.root
            && let Some(outer_site) = sites_containing(root, &sites_by_root).find(|other| other.tenant != site.tenant)
        {
            warnings.push(format!(
                "the document_root of vhost {name} lies inside that of {}, which another pool serves; only file modes keep them apart",
                outer_site.vhost.names[0]
            ));
        }
    }
    warnings
}

/// Returns the vhosts whose document root is `path` or a directory above it, the nearest first.
fn sites_containing<'a>(path: &'a Path, sites_by_root: &'a SitesByRoot<'a>) -> impl Iterator<Item = &'a SiteConfig> {
    path.ancestors().filter_map(|directory| sites_by_root.get(directory)).flatten().copied()
}

/// Returns whether `path` is under the vhost's document root, and is not hidden there by the rule against dotfiles.
fn would_serve(site: &SiteConfig, path: &Path) -> bool {
    let Some(root) = &site.vhost.root else { return false };
    let Ok(relative_path) = path.strip_prefix(root) else { return false };
    let has_dot_component = relative_path.iter().any(|component| component.as_encoded_bytes().starts_with(b"."));
    site.vhost.dotfiles || !has_dot_component
}
