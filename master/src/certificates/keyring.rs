//! The certificates in service, and reading the next ones.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use sha2::{Digest as _, Sha256};
use taberna_ipc::certificate::Certificate;
use taberna_ipc::keeper::{CertificateFiles, KeeperTask, Key, ValidatedCertificate};
use taberna_ipc::names::ServerName;
use taberna_ipc::settings::CertCompression;

use crate::config::{KeyFiles, Site};
use crate::ids::PoolId;
use crate::spawning::one_shot::OneShotRunner;
use crate::{parallel, paths};

/// For one keeper, so that thousands are spread over the CPUs.
const BATCH: usize = 256;

type Digest = [u8; 32];
type Outcomes = HashMap<Digest, Result<Identity, String>>;

/// The tenant and the first name. A vhost that moves to another tenant does not take its key along.
pub type VhostKey = (Option<String>, ServerName);

#[derive(Clone)]
pub struct Identity {
    pub certificate: Arc<Certificate>,
    pub key: Arc<Key>,
}

#[derive(Clone, Default)]
pub struct Keyring {
    pub by_vhost: HashMap<VhostKey, Identity>,
    /// By the hash of the pool and the files' bytes, so that a reload does no work for those that are unchanged.
    by_content: HashMap<Digest, Identity>,
}

/// What came of loading one vhost's certificate.
pub enum Loaded {
    Fresh(Identity),
    /// The files are bad, and this is the one from before.
    Kept(Identity, String),
    /// With no message if the vhost needs none, or the configuration was at fault.
    Failed(Option<String>),
}

/// Material that a keeper has to look at, unless it is known.
struct Examination<'a> {
    known: &'a Keyring,
    algorithms: &'a [CertCompression],
    waiting: BTreeMap<PoolId, BTreeMap<Digest, CertificateFiles>>,
    outcomes: Outcomes,
}

impl Keyring {
    /// Reads every site's files. Returns the next keyring, and an outcome for each site.
    pub fn renew(&self, sites: &[Site], algorithms: &[CertCompression], runner: &OneShotRunner) -> (Self, Vec<Loaded>) {
        let mut examination =
            Examination { known: self, algorithms, waiting: BTreeMap::new(), outcomes: HashMap::new() };
        let mut read_before = HashMap::new();
        let mut submit = |site: &Site| {
            let source = (site.pool(), site.tls.clone()?);
            let fresh = |(pool, files): &(PoolId, KeyFiles)| {
                read(files, pool).map(|material| examination.add(pool, material)).map_err(|error| format!("{error:#}"))
            };
            Some(read_before.entry(source).or_insert_with_key(fresh).clone())
        };
        let digests: Vec<Option<Result<Digest, String>>> = sites.iter().map(&mut submit).collect();
        examination.run(runner);

        let (mut next, mut loaded) = (Self::default(), Vec::new());
        for (site, digest) in sites.iter().zip(digests) {
            let key = (site.tenant.clone(), site.vhost.names[0].clone());
            let outcome = match digest.map(|digest| Ok((digest.clone()?, examination.outcomes[&digest?].clone()?))) {
                // It is served with the one from before, such as certbot's, until the authority has issued one.
                None | Some(Err(_)) if site.vhost.uses_acme => {
                    let old = self.by_vhost.get(&key).and_then(|old| examination.complete(&site.pool(), old, runner));
                    old.map_or(Loaded::Failed(None), Loaded::Fresh)
                }
                None => Loaded::Failed(None),
                Some(Ok::<_, String>((digest, identity))) => {
                    Loaded::Fresh(next.by_content.entry(digest).or_insert(identity).clone())
                }
                Some(Err(error)) => {
                    let old = self.by_vhost.get(&key).and_then(|old| examination.complete(&site.pool(), old, runner));
                    match (old, format!("vhost {}: {error}", key.1)) {
                        (Some(old), fault) => {
                            Loaded::Kept(old, format!("{fault} (the vhost keeps its old certificate)"))
                        }
                        (None, fault) => Loaded::Failed(Some(fault)),
                    }
                }
            };
            if let Loaded::Fresh(identity) | Loaded::Kept(identity, _) = &outcome {
                next.by_vhost.insert(key, identity.clone());
            }
            loaded.push(outcome);
        }
        (next, loaded)
    }
}

