//! What a configuration wants of an authority.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use taberna_ipc::acme::Authority;
use taberna_ipc::certificate::Challenge;
use taberna_ipc::names::ServerName;
use taberna_ipc::settings::CertCompression;

use super::record::Record;
use super::store;
use crate::certificates::VhostKey;
use crate::config::{Config, KeyFiles};
use crate::ids::PoolId;
use crate::spawning::one_shot::OneShotRunner;
use crate::{fs_timeout, paths};

/// Where distributions keep their roots.
const SYSTEM_ROOTS: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

#[derive(Clone)]
pub struct AcmePlan {
    pub(super) authority: Authority,
    pub folder: PathBuf,
    pub(super) vhosts: BTreeMap<VhostKey, Vec<ServerName>>,
    pub(super) has_port_80: bool,
    pub(super) compression: Vec<CertCompression>,
    pub(super) runner: OneShotRunner,
    /// Those of orders that an upgrade or a crash has cut short. The authority may come for them at any moment.
    pub challenges: Vec<(VhostKey, Challenge)>,
}

impl AcmePlan {
    /// None if no vhost asks for ACME. It gives those that have a stored certificate its file, and contacts nobody.
    pub fn of(config: &mut Config, runner: &OneShotRunner) -> Result<Option<Self>> {
        if !config.sites.iter().any(|site| site.vhost.uses_acme) {
            return Ok(None);
        }
        let acme = &config.acme;
        let state_dir = acme
            .state_dir
            .as_ref()
            .context("HOME is not set, so there is no place for certificates; set server.acme.state_dir")?;
        let folder = store::folder_for(state_dir, &acme.directory);
        let read = |key: &str, path: &Path| {
            paths::read_secret(path, &PoolId::Main).with_context(|| format!("cannot read server.acme.{key} {path:?}"))
        };
        let of_system = || SYSTEM_ROOTS.iter().map(PathBuf::from).find(|path| path.exists());
        let roots =
            acme.ca_file.clone().or_else(|| std::env::var_os("SSL_CERT_FILE").map(Into::into)).or_else(of_system);
        let roots = roots
            .context("this system has no root certificates; install ca-certificates, or set server.acme.ca_file")?;
        let binding = acme.binding.as_ref().map(|(id, file)| anyhow::Ok((id.clone(), read("eab.key_file", file)?)));
        let authority = Authority {
            directory: acme.directory.clone(),
            roots: read("ca_file", &roots)?.to_vec(),
            email: acme.email.clone(),
            profile: acme.profile.clone(),
            binding: binding.transpose()?,
        };

        let (mut vhosts, mut challenges) = (BTreeMap::new(), Vec::new());
        for site in config.sites.iter_mut().filter(|site| site.vhost.uses_acme) {
            let key = (site.tenant.clone(), site.vhost.names[0].clone());
            let (own_key, names) = (key.clone(), site.vhost.names.clone());
            let look = move |folder: &Path| {
                let pem = store::certificate_files(folder, &own_key, &names).first().map(|file| folder.join(file));
                let record = std::fs::read(folder.join(store::file_of(&own_key, "json")));
                Ok((pem, record.map(zeroize::Zeroizing::new)))
            };
            if let Ok((pem, record)) = fs_timeout::on_path(&folder, &PoolId::Main, look) {
                site.tls = pem.map(|pem| KeyFiles { cert: pem.clone(), key: pem, chain: None });
                let pending = record.ok().and_then(|bytes| serde_json::from_slice::<Record>(&bytes).ok()?.pending);
                challenges.extend(
                    pending
                        .into_iter()
                        .flat_map(|pending| pending.challenges)
                        .map(|challenge| (key.clone(), challenge)),
                );
            }
            vhosts.insert(key, site.vhost.names.clone());
        }
        let (has_port_80, compression) =
            (!config.listen.redirect.is_empty(), config.server.tls.cert_compression.clone());
        Ok(Some(Self { authority, folder, vhosts, has_port_80, compression, runner: runner.clone(), challenges }))
    }

    /// Without creating anything.
    pub fn check_writable(&self) -> Result<()> {
        let nearest = self.folder.ancestors().find(|folder| folder.exists()).unwrap_or(&self.folder);
        paths::can_create(&nearest.join("file")).with_context(|| {
            format!(
                "cannot keep certificates in {:?}; let taberna write there, or set server.acme.state_dir",
                self.folder
            )
        })
    }
}
