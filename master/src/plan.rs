//! From a configuration to what should be running: the pools, each with its rights, its settings and its keys.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use taberna_ipc::names::{NameTable, ServerName};
use taberna_ipc::settings::{LogTarget, PoolSettings, SecretFile};
use taberna_ipc::start::{Account, Confinement, SandboxMode};

use crate::accounts::{Accounts, GetentCache};
use crate::acme::AcmePlan;
use crate::certificates::{self, Identity, Keyring, Loaded};
use crate::config::{Config, Listen, Process, Site, Tenant};
use crate::faults::Faults;
use crate::ids::PoolId;
use crate::spawning::Executable;
use crate::spawning::one_shot::OneShotRunner;
use crate::{passwords, paths};

pub struct Plan {
    pub listen: Listen,
    pub unix_gid: Option<u32>,
    pub process: Process,
    /// The server's own, which vhosts use unless they name another.
    pub access_log: Option<LogTarget>,
    /// For the main pool, the router and the metrics endpoint.
    pub confinement: Confinement,
    pub pools: BTreeMap<PoolId, PoolPlan>,
    /// The pool for clients that send no SNI.
    pub first: PoolId,
    pub memory: FallbackState,
    pub acme: Option<AcmePlan>,
    /// Each spoils one tenant or one renewal; the rest of the plan can go ahead.
    pub local_faults: Faults,
    pub warnings: Vec<String>,
}

/// What one plan leaves to the next, to fall back on.
#[derive(Clone, Default)]
pub struct FallbackState {
    pub keyring: Keyring,
    pub directory: GetentCache,
}

pub struct PoolPlan {
    pub confinement: Confinement,
    pub workers: usize,
    pub settings: Arc<PoolSettings>,
    /// For each vhost. None without HTTPS, and for one that waits for an authority.
    pub identities: Vec<Option<Identity>>,
    /// False if a fault keeps it from starting. Its names stay its own.
    pub viable: bool,
}

impl Plan {
    /// It is fit to run only if this adds no fault.
    pub fn new(mut config: Config, memory: &FallbackState, executable: &Executable, faults: &mut Faults) -> Self {
        let accounts = Accounts::remembering(memory.directory.clone());
        let mut warnings = [std::mem::take(&mut config.warnings), misplaced_files(&config)].concat();
        let account = faults.note(main_account(&config.process, &accounts, &mut warnings)).flatten();
        let confinement = Confinement { account, sandbox: config.process.sandbox, memory_limit: None, tenant: false };
        let unix_group = config.listen.unix.as_ref().and_then(|unix| unix.group.as_deref());
        let unix_gid = unix_group.and_then(|group| faults.note(accounts.gid(group).context("server.unix.group")));
        let mut local_faults = Faults::default();
        read_passwords(&mut config.sites, faults, &mut local_faults, &mut warnings);
        let runner = OneShotRunner::new(executable, &confinement);
        let acme = faults.note(AcmePlan::of(&mut config, &runner)).flatten();
        let tenant_accounts = tenant_accounts(&config, &confinement, &accounts, faults, &mut local_faults);

        let (directory, of_accounts) = accounts.finish();
        warnings.extend(of_accounts);

        let (keyring, loaded) = memory.keyring.renew(&config.sites, &config.server.tls.cert_compression, &runner);
        let mut members: BTreeMap<PoolId, Vec<(&Site, _)>> = BTreeMap::new();
        // Someone has to answer on the plain listeners.
        if !config.listen.redirect.is_empty() || !config.listen.plain.is_empty() || config.listen.unix.is_some() {
            members.insert(PoolId::Main, Vec::new());
        }
        for (site, loaded) in config.sites.iter().zip(loaded) {
            let (certificate, fault) = match loaded {
                Loaded::Fresh(certificate) => (Some(certificate), None),
                Loaded::Kept(certificate, fault) => (Some(certificate), Some(fault)),
                Loaded::Failed(fault) => (None, fault),
            };
            match (fault, &site.tenant) {
                (None, _) => {}
                (Some(fault), Some(tenant)) => local_faults.push(format!(
                    "tenant {tenant}: {fault}{}",
                    if certificate.is_none() { " (all of the tenant's vhosts are down)" } else { "" }
                )),
                (Some(fault), None) if certificate.is_some() => local_faults.push(fault),
                (Some(fault), None) => faults.push(fault),
            }
            if let Some(certificate) = certificate.as_ref().filter(|_| !config.server.any_host && !site.vhost.uses_acme)
            {
                warnings.extend(certificates::warnings(&certificate.certificate, &site.vhost.names));
            }
            members.entry(site.pool()).or_default().push((site, certificate));
        }

        let mut foreign_names = foreign_names(&config);
        let tenants: HashMap<&str, &Tenant> =
            config.tenants.iter().map(|tenant| (tenant.name.as_str(), tenant)).collect();
        let located = |site: &Site| Some((site.pool(), passwords::locate(site.password_file.as_ref()?, &site.pool())));
        let password_files: Vec<_> = config.sites.iter().filter_map(located).collect();
        let mut pools = BTreeMap::new();
        for (pool, members) in members {
            let vhosts = members.iter().map(|member| member.0.vhost.clone()).collect();
            let mut settings = PoolSettings {
                server: config.server.clone(),
                vhosts,
                foreign_names: foreign_names.remove(&pool).unwrap_or_default(),
                secret_files: secret_files(&password_files, &pool, members.iter().map(|member| member.0)),
            };
            let needs_files = |site: &Site| !config.listen.https.is_empty() && !site.vhost.uses_acme;
            let has_certificates = members.iter().all(|(site, identity)| identity.is_some() || !needs_files(site));
            let identities = members.into_iter().map(|member| member.1).collect();
            let (mut confinement, mut workers, mut viable) =
                (confinement.clone(), config.process.workers, has_certificates);
            if let Some(name) = pool.tenant() {
                let Some(tenant) = tenants.get(name) else { continue };
                let memory_limit = tenant.memory_limit.map(|limit| limit / tenant.workers as u64);
                confinement = Confinement {
                    account: tenant_accounts.get(name).cloned(),
                    memory_limit,
                    tenant: true,
                    ..confinement
                };
                (workers, viable) = (tenant.workers, viable && confinement.account.is_some());
                settings.server.limits.max_connections = tenant.max_connections;
                settings.server.files.cache_size =
                    settings.server.files.cache_size.min(memory_limit.map_or(u64::MAX, |limit| limit / 4));
                // A tenant whose vhosts have logs of their own gets no descriptor of the server's.
                settings.server.access_log = settings.vhosts[0].access_log.clone();
            }
            pools.insert(pool, PoolPlan { confinement, workers, settings: Arc::new(settings), identities, viable });
        }
        let first = config.sites.first().map_or(PoolId::Main, Site::pool);
        Self {
            listen: config.listen,
            unix_gid,
            process: config.process,
            access_log: config.server.access_log,
            confinement,
            pools,
            first,
            memory: FallbackState { keyring, directory },
            acme,
            local_faults,
            warnings,
        }
    }

