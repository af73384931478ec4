//! `taberna serve`: the same master and workers, on a configuration that we make up.

use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use clap::{Args, ValueHint};
use serde::{Deserialize, Serialize};
use taberna_ipc::names::ServerName;
use taberna_ipc::settings::Vhost;
use taberna_ipc::start::{Confinement, SandboxMode};

use crate::accounts::Accounts;
use crate::certificates::self_signed;
use crate::config::{self, Config, KeyFiles, Site};
use crate::listeners::Listeners;
use crate::plan::Plan;
use crate::spawning::Executable;
use crate::spawning::errand::Keepers;

/// Part of the upgrade handover.
#[derive(Args, Clone, Debug, Serialize, Deserialize)]
pub struct ServeOptions {
    /// The folder to serve
    #[arg(default_value = ".", value_hint = ValueHint::DirPath)]
    dir: PathBuf,
    /// The address, for TCP and UDP
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8443", value_parser = checked_address)]
    listen: String,
    /// The certificate chain, in PEM [default: a self-signed one for localhost]
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// The certificate's key, in PEM
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// The workers' user, when started as root
    #[arg(long, value_hint = ValueHint::Username)]
    user: Option<String>,
}

impl ServeOptions {
    pub fn config(&self, base: &Path, executable: &Executable) -> Result<Config> {
        let confinement = Confinement { account: None, sandbox: SandboxMode::Auto, memory_limit: None, tenant: false };
        let root: PathBuf = base.join(&self.dir).components().collect();
        let folder =
            root.metadata().map_err(|error| anyhow!("cannot serve {root:?}: {error}; name a folder that exists"))?;
        ensure!(folder.is_dir(), "cannot serve {root:?}: it is not a folder; name the folder that holds it");
        ensure!(root.to_str().is_some(), "cannot serve {root:?}: its path is not UTF-8; serve a symlink to it");
        let tls = match (&self.cert, &self.key) {
            (Some(cert), Some(key)) => KeyFiles { cert: base.join(cert), key: base.join(key), chain: None },
            _ => self_signed::for_localhost(&Keepers::new(executable, &confinement))?,
        };

        let mut config = config::defaults();
        config.listen.https = config::parse_address(&self.listen).map_err(anyhow::Error::msg)?;
        config.process.user = self.user.clone().or_else(|| private_owner(&folder).map(|uid| uid.to_string()));
        config.server.any_host = true;
        // Neither suits a folder of unknown pages on a borrowed name.
        config
            .server
            .security_headers
            .retain(|(name, _)| name != "strict-transport-security" && name != "content-security-policy");
        let vhost = Vhost {
            names: vec![ServerName::new("localhost")],
            root: Some(root),
            dir_listing: true,
            index_files: vec!["index.html".into()],
            security_headers: config.server.security_headers.clone(),
            access_log: config.server.access_log.clone(),
            ..Vhost::default()
        };
        config.sites.push(Site { vhost, tls: Some(tls), password_file: None, tenant: None });
        Ok(config)
    }

    /// Prints the URL, and a curl line that works.
    pub fn announce(&self, plan: &Plan, listeners: &Listeners) {
        let (Some((_, root)), Some(address)) = (plan.roots().next(), listeners.https().next()) else { return };
        let is_localhost = address.ip().is_unspecified() || ["127.0.0.1", "::1"].contains(&&*address.ip().to_string());
        let local_url = format!("https://localhost:{}/", address.port());
        let url = if is_localhost { local_url.clone() } else { format!("https://{address}/") };
        let curl = match self.cert.is_none().then(self_signed::files) {
            Some(Ok(files)) => format!(
                "--cacert {} {}{local_url}",
                shell_word(&files.cert),
                if is_localhost { String::new() } else { detour(address) }
            ),
            _ => format!("--insecure {}", shell_word(Path::new(&url))),
        };
        let mut text = format!("Serving {} at {url}\n  curl {curl}\n", root.display());
        if let Some(account) =
            plan.confinement.account.as_ref().filter(|_| self.user.is_none() && plan.process.user.is_some())
        {
            text += &format!(
                "Only its owner can read this folder, so the workers run as user {} (uid {}).\n",
                account.name, account.uid
            );
        }
        _ = std::io::stdout().write_all(text.as_bytes());
    }
}

fn checked_address(text: &str) -> Result<String, String> {
    config::parse_address(text).map(|_| text.to_owned())
}

/// The folder's owner, if we are root and the usual user could not read it.
fn private_owner(folder: &std::fs::Metadata) -> Option<u32> {
    let usual = Accounts::default().account(None, None).ok().filter(|_| nix::unistd::geteuid().is_root())?;
    let shift = if folder.uid() == usual.uid { 6 } else { 3 * u32::from(folder.gid() == usual.gid) };
    (folder.mode() >> shift & 0o5 != 0o5).then_some(folder.uid())
}

fn detour(address: SocketAddr) -> String {
    format!("--connect-to '::{address}' ")
}

fn shell_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-:".contains(c));
    if is_plain { text.into_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
