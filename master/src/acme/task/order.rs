//! One attempt to get a certificate for a vhost. An attempt makes up to four ACME orders:
//!
//! 1. An order for all of the vhost's names, or else the unfinished order from an earlier attempt.
//! 2. If the CA could not validate the names, perhaps the same order with the other challenge method.
//! 3. If some names have failed, up to two orders without those names.
//!
//! A failed order is not an `Err` of the outer `Result` here: it is an [`OrderResult`], and goes into the vhost's
//! record. An outer error means a failure on this machine, typically that the state cannot be written. It ends the
//! attempt, so that nothing is asked of the CA that is not recorded on the disk. Only the ACME thread runs this code.

use std::path::Path;

use anyhow::{Error, Result, anyhow};
use taberna_ipc::acme::{AcmeFailure, AcmeOutcome, AcmeTask, ChallengeMethod, OrderRequest};
use taberna_ipc::certificate::Certificate;
use taberna_ipc::keeper::{GeneratedKey, KeeperTask};
use taberna_ipc::names::ServerName;
use zeroize::Zeroizing;

use super::VhostTask;
use crate::acme::clock::{DAY, MINUTE, now};
use crate::acme::failure::{self, ACME_CHILD_FAILED, KEEPER_FAILED, UNUSABLE_CERTIFICATE};
use crate::acme::record::PendingOrder;
use crate::acme::schedule;
use crate::acme::store::{self, ACCOUNT_FILE};
use crate::certificates;

/// The most orders for a subset of the names in one attempt. One leaves out a name that the CA refuses at once, and one
/// leaves out a name that then fails its validation.
const MAX_SUBSET_ORDERS: usize = 2;
/// How far in the future a new certificate's validity may start, if the CA's clock is ahead. Clients would refuse a
/// certificate that starts later.
const MAX_CLOCK_SKEW_SECONDS: i64 = 5 * MINUTE;
const MAX_RETRY_AFTER_SECONDS: u64 = 7 * DAY as u64;

/// The result of one order. `Ok` means that the vhost has its new certificate.
type OrderResult = Result<(), AcmeFailure>;

