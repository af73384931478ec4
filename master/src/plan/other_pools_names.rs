//! Decides which server names of other pools each pool of workers must know.
//!
//! A tenant should learn as little as possible about the others. So a pool gets another pool's name only if it would
//! otherwise answer for that name by mistake, or if it has to redirect that name to HTTPS.

use std::collections::{BTreeSet, HashMap};

use taberna_ipc::names::{NameTable, ServerName};

use crate::config::{Config, VhostConfig};
use crate::ids::PoolId;

/// Returns for each pool the names of other pools that it must know. A pool that needs none is left out.
pub fn by_pool(config: &Config) -> HashMap<PoolId, Vec<ServerName>> {
    let vhosts_by_wildcard: NameTable<&VhostConfig> =
        all_names(config).filter(|(name, _)| name.as_str().starts_with("*.")).collect();
    let has_redirect_listener = !config.listen.redirect.is_empty();
    let has_catch_all = all_names(config).any(|(name, _)| name.is_catch_all());

    let mut names_by_pool: HashMap<PoolId, Vec<ServerName>> = HashMap::new();
    for (name, vhost_config) in all_names(config) {
        let mut pools_to_inform = BTreeSet::new();
        // A pool with a wildcard would answer for every name that the wildcard matches.
        if let Some(wildcard_vhost) = vhosts_by_wildcard.get(name.as_str()) {
            pools_to_inform.insert(wildcard_vhost.pool());
        }
        // The main pool redirects every pool's names to HTTPS, and its catch-all vhost would answer for any name.
        if has_redirect_listener || has_catch_all {
            pools_to_inform.insert(PoolId::Main);
        }
        // A request for an unknown IP address, without SNI, is taken for a health check and is answered. Such requests
        // reach the first vhost's pool over TLS, and the main pool over the plain listeners.
        if name.is_ip_address() {
            if let Some(first_vhost) = config.vhost_configs.first() {
                pools_to_inform.insert(first_vhost.pool());
            }
            pools_to_inform.insert(PoolId::Main);
        }
        pools_to_inform.remove(&vhost_config.pool());
        for pool in pools_to_inform {
            names_by_pool.entry(pool).or_default().push(name.clone());
        }
    }
    names_by_pool
}

/// Returns every server name, with the vhost that has it.
fn all_names(config: &Config) -> impl Iterator<Item = (&ServerName, &VhostConfig)> {
    config
        .vhost_configs
        .iter()
        .flat_map(|vhost_config| vhost_config.vhost.names.iter().map(move |name| (name, vhost_config)))
}
