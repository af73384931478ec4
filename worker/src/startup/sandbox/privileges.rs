//! Gives up root, supplementary groups and capabilities, and sets resource limits.
//!
//! Capabilities belong to a thread, so the caller must not have started another thread yet.

use anyhow::{Context, Result, ensure};
use caps::CapSet;
use nix::sys::prctl;
use nix::sys::resource::{Resource, setrlimit};
use nix::unistd::{Gid, Uid, getresuid, setgroups, setresgid, setresuid};
use taberna_ipc::start::{Account, Confinement};

/// The `RLIMIT_NPROC` of a tenant's worker. The kernel counts the threads of all processes with the tenant's uid, so
/// the limit must also be high enough for draining workers and for the tenant's own login sessions.
const MAX_TENANT_THREADS: u64 = 2048;

/// Makes this process unprivileged for the rest of its life. It also forbids core dumps and tracing, which would expose
/// the secrets in its memory.
pub fn drop_privileges(confinement: &Confinement) -> Result<()> {
    set_resource_limits(confinement)?;
    // This needs `CAP_SETPCAP`, so it comes before the change of user. If it fails, the bounding set stays as it is,
    // but `no_new_privs` still prevents the process from gaining any capability in it.
    _ = caps::clear(None, CapSet::Bounding);

    if let Some(account) = &confinement.account {
        switch_user(account)?;
    }
    // Clearing the permitted set also clears the ambient set.
    for set in [CapSet::Effective, CapSet::Inheritable, CapSet::Permitted] {
        caps::clear(None, set).context("cannot drop capabilities")?;
    }
    prctl::set_no_new_privs().context("cannot set no_new_privs")?;
    prctl::set_dumpable(false).context("cannot forbid tracing")
}

fn set_resource_limits(confinement: &Confinement) -> Result<()> {
    setrlimit(Resource::RLIMIT_CORE, 0, 0).context("cannot forbid core dumps")?;
    if let Some(bytes) = confinement.memory_limit {
        setrlimit(Resource::RLIMIT_DATA, bytes, bytes).context("cannot set memory_limit")?;
    }
    if confinement.is_tenant {
        // This fails only if the limit is already lower.
        _ = setrlimit(Resource::RLIMIT_NPROC, MAX_TENANT_THREADS, MAX_TENANT_THREADS);
    }
    Ok(())
}

/// Changes to `account`, and verifies that no other uid is left to change back to.
fn switch_user(account: &Account) -> Result<()> {
    let uid = Uid::from_raw(account.uid);
    let gid = Gid::from_raw(account.gid);
    set_ids(uid, gid)
        .with_context(|| format!("cannot become user {} (the master needs CAP_SETUID and CAP_SETGID)", account.name))?;

    let actual = getresuid()?;
    let has_changed = actual.real == uid && actual.effective == uid && actual.saved == uid;
    ensure!(has_changed, "the change to user {} did not hold", account.name);
    Ok(())
}

/// Sets the real, effective and saved ids. The uid is set last, because changing the groups needs root's rights.
fn set_ids(uid: Uid, gid: Gid) -> nix::Result<()> {
    setgroups(&[])?;
    setresgid(gid, gid, gid)?;
    setresuid(uid, uid, uid)
}
