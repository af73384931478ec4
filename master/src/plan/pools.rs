//! Divides the vhosts among the pools of workers, and works out each pool's settings.
//!
//! Each tenant that has a vhost gets a pool. The vhosts without a tenant are in the main pool.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use taberna_ipc::settings::{PoolSettings, Vhost};
use taberna_ipc::start::{Account, Confinement};

use super::diagnostics::Diagnostics;
use super::{other_pools_names, password_files};
use crate::certificates::{self, Identity, LoadOutcome};
use crate::config::{Config, Tenant, VhostConfig};
use crate::ids::PoolId;

/// The file cache of a tenant's worker gets at most the worker's memory limit divided by this.
const CACHE_SHARE_DIVISOR: u64 = 4;

/// What one pool's workers should run with.
pub struct PoolPlan {
    /// The workers' account, sandbox and memory limit.
    pub confinement: Confinement,
    /// The number of workers.
    pub workers: usize,
    pub settings: Arc<PoolSettings>,
    /// Each vhost's certificate and key, in the order of `settings.vhosts`. An element is None if there is no HTTPS
    /// listener, if the vhost waits for its first ACME certificate, or if its certificate could not be loaded.
    pub identities: Vec<Option<Identity>>,
    /// This is false if a fault keeps the pool from starting. No other pool takes over its server names.
    pub can_start: bool,
}

/// A vhost, with its certificate and key if it has them.
pub struct VhostWithIdentity<'a> {
    vhost_config: &'a VhostConfig,
    identity: Option<Identity>,
}

/// Groups the vhosts by pool, and reports the problems with their certificates.
///
/// `certificates` has the result of loading each vhost's certificate, in the order of `config.vhost_configs`.
pub fn assign_vhosts<'a>(
    config: &'a Config,
    certificates: Vec<LoadOutcome>,
    diagnostics: &mut Diagnostics,
) -> BTreeMap<PoolId, Vec<VhostWithIdentity<'a>>> {
    let mut vhosts_by_pool: BTreeMap<PoolId, Vec<VhostWithIdentity>> = BTreeMap::new();
    // Only the main pool answers on the listeners without TLS, so with those it must exist even if it has no vhost.
    let listen = &config.listen;
    if !listen.redirect.is_empty() || !listen.plain.is_empty() || listen.unix.is_some() {
        vhosts_by_pool.insert(PoolId::Main, Vec::new());
    }
    for (vhost_config, load_result) in config.vhost_configs.iter().zip(certificates) {
        let identity = identity_or_report(vhost_config, load_result, diagnostics);
        // There are no warnings about the certificate of the development server of `taberna serve`, which answers for
        // any host name. There are none about an ACME certificate either, because the server renews those by itself.
        if let Some(identity) = &identity
            && !config.server.serves_any_host
            && !vhost_config.vhost.uses_acme
        {
            diagnostics.warnings.extend(certificates::warnings(&identity.certificate, &vhost_config.vhost.names));
        }
        vhosts_by_pool.entry(vhost_config.pool()).or_default().push(VhostWithIdentity { vhost_config, identity });
    }
    vhosts_by_pool
}

/// Returns the certificate and key that the vhost is to use, and reports the fault if loading its files failed.
///
/// The fault is fatal only if the vhost has neither a tenant nor an older certificate to keep using.
fn identity_or_report(
    vhost_config: &VhostConfig,
    load_result: LoadOutcome,
    diagnostics: &mut Diagnostics,
) -> Option<Identity> {
    match load_result {
        LoadOutcome::Loaded(identity) => Some(identity),
        LoadOutcome::Kept(old_identity, fault) => {
            match &vhost_config.tenant {
                Some(tenant) => diagnostics.non_fatal.push(format!("tenant {tenant}: {fault}")),
                None => diagnostics.non_fatal.push(fault),
            }
            Some(old_identity)
        }
        LoadOutcome::NoIdentity(Some(fault)) => {
            match &vhost_config.tenant {
                Some(tenant) => {
                    diagnostics
                        .non_fatal
                        .push(format!("tenant {tenant}: {fault} (all of the tenant's vhosts are down)"));
                }
                None => diagnostics.fatal.push(fault),
            }
            None
        }
        // The vhost needs no certificate files, or the fault in its configuration has been reported already.
        LoadOutcome::NoIdentity(None) => None,
    }
}

