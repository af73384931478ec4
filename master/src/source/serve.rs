//! `taberna serve`: the same master and workers, on a configuration that we make up.

use std::io::IsTerminal;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Args, ValueHint};
use serde::{Deserialize, Serialize};
use taberna_ipc::settings::LogFormat;
use taberna_ipc::start::{Confinement, SandboxMode};

use super::public_site::{PublicSite, checked_name, checked_root, private_owner, quoted};
use crate::certificates::self_signed;
use crate::config::{self, Config, KeyFiles, acme};
use crate::faults::Faults;
use crate::spawning::Executable;
use crate::spawning::one_shot::OneShotRunner;

/// Part of the upgrade handover.
#[derive(Args, Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ServeOptions {
    /// The folder to serve
    #[arg(default_value = ".", value_hint = ValueHint::DirPath)]
    dir: PathBuf,
    /// Put it online under these names, on ports 443 and 80, with a certificate from Let's Encrypt
    #[arg(long, value_name = "NAME", num_args = 1.., value_parser = checked_name, conflicts_with_all = ["cert", "http"])]
    pub(super) domain: Vec<String>,
    /// Where the authority can reach you
    #[arg(long, requires = "domain", value_parser = acme::checked_email)]
    email: Option<String>,
    /// Another authority, or letsencrypt-staging
    #[arg(long, value_name = "URL", requires = "domain", value_parser = acme::directory_url)]
    acme_directory: Option<String>,
    /// Answer paths that have no file with /index.html, for a single-page app
    #[arg(long)]
    spa: bool,
    /// The port [default: 8443, 8080 for plain HTTP, 443 for a domain]
    #[arg(long, value_name = "N", conflicts_with = "listen")]
    port: Option<u16>,
    /// The address, for TCP and UDP. A port alone means every interface [default: 127.0.0.1]
    #[arg(long, value_name = "ADDRESS", value_parser = checked_address)]
    listen: Option<String>,
    /// Serve plain HTTP, with no certificate
    #[arg(long, conflicts_with = "cert")]
    http: bool,
    /// The certificate chain, in PEM [default: a self-signed one for this machine]
    #[arg(long, value_name = "FILE", requires = "key")]
    pub(super) cert: Option<PathBuf>,
    /// The certificate's key, in PEM
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// The workers' user, when started as root
    #[arg(long, value_hint = ValueHint::Username)]
    pub(super) user: Option<String>,
}

impl ServeOptions {
    /// With the address spelled out, which earlier releases need in a handover.
    pub fn settled(self) -> Self {
        Self { listen: Some(self.address()), ..self }
    }

    pub fn config(&self, base: &Path, executable: &Executable) -> Result<Config> {
        let root = checked_root(base, &self.dir)?;
        let text = if self.domain.is_empty() { self.for_development(&root) } else { self.for_a_domain(&root) };
        let mut faults = Faults::default();
        let config = config::parse(&text, base, &mut faults);
        faults.into_result()?;
        let mut config = config.context("the options make no configuration")?;
        config.process.user = self.user.clone().or_else(|| private_owner(&root).map(|uid| uid.to_string()));
        if !self.domain.is_empty() {
            return Ok(config);
        }

        config.server.any_host = true;
        if std::io::stderr().is_terminal() {
            config.server.access_log_format = LogFormat::Short;
        }
        config.sites[0].tls = match (&self.cert, &self.key) {
            _ if self.http => None,
            (Some(cert), Some(key)) => Some(KeyFiles { cert: base.join(cert), key: base.join(key), chain: None }),
            _ => {
                let confinement =
                    Confinement { account: None, sandbox: SandboxMode::Auto, memory_limit: None, tenant: false };
                let addresses: Vec<IpAddr> = config.listen.https.iter().copied().flat_map(reachable_at).collect();
                Some(self_signed::for_this_machine(&addresses, &OneShotRunner::new(executable, &confinement))?)
            }
        };
        Ok(config)
    }

    fn address(&self) -> String {
        self.listen.clone().unwrap_or_else(|| match (self.domain.is_empty(), self.http) {
            (false, _) => self.port.unwrap_or(443).to_string(),
            (true, true) => format!("127.0.0.1:{}", self.port.unwrap_or(8080)),
            (true, false) => format!("127.0.0.1:{}", self.port.unwrap_or(8443)),
        })
    }

    fn for_a_domain(&self, root: &Path) -> String {
        let [address, email, directory] = [Some(self.address()), self.email.clone(), self.acme_directory.clone()]
            .map(|text| quoted(&text.unwrap_or_default()));
        let port_80 = quoted(&self.address().rsplit_once(':').map_or("80".into(), |(host, _)| format!("{host}:80")));
        format!(
            "[server]\nlisten = [{address}]\nmax_connections = 4096\nredirect = {{ enabled = true, listen = [{port_80}] }}\n\
             acme = {{ email = {email}, directory = {directory} }}\n{}",
            PublicSite { names: &self.domain, root, is_app: self.spa }.vhost()
        )
    }

    /// Neither HSTS nor a content security policy suits a folder of unknown pages on a borrowed name.
    fn for_development(&self, root: &Path) -> String {
        let address = quoted(&self.address());
        let listen = if self.http {
            format!("listen = []\nplain = {{ enabled = true, listen = [{address}] }}")
        } else {
            format!("listen = [{address}]")
        };
        let fallback = if self.spa { "/index.html" } else { "" };
        let error_pages = if root.join("404.html").is_file() { "404 = '/404.html'" } else { "" };
        format!(
            "[server]\n{listen}\nsecurity = {{ hsts = '', content_security_policy = '', frame_options = 'SAMEORIGIN' }}\n\
             [[vhost]]\nserver_names = ['localhost']\ndocument_root = {}\ndir_listing = true\nfallback = '{fallback}'\n\
             error_pages = {{ {error_pages} }}\ntls = {{ cert = 'to come', key = 'to come' }}\n\
             headers = [{{ path = '/**', set = {{ Cache-Control = 'no-cache' }} }}]\n",
            quoted(&root.to_string_lossy())
        )
    }
}

/// The addresses that a listener answers on, but for those that a URL cannot name.
pub(super) fn reachable_at(listener: SocketAddr) -> Vec<IpAddr> {
    if !listener.ip().is_unspecified() {
        return vec![listener.ip()];
    }
    let own = nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(|interface| {
        let address = interface.address?;
        let v6 =
            || address.as_sockaddr_in6().map(|v6| v6.ip()).filter(|v6| !v6.is_unicast_link_local()).map(IpAddr::from);
        address.as_sockaddr_in().map(|v4| v4.ip().into()).or_else(v6)
    });
    own.filter(|address| address.is_ipv4() == listener.is_ipv4()).collect()
}

fn checked_address(text: &str) -> Result<String, String> {
    config::parse_address(text).map(|_| text.to_owned())
}
