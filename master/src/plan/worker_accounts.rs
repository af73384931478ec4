//! Decides which user and group each pool's workers run as.
//!
//! Tenants are kept apart by their uids. So no tenant may have the uid of root, of the main pool or of another tenant.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use taberna_ipc::start::{Account, Confinement, SandboxMode};

use super::diagnostics::Diagnostics;
use crate::accounts::AccountResolver;
use crate::config::{ProcessConfig, Tenant};

const ROOT_UID: u32 = 0;

/// Returns the account and the sandbox for the children that belong to no tenant.
pub fn main_confinement(
    process: &ProcessConfig,
    resolver: &AccountResolver,
    diagnostics: &mut Diagnostics,
) -> Confinement {
    let lookup = main_account(process, resolver, &mut diagnostics.warnings);
    let account = diagnostics.fatal.ok_or_record(lookup).flatten();
    Confinement { account, sandbox: process.sandbox, memory_limit: None, is_tenant: false }
}

/// Returns None if the master is not root. Its children cannot change their user then, and keep the master's.
fn main_account(
    process: &ProcessConfig,
    resolver: &AccountResolver,
    warnings: &mut Vec<String>,
) -> Result<Option<Account>> {
    let own_uid = nix::unistd::geteuid();
    if !own_uid.is_root() && process.user.is_none() {
        return Ok(None);
    }
    let account =
        resolver.resolve_account(process.user.as_deref(), process.group.as_deref()).context("the workers' user")?;
    if own_uid.is_root() {
        return Ok(Some(account));
    }
    if account.uid != own_uid.as_raw() {
        let user = &account.name;
        warnings.push(format!("the workers run as uid {own_uid}, not as user {user}: only root can change user"));
    }
    Ok(None)
}

/// Returns each tenant's account, by the tenant's name. A tenant that gets a fault is left out.
///
/// An unknown user affects only that tenant. A uid that is already in use is fatal.
pub fn tenant_accounts<'a>(
    tenants: &'a [Tenant],
    main_confinement: &Confinement,
    resolver: &AccountResolver,
    diagnostics: &mut Diagnostics,
) -> HashMap<&'a str, Account> {
    let mut accounts = HashMap::new();
    if tenants.is_empty() {
        return accounts;
    }
    if let Err(error) = check_tenants_can_be_isolated(main_confinement) {
        diagnostics.fatal.extend(error.into());
        return accounts;
    }

    // This says who uses each uid, in words that fit into a message.
    let mut uid_holders = HashMap::from([(ROOT_UID, "root".to_owned())]);
    if let Some(main_account) = &main_confinement.account {
        uid_holders.insert(main_account.uid, "the router and the vhosts without a tenant".to_owned());
    }
    for Tenant { name, user, group, .. } in tenants {
        let lookup = resolver.resolve_account(Some(user), group.as_deref()).with_context(|| format!("tenant {name}"));
        let Some(account) = diagnostics.non_fatal.ok_or_record(lookup) else { continue };
        let uid = account.uid;
        if let Some(earlier_holder) = uid_holders.insert(uid, format!("tenant {name}")) {
            diagnostics.fatal.push(format!(
                "tenant {name} has the same uid ({uid}) as {earlier_holder}; give each tenant a user of its own"
            ));
        } else {
            accounts.insert(name.as_str(), account);
        }
    }
    accounts
}

fn check_tenants_can_be_isolated(main_confinement: &Confinement) -> Result<()> {
    ensure!(
        nix::unistd::geteuid().is_root(),
        "tenants need root, since each runs under its own uid; start taberna as root, or remove [[tenant]]"
    );
    ensure!(
        main_confinement.sandbox != SandboxMode::Off,
        "tenants need the sandbox, which keeps them apart; set sandbox = \"required\", or remove [[tenant]]"
    );
    Ok(())
}