impl VhostTask<'_> {
    /// Makes one attempt to get a certificate, and records its result.
    pub fn order(&mut self) -> Result<()> {
        self.record_attempt_start();
        let pending_order = self.vhost.record.pending_order.as_ref();
        let names = pending_order.map_or(self.configured_names(), |order| &order.names).to_vec();
        let mut method = pending_order.map_or(self.choose_method(), |order| order.method);

        let mut result = self.run_order(&names, method)?;
        if let Err(failure) = &result
            && self.should_try_other_method(failure, method)
        {
            method = other_method(method);
            result = self.run_order(&names, method)?;
        }

        match result {
            // A resumed order may be for a subset of the names. Its success does not end the failure of the others.
            Ok(()) if names != self.configured_names() => {}
            Ok(()) => self.record_success(method),
            Err(mut failure) => {
                self.order_without_failed_names(&names, &mut failure, method)?;
                self.record_failure(&failure, method)?;
            }
        }
        self.save_rate_limit()?;
        self.save_record()
    }

    /// Counts the attempt as a failure in advance, so that a crash during it counts too.
    fn record_attempt_start(&mut self) {
        let names = self.configured_names();
        let record = &mut self.vhost.record;
        if record.names != names {
            record.names = names.to_vec();
            record.failures = 0;
            record.pending_order = None;
        }
        record.attempted_at = Some(now());
        // An interrupted attempt that is resumed at once has been counted already.
        if !schedule::can_resume_at_once(record) {
            record.failures = record.failures.saturating_add(1);
        }
    }

    /// Chooses the challenge method for a new order. If both methods are possible, every second attempt in a row uses
    /// the one that is not preferred.
    fn choose_method(&self) -> ChallengeMethod {
        let record = &self.vhost.record;
        if !self.plan.can_answer_http_01 {
            ChallengeMethod::TlsAlpn
        } else if record.failures.is_multiple_of(2) {
            other_method(record.preferred_method)
        } else {
            record.preferred_method
        }
    }

    /// Returns true if an order that has failed with `method` should be repeated at once with the other method.
    ///
    /// Only the first attempt does that. Later attempts alternate instead, so that a name does not fail more often in
    /// an hour than the CA allows.
    fn should_try_other_method(&self, failure: &AcmeFailure, method: ChallengeMethod) -> bool {
        let record = &self.vhost.record;
        let is_first_attempt = record.failures == 1;
        let has_failed_validation =
            failure.needs_new_order && !failure.failed_names.is_empty() && !failure::is_refused_by_policy(failure);
        is_first_attempt && method == record.preferred_method && self.plan.can_answer_http_01 && has_failed_validation
    }

    /// Tries to get a certificate for those of `names` that have not failed. Further failures are added to `failure`.
    fn order_without_failed_names(
        &mut self,
        names: &[ServerName],
        failure: &mut AcmeFailure,
        method: ChallengeMethod,
    ) -> Result<()> {
        let mut remaining_names = names.to_vec();
        for _ in 0..MAX_SUBSET_ORDERS {
            let previous_count = remaining_names.len();
            remaining_names.retain(|name| !failure.failed_names.contains(name));
            if remaining_names.is_empty()
                || remaining_names.len() == previous_count
                || failure.retry_after_seconds.is_some()
            {
                break;
            }
            let schedule = self.vhost.schedule(self.configured_names(), None);
            if !schedule.should_order_subset(&remaining_names, now()) {
                break;
            }
            let Err(next_failure) = self.run_order(&remaining_names, method)? else { break };
            failure.failed_names.extend(next_failure.failed_names);
            failure.detail += &format!("; and without that: {}", next_failure.detail);
            failure.retry_after_seconds = next_failure.retry_after_seconds;
        }
        Ok(())
    }

    fn record_success(&mut self, method: ChallengeMethod) {
        let record = &mut self.vhost.record;
        record.failures = 0;
        record.error = None;
        record.preferred_method = method;
    }

    /// Logs the failure and puts it into the record. It also obeys `Retry-After`, and renames an unusable account's
    /// file, so that the next attempt registers a new account.
    fn record_failure(&mut self, failure: &AcmeFailure, method: ChallengeMethod) -> Result<()> {
        if let Some(retry_after) = failure.retry_after_seconds {
            let seconds = retry_after.min(MAX_RETRY_AFTER_SECONDS) as i64;
            self.vhost.record.blocked_until = now() + seconds;
            self.rate_limit.record_retry_after(now(), seconds, failure::is_rate_limited(failure));
        }
        let error = failure::explain(failure, method);
        tracing::error!(vhost = self.vhost_name(), error, "cannot get a certificate");
        self.vhost.record.error = Some(error);
        if failure::is_account_unusable(failure) && self.store.folder.join(ACCOUNT_FILE).exists() {
            self.store.rename_damaged(Path::new(ACCOUNT_FILE), &failure.detail)?;
        }
        Ok(())
    }

    /// Runs one order for `names`. It resumes the pending order if that is for the same names, and otherwise begins
    /// anew.
    fn run_order(&mut self, names: &[ServerName], method: ChallengeMethod) -> Result<OrderResult> {
        let resumable = self.vhost.record.pending_order.take().filter(|pending| pending.names == names);
        let mut pending = match resumable {
            Some(pending) => pending,
            None => match self.new_pending_order(names, method) {
                Ok(pending) => pending,
                Err(error) => return Ok(Err(local_failure(KEEPER_FAILED, &error))),
            },
        };
        let has_failed_before = pending.interruptions == PendingOrder::FAILED_ONCE;
        pending.interruptions = pending.interruptions.saturating_add(1);
        // A resumed order does not count against the CA's limit on new orders.
        if pending.url.is_none() {
            self.rate_limit.record_order(now());
        }
        let order = OrderRequest {
            names: names.to_vec(),
            csr: pending.csr.clone(),
            resume_url: pending.url.clone(),
            replaces: self.vhost.identity.as_ref().and_then(|identity| identity.certificate.renewal_id.clone()),
            preferred_challenge: method,
        };
        let key_pem = pending.key_pem.clone();
        self.vhost.record.pending_order = Some(pending);
        self.save_record()?;
        self.save_rate_limit()?;

        let result = self.submit_order(order, names, &key_pem)?;

        // An order that the CA may still finish is resumed by the next attempt. That happens only once, because the
        // order may be stuck.
        let may_resume = !has_failed_before && result.as_ref().is_err_and(|failure| !failure.needs_new_order);
        match &mut self.vhost.record.pending_order {
            Some(pending) if may_resume && pending.url.is_some() => {
                pending.interruptions = PendingOrder::FAILED_ONCE;
                pending.challenges = Vec::new();
            }
            _ => self.vhost.record.pending_order = None,
        }
        self.save_record()?;
        Ok(result)
    }

    /// Has a one-shot keeper, a sandboxed child, make a private key and a certificate signing request for `names`.
    fn new_pending_order(&self, names: &[ServerName], method: ChallengeMethod) -> Result<PendingOrder> {
        let task = KeeperTask::GenerateKey(names.to_vec());
        let answer: Result<GeneratedKey, String> = self.plan.runner.run_keeper_task(&self.pool(), task)?;
        let new_key = answer.map_err(Error::msg)?;
        Ok(PendingOrder {
            names: names.to_vec(),
            key_pem: new_key.pem,
            csr: new_key.csr,
            method,
            url: None,
            challenges: Vec::new(),
            interruptions: 0,
        })
    }

    /// Has the ACME child carry out `order`, which is for `names`, and installs the certificate if the CA issues one.
    fn submit_order(&mut self, order: OrderRequest, names: &[ServerName], key_pem: &str) -> Result<OrderResult> {
        tracing::info!(vhost = self.vhost_name(), authority = self.plan.ca.directory_url, "ordering a certificate");
        let child_result = self.run_acme_child(AcmeTask::Order(order));
        // Whatever the result is, the workers stop answering the order's challenges.
        self.mailbox.publish_challenges(self.vhost_id, &[]);

        let failure = match child_result {
            Ok(AcmeOutcome::CertificateChain(chain_pem)) => {
                let pem = Zeroizing::new(format!("{key_pem}{chain_pem}").into_bytes());
                return self.install_certificate(names, pem);
            }
            Ok(AcmeOutcome::Failed(mut failure)) => {
                failure.failed_names = failure::failed_names(&failure, names);
                failure
            }
            Ok(AcmeOutcome::RenewalWindow { .. }) => {
                local_failure(ACME_CHILD_FAILED, &anyhow!("the ACME child has answered another question"))
            }
            Err(error) => local_failure(ACME_CHILD_FAILED, &error),
        };
        Ok(Err(failure))
    }

    /// Checks a new certificate, stores it under each of `names`, and makes it the vhost's. `pem` holds the private key
    /// and the chain.
    fn install_certificate(&mut self, names: &[ServerName], pem: Zeroizing<Vec<u8>>) -> Result<OrderResult> {
        let identity = match self.validate_pem(pem.clone())? {
            Ok(identity) => identity,
            Err(reason) => return Ok(Err(unusable_certificate_failure(&reason))),
        };
        if let Err(reason) = check_names_and_dates(&identity.certificate, names) {
            return Ok(Err(unusable_certificate_failure(&reason)));
        }
        for name in names {
            self.store.write_bytes(&store::certificate_file(self.vhost_id, name), &pem)?;
        }
        let expires = certificates::expiry(&identity.certificate);
        tracing::info!(vhost = self.vhost_name(), names = names.len(), %expires, "got a certificate");
        self.vhost.identity = Some(identity);
        Ok(Ok(()))
    }
}

