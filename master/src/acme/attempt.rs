//! One vhost's dealings with the authority. Each step is on the disk before the next is taken.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use jiff::Timestamp;
use taberna_ipc::acme::{AcmeFailure, AcmeOutcome, AcmeProgress, AcmeStart, AcmeTask, ChallengeMethod, Order};
use taberna_ipc::certificate::Challenge;
use taberna_ipc::keeper::{CertificateFiles, KeeperTask, NewKey, ValidatedCertificate};
use taberna_ipc::names::ServerName;
use zeroize::Zeroizing;

use super::cures::{self, is_by_policy, names_at_fault};
use super::record::{Account, Advice, Pace, Pending, Record};
use super::schedule::{self, Case};
use super::store::{self, Store};
use super::wanted::AcmePlan;
use crate::certificates::{Identity, VhostKey};
use crate::ids::PoolId;

pub const PACE_FILE: &str = "pace.json";
const ACCOUNT_FILE: &str = "account.json";
/// After a failure: one for a name that is refused outright, and one for a name that then fails its validation.
const MAX_PARTIAL_ORDERS: usize = 2;
const MAX_AUTHORIZATION: usize = 300;
/// For the master's loop to see the challenges, and for the workers to hear of them.
const TIME_TO_SPREAD: Duration = Duration::from_millis(300);
/// A certificate from an authority whose clock is ahead by more would be refused by clients.
const CLOCK_SLACK: i64 = 300;

#[derive(Default)]
pub struct Vhost {
    pub record: Record,
    pub held: Option<Identity>,
}

pub struct Attempt<'a> {
    pub wanted: &'a AcmePlan,
    pub store: &'a Store,
    pub pace: &'a mut Pace,
    pub key: &'a VhostKey,
    pub vhost: &'a mut Vhost,
    /// Has the workers answer these.
    pub publish: &'a dyn Fn(&[Challenge]),
}

pub fn now() -> i64 {
    Timestamp::now().as_second()
}

