//! `taberna init`: writes a configuration that puts a directory online, and prints the next step.
//!
//! If the configuration file does not exist, the command creates it. Otherwise it adds a file with one vhost to a
//! directory that the configuration includes. It overwrites nothing, and contacts no CA.

use std::collections::HashSet;
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use clap::{Args, ValueHint};

use crate::config::{self, acme};
use crate::faults::Faults;
use crate::source::document_root;
use crate::source::public_site::{PublicSite, parse_public_name};
use crate::source::quoting::{shell_word, toml_string};

/// The configuration file of the Debian package, whose server runs under systemd.
const PACKAGED_CONFIG_PATH: &str = "/etc/taberna/taberna.toml";
/// The longest control socket path that is written. The kernel's limit for a Unix socket's path is 107 bytes.
const MAX_SOCKET_PATH_LENGTH: usize = 99;
/// The control socket goes here if a path beside the configuration file would be too long.
const FALLBACK_SOCKET_PATH: &str = "/run/taberna/control.sock";

// clap turns the doc comments of these fields into the text of `--help`.
#[derive(Args)]
pub struct InitOptions {
    /// The site's names, which must point at this machine
    #[arg(value_name = "NAME", required = true, value_parser = parse_public_name)]
    names: Vec<String>,
    /// The folder to serve
    #[arg(long, value_name = "DIR", default_value = ".", value_hint = ValueHint::DirPath)]
    root: PathBuf,
    /// Where the certificate authority can reach you
    #[arg(long, value_parser = acme::parse_email)]
    email: Option<String>,
    /// Answer paths that have no file with /index.html, for a single-page app
    #[arg(long)]
    spa: bool,
}

/// The site that is to be added to the configuration.
struct NewSite<'a> {
    names: &'a [String],
    /// The absolute path of the document root.
    root: &'a Path,
    email: Option<&'a str>,
    /// The site's `[[vhost]]` block, as TOML.
    vhost_block: String,
}

/// What the operator is told after the file has been written.
struct Instructions {
    written_file: PathBuf,
    /// Remarks for the operator, as whole lines.
    notes: String,
    /// The shell command that puts the site online.
    next_command: String,
}

pub fn run(options: InitOptions, config_path: &Path) -> Result<()> {
    let names = without_duplicates(options.names);
    let working_directory = std::env::current_dir().context("cannot find the working directory")?;
    let root = document_root::resolve(&working_directory, &options.root)?;
    let vhost_block = PublicSite { names: &names, root: &root, is_single_page_app: options.spa }.vhost_block();
    let site = NewSite { names: &names, root: &root, email: options.email.as_deref(), vhost_block };

    let config_exists = config_path.symlink_metadata().is_ok();
    let Instructions { written_file, mut notes, next_command } = if config_exists {
        add_to_existing_config(config_path, &working_directory, &site)?
    } else {
        create_new_config(config_path, &working_directory, &site)?
    };
    if written_file.starts_with(&root) {
        notes += "It lies in the folder that is served, so anyone can read it. Move it out if you mind.\n";
    }
    let sudo = if nix::unistd::geteuid().is_root() { "" } else { "sudo " };
    let name_list = names.join(" and ");
    Ok(writeln!(
        std::io::stdout(),
        "Wrote {}\n{notes}Point {name_list} at this machine, and open TCP ports 80 and 443 and UDP port 443. Then:\n  {sudo}{next_command}",
        written_file.display()
    )?)
}

fn without_duplicates(names: Vec<String>) -> Vec<String> {
    let mut seen = HashSet::new();
    let mut distinct = Vec::new();
    for name in names {
        let is_new = seen.insert(name.clone());
        if is_new {
            distinct.push(name);
        }
    }
    distinct
}

fn create_new_config(config_path: &Path, working_directory: &Path, site: &NewSite) -> Result<Instructions> {
    let absolute_config_path = working_directory.join(config_path);
    let text = server_tables(&absolute_config_path, site) + &site.vhost_block;
    write_new_file(config_path, &text)?;
    Ok(Instructions {
        written_file: absolute_config_path,
        notes: String::new(),
        next_command: format!("taberna{}", config_option(config_path)),
    })
}

