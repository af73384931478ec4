//! `taberna init`: a configuration that puts a folder online. It overwrites nothing, and contacts nobody.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use clap::{Args, ValueHint};

use crate::config::{self, acme};
use crate::faults::Faults;
use crate::source::public_site::{PublicSite, checked_name, checked_root, private_owner, quoted, shell_word};

const PACKAGED_CONFIG: &str = "/etc/taberna/taberna.toml";

#[derive(Args)]
pub struct InitOptions {
    /// The site's names, which must point at this machine
    #[arg(value_name = "NAME", required = true, value_parser = checked_name)]
    names: Vec<String>,
    /// The folder to serve
    #[arg(long, value_name = "DIR", default_value = ".", value_hint = ValueHint::DirPath)]
    root: PathBuf,
    /// Where the certificate authority can reach you
    #[arg(long, value_parser = acme::checked_email)]
    email: Option<String>,
    /// Answer paths that have no file with /index.html, for a single-page app
    #[arg(long)]
    spa: bool,
}

pub fn run(mut options: InitOptions, file: &Path) -> Result<()> {
    let mut seen = std::collections::HashSet::new();
    options.names.retain(|name| seen.insert(name.clone()));
    let base = std::env::current_dir().context("cannot find the working directory")?;
    let root = checked_root(&base, &options.root)?;
    let vhost = PublicSite { names: &options.names, root: &root, is_app: options.spa }.vhost();
    let config_option =
        if file == Path::new("taberna.toml") { String::new() } else { format!(" --config {}", shell_word(file)) };
    let (written, mut notes, next) = if file.symlink_metadata().is_ok() {
        let written = add_to(file, &base, &options.names, &vhost)?;
        let of_email = options.email.map(|email| {
            format!(
                "An included file cannot hold the address. Put this in {}:\n\n[server.acme]\nemail = {}\n\n",
                file.display(),
                quoted(&email)
            )
        });
        let of_owner = private_owner(&root)
            .map(|_| format!("The workers cannot read {0} yet: chmod -R o+rX {0}\n", shell_word(&root)));
        let next = if file == Path::new(PACKAGED_CONFIG) {
            "systemctl reload taberna".into()
        } else {
            format!("taberna reload{config_option}")
        };
        (written, of_email.unwrap_or_default() + &of_owner.unwrap_or_default(), next)
    } else {
        create(file, &(server_part(file, &base, &root, options.email.as_deref()) + &vhost))?;
        (base.join(file), String::new(), format!("taberna{config_option}"))
    };
    if written.starts_with(&root) {
        notes += "It lies in the folder that is served, so anyone can read it. Move it out if you mind.\n";
    }
    let sudo = if nix::unistd::geteuid().is_root() { "" } else { "sudo " };
    let names = options.names.join(" and ");
    Ok(writeln!(
        std::io::stdout(),
        "Wrote {}\n{notes}Point {names} at this machine, and open TCP ports 80 and 443 and UDP port 443. Then:\n  {sudo}{next}",
        written.display()
    )?)
}

fn server_part(file: &Path, base: &Path, root: &Path, email: Option<&str>) -> String {
    let email = email.map(|email| format!("[server.acme]\nemail = {}\n\n", quoted(email))).unwrap_or_default();
    // It will run as root, whoever has written this.
    let owner = private_owner(root).or_else(|| closed_to_others(root));
    let user = owner.map(|uid| format!("# Only its owner can read the folder.\nuser = {uid}\n")).unwrap_or_default();
    let beside = base.join(file).with_extension("sock");
    let socket = if beside.as_os_str().len() < 100 { beside } else { "/run/taberna/control.sock".into() };
    format!(
        "# `taberna check` finds every fault in this file, and `taberna reload` applies a change.

[server]
# TCP and UDP, IPv4 and IPv6.
listen = [\"443\"]
max_connections = 4096

[server.redirect]
# Port 80 sends visitors to HTTPS.
enabled = true

[server.process]
control_socket = {}
{user}
{email}",
        quoted(&socket.to_string_lossy())
    )
}

fn closed_to_others(root: &Path) -> Option<u32> {
    use std::os::unix::fs::MetadataExt;
    root.metadata()
        .ok()
        .filter(|folder| !nix::unistd::geteuid().is_root() && folder.mode() & 0o5 != 0o5)
        .map(|folder| folder.uid())
}

/// A file in the folder that `file` includes.
fn add_to(file: &Path, base: &Path, names: &[String], vhost: &str) -> Result<PathBuf> {
    let folder = config::included_folder(file, base)?.with_context(|| {
        format!("{file:?} exists, and includes no folder; name another with --config, or add include = [\"sites.d/*.toml\"] at its top")
    })?;
    let known = config::load(file, base, &mut Faults::default()).into_iter().flat_map(|config| config.sites);
    if let Some(name) =
        known.flat_map(|site| site.vhost.names).find(|name| names.iter().any(|new| new == name.as_str()))
    {
        bail!("{file:?} has a vhost for {name} already; edit that, or leave the name out");
    }
    let written = folder.join(format!("{}.toml", names[0]));
    _ = std::fs::create_dir(&folder);
    create(&written, vhost).map(|()| written)
}

fn create(path: &Path, text: &str) -> Result<()> {
    File::create_new(path).and_then(|mut file| file.write_all(text.as_bytes())).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => anyhow!("{path:?} exists; edit it, or move it away"),
        _ => anyhow!("cannot write {path:?}: {error}; run this with sudo, or name another file with --config"),
    })
}