/// Makes the plan of each pool in `vhosts_by_pool`. `tenant_accounts` has the tenants' accounts by tenant name.
pub fn plan_pools(
    config: &Config,
    vhosts_by_pool: BTreeMap<PoolId, Vec<VhostWithIdentity>>,
    main_confinement: &Confinement,
    tenant_accounts: &HashMap<&str, Account>,
) -> BTreeMap<PoolId, PoolPlan> {
    let mut other_pools_names_by_pool = other_pools_names::by_pool(config);
    let tenants_by_name: HashMap<&str, &Tenant> =
        config.tenants.iter().map(|tenant| (tenant.name.as_str(), tenant)).collect();
    let all_password_files = password_files::identify_all(&config.vhost_configs);

    let mut pools = BTreeMap::new();
    for (pool, members) in vhosts_by_pool {
        let vhosts: Vec<Vhost> = members.iter().map(|member| member.vhost_config.vhost.clone()).collect();
        let secret_files = password_files::select_for_pool(&all_password_files, &pool, &vhosts);
        let other_pools_names = other_pools_names_by_pool.remove(&pool).unwrap_or_default();
        let settings = PoolSettings { server: config.server.clone(), vhosts, other_pools_names, secret_files };
        let has_all_certificates = members.iter().all(|member| !lacks_required_certificate(member, config));
        let mut pool_plan = PoolPlan {
            confinement: main_confinement.clone(),
            workers: config.process.workers,
            settings: Arc::new(settings),
            identities: members.into_iter().map(|member| member.identity).collect(),
            can_start: has_all_certificates,
        };
        if let Some(tenant_name) = pool.tenant() {
            // A tenant without a valid `[[tenant]]` block got its fault when the configuration was read.
            let Some(tenant) = tenants_by_name.get(tenant_name) else { continue };
            pool_plan.apply_tenant(tenant, tenant_accounts.get(tenant_name));
        }
        pools.insert(pool, pool_plan);
    }
    pools
}

/// Returns whether the vhost cannot start for lack of a certificate. An ACME vhost can, and gets its certificate later.
fn lacks_required_certificate(member: &VhostWithIdentity, config: &Config) -> bool {
    let needs_certificate = !config.listen.https.is_empty() && !member.vhost_config.vhost.uses_acme;
    needs_certificate && member.identity.is_none()
}

impl PoolPlan {
    /// Replaces the server's account and limits with the tenant's. `account` is None if the tenant has no usable one.
    fn apply_tenant(&mut self, tenant: &Tenant, account: Option<&Account>) {
        let memory_limit_per_worker = tenant.memory_limit.map(|limit| limit / tenant.workers as u64);
        self.confinement = Confinement {
            account: account.cloned(),
            sandbox: self.confinement.sandbox,
            memory_limit: memory_limit_per_worker,
            is_tenant: true,
        };
        self.workers = tenant.workers;
        if account.is_none() {
            self.can_start = false;
        }

        // The settings are not shared yet, so this does not copy them.
        let settings = Arc::make_mut(&mut self.settings);
        settings.server.limits.max_connections = tenant.max_connections;
        if let Some(memory_limit) = memory_limit_per_worker {
            let max_cache_size = memory_limit / CACHE_SHARE_DIVISOR;
            settings.server.files.cache_size = settings.server.files.cache_size.min(max_cache_size);
        }
        // The first vhost's log takes the place of the server's. So a tenant whose vhosts have logs of their own gets
        // no descriptor for the server's log.
        settings.server.access_log = settings.vhosts[0].access_log.clone();
    }
}
