//! The steps that the ACME thread runs for one vhost. This file loads the vhost's files and fetches its renewal
//! information. `order.rs` orders a certificate, and `acme_child.rs` runs the child that talks to the CA.
//!
//! Each change of state is written to the disk before the next request goes to the CA. So after a crash, an order can
//! be resumed, and the delays and rate limits still hold. All steps block, and only the ACME thread may run them.

mod acme_child;
mod order;

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use taberna_ipc::acme::{AcmeOutcome, AcmeTask};
use taberna_ipc::certificate::Certificate;
use taberna_ipc::keeper::{CertificateFiles, KeeperTask, NamedFile};
use taberna_ipc::names::ServerName;
use zeroize::Zeroizing;

use super::clock::now;
use super::mailbox::Mailbox;
use super::plan::AcmePlan;
use super::record::{RateLimit, RenewalInfo, RenewalWindow};
use super::schedule::renewal_info_interval;
use super::store::{self, RATE_LIMIT_FILE, Store};
use super::vhosts::VhostState;
use crate::certificates::{Identity, ValidationResult, VhostId};
use crate::ids::PoolId;

/// All that one step for one vhost needs.
pub struct VhostTask<'a> {
    pub plan: &'a AcmePlan,
    pub store: &'a Store,
    pub rate_limit: &'a mut RateLimit,
    /// Challenges go through this mailbox to the master's loop, and from there to the workers.
    pub mailbox: &'a Mailbox,
    /// One of the vhosts of `plan`.
    pub vhost_id: &'a VhostId,
    pub vhost: &'a mut VhostState,
}

/// A valid certificate file from the state folder.
struct StoredCertificate {
    pem: Zeroizing<Vec<u8>>,
    identity: Identity,
}

/// How well a certificate suits a vhost. The highest is best, and the fields are compared from top to bottom.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Suitability {
    is_unexpired: bool,
    covers_first_name: bool,
    covered_name_count: usize,
    expires_at: i64,
}

impl<'a> VhostTask<'a> {
    /// Reads the vhost's record, and picks the best of the certificates that are stored under its names.
    pub fn load(&mut self) -> Result<()> {
        self.vhost.record = self.store.read_json(&store::record_file(self.vhost_id))?.unwrap_or_default();

        let names = self.configured_names();
        let mut candidates: Vec<StoredCertificate> = Vec::new();
        for file in store::existing_certificate_files(&self.store.folder, self.vhost_id, names) {
            let path = self.store.folder.join(&file);
            let pem = Zeroizing::new(std::fs::read(&path).with_context(|| format!("cannot read {path:?}"))?);
            // A certificate is stored once for each of its names, and needs only one validation.
            if candidates.iter().any(|candidate| candidate.pem == pem) {
                continue;
            }
            match self.validate_pem(pem.clone())? {
                Ok(identity) => candidates.push(StoredCertificate { pem, identity }),
                Err(reason) => self.store.rename_damaged(&file, &reason)?,
            }
        }
        let identities = candidates.into_iter().map(|candidate| candidate.identity);
        self.vhost.identity = identities.max_by_key(|identity| Suitability::new(&identity.certificate, names));
        Ok(())
    }

    /// Asks the CA when to renew the vhost's certificate (RFC 9773), and stores the answer.
    pub fn fetch_renewal_info(&mut self) -> Result<()> {
        let Some(Identity { certificate, .. }) = self.vhost.identity.clone() else { return Ok(()) };
        let certificate_id = certificate.renewal_id.clone().unwrap_or_default();
        let previous_window = match &self.vhost.record.renewal_info {
            Some(previous) if previous.renewal_id == certificate_id => previous.window,
            _ => None,
        };
        // The time of the next request is stored first, so that a crash cannot cause a loop of requests.
        let mut info = RenewalInfo {
            renewal_id: certificate_id.clone(),
            window: previous_window,
            ask_again_at: now() + renewal_info_interval(None, &certificate),
        };
        self.vhost.record.renewal_info = Some(info.clone());
        self.save_record()?;

        // A CA need not offer renewal information, so a failure is not reported as a fault.
        match self.run_acme_child(AcmeTask::GetRenewalInfo(certificate_id)) {
            Ok(AcmeOutcome::RenewalWindow { start, end, retry_after_seconds: ask_again_in }) => {
                info.window = (start < end).then_some(RenewalWindow { start, end });
                info.ask_again_at = now() + renewal_info_interval(Some(ask_again_in), &certificate);
            }
            Ok(_) => {}
            Err(error) => taberna_ipc::debug!(%error, vhost = self.vhost_name(), "cannot ask when to renew"),
        }
        self.vhost.record.renewal_info = Some(info);
        self.save_record()
    }

    /// Has a one-shot keeper, a sandboxed child, parse and check a PEM text that holds a private key and a certificate
    /// chain.
    ///
    /// The inner error says what is wrong with the text. The outer error means that the keeper has failed, and says
    /// nothing about the text.
    fn validate_pem(&self, pem: Zeroizing<Vec<u8>>) -> Result<Result<Identity, String>> {
        let files = CertificateFiles {
            certificates: vec![NamedFile { description: "the certificate".into(), contents: pem.clone() }],
            key: NamedFile { description: "our key".into(), contents: pem },
        };
        let task = KeeperTask::ValidateCertificates(vec![files], self.plan.compression.clone());
        let mut results: Vec<ValidationResult> = self.plan.runner.run_keeper_task(&self.pool(), task)?;
        let result = results.pop().ok_or_else(|| anyhow!("a keeper has not answered"))?;
        Ok(result.map(Identity::from))
    }

    /// Returns all names that the vhost has in the configuration.
    fn configured_names(&self) -> &'a [ServerName] {
        &self.plan.vhosts[self.vhost_id]
    }

    /// Returns the vhost's first name, by which the log refers to it.
    fn vhost_name(&self) -> &'a str {
        self.vhost_id.first_name.as_str()
    }

    fn pool(&self) -> PoolId {
        self.vhost_id.pool()
    }

    fn save_record(&self) -> Result<()> {
        self.store.write_json(&store::record_file(self.vhost_id), &self.vhost.record)
    }

    fn save_rate_limit(&self) -> Result<()> {
        self.store.write_json(Path::new(RATE_LIMIT_FILE), self.rate_limit)
    }
}

impl Suitability {
    fn new(certificate: &Certificate, vhost_names: &[ServerName]) -> Self {
        Self {
            is_unexpired: certificate.not_after > now(),
            covers_first_name: certificate.names.contains(&vhost_names[0]),
            covered_name_count: vhost_names.iter().filter(|name| certificate.names.contains(name)).count(),
            expires_at: certificate.not_after,
        }
    }
}