fn other_method(method: ChallengeMethod) -> ChallengeMethod {
    match method {
        ChallengeMethod::Http => ChallengeMethod::TlsAlpn,
        ChallengeMethod::TlsAlpn => ChallengeMethod::Http,
    }
}

/// Checks that a new certificate has all of `ordered_names`, and is valid now. The error is the reason why not.
fn check_names_and_dates(certificate: &Certificate, ordered_names: &[ServerName]) -> Result<(), String> {
    if let Some(name) = ordered_names.iter().find(|name| !certificate.names.contains(name)) {
        return Err(format!("it does not cover {name}"));
    }
    if certificate.not_after <= now() || certificate.not_before > now() + MAX_CLOCK_SKEW_SECONDS {
        return Err("it is not valid now; see that this machine's clock is right".into());
    }
    Ok(())
}

/// Describes the failure of one of our own children as a failed order.
fn local_failure(kind: &str, error: &Error) -> AcmeFailure {
    AcmeFailure { kind: kind.into(), detail: format!("{error:#}"), ..AcmeFailure::default() }
}

fn unusable_certificate_failure(reason: &str) -> AcmeFailure {
    AcmeFailure {
        kind: UNUSABLE_CERTIFICATE.into(),
        detail: format!("the authority has sent a certificate that is of no use: {reason}"),
        needs_new_order: true,
        ..AcmeFailure::default()
    }
}
