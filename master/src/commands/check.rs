//! `taberna check`: all that start-up would find, without binding a port or creating a file.

use std::io::Write;

use anyhow::{Result, bail};
use taberna_ipc::message::Layers;
use taberna_ipc::start::SandboxMode;

use crate::certificates::{self, Keyring};
use crate::children::executable::Executable;
use crate::children::trial;
use crate::daemon::pid_file::PidFile;
use crate::faults::Faults;
use crate::listeners;
use crate::logs::files;
use crate::plan::{Plan, Source};

pub fn run(source: &Source) -> Result<()> {
    let mut faults = Faults::default();
    let Some(mut plan) = source.plan(&Keyring::default(), &mut faults) else { bail!(faults) };
    faults.extend(plan.local_faults.clone());
    files::check(&plan, |_, _| true, &mut faults);
    listeners::check(&plan, &mut faults);
    faults.note(PidFile::check(plan.process.pid_file.as_deref()));

    // A trial needs no certificate, and may find more.
    for pool in plan.pools.values_mut() {
        pool.viable = !pool.confinement.tenant || pool.confinement.account.is_some();
    }
    let mut layers = None;
    for outcome in trial::run(&plan, &Executable::own()?).into_values() {
        layers = outcome.map_err(|own| faults.extend(own)).ok().or(layers);
    }

    let described = describe(&plan, layers, &mut std::io::stdout().lock());
    for warning in &plan.warnings {
        _ = writeln!(std::io::stderr(), "taberna: warning: {warning}");
    }
    faults.into_result()?;
    described?;
    Ok(writeln!(std::io::stdout(), "the configuration is ok")?)
}

fn describe(plan: &Plan, layers: Option<Layers>, out: &mut impl Write) -> std::io::Result<()> {
    for (unit, pool) in &plan.pools {
        for vhost in &pool.settings.vhosts {
            let names: Vec<&str> = vhost.names.iter().map(|name| name.as_str()).collect();
            writeln!(out, "vhost {}\n  root         {}", names.join(" "), vhost.root.display())?;
            if let Some(tenant) = unit.tenant() {
                writeln!(out, "  tenant       {tenant}")?;
            }
            if let Some(account) = &pool.confinement.account {
                writeln!(out, "  user         {} (uid {})", account.name, account.uid)?;
            }
            if let Some(certificate) =
                plan.keyring.by_vhost.get(&(unit.tenant().map(str::to_owned), vhost.names[0].clone()))
            {
                writeln!(out, "  certificate  expires {}", certificates::expiry(certificate))?;
            }
        }
    }
    match layers.map(|layers| (layers.names(true).join(", "), layers.names(false).join(", "))) {
        _ if plan.process.sandbox == SandboxMode::Off => writeln!(out, "sandbox: off"),
        Some((in_force, missing)) if missing.is_empty() => writeln!(out, "sandbox: {in_force}"),
        Some((in_force, missing)) => writeln!(out, "sandbox: {in_force}; this kernel lacks {missing}"),
        None => Ok(()),
    }
}
