//! The ACME part of a plan: which vhosts need certificates from which CA, according to one reading of the
//! configuration.
//!
//! The functions here block on the file system, so the master's loop must not call them. They write nothing and do not
//! contact the CA, so `taberna check` can use them beside a running server.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use taberna_ipc::acme::{AcmeServer, ExternalAccount};
use taberna_ipc::certificate::Challenge;
use taberna_ipc::names::ServerName;
use taberna_ipc::settings::CertCompression;
use zeroize::Zeroizing;

use super::record::VhostRecord;
use super::store;
use crate::certificates::{VhostChallenge, VhostId};
use crate::config::{CertificatePaths, Config};
use crate::ids::PoolId;
use crate::spawning::one_shot::OneShotRunner;
use crate::{fs_timeout, paths};

/// The files in which Linux distributions store their trusted root certificates.
const SYSTEM_CA_BUNDLES: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

#[derive(Clone)]
pub struct AcmePlan {
    /// The CA, and the settings for the account there.
    pub(super) ca: AcmeServer,
    /// The folder that holds the account, the certificates and all other state for this CA.
    pub folder: PathBuf,
    /// The vhosts that use ACME, each with all of its names.
    pub(super) vhosts: BTreeMap<VhostId, Vec<ServerName>>,
    /// Whether there is a listener for HTTP redirects, which is the one that answers http-01 challenges.
    pub(super) can_answer_http_01: bool,
    /// The algorithms with which certificates are compressed for the TLS handshake.
    pub(super) compression: Vec<CertCompression>,
    pub(super) runner: OneShotRunner,
    /// The challenges of orders that an upgrade or a crash has interrupted. The CA may ask for them at any moment, so
    /// the workers must have them from their start.
    pub(super) pending_challenges: Vec<VhostChallenge>,
}

/// What the state folder holds for one vhost.
struct StoredFiles {
    /// A PEM file with a certificate and its key.
    certificate_path: Option<PathBuf>,
    /// The JSON of the vhost's record. It may hold a private key.
    record_json: Option<Zeroizing<Vec<u8>>>,
}

impl AcmePlan {
    /// Returns None if no vhost uses ACME.
    ///
    /// It also changes `config`: each ACME vhost that has a stored certificate gets that file as its certificate and
    /// key, so that the certificate is loaded like any other.
    pub fn from_config(config: &mut Config, runner: &OneShotRunner) -> Result<Option<Self>> {
        if !config.vhost_configs.iter().any(|vhost_config| vhost_config.vhost.uses_acme) {
            return Ok(None);
        }
        let state_dir = config
            .acme
            .state_dir
            .as_ref()
            .context("HOME is not set, so there is no place for certificates; set server.acme.state_dir")?;
        let folder = store::folder_for_ca(state_dir, &config.acme.directory_url);
        let ca = read_ca_settings(config)?;

        let mut vhosts = BTreeMap::new();
        let mut pending_challenges = Vec::new();
        for vhost_config in config.vhost_configs.iter_mut().filter(|vhost_config| vhost_config.vhost.uses_acme) {
            let vhost_id = VhostId::new(&vhost_config.pool(), &vhost_config.vhost);
            match StoredFiles::find(&folder, vhost_id.clone(), vhost_config.vhost.names.clone()) {
                Ok(stored) => {
                    for challenge in stored.pending_challenges() {
                        pending_challenges.push(VhostChallenge { vhost_id: vhost_id.clone(), challenge });
                    }
                    vhost_config.certificate_paths = stored.certificate_path.map(|path| CertificatePaths {
                        cert: path.clone(),
                        key: path,
                        chain: None,
                    });
                }
                // The plan goes ahead without the files. The ACME thread reads them again later.
                Err(error) => taberna_ipc::debug!(%error, path = %folder.display(), "cannot read the ACME state"),
            }
            vhosts.insert(vhost_id, vhost_config.vhost.names.clone());
        }
        Ok(Some(Self {
            ca,
            folder,
            vhosts,
            can_answer_http_01: !config.listen.redirect.is_empty(),
            compression: config.server.tls.cert_compression.clone(),
            runner: runner.clone(),
            pending_challenges,
        }))
    }

    /// Checks that the state folder is writable or, if it is missing, that it could be created.
    /// The folder itself is not created.
    pub fn check_writable(&self) -> Result<()> {
        let nearest_existing = self.folder.ancestors().find(|folder| folder.exists()).unwrap_or(&self.folder);
        paths::check_can_create(&nearest_existing.join("file")).with_context(|| {
            format!(
                "cannot keep certificates in {:?}; let taberna write there, or set server.acme.state_dir",
                self.folder
            )
        })
    }
}

impl StoredFiles {
    /// Finds a vhost's files in `folder`. Missing files are no error, but a file system that does not answer is.
    fn find(folder: &Path, vhost_id: VhostId, names: Vec<ServerName>) -> std::io::Result<Self> {
        fs_timeout::run(folder, &PoolId::Main, move |folder| {
            let certificate_files = store::existing_certificate_files(folder, &vhost_id, &names);
            let certificate_path = certificate_files.first().map(|file| folder.join(file));
            // The ACME thread reads the record too, and reports it if it is unreadable or damaged.
            let record_json = std::fs::read(folder.join(store::record_file(&vhost_id))).ok().map(Zeroizing::new);
            Ok(Self { certificate_path, record_json })
        })
    }

    /// Returns the challenges of the vhost's unfinished order, if it has one and its record can be parsed.
    fn pending_challenges(&self) -> Vec<Challenge> {
        if let Some(json) = &self.record_json
            && let Ok(record) = serde_json::from_slice::<VhostRecord>(json)
            && let Some(order) = record.pending_order
        {
            return order.challenges;
        }
        Vec::new()
    }
}

/// Collects what the ACME child needs to talk to the CA, and reads the files that this involves.
fn read_ca_settings(config: &Config) -> Result<AcmeServer> {
    let acme = &config.acme;
    let ca_bundle_path = find_ca_bundle(config)
        .context("this system has no root certificates; install ca-certificates, or set server.acme.ca_file")?;
    // This is the external account binding (RFC 8555 §7.3.4). If both files are bad, the CA bundle's error is reported.
    let binding_result = match &acme.external_account {
        Some(account) => read_setting_file("eab.key_file", &account.key_file)
            .map(|key_file_contents| Some(ExternalAccount { key_id: account.key_id.clone(), key_file_contents })),
        None => Ok(None),
    };
    let ca_bundle = read_setting_file("ca_file", &ca_bundle_path)?;
    Ok(AcmeServer {
        directory_url: acme.directory_url.clone(),
        trusted_roots_pem: ca_bundle.to_vec(),
        email: acme.email.clone(),
        profile: acme.profile.clone(),
        external_account: binding_result?,
    })
}

/// Returns the file with the root certificates that are trusted for TLS connections to the CA.
fn find_ca_bundle(config: &Config) -> Option<PathBuf> {
    if let Some(path) = &config.acme.ca_file {
        return Some(path.clone());
    }
    if let Some(path) = std::env::var_os("SSL_CERT_FILE") {
        return Some(path.into());
    }
    SYSTEM_CA_BUNDLES.iter().map(PathBuf::from).find(|path| path.exists())
}

/// Reads the file that belongs to `setting`, which is a key under `[server.acme]`.
fn read_setting_file(setting: &str, path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    paths::read_secret(path, &PoolId::Main).with_context(|| format!("cannot read server.acme.{setting} {path:?}"))
}