    /// Each with a pool that has it.
    pub fn roots(&self) -> impl Iterator<Item = (&PoolId, &Path)> {
        self.pools.iter().flat_map(|(pool, planned)| {
            planned.settings.vhosts.iter().flat_map(|vhost| vhost.folders()).map(move |folder| (pool, folder.as_path()))
        })
    }

    pub fn has_tenants(&self) -> bool {
        self.pools.keys().any(|pool| pool.tenant().is_some())
    }
}

/// None if we are not root, and so stay who we are.
fn main_account(process: &Process, accounts: &Accounts, warnings: &mut Vec<String>) -> Result<Option<Account>> {
    let own_uid = nix::unistd::geteuid();
    if !own_uid.is_root() && process.user.is_none() {
        return Ok(None);
    }
    let account = accounts.account(process.user.as_deref(), process.group.as_deref()).context("the workers' user")?;
    if !own_uid.is_root() && account.uid != own_uid.as_raw() {
        warnings
            .push(format!("the workers run as uid {own_uid}, not as user {}: only root can change user", account.name));
    }
    Ok(own_uid.is_root().then_some(account))
}

fn tenant_accounts<'a>(
    config: &'a Config,
    main: &Confinement,
    accounts: &Accounts,
    faults: &mut Faults,
    local_faults: &mut Faults,
) -> HashMap<&'a str, Account> {
    let mut resolved = HashMap::new();
    if config.tenants.is_empty() || faults.note(tenants_can_be_separated(main)).is_none() {
        return resolved;
    }
    let mut holders = HashMap::from([(0, "root".to_owned())]);
    holders.extend(
        main.account.iter().map(|account| (account.uid, "the router and the vhosts without a tenant".to_owned())),
    );
    for Tenant { name, user, group, .. } in &config.tenants {
        let account = accounts.account(Some(user), group.as_deref()).with_context(|| format!("tenant {name}"));
        let Some(account) = local_faults.note(account) else { continue };
        match holders.insert(account.uid, format!("tenant {name}")) {
            Some(holder) => faults.push(format!(
                "tenant {name} has the same uid ({}) as {holder}; give each tenant a user of its own",
                account.uid
            )),
            None => drop(resolved.insert(name.as_str(), account)),
        }
    }
    resolved
}

fn tenants_can_be_separated(main: &Confinement) -> Result<()> {
    ensure!(
        nix::unistd::geteuid().is_root(),
        "tenants need root, since each runs under its own uid; start taberna as root, or remove [[tenant]]"
    );
    ensure!(
        main.sandbox != SandboxMode::Off,
        "tenants need the sandbox, which keeps them apart; set sandbox = \"required\", or remove [[tenant]]"
    );
    Ok(())
}

