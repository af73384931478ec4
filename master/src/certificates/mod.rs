//! The vhosts' certificates: loading them, and keeping the old one where a renewal is bad.

mod der;
pub mod identity;
pub mod pem;
pub mod self_signed;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use jiff::Timestamp;
use sha2::{Digest as _, Sha256};
use taberna_ipc::names::ServerName;
use taberna_ipc::settings::CertCompression;
use taberna_ipc::start::Certificate;

use crate::config::{KeyFiles, Site};
use crate::parallel;
use crate::paths::{self, Owner};

const NEARLY_EXPIRED: i64 = 14 * 86_400;

type Digest = [u8; 32];

/// The tenant and the first name. A vhost that moves to another tenant does not take its key along.
pub type VhostKey = (Option<String>, ServerName);

/// The certificates in service.
#[derive(Clone, Default)]
pub struct Keyring {
    pub by_vhost: HashMap<VhostKey, Arc<Certificate>>,
    /// By the hash of the files' bytes, so that a reload does no work for those that are unchanged.
    by_content: HashMap<Digest, Arc<Certificate>>,
}

/// What came of loading one vhost's certificate.
pub enum Loaded {
    Fresh(Arc<Certificate>),
    /// The files are bad, and this is the one from before.
    Kept(Arc<Certificate>, String),
    /// With no message if the vhost needs none, or the configuration was at fault.
    Failed(Option<String>),
}

impl Keyring {
    /// Reads every site's files. Returns the next keyring, and an outcome for each site.
    pub fn renew(&self, sites: &[Site], algorithms: &[CertCompression]) -> (Self, Vec<Loaded>) {
        let source = |site: &'_ Site| Some((site.tls.clone()?, site.owner()));
        let sources: Vec<(KeyFiles, Owner)> =
            sites.iter().filter_map(source).collect::<std::collections::HashSet<_>>().into_iter().collect();
        let outcomes = parallel::map(&sources, |(files, owner)| self.load(files, *owner, algorithms));
        let outcomes: HashMap<&(KeyFiles, Owner), _> = sources.iter().zip(outcomes).collect();

        let mut next = Self::default();
        let mut loaded = Vec::new();
        for site in sites {
            let key = (site.tenant.clone(), site.vhost.names[0].clone());
            let outcome = match source(site).map(|source| &outcomes[&source]) {
                None => Loaded::Failed(None),
                Some(Ok((hash, certificate))) => {
                    Loaded::Fresh(Arc::clone(next.by_content.entry(*hash).or_insert_with(|| Arc::clone(certificate))))
                }
                Some(Err(error)) => match (self.by_vhost.get(&key), format!("vhost {}: {error:#}", key.1)) {
                    (Some(old), fault) => {
                        Loaded::Kept(Arc::clone(old), format!("{fault} (the vhost keeps its old certificate)"))
                    }
                    (None, fault) => Loaded::Failed(Some(fault)),
                },
            };
            if let Loaded::Fresh(certificate) | Loaded::Kept(certificate, _) = &outcome {
                next.by_vhost.insert(key, Arc::clone(certificate));
            }
            loaded.push(outcome);
        }
        (next, loaded)
    }

    fn load(
        &self,
        files: &KeyFiles,
        owner: Owner,
        algorithms: &[CertCompression],
    ) -> Result<(Digest, Arc<Certificate>)> {
        let cannot = |what: &str, path: &Path| format!("cannot read {what} {path:?}");
        let read = |what: &str, path: &Path| paths::read_secret(path, owner).with_context(|| cannot(what, path));
        let (cert, key) = (read("certificate", &files.cert)?, read("key", &files.key)?);
        let chain =
            files.chain.as_ref().map(|path| Ok::<_, anyhow::Error>((read("chain", path)?, path))).transpose()?;

        let mut hasher = Sha256::new_with_prefix(format!("{algorithms:?}"));
        for bytes in [&cert, &key].into_iter().chain(chain.as_ref().map(|chain| &chain.0)) {
            hasher.update(bytes.len().to_le_bytes());
            hasher.update(bytes);
        }
        let hash = hasher.finalize().into();
        if let Some(known) = self.by_content.get(&hash) {
            return Ok((hash, Arc::clone(known)));
        }

        let mut listed = pem::certificates(&cert).with_context(|| cannot("certificate", &files.cert))?;
        if let Some((bytes, path)) = chain {
            listed.extend(pem::certificates(&bytes).with_context(|| cannot("chain", path))?);
        }
        let key = pem::key(&key).with_context(|| cannot("key", &files.key))?;
        let certificate = identity::prepare(listed, key, algorithms);
        Ok((
            hash,
            Arc::new(
                certificate
                    .with_context(|| format!("cannot use certificate {:?} with key {:?}", files.cert, files.key))?,
            ),
        ))
    }
}

/// What is wrong with a certificate, but must not keep it or the other sites from being served.
pub fn warnings(certificate: &Certificate, names: &[ServerName]) -> Vec<String> {
    let (vhost, expiry) = (&names[0], expiry(certificate));
    let mut warnings = Vec::new();
    match certificate.not_after - Timestamp::now().as_second() {
        ..0 => warnings.push(format!("the certificate of vhost {vhost} expired at {expiry}; renew it and reload")),
        0..NEARLY_EXPIRED => {
            warnings.push(format!("the certificate of vhost {vhost} expires soon, at {expiry}; renew it and reload"))
        }
        _ => {}
    }
    let uncovered = names
        .iter()
        .filter(|name| !name.is_catch_all() && !certificate.names.iter().any(|own| own.covers(name.as_str())));
    warnings.extend(uncovered.map(|name| {
        format!("the certificate of vhost {vhost} does not cover {name}; get one that does, or drop the name")
    }));
    warnings.extend(identity::missing_issuer(&certificate.chain).map(|issuer| {
        format!(
            "the certificate of vhost {vhost} comes without its intermediate, {issuer:?}, and clients that do not \
             know that will refuse it; name the full chain as cert (fullchain.pem), or the intermediate as chain"
        )
    }));
    warnings
}

pub fn expiry(certificate: &Certificate) -> Timestamp {
    Timestamp::from_second(certificate.not_after).unwrap_or(Timestamp::MAX)
}
