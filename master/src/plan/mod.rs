//! Turns a configuration into a plan, which says what should be running.
//!
//! A plan has one pool of workers for each tenant, and the main pool for the vhosts without a tenant. It gives each
//! pool its account, its settings and its certificates.
//!
//! Making a plan reads files, looks up users, and starts short-lived children that check the certificates. So it
//! blocks, and must not run on the master's event loop. It opens no listener and starts no worker.

mod diagnostics;
mod exposed_files;
mod other_pools_names;
mod password_files;
mod pools;
mod worker_accounts;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Context;
use taberna_ipc::settings::LogTarget;
use taberna_ipc::start::Confinement;

use self::diagnostics::Diagnostics;
pub use self::pools::PoolPlan;
use crate::accounts::{AccountResolver, GetentCache};
use crate::acme::AcmePlan;
use crate::certificates::Keyring;
use crate::config::{Config, ListenConfig, ProcessConfig, VhostConfig};
use crate::faults::Faults;
use crate::ids::PoolId;
use crate::spawning::Executable;
use crate::spawning::one_shot::OneShotRunner;

/// What should be running, according to one reading of the configuration.
pub struct Plan {
    pub listen: ListenConfig,
    /// The group for the Unix listener's socket file, if the configuration names one.
    pub unix_gid: Option<u32>,
    pub process: ProcessConfig,
    /// The server's access log, which a vhost uses unless it names another. This is None if the log is off.
    pub access_log: Option<LogTarget>,
    /// The account and the sandbox for the main pool, the router and the metrics endpoint.
    pub confinement: Confinement,
    /// The pools of workers. The router and the metrics endpoint are not listed here.
    pub pools: BTreeMap<PoolId, PoolPlan>,
    /// The pool of the first vhost, which serves the clients that send no SNI.
    pub default_pool: PoolId,
    /// What to pass to the next plan.
    pub fallback_state: FallbackState,
    /// This is None if no vhost uses ACME.
    pub acme: Option<AcmePlan>,
    /// Faults that affect only a part, such as one tenant or one renewed certificate. The rest of the plan can run.
    pub non_fatal_faults: Faults,
    pub warnings: Vec<String>,
}

/// What one plan leaves to the next. The next plan falls back on it if a certificate's files have become unusable, or
/// if the name service no longer finds a user.
#[derive(Clone, Default)]
pub struct FallbackState {
    pub keyring: Keyring,
    pub getent_cache: GetentCache,
}

impl Plan {
    /// Makes the plan for `config`. `previous` is what the plan before it left behind.
    ///
    /// A plan is returned even if faults are added to `faults`, so that the caller can look for more. In that case the
    /// plan must not be run.
    pub fn new(mut config: Config, previous: &FallbackState, executable: &Executable, faults: &mut Faults) -> Self {
        let warnings = std::mem::take(&mut config.warnings);
        let mut diagnostics = Diagnostics { fatal: faults, non_fatal: Faults::default(), warnings };
        diagnostics.warnings.extend(exposed_files::warnings(&config));

        let resolver = AccountResolver::with_previous_cache(previous.getent_cache.clone());
        let confinement = worker_accounts::main_confinement(&config.process, &resolver, &mut diagnostics);
        let unix_gid = resolve_unix_socket_group(&config.listen, &resolver, diagnostics.fatal);
        password_files::load_users(&mut config.vhost_configs, &mut diagnostics);
        let runner = OneShotRunner::new(executable, &confinement);
        // This gives the ACME vhosts the paths of their stored certificates, so it must come before those are loaded.
        let acme = diagnostics.fatal.ok_or_record(AcmePlan::from_config(&mut config, &runner)).flatten();
        let tenant_accounts =
            worker_accounts::tenant_accounts(&config.tenants, &confinement, &resolver, &mut diagnostics);
        let lookups = resolver.finish();
        diagnostics.warnings.extend(lookups.warnings);

        let (keyring, certificates) =
            previous.keyring.reload(&config.vhost_configs, &config.server.tls.cert_compression, &runner);
        let vhosts_by_pool = pools::assign_vhosts(&config, certificates, &mut diagnostics);
        let pools = pools::plan_pools(&config, vhosts_by_pool, &confinement, &tenant_accounts);
        let pool_of_first_vhost = config.vhost_configs.first().map_or(PoolId::Main, VhostConfig::pool);
        Self {
            listen: config.listen,
            unix_gid,
            process: config.process,
            access_log: config.server.access_log,
            confinement,
            pools,
            default_pool: pool_of_first_vhost,
            fallback_state: FallbackState { keyring, getent_cache: lookups.getent_cache },
            acme,
            non_fatal_faults: diagnostics.non_fatal,
            warnings: diagnostics.warnings,
        }
    }

    /// Returns every document root and symlink root, each with the pool that serves it. A directory appears once for
    /// each vhost that names it.
    pub fn roots(&self) -> impl Iterator<Item = (&PoolId, &Path)> {
        self.pools.iter().flat_map(|(pool, pool_plan)| {
            let roots = pool_plan.settings.vhosts.iter().flat_map(|vhost| vhost.directories());
            roots.map(move |root| (pool, root.as_path()))
        })
    }

    pub fn has_tenants(&self) -> bool {
        self.pools.keys().any(|pool| pool.tenant().is_some())
    }
}

/// Returns the gid of the group that `[server.unix]` names. Returns None if it names none, or if the lookup adds a
/// fault.
fn resolve_unix_socket_group(listen: &ListenConfig, resolver: &AccountResolver, faults: &mut Faults) -> Option<u32> {
    let group = listen.unix.as_ref()?.group.as_deref()?;
    faults.ok_or_record(resolver.resolve_group(group).context("server.unix.group"))
}
