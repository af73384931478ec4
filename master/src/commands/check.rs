//! `taberna check`: all that start-up would find, without binding a port or creating a file.

use std::io::Write;

use anyhow::{Result, bail};
use taberna_ipc::log::events::Fields;
use taberna_ipc::message::SandboxLayers;
use taberna_ipc::start::SandboxMode;

use crate::certificates;
use crate::children::dry_run;
use crate::faults::Faults;
use crate::listeners;
use crate::logs::files;
use crate::pid_file::PidFile;
use crate::plan::{FallbackState, Plan};
use crate::source::ConfigSource;
use crate::spawning::Executable;

pub fn run(source: &ConfigSource) -> Result<()> {
    let (executable, mut faults) = (Executable::own()?, Faults::default());
    let Some(mut plan) = source.plan(&FallbackState::default(), &executable, &mut faults) else { bail!(faults) };
    faults.extend(plan.local_faults.clone());
    files::check(&plan, |_, _| true, &mut faults);
    listeners::check(&plan, &mut faults);
    faults.note(plan.acme.as_ref().map_or(Ok(()), |acme| acme.check_writable()));
    faults.note(PidFile::check(plan.process.pid_file.as_deref()));

    // A trial needs no certificate, and may find more.
    for planned in plan.pools.values_mut() {
        planned.viable = !planned.confinement.tenant || planned.confinement.account.is_some();
    }
    let mut layers = None;
    for outcome in dry_run::run(&plan, &executable, true).into_values() {
        match outcome {
            Ok(passed) => {
                layers = Some(passed.layers);
                plan.warnings.extend(passed.warnings.iter().map(render));
            }
            Err(own) => faults.extend(own),
        }
    }

    let described = describe(&plan, layers, &mut std::io::stdout().lock());
    for warning in &plan.warnings {
        _ = writeln!(std::io::stderr(), "taberna: warning: {warning}");
    }
    faults.into_result()?;
    described?;
    let remark = match plan.warnings.len() {
        0 => String::new(),
        1 => ", with 1 warning".into(),
        count => format!(", with {count} warnings"),
    };
    Ok(writeln!(std::io::stdout(), "the configuration is ok{remark}")?)
}

/// A worker's warning. Its cure is lines to paste, so they stand alone.
fn render(fields: &Fields) -> String {
    let field = |name: &str| {
        let (_, text) = fields.iter().find(|field| field.0 == name)?;
        Some(text.replace(|c: char| c.is_control() && c != '\n', " "))
    };
    let cure = field("cure").map(|lines| {
        format!("\nTo allow them, put these lines at the end of that [[vhost]]:\n\n[vhost.security]\n{lines}\n")
    });
    field("msg").unwrap_or_default() + &cure.unwrap_or_default()
}

fn describe(plan: &Plan, layers: Option<SandboxLayers>, out: &mut impl Write) -> std::io::Result<()> {
    for (pool, planned) in &plan.pools {
        for vhost in &planned.settings.vhosts {
            let names: Vec<&str> = vhost.names.iter().map(|name| name.as_str()).collect();
            writeln!(out, "vhost {}", names.join(" "))?;
            if let Some(root) = &vhost.root {
                writeln!(out, "  root         {}", root.display())?;
            }
            if let Some(url) = &vhost.redirect_to {
                writeln!(out, "  redirects to {url}")?;
            }
            if let Some(users) = &vhost.users {
                writeln!(out, "  password     {} user(s)", users.len())?;
            }
            if let Some(tenant) = pool.tenant() {
                writeln!(out, "  tenant       {tenant}")?;
            }
            if let Some(account) = &planned.confinement.account {
                writeln!(out, "  user         {} (uid {})", account.name, account.uid)?;
            }
            if let Some(acme) = plan.acme.as_ref().filter(|_| vhost.uses_acme) {
                writeln!(out, "  acme         kept in {}", acme.folder.display())?;
            }
            if let Some(certificate) =
                plan.memory.keyring.by_vhost.get(&(pool.tenant().map(str::to_owned), vhost.names[0].clone()))
            {
                writeln!(out, "  certificate  expires {}", certificates::expiry(&certificate.certificate))?;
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