impl Attempt<'_> {
    pub fn load(&mut self) -> Result<()> {
        self.vhost.record = self.store.read(&store::file_of(self.key, "json"))?.unwrap_or_default();
        let (names, mut found) = (&self.wanted.vhosts[self.key], Vec::<(Zeroizing<Vec<u8>>, Identity)>::new());
        for file in store::certificate_files(&self.store.folder, self.key, names) {
            let bytes = Zeroizing::new(std::fs::read(self.store.folder.join(&file))?);
            if found.iter().all(|(other, _)| *other != bytes) {
                match self.examine(bytes.clone())? {
                    Ok(identity) => found.push((bytes, identity)),
                    Err(reason) => self.store.set_aside(&file, &reason)?,
                }
            }
        }
        let worth = |Identity { certificate, .. }: &Identity| {
            let covered = names.iter().filter(|name| certificate.names.contains(name)).count();
            (certificate.not_after > now(), certificate.names.contains(&names[0]), covered, certificate.not_after)
        };
        self.vhost.held = found.into_iter().map(|(_, identity)| identity).max_by_key(worth);
        Ok(())
    }

    pub fn ask_renewal(&mut self) -> Result<()> {
        let Some(held) = self.vhost.held.clone() else { return Ok(()) };
        let certificate = held.certificate.renewal_id.clone().unwrap_or_default();
        let earlier = self.vhost.record.advice.take().filter(|advice| advice.certificate == certificate);
        let ask_again_in = |suggested| now() + schedule::advice_pause(suggested, &held.certificate);
        let mut advice = Advice {
            certificate: certificate.clone(),
            window: earlier.and_then(|advice| advice.window),
            ask_again_at: ask_again_in(None),
        };
        self.vhost.record.advice = Some(advice.clone());
        self.save()?;
        // An authority need not give any.
        if let Ok(AcmeOutcome::Window { start, end, ask_again_in: pause }) =
            self.send_child(AcmeTask::AskRenewal(certificate))
        {
            (advice.window, advice.ask_again_at) = ((start < end).then_some((start, end)), ask_again_in(Some(pause)));
        }
        self.vhost.record.advice = Some(advice);
        self.save()
    }

    /// An error means that the state cannot be written. Then nothing has been asked of the authority that is not on record.
    pub fn order(&mut self) -> Result<()> {
        let (names, record) = (&self.wanted.vhosts[self.key], &mut self.vhost.record);
        if record.names != *names {
            (record.names, record.failures, record.pending) = (names.clone(), 0, None);
        }
        let is_resumed = record
            .pending
            .as_ref()
            .is_some_and(|pending| pending.url.is_some() && pending.interruptions <= schedule::QUICK_RESUMPTIONS);
        (record.attempted_at, record.failures) = (Some(now()), record.failures.saturating_add(u32::from(!is_resumed)));
        let (usual, failures) = (record.method, record.failures);
        let other = if usual == ChallengeMethod::Http { ChallengeMethod::TlsAlpn } else { ChallengeMethod::Http };
        let mut method = match self.wanted.has_port_80 {
            true if failures % 2 == 0 => other,
            true => usual,
            false => ChallengeMethod::TlsAlpn,
        };
        let (first, begun_with) =
            record.pending.as_ref().map_or((names.clone(), method), |pending| (pending.names.clone(), pending.method));
        method = begun_with;

        let mut outcome = self.obtain(&first, method)?;
        // Later attempts take turns, so that a name does not fail too often in an hour.
        if failures == 1
            && method == usual
            && self.wanted.has_port_80
            && outcome
                .as_ref()
                .is_err_and(|failure| failure.is_final && !failure.names.is_empty() && !is_by_policy(failure))
        {
            method = other;
            outcome = self.obtain(&first, method)?;
        }
        if let Err(failure) = &mut outcome {
            self.obtain_the_rest(&first, failure, method)?;
        }
        self.conclude(outcome, method, first == *names)
    }

    /// Without the names that have failed. What goes wrong with that is added to `failure`.
    fn obtain_the_rest(
        &mut self,
        names: &[ServerName],
        failure: &mut AcmeFailure,
        method: ChallengeMethod,
    ) -> Result<()> {
        let mut rest = names.to_vec();
        for _ in 0..MAX_PARTIAL_ORDERS {
            let before = rest.len();
            rest.retain(|name| !failure.names.contains(name));
            let held = self.vhost.held.as_ref().map(|held| &*held.certificate);
            let case =
                Case { names: &self.wanted.vhosts[self.key], held, record: &self.vhost.record, reloaded_at: None };
            if !(1..before).contains(&rest.len()) || failure.retry_after.is_some() || !case.may_settle_for(&rest, now())
            {
                break;
            }
            let Err(further) = self.obtain(&rest, method)? else { break };
            failure.names.extend(further.names);
            failure.detail += &format!("; and without that: {}", further.detail);
            failure.retry_after = further.retry_after;
        }
        Ok(())
    }

    fn conclude(&mut self, outcome: Result<(), AcmeFailure>, method: ChallengeMethod, was_for_all: bool) -> Result<()> {
        let (record, vhost) = (&mut self.vhost.record, self.key.1.as_str());
        match outcome {
            Ok(()) if was_for_all => (record.failures, record.error, record.method) = (0, None, method),
            Ok(()) => {}
            Err(failure) => {
                if let Some(seconds) = failure.retry_after.map(|seconds| seconds.min(7 * 86_400) as i64) {
                    record.not_before = now() + seconds;
                    self.pace.note_retry_after(now(), seconds, failure.kind == "rateLimited");
                }
                let error = cures::explain(&failure, method);
                tracing::error!(vhost, error, "cannot get a certificate");
                record.error = Some(error);
                if ["accountDoesNotExist", "damagedAccount"].contains(&&*failure.kind)
                    && self.store.folder.join(ACCOUNT_FILE).exists()
                {
                    self.store.set_aside(Path::new(ACCOUNT_FILE), &failure.detail)?;
                }
            }
        }
        self.store.write(Path::new(PACE_FILE), self.pace)?;
        self.save()
    }

    /// One order, from the start or from where it was left.
    fn obtain(&mut self, names: &[ServerName], method: ChallengeMethod) -> Result<Result<(), AcmeFailure>> {
        let own_failure = |kind: &str, error: anyhow::Error| AcmeFailure {
            kind: kind.into(),
            detail: format!("{error:#}"),
            ..AcmeFailure::default()
        };
        let mut pending = match self.vhost.record.pending.take().filter(|pending| pending.names == names) {
            Some(pending) => pending,
            None => match self.make_key(names) {
                Ok(NewKey { pem, request }) => Pending {
                    names: names.to_vec(),
                    key: pem,
                    request,
                    method,
                    url: None,
                    challenges: Vec::new(),
                    interruptions: 0,
                },
                Err(error) => return Ok(Err(own_failure("keeper", error))),
            },
        };
        let has_failed_before = pending.interruptions == u32::MAX;
        pending.interruptions = pending.interruptions.saturating_add(1);
        if pending.url.is_none() {
            self.pace.note_order(now());
        }
        let replaces = self.vhost.held.as_ref().and_then(|held| held.certificate.renewal_id.clone());
        let order = Order {
            names: names.to_vec(),
            request: pending.request.clone(),
            url: pending.url.clone(),
            replaces,
            method,
        };
        let key = pending.key.clone();
        self.vhost.record.pending = Some(pending);
        self.save()?;
        self.store.write(Path::new(PACE_FILE), self.pace)?;

        tracing::info!(
            vhost = self.key.1.as_str(),
            authority = self.wanted.authority.directory,
            "ordering a certificate"
        );
        let answer = self.send_child(AcmeTask::Order(order));
        (self.publish)(&[]);
        let outcome = match answer {
            Ok(AcmeOutcome::Chain(chain)) => {
                self.accept(names, Zeroizing::new(format!("{}{chain}", *key).into_bytes()))?
            }
            Ok(AcmeOutcome::Failed(mut failure)) => {
                failure.names = names_at_fault(&failure, names);
                Err(failure)
            }
            Ok(AcmeOutcome::Window { .. }) => {
                Err(own_failure("child", anyhow!("the ACME child has answered another question")))
            }
            Err(error) => Err(own_failure("child", error)),
        };
        let pending = &mut self.vhost.record.pending;
        // One that the authority may still finish is taken up by the next attempt, but only once: it may be stuck.
        *pending = pending.take().filter(|pending| {
            pending.url.is_some() && !has_failed_before && outcome.as_ref().is_err_and(|failure| !failure.is_final)
        });
        if let Some(pending) = pending {
            (pending.interruptions, pending.challenges) = (u32::MAX, Vec::new());
        }
        self.save()?;
        Ok(outcome)
    }

    fn accept(&mut self, names: &[ServerName], file: Zeroizing<Vec<u8>>) -> Result<Result<(), AcmeFailure>> {
        let fit = |identity: Identity| {
            let certificate = &identity.certificate;
            match names.iter().find(|name| !certificate.names.contains(name)) {
                Some(name) => Err(format!("it does not cover {name}")),
                None if certificate.not_after <= now() || certificate.not_before > now() + CLOCK_SLACK => {
                    Err("it is not valid now; see that this machine's clock is right".into())
                }
                None => Ok(identity),
            }
        };
        let identity = match self.examine(file.clone())?.and_then(fit) {
            Ok(identity) => identity,
            Err(reason) => {
                let detail = format!("the authority has sent a certificate that is of no use: {reason}");
                return Ok(Err(AcmeFailure {
                    kind: "certificate".into(),
                    detail,
                    is_final: true,
                    ..AcmeFailure::default()
                }));
            }
        };
        for name in names {
            self.store.write_bytes(&store::certificate_file(self.key, name), &file)?;
        }
        let expires = crate::certificates::expiry(&identity.certificate);
        tracing::info!(vhost = self.key.1.as_str(), names = names.len(), %expires, "got a certificate");
        self.vhost.held = Some(identity);
        Ok(Ok(()))
    }

    fn send_child(&mut self, task: AcmeTask) -> Result<AcmeOutcome> {
        let account = self.store.read::<Account>(Path::new(ACCOUNT_FILE))?.map(|account| account.credentials);
        let mut may_register = account.is_none();
        ensure!(!may_register || matches!(task, AcmeTask::Order(_)), "there is no account");
        let (wanted, mut orders) = (self.wanted, 0);
        wanted.runner.ask_authority(AcmeStart { authority: wanted.authority.clone(), account, task }, |progress| {
            match (progress, self.vhost.record.pending.as_mut()) {
                (AcmeProgress::Account(credentials), _) if std::mem::take(&mut may_register) => {
                    return self.store.write(Path::new(ACCOUNT_FILE), &Account { credentials });
                }
                (AcmeProgress::Ordered(url), Some(pending)) if std::mem::replace(&mut orders, 1) == 0 => {
                    pending.url = Some(url)
                }
                (AcmeProgress::Challenge(challenge), Some(pending)) => {
                    let is_plain = challenge
                        .authorization
                        .bytes()
                        .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
                    ensure!(
                        is_plain && challenge.authorization.len() <= MAX_AUTHORIZATION,
                        "a challenge's token is malformed"
                    );
                    ensure!(pending.names.contains(&challenge.name), "a challenge is for a name that was not ordered");
                    pending.challenges.retain(|other| other.name != challenge.name);
                    pending.challenges.push(challenge);
                    return Ok(());
                }
                (AcmeProgress::Challenged, Some(pending)) => {
                    (self.publish)(&pending.challenges);
                    std::thread::sleep(TIME_TO_SPREAD);
                }
                _ => anyhow::bail!("the ACME child has spoken out of turn"),
            }
            self.save()
        })
    }

    fn make_key(&self, names: &[ServerName]) -> Result<NewKey> {
        self.wanted
            .runner
            .ask_keeper::<Result<NewKey, String>>(&self.pool(), KeeperTask::MakeKey(names.to_vec()))?
            .map_err(anyhow::Error::msg)
    }

    /// The outer error says nothing of the file.
    fn examine(&self, file: Zeroizing<Vec<u8>>) -> Result<Result<Identity, String>> {
        let material = CertificateFiles {
            certificates: vec![("the certificate".into(), file.clone())],
            key: ("our key".into(), file),
        };
        let errand = KeeperTask::Examine(vec![material], self.wanted.compression.clone());
        let mut answers: Vec<Result<ValidatedCertificate, String>> =
            self.wanted.runner.ask_keeper(&self.pool(), errand)?;
        Ok(answers.pop().ok_or_else(|| anyhow!("a keeper has not answered"))?.map(Identity::from))
    }

    fn pool(&self) -> PoolId {
        self.key.0.clone().map_or(PoolId::Main, PoolId::Tenant)
    }

    fn save(&self) -> Result<()> {
        self.store.write(&store::file_of(self.key, "json"), &self.vhost.record)
    }
}