/// Returns the start of a new configuration file: `[server]` and its sub-tables.
fn server_tables(absolute_config_path: &Path, site: &NewSite) -> String {
    let acme_table = match site.email {
        Some(email) => format!("[server.acme]\nemail = {}\n\n", toml_string(email)),
        None => String::new(),
    };
    // The server will be started as root, whether this command runs as root or not. Its workers will then run as the
    // default user, unless the file names another.
    let required_uid = document_root::owner_if_workers_cannot_read(site.root)
        .or_else(|| document_root::owner_if_others_cannot_read(site.root));
    let user_lines = match required_uid {
        Some(uid) => format!("# Only its owner can read the folder.\nuser = {uid}\n"),
        None => String::new(),
    };
    let mut socket_path = absolute_config_path.with_extension("sock");
    if socket_path.as_os_str().len() > MAX_SOCKET_PATH_LENGTH {
        socket_path = FALLBACK_SOCKET_PATH.into();
    }
    let quoted_socket_path = toml_string(&socket_path.to_string_lossy());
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
control_socket = {quoted_socket_path}
{user_lines}
{acme_table}"
    )
}

/// Adds the site in a file of its own. The main file is not edited, so changes to `[server]` are left to the operator.
fn add_to_existing_config(config_path: &Path, working_directory: &Path, site: &NewSite) -> Result<Instructions> {
    let written_file = write_included_file(config_path, working_directory, site)?;
    let mut notes = String::new();
    if let Some(email) = site.email {
        notes += &format!(
            "An included file cannot hold the address. Put this in {}:\n\n[server.acme]\nemail = {}\n\n",
            config_path.display(),
            toml_string(email)
        );
    }
    if document_root::owner_if_workers_cannot_read(site.root).is_some() {
        let root = shell_word(site.root);
        notes += &format!("The workers cannot read {root} yet: chmod -R o+rX {root}\n");
    }
    let next_command = if config_path == Path::new(PACKAGED_CONFIG_PATH) {
        "systemctl reload taberna".into()
    } else {
        format!("taberna reload{}", config_option(config_path))
    };
    Ok(Instructions { written_file, notes, next_command })
}

/// Writes the site's vhost to a new file in a directory that the configuration includes. Returns the file's path.
fn write_included_file(config_path: &Path, working_directory: &Path, site: &NewSite) -> Result<PathBuf> {
    let Some(directory) = config::first_included_directory(config_path, working_directory)? else {
        bail!(
            "{config_path:?} exists, and includes no folder; name another with --config, or add include = [\"sites.d/*.toml\"] at its top"
        );
    };
    check_names_are_unused(config_path, working_directory, site.names)?;
    let path = directory.join(format!("{}.toml", site.names[0]));
    // The directory usually exists already. After any other failure, writing the file fails and reports the cause.
    _ = std::fs::create_dir(&directory);
    write_new_file(&path, &site.vhost_block)?;
    Ok(path)
}

fn check_names_are_unused(config_path: &Path, working_directory: &Path, new_names: &[String]) -> Result<()> {
    // Faults do not matter here. A configuration that has no vhost yet, for example, always has a fault.
    let Some(config) = config::load(config_path, working_directory, &mut Faults::default()) else { return Ok(()) };
    for name in config.vhost_configs.iter().flat_map(|site| &site.vhost.names) {
        if new_names.iter().any(|new_name| new_name == name.as_str()) {
            bail!("{config_path:?} has a vhost for {name} already; edit that, or leave the name out");
        }
    }
    Ok(())
}

/// Returns the `--config` option for a printed command, with a space before it. The default path needs no option.
fn config_option(config_path: &Path) -> String {
    if config_path == Path::new("taberna.toml") {
        String::new()
    } else {
        format!(" --config {}", shell_word(config_path))
    }
}

/// Writes `text` to a file that must not exist yet.
fn write_new_file(path: &Path, text: &str) -> Result<()> {
    let result = File::create_new(path).and_then(|mut file| file.write_all(text.as_bytes()));
    result.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => anyhow!("{path:?} exists; edit it, or move it away"),
        _ => anyhow!("cannot write {path:?}: {error}; run this with sudo, or name another file with --config"),
    })
}
