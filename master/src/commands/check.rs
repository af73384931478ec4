//! `taberna check`: reports every fault that start-up would find, and describes what would run.
//!
//! It must be safe beside a running server, so it binds none of the configured ports and creates no file.

use std::io::{self, Write};

use anyhow::{Result, bail};
use taberna_ipc::log::events::LogFields;
use taberna_ipc::message::SandboxLayers;
use taberna_ipc::settings::Vhost;
use taberna_ipc::start::SandboxMode;

use crate::certificates::{self, VhostId};
use crate::children::dry_run;
use crate::faults::Faults;
use crate::ids::PoolId;
use crate::listeners;
use crate::logs::files as log_files;
use crate::pid_file::PidFile;
use crate::plan::{FallbackState, Plan, PoolPlan};
use crate::source::ConfigSource;
use crate::spawning::Executable;

pub fn run(source: &ConfigSource) -> Result<()> {
    let executable = Executable::open_current()?;
    let mut faults = Faults::default();
    let Some(mut plan) = source.load_plan(&FallbackState::default(), &executable, &mut faults) else { bail!(faults) };
    // The server could start in spite of these faults, but they make the check fail.
    faults.extend(plan.non_fatal_faults.clone());
    check_files_and_listeners(&plan, &mut faults);
    let sandbox_layers = dry_run_pools(&mut plan, &executable, &mut faults);

    // A failure to print the description must not hide the faults, so it is returned after them.
    let write_result = write_description(&plan, sandbox_layers, &mut io::stdout().lock());
    for warning in &plan.warnings {
        // If standard error cannot be written, there is nowhere left to report that.
        _ = writeln!(io::stderr(), "taberna: warning: {warning}");
    }
    faults.into_result()?;
    write_result?;

    let warning_count = match plan.warnings.len() {
        0 => String::new(),
        1 => ", with 1 warning".into(),
        count => format!(", with {count} warnings"),
    };
    Ok(writeln!(io::stdout(), "the configuration is ok{warning_count}")?)
}

/// Checks that the logs, the listeners, the ACME state and the pid file could be created.
fn check_files_and_listeners(plan: &Plan, faults: &mut Faults) {
    // Every log is checked, whichever pool it belongs to.
    log_files::check(plan, |_target, _pool| true, faults);
    listeners::check(plan, faults);
    if let Some(acme) = &plan.acme {
        faults.ok_or_record(acme.check_writable());
    }
    faults.ok_or_record(PidFile::check(plan.process.pid_file.as_deref()));
}

/// Starts one child of each pool, gives it no listeners, and has the workers inspect their sites. Their warnings are
/// added to the plan's.
///
/// Returns the sandbox layers that the children got, or None if no child started.
fn dry_run_pools(plan: &mut Plan, executable: &Executable, faults: &mut Faults) -> Option<SandboxLayers> {
    // A dry run needs no certificate. So a pool that lacks one is tried too, which may show more faults. Only a tenant
    // without an account cannot be tried.
    for pool_plan in plan.pools.values_mut() {
        let lacks_account = pool_plan.confinement.is_tenant && pool_plan.confinement.account.is_none();
        pool_plan.can_start = !lacks_account;
    }
    let inspects_sites = true;
    let mut sandbox_layers = None;
    for pool_result in dry_run::run(plan, executable, inspects_sites).into_values() {
        match pool_result {
            Ok(report) => {
                sandbox_layers = Some(report.layers);
                plan.warnings.extend(report.warnings.iter().map(format_inspection_warning));
            }
            Err(pool_faults) => faults.extend(pool_faults),
        }
    }
    sandbox_layers
}

/// Turns a worker's warning about a site, which arrives as log fields, into text.
///
/// The field `cure` holds configuration lines that would allow what the security headers block. They are printed on
/// lines of their own, so that the operator can paste them.
fn format_inspection_warning(fields: &LogFields) -> String {
    let mut warning = printable_field(fields, "msg").unwrap_or_default();
    if let Some(lines) = printable_field(fields, "cure") {
        warning +=
            &format!("\nTo allow them, put these lines at the end of that [[vhost]]:\n\n[vhost.security]\n{lines}\n");
    }
    warning
}

/// Returns a field's value with no control characters but line breaks. A worker's text is not trusted on a terminal.
fn printable_field(fields: &LogFields, wanted_key: &str) -> Option<String> {
    let (_, value) = fields.iter().find(|(key, _)| key == wanted_key)?;
    Some(value.replace(|character: char| character.is_control() && character != '\n', " "))
}

fn write_description(plan: &Plan, sandbox_layers: Option<SandboxLayers>, out: &mut impl Write) -> io::Result<()> {
    for (pool, pool_plan) in &plan.pools {
        for vhost in &pool_plan.settings.vhosts {
            write_vhost(plan, pool, pool_plan, vhost, out)?;
        }
    }
    write_sandbox(plan.process.sandbox, sandbox_layers, out)
}

fn write_vhost(
    plan: &Plan,
    pool: &PoolId,
    pool_plan: &PoolPlan,
    vhost: &Vhost,
    out: &mut impl Write,
) -> io::Result<()> {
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
    if let Some(account) = &pool_plan.confinement.account {
        writeln!(out, "  user         {} (uid {})", account.name, account.uid)?;
    }
    if vhost.uses_acme
        && let Some(acme) = &plan.acme
    {
        writeln!(out, "  acme         kept in {}", acme.folder.display())?;
    }
    let vhost_id = VhostId::new(pool, vhost);
    if let Some(identity) = plan.fallback_state.keyring.by_vhost.get(&vhost_id) {
        writeln!(out, "  certificate  expires {}", certificates::expiry(&identity.certificate))?;
    }
    Ok(())
}

fn write_sandbox(mode: SandboxMode, layers: Option<SandboxLayers>, out: &mut impl Write) -> io::Result<()> {
    if mode == SandboxMode::Off {
        return writeln!(out, "sandbox: off");
    }
    let Some(layers) = layers else { return Ok(()) };
    let layers_in_force = layers.enforced_names().join(", ");
    let missing_layers = layers.missing_names().join(", ");
    if missing_layers.is_empty() {
        writeln!(out, "sandbox: {layers_in_force}")
    } else {
        writeln!(out, "sandbox: {layers_in_force}; this kernel lacks {missing_layers}")
    }
}
