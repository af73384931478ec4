//! Reads certificate and key files, and has them validated by one-shot keepers. A one-shot keeper is a sandboxed child
//! that parses the files, answers and exits. Each keeper gets the files of only one pool.
//!
//! Call [`Validator::enqueue`] for all files, then [`Validator::validate_queued`], and then [`Validator::result`].
//! Reading and validating block, so the master's loop must not use this module.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};
use taberna_ipc::keeper::{CertificateFiles, KeeperTask, NamedFile, ValidatedCertificate};
use taberna_ipc::settings::CertCompression;

use super::identity::Identity;
use crate::config::CertificatePaths;
use crate::ids::PoolId;
use crate::spawning::one_shot::OneShotRunner;
use crate::{parallel, paths};

/// The most certificates that one keeper gets, so that thousands of them are spread over the CPUs.
const MAX_BATCH_SIZE: usize = 256;

/// The SHA-256 hash of all that a validation depends on: the pool, the compression algorithms, and the files' names and
/// contents.
pub type ContentHash = [u8; 32];

/// A keeper's answer for one certificate and its key. The error says what is wrong with them.
pub type ValidationResult = Result<ValidatedCertificate, String>;

/// Validates many certificates, and each distinct one only once.
pub struct Validator<'a> {
    /// The identities that were validated for the previous plan.
    cache: &'a HashMap<ContentHash, Identity>,
    compression: &'a [CertCompression],
    runner: &'a OneShotRunner,
    /// The files that a keeper still has to validate.
    queued: BTreeMap<PoolId, BTreeMap<ContentHash, CertificateFiles>>,
    results: HashMap<ContentHash, Result<Identity, String>>,
}

/// The work for one keeper.
struct Batch<'a> {
    pool: &'a PoolId,
    hashes: Vec<ContentHash>,
    /// The files that belong to each of `hashes`.
    files: Vec<&'a CertificateFiles>,
}

impl<'a> Validator<'a> {
    pub fn new(
        cache: &'a HashMap<ContentHash, Identity>,
        compression: &'a [CertCompression],
        runner: &'a OneShotRunner,
    ) -> Self {
        Self { cache, compression, runner, queued: BTreeMap::new(), results: HashMap::new() }
    }

    /// Queues one certificate's files, unless their result is known already. Returns the argument for [`Self::result`].
    pub fn enqueue(&mut self, pool: &PoolId, files: CertificateFiles) -> ContentHash {
        let hash = self.content_hash(pool, &files);
        if let Some(identity) = self.cache.get(&hash) {
            self.results.insert(hash, Ok(identity.clone()));
        } else if !self.results.contains_key(&hash) {
            self.queued.entry(pool.clone()).or_default().insert(hash, files);
        }
        hash
    }

    /// Validates all queued files, with several keepers in parallel.
    pub fn validate_queued(&mut self) {
        let queued = std::mem::take(&mut self.queued);
        let batches = split_into_batches(&queued);
        let results_by_batch = parallel::map(&batches, |batch| self.validate_batch(batch));
        for (batch, results) in batches.into_iter().zip(results_by_batch) {
            self.results.extend(batch.hashes.into_iter().zip(results));
        }
    }

    /// Returns the identity in the files with this `hash`, or the text of the error.
    ///
    /// It panics if the files are still queued.
    pub fn result(&self, hash: &ContentHash) -> Result<Identity, String> {
        self.results[hash].clone()
    }

    /// An identity that was handed over in an upgrade has only its chain and its key. This validates those again, to
    /// build a complete identity. Returns None if they are not valid.
    pub fn rebuild_from_handover(&mut self, pool: &PoolId, identity: &Identity) -> Option<Identity> {
        // The bytes come from no file, so their descriptions are empty.
        let unnamed_file = |contents| NamedFile { description: String::new(), contents };
        let certificates = identity.certificate.chain.iter().map(|der| unnamed_file(der.clone().into())).collect();
        let key = unnamed_file(identity.key.der.clone());
        let hash = self.enqueue(pool, CertificateFiles { certificates, key });
        self.validate_queued();
        match self.result(&hash) {
            Ok(identity) => Some(identity),
            Err(error) => {
                taberna_ipc::debug!(error, "cannot use a certificate from before the upgrade");
                None
            }
        }
    }

    fn content_hash(&self, pool: &PoolId, files: &CertificateFiles) -> ContentHash {
        let mut hasher = Sha256::new_with_prefix(format!("{pool:?} {:?}", self.compression));
        for NamedFile { description, contents } in files.certificates.iter().chain([&files.key]) {
            hasher.update(format!("{description} {}", contents.len()));
            hasher.update(contents);
        }
        hasher.finalize().into()
    }

    /// Runs one keeper. Returns exactly one result for each certificate of the batch, whatever the keeper answers.
    fn validate_batch(&self, batch: &Batch) -> Vec<Result<Identity, String>> {
        let files = batch.files.iter().copied().cloned().collect();
        let task = KeeperTask::ValidateCertificates(files, self.compression.to_vec());
        let keeper_result = self.runner.run_keeper_task::<Vec<ValidationResult>>(batch.pool, task);
        let missing_answer_error = match &keeper_result {
            Ok(_) => "a keeper has not looked at its certificate".to_owned(),
            Err(error) => format!("cannot have its certificate examined: {error:#}"),
        };
        let mut answers = keeper_result.unwrap_or_default().into_iter();

        let mut results = Vec::new();
        for _ in &batch.hashes {
            let answer = answers.next().unwrap_or_else(|| Err(missing_answer_error.clone()));
            // The text of an error comes from a child, and is shown to the operator.
            results.push(answer.map(Identity::from).map_err(|error| error.replace(char::is_control, " ")));
        }
        results
    }
}

fn split_into_batches(queued: &BTreeMap<PoolId, BTreeMap<ContentHash, CertificateFiles>>) -> Vec<Batch<'_>> {
    let mut batches = Vec::new();
    for (pool, files_by_hash) in queued {
        let hashes: Vec<ContentHash> = files_by_hash.keys().copied().collect();
        for chunk in hashes.chunks(MAX_BATCH_SIZE) {
            let files = chunk.iter().map(|hash| &files_by_hash[hash]).collect();
            batches.push(Batch { pool, hashes: chunk.to_vec(), files });
        }
    }
    batches
}

/// Reads the files of one certificate, which the configuration of `pool` names. It does not parse them. The pool
/// decides which symlinks may be followed.
pub fn read_files(certificate_paths: &CertificatePaths, pool: &PoolId) -> Result<CertificateFiles> {
    let mut certificates = vec![read_file("certificate", &certificate_paths.cert, pool)?];
    let key = read_file("key", &certificate_paths.key, pool)?;
    if let Some(chain_path) = &certificate_paths.chain {
        certificates.push(read_file("chain", chain_path, pool)?);
    }
    Ok(CertificateFiles { certificates, key })
}

/// Reads one file. `kind` is the word that comes before its path in error messages.
fn read_file(kind: &str, path: &Path, pool: &PoolId) -> Result<NamedFile> {
    let description = format!("{kind} {path:?}");
    let contents = paths::read_secret(path, pool).with_context(|| format!("cannot read {description}"))?;
    Ok(NamedFile { description, contents })
}
