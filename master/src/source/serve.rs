//! The options of `taberna serve`, and the configuration that is generated from them.
//!
//! The command runs the usual master and workers. Without `--domain` it is a development server, and with `--domain` it
//! serves a public site. The configuration is generated as TOML text, so it gets the same defaults and checks as a
//! file.

use std::io::IsTerminal;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Args, ValueHint};
use serde::{Deserialize, Serialize};
use taberna_ipc::settings::LogFormat;
use taberna_ipc::start::{Confinement, SandboxMode};

use super::document_root;
use super::interfaces::reachable_addresses;
use super::public_site::{PublicSite, parse_public_name};
use super::quoting::toml_string;
use crate::certificates::self_signed;
use crate::config::{self, CertificatePaths, Config, acme};
use crate::faults::Faults;
use crate::spawning::Executable;
use crate::spawning::one_shot::OneShotRunner;

const DEFAULT_PUBLIC_PORT: u16 = 443;
const DEFAULT_DEVELOPMENT_HTTPS_PORT: u16 = 8443;
const DEFAULT_DEVELOPMENT_HTTP_PORT: u16 = 8080;

/// The options of `taberna serve`. The fields' doc comments are the text of `--help`. The fields are also serialized in
/// the upgrade handover, so their names must not change.
#[derive(Args, Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ServeOptions {
    /// The folder to serve
    #[arg(default_value = ".", value_hint = ValueHint::DirPath)]
    dir: PathBuf,
    /// Put it online under these names, on ports 443 and 80, with a certificate from Let's Encrypt
    #[arg(long, value_name = "NAME", num_args = 1.., value_parser = parse_public_name, conflicts_with_all = ["cert", "http"])]
    pub(super) domain: Vec<String>,
    /// Where the authority can reach you
    #[arg(long, requires = "domain", value_parser = acme::parse_email)]
    email: Option<String>,
    /// Another authority, or letsencrypt-staging
    #[arg(long, value_name = "URL", requires = "domain", value_parser = acme::parse_directory_url)]
    acme_directory: Option<String>,
    /// Answer paths that have no file with /index.html, for a single-page app
    #[arg(long)]
    spa: bool,
    /// The port [default: 8443, 8080 for plain HTTP, 443 for a domain]
    #[arg(long, value_name = "N", conflicts_with = "listen")]
    port: Option<u16>,
    /// The address, for TCP and UDP. A port alone means every interface [default: 127.0.0.1]
    #[arg(long, value_name = "ADDRESS", value_parser = validate_listen_address)]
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
    /// Returns the same options with `listen` filled in. Earlier releases need that field when they read a handover.
    pub fn with_explicit_listen_address(self) -> Self {
        Self { listen: Some(self.listen_address()), ..self }
    }

    /// Returns whether the options ask for a public site rather than a development server.
    pub(super) fn is_public(&self) -> bool {
        !self.domain.is_empty()
    }

    /// Generates the configuration. This can block, and it may create a self-signed certificate on disk.
    pub fn generate_config(&self, working_directory: &Path, executable: &Executable) -> Result<Config> {
        let root = document_root::resolve(working_directory, &self.dir)?;
        let text = if self.is_public() { self.public_site_toml(&root) } else { self.development_toml(&root) };
        let mut faults = Faults::default();
        let config = config::parse(&text, working_directory, &mut faults);
        faults.into_result()?;
        let mut config = config.context("the options make no configuration")?;
        config.process.user = match &self.user {
            Some(user) => Some(user.clone()),
            None => document_root::owner_if_workers_cannot_read(&root).map(|uid| uid.to_string()),
        };
        if self.is_public() {
            return Ok(config);
        }

        // A development server has two settings for which there is no configuration key.
        config.server.serves_any_host = true;
        if std::io::stderr().is_terminal() {
            config.server.access_log_format = LogFormat::Short;
        }
        config.vhost_configs[0].certificate_paths =
            self.development_key_files(&config.listen.https, working_directory, executable)?;
        Ok(config)
    }

    /// Returns the files that the options name, or else those of a self-signed certificate. Plain HTTP needs none.
    fn development_key_files(
        &self,
        listen_addresses: &[SocketAddr],
        working_directory: &Path,
        executable: &Executable,
    ) -> Result<Option<CertificatePaths>> {
        if self.http {
            return Ok(None);
        }
        if let Some(cert) = &self.cert
            && let Some(key) = &self.key
        {
            let cert = working_directory.join(cert);
            let key = working_directory.join(key);
            return Ok(Some(CertificatePaths { cert, key, chain: None }));
        }
        let addresses: Vec<IpAddr> = listen_addresses.iter().copied().flat_map(reachable_addresses).collect();
        // A sandboxed one-shot child checks whether the certificate from an earlier run can still be used.
        let confinement =
            Confinement { account: None, sandbox: SandboxMode::Auto, memory_limit: None, is_tenant: false };
        let runner = OneShotRunner::new(executable, &confinement);
        Ok(Some(self_signed::for_this_machine(&addresses, &runner)?))
    }

    /// Returns the address as the key `listen` takes it. By default a public site listens on every interface, and a
    /// development server only on the loopback interface.
    fn listen_address(&self) -> String {
        if let Some(address) = &self.listen {
            return address.clone();
        }
        if self.is_public() {
            return self.port.unwrap_or(DEFAULT_PUBLIC_PORT).to_string();
        }
        let default_port = if self.http { DEFAULT_DEVELOPMENT_HTTP_PORT } else { DEFAULT_DEVELOPMENT_HTTPS_PORT };
        format!("127.0.0.1:{}", self.port.unwrap_or(default_port))
    }

    fn public_site_toml(&self, root: &Path) -> String {
        let https_address = self.listen_address();
        // The redirect listener is on port 80 of the same host.
        let redirect_address = match https_address.rsplit_once(':') {
            Some((host, _port)) => format!("{host}:80"),
            None => "80".to_owned(),
        };
        let https_address = toml_string(&https_address);
        let redirect_address = toml_string(&redirect_address);
        // For these two keys, an empty string means the default.
        let email = toml_string(self.email.as_deref().unwrap_or_default());
        let directory_url = toml_string(self.acme_directory.as_deref().unwrap_or_default());
        let vhost_block = PublicSite { names: &self.domain, root, is_single_page_app: self.spa }.vhost_block();
        format!(
            "[server]\n\
             listen = [{https_address}]\n\
             max_connections = 4096\n\
             redirect = {{ enabled = true, listen = [{redirect_address}] }}\n\
             acme = {{ email = {email}, directory = {directory_url} }}\n\
             {vhost_block}"
        )
    }

    /// Returns a development server's configuration.
    ///
    /// It sends no HSTS header, because other programs use the name `localhost` too. It sends no content security
    /// policy, because nothing is known about the pages. The paths under `tls` are placeholders, which
    /// [`Self::generate_config`] replaces.
    fn development_toml(&self, root: &Path) -> String {
        let address = toml_string(&self.listen_address());
        let listen_keys = if self.http {
            format!("listen = []\nplain = {{ enabled = true, listen = [{address}] }}")
        } else {
            format!("listen = [{address}]")
        };
        let fallback = if self.spa { "/index.html" } else { "" };
        let error_pages = if document_root::has_404_page(root) { "404 = '/404.html'" } else { "" };
        let quoted_root = toml_string(&root.to_string_lossy());
        format!(
            "[server]\n\
             {listen_keys}\n\
             security = {{ hsts = '', content_security_policy = '', frame_options = 'SAMEORIGIN' }}\n\
             [[vhost]]\n\
             server_names = ['localhost']\n\
             document_root = {quoted_root}\n\
             dir_listing = true\n\
             fallback = '{fallback}'\n\
             error_pages = {{ {error_pages} }}\n\
             tls = {{ cert = 'to come', key = 'to come' }}\n\
             headers = [{{ path = '/**', set = {{ Cache-Control = 'no-cache' }} }}]\n"
        )
    }
}

/// Checks the value of `--listen`, and returns it unchanged.
fn validate_listen_address(text: &str) -> Result<String, String> {
    config::resolve_listen_address(text)?;
    Ok(text.to_owned())
}