/// A tenant's vhost whose file is bad lets nobody in, and holds nothing else up.
fn read_passwords(sites: &mut [Site], faults: &mut Faults, local_faults: &mut Faults, warnings: &mut Vec<String>) {
    for site in sites {
        let (Some(path), name) = (&site.password_file, &site.vhost.names[0]) else { continue };
        let users = passwords::read(path, &site.pool());
        match (&users, &site.tenant) {
            (Ok(users), _) if users.is_empty() => warnings.push(format!(
                "password_file {path:?} has no users, so vhost {name} lets nobody in; add one with: htpasswd -B FILE USER"
            )),
            (Ok(_), _) => {}
            (Err(error), None) => faults.push(format!("vhost {name}: {error:#}")),
            (Err(error), Some(tenant)) => {
                local_faults.push(format!("tenant {tenant}: vhost {name}: {error:#} (the vhost lets nobody in)"));
            }
        }
        site.vhost.users = Some(users.unwrap_or_default());
    }
}

/// A tenant learns of another's password file only if that lies in its own folders.
fn secret_files<'a>(
    all: &[(PoolId, SecretFile)],
    pool: &PoolId,
    members: impl Iterator<Item = &'a Site>,
) -> BTreeSet<SecretFile> {
    let folders = members.flat_map(|site| site.vhost.folders()).filter(|_| !all.is_empty());
    let folders: Vec<PathBuf> = folders.flat_map(|folder| paths::spellings(folder, pool)).collect();
    let is_within = |path: &PathBuf| folders.iter().any(|folder| path.starts_with(folder));
    let concerning =
        all.iter().filter(|(owner, file)| [owner, &PoolId::Main].contains(&pool) || file.paths.iter().any(is_within));
    concerning.map(|(_, file)| file.clone()).collect()
}

/// A pool learns a neighbour's name only if it would otherwise answer for it, or has to redirect it.
fn foreign_names(config: &Config) -> HashMap<PoolId, Vec<ServerName>> {
    let all = || config.sites.iter().flat_map(|site| site.vhost.names.iter().map(move |name| (name, site)));
    let wildcards: NameTable<&Site> = all().filter(|(name, _)| name.as_str().starts_with("*.")).collect();
    // These answer names that are not their own: they redirect them, or take them for a probe's or the catch-all's.
    let main_answers_all = !config.listen.redirect.is_empty() || all().any(|(name, _)| name.is_catch_all());
    let takers_of_probes = || config.sites.first().map(Site::pool).into_iter().chain([PoolId::Main]);
    let mut foreign: HashMap<PoolId, Vec<ServerName>> = HashMap::new();
    for (name, site) in all() {
        let mut pools: BTreeSet<PoolId> = wildcards.get(name.as_str()).map(|other| other.pool()).into_iter().collect();
        pools.extend(main_answers_all.then_some(PoolId::Main));
        pools.extend(takers_of_probes().filter(|_| name.is_address()));
        pools.remove(&site.pool());
        for pool in pools {
            foreign.entry(pool).or_default().push(name.clone());
        }
    }
    foreign
}

/// Keys and other pools' roots that lie inside a document root, where the sandbox does not protect them.
fn misplaced_files(config: &Config) -> Vec<String> {
    let roots: HashMap<&Path, &Site> =
        config.sites.iter().filter_map(|site| Some((site.vhost.root.as_deref()?, site))).collect();
    let mut warnings = Vec::new();
    let state = config.acme.state_dir.as_ref().filter(|_| config.sites.iter().any(|site| site.vhost.uses_acme));
    for site in &config.sites {
        if let Some(Ok(within)) = state.zip(site.vhost.root.as_ref()).map(|(state, root)| state.strip_prefix(root))
            && (site.vhost.dotfiles || !within.iter().any(|part| part.as_encoded_bytes().starts_with(b".")))
        {
            warnings.push(format!("server.acme.state_dir lies inside the document_root of vhost {}; move it out, or its keys may be served", site.vhost.names[0]));
        }
        let name = &site.vhost.names[0];
        let is_hidden = |path: &Path| path.iter().any(|part| part.as_encoded_bytes().starts_with(b"."));
        let serves = |other: &&&Site, key: &Path| {
            other.vhost.dotfiles || !other.vhost.root.iter().any(|root| key.strip_prefix(root).is_ok_and(is_hidden))
        };
        if let Some(key) = site.tls.as_ref().map(|files| &files.key)
            && let Some(other) = key.ancestors().filter_map(|folder| roots.get(folder)).find(|other| serves(other, key))
        {
            warnings.push(format!(
                "the key {key:?} lies inside the document_root of vhost {}; move it out, or it may be served",
                other.vhost.names[0]
            ));
        }
        if let Some(other) = site
            .vhost
            .root
            .iter()
            .flat_map(|root| root.ancestors())
            .filter_map(|folder| roots.get(folder))
            .find(|other| other.tenant != site.tenant)
        {
            warnings.push(format!(
                "the document_root of vhost {name} lies inside that of {}, which another pool serves; only file modes keep them apart",
                other.vhost.names[0]
            ));
        }
    }
    warnings
}
