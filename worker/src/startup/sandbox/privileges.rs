//! Gives up root, groups and capabilities, and sets resource limits.

use anyhow::{Context, Result, ensure};
use caps::CapSet;
use nix::sys::prctl;
use nix::sys::resource::{Resource, setrlimit};
use nix::unistd::{Gid, Uid, getresuid, setgroups, setresgid, setresuid};
use taberna_ipc::start::Confinement;

/// Counted over all processes of a tenant's uid, so it leaves room for draining workers and the tenant's logins.
const TENANT_THREADS: u64 = 2048;

pub fn drop_privileges(confinement: &Confinement) -> Result<()> {
    setrlimit(Resource::RLIMIT_CORE, 0, 0).context("cannot forbid core dumps")?;
    if let Some(bytes) = confinement.memory_limit {
        setrlimit(Resource::RLIMIT_DATA, bytes, bytes).context("cannot set memory_limit")?;
    }
    if confinement.tenant {
        // It fails only where the limit is lower already.
        _ = setrlimit(Resource::RLIMIT_NPROC, TENANT_THREADS, TENANT_THREADS);
    }
    // This takes CAP_SETPCAP. Without it the set stays, but no_new_privs keeps it out of reach.
    _ = caps::clear(None, CapSet::Bounding);

    if let Some(account) = &confinement.account {
        let (uid, gid) = (Uid::from_raw(account.uid), Gid::from_raw(account.gid));
        let become_account =
            || setgroups(&[]).and_then(|()| setresgid(gid, gid, gid)).and_then(|()| setresuid(uid, uid, uid));
        become_account().with_context(|| {
            format!("cannot become user {} (the master needs CAP_SETUID and CAP_SETGID)", account.name)
        })?;
        let ids = getresuid()?;
        ensure!([ids.real, ids.effective, ids.saved] == [uid; 3], "the change to user {} did not hold", account.name);
    }
    // Emptying the permitted set empties the ambient one too.
    for set in [CapSet::Effective, CapSet::Inheritable, CapSet::Permitted] {
        caps::clear(None, set).context("cannot drop capabilities")?;
    }
    prctl::set_no_new_privs().context("cannot set no_new_privs")?;
    prctl::set_dumpable(false).context("cannot forbid tracing")
}
