//! The keyring holds the certificate and private key of each vhost. A reload builds a new keyring from the files, and
//! falls back to the old keyring for a vhost whose files are bad.
//!
//! [`Keyring::reload`] reads files and waits for child processes, so the master's loop must not call it.

use std::collections::HashMap;

use taberna_ipc::settings::CertCompression;

use super::identity::{Identity, VhostId};
use super::validator::{self, ContentHash, Validator};
use crate::config::{CertificatePaths, VhostConfig};
use crate::ids::PoolId;
use crate::spawning::one_shot::OneShotRunner;

#[derive(Clone, Default)]
pub struct Keyring {
    pub by_vhost: HashMap<VhostId, Identity>,
    /// The identities by the hash of their files, so that a reload need not validate unchanged files again.
    by_content: HashMap<ContentHash, Identity>,
}

/// The outcome of loading one vhost's certificate.
pub enum LoadOutcome {
    /// The vhost has this identity, and there is nothing to report. For an ACME vhost without usable files, this is its
    /// previous identity.
    Loaded(Identity),
    /// The files are bad, so the vhost goes on with its previous identity. The string is the fault to report.
    Kept(Identity, String),
    /// The vhost has no identity. The string is the fault to report. There is none if the vhost needs no certificate,
    /// if it waits for one from ACME, or if the fault is in the configuration and has been reported there.
    NoIdentity(Option<String>),
}

/// The outcome of reading a vhost's files: the hash under which the validator has them, or the text of the error.
type ReadResult = Result<ContentHash, String>;

impl Keyring {
    /// Reads and validates the files of all vhosts. Returns the new keyring, and one outcome for each vhost, in order.
    /// The certificates are compressed with each algorithm in `compression`.
    pub fn reload(
        &self,
        vhost_configs: &[VhostConfig],
        compression: &[CertCompression],
        runner: &OneShotRunner,
    ) -> (Self, Vec<LoadOutcome>) {
        let mut validator = Validator::new(&self.by_content, compression, runner);
        let read_results = read_and_enqueue(vhost_configs, &mut validator);
        validator.validate_queued();

        let mut new_keyring = Self::default();
        let mut outcomes = Vec::new();
        for (vhost_config, read_result) in vhost_configs.iter().zip(read_results) {
            let outcome = match read_result {
                None => self.fall_back(vhost_config, None, &mut validator),
                Some(Err(error)) => self.fall_back(vhost_config, Some(error), &mut validator),
                Some(Ok(hash)) => match validator.result(&hash) {
                    Ok(identity) => {
                        new_keyring.by_content.insert(hash, identity.clone());
                        LoadOutcome::Loaded(identity)
                    }
                    Err(error) => self.fall_back(vhost_config, Some(error), &mut validator),
                },
            };
            if let LoadOutcome::Loaded(identity) | LoadOutcome::Kept(identity, _) = &outcome {
                new_keyring.by_vhost.insert(VhostId::new(&vhost_config.pool(), &vhost_config.vhost), identity.clone());
            }
            outcomes.push(outcome);
        }
        (new_keyring, outcomes)
    }

    /// Decides the outcome for a vhost that has no usable files. `error` is None if it names no files at all.
    fn fall_back(&self, vhost_config: &VhostConfig, error: Option<String>, validator: &mut Validator) -> LoadOutcome {
        if vhost_config.vhost.uses_acme {
            // Until the CA has issued a certificate, the vhost is served with its previous one, such as certbot's.
            return match self.previous_identity(vhost_config, validator) {
                Some(identity) => LoadOutcome::Loaded(identity),
                None => LoadOutcome::NoIdentity(None),
            };
        }
        let Some(error) = error else { return LoadOutcome::NoIdentity(None) };
        let fault = format!("vhost {}: {error}", vhost_config.vhost.names[0]);
        match self.previous_identity(vhost_config, validator) {
            Some(identity) => LoadOutcome::Kept(identity, format!("{fault} (the vhost keeps its old certificate)")),
            None => LoadOutcome::NoIdentity(Some(fault)),
        }
    }

    fn previous_identity(&self, vhost_config: &VhostConfig, validator: &mut Validator) -> Option<Identity> {
        let identity = self.by_vhost.get(&VhostId::new(&vhost_config.pool(), &vhost_config.vhost))?;
        // An identity from the upgrade handover lacks the signature schemes and most else that a validation finds out.
        let is_from_handover = identity.certificate.signature_schemes.is_empty();
        if is_from_handover {
            validator.rebuild_from_handover(&vhost_config.pool(), identity)
        } else {
            Some(identity.clone())
        }
    }
}

/// Reads each vhost's files, and queues them in `validator`. Returns one entry for each vhost, which is None if the
/// vhost names no files. Files that several vhosts of one pool share are read only once.
fn read_and_enqueue(vhost_configs: &[VhostConfig], validator: &mut Validator) -> Vec<Option<ReadResult>> {
    #[derive(PartialEq, Eq, Hash)]
    struct PoolFiles<'a> {
        pool: PoolId,
        paths: &'a CertificatePaths,
    }

    let mut already_read: HashMap<PoolFiles, ReadResult> = HashMap::new();
    let mut results = Vec::new();
    for vhost_config in vhost_configs {
        let Some(paths) = &vhost_config.certificate_paths else {
            results.push(None);
            continue;
        };
        let pool_files = PoolFiles { pool: vhost_config.pool(), paths };
        if let Some(result) = already_read.get(&pool_files) {
            results.push(Some(result.clone()));
            continue;
        }
        let result = match validator::read_files(paths, &pool_files.pool) {
            Ok(contents) => Ok(validator.enqueue(&pool_files.pool, contents)),
            Err(error) => Err(format!("{error:#}")),
        };
        already_read.insert(pool_files, result.clone());
        results.push(Some(result));
    }
    results
}