impl Examination<'_> {
    fn add(&mut self, pool: &PoolId, material: CertificateFiles) -> Digest {
        let mut hasher = Sha256::new_with_prefix(format!("{pool:?} {:?}", self.algorithms));
        for (name, bytes) in material.certificates.iter().chain([&material.key]) {
            hasher.update(format!("{name} {}", bytes.len()));
            hasher.update(bytes);
        }
        let digest = hasher.finalize().into();
        if let Some(known) = self.known.by_content.get(&digest) {
            self.outcomes.insert(digest, Ok(known.clone()));
        } else if !self.outcomes.contains_key(&digest) {
            self.waiting.entry(pool.clone()).or_default().insert(digest, material);
        }
        digest
    }

    fn run(&mut self, runner: &OneShotRunner) {
        let waiting: Vec<(PoolId, Vec<_>)> = std::mem::take(&mut self.waiting)
            .into_iter()
            .map(|(pool, own)| (pool, own.into_iter().collect()))
            .collect();
        let batches: Vec<_> =
            waiting.iter().flat_map(|(pool, own)| own.chunks(BATCH).map(move |batch| (pool, batch))).collect();
        let outcomes = parallel::map(&batches, |(pool, batch)| {
            let errand = KeeperTask::Examine(
                batch.iter().map(|(_, material)| material.clone()).collect(),
                self.algorithms.to_vec(),
            );
            let (mut answers, failure) =
                match runner.ask_keeper::<Vec<Result<ValidatedCertificate, String>>>(pool, errand) {
                    Ok(answers) => (answers.into_iter(), "a keeper has not looked at its certificate".to_owned()),
                    Err(error) => (Vec::new().into_iter(), format!("cannot have its certificate examined: {error:#}")),
                };
            let mut next =
                || answers.next().unwrap_or(Err(failure.clone())).map_err(|fault| fault.replace(char::is_control, " "));
            batch.iter().map(|(digest, _)| (*digest, next().map(Identity::from))).collect::<Vec<_>>()
        });
        self.outcomes.extend(outcomes.into_iter().flatten());
    }

    /// One that came through an upgrade has only its chain and key.
    fn complete(&mut self, pool: &PoolId, old: &Identity, runner: &OneShotRunner) -> Option<Identity> {
        if !old.certificate.schemes.is_empty() {
            return Some(old.clone());
        }
        let certificates = old.certificate.chain.iter().map(|der| (String::new(), der.clone().into())).collect();
        let digest = self.add(pool, CertificateFiles { certificates, key: (String::new(), old.key.der.clone()) });
        self.run(runner);
        self.outcomes[&digest].clone().ok()
    }
}

impl From<ValidatedCertificate> for Identity {
    fn from(ValidatedCertificate { certificate, key }: ValidatedCertificate) -> Self {
        Self { key: Arc::new(Key { id: certificate.key_id, der: key }), certificate: Arc::new(certificate) }
    }
}

pub(super) fn read(files: &KeyFiles, pool: &PoolId) -> Result<CertificateFiles> {
    let one = |what: &str, path: &Path| {
        let name = format!("{what} {path:?}");
        let bytes = paths::read_secret(path, pool).with_context(|| format!("cannot read {name}"))?;
        anyhow::Ok((name, bytes))
    };
    let (certificate, key) = (one("certificate", &files.cert)?, one("key", &files.key)?);
    let chain = files.chain.as_ref().map(|path| one("chain", path)).transpose()?;
    Ok(CertificateFiles { certificates: [certificate].into_iter().chain(chain).collect(), key })
}
