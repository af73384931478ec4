//! The child that talks to a certificate authority (RFC 8555). It may resolve names and connect out. It has the
//! account's key, and no other key, root or listener.

mod client;
mod order;
mod report;

use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, Result};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use instant_acme::{Account, Error, ExternalAccountKey, NewAccount};
use taberna_ipc::acme::{AcmeFailure, AcmeOutcome, AcmeProgress, AcmeStart, AcmeTask, Authority};
use taberna_ipc::message::ToChild;
use taberna_ipc::start::Confinement;
use taberna_ipc::{keeper, text};

use self::client::{Client, again_on_bad_nonce};
use self::report::{Failed, Reporter};
use crate::startup::master_channel::MasterChannel;
use crate::startup::sandbox::policy::{RESOLVER_FILES, Rights, Shared};
use crate::startup::{self, sandbox};

/// The master gives up a little later.
const TIME_LIMIT: Duration = Duration::from_secs(150);

pub async fn run(start: AcmeStart, confinement: &Confinement, mut link: MasterChannel) -> Result<()> {
    crate::sys::use_built_in_resolver();
    startup::become_unprivileged(c"taberna-acme", confinement)?;
    let files: Vec<std::fs::File> = RESOLVER_FILES.iter().filter_map(|path| std::fs::File::open(path).ok()).collect();
    let readable: Vec<_> = files.iter().map(AsFd::as_fd).collect();
    let layers = sandbox::confine(confinement, Rights::Authority, &readable, &Shared::default())?;
    drop(files);

    let (client, reporter) = (Client::new(&start.authority.roots)?, Reporter::default());
    let follow_master = async {
        while let ToChild::Activate = link.order().await {
            reporter.go_on();
        }
    };
    let outcome = tokio::select! {
        outcome = tokio::time::timeout(TIME_LIMIT, work(&start, &client, &reporter)) => outcome,
        () = follow_master => return Ok(()),
    };
    let outcome = outcome.unwrap_or_else(|_| Err(Error::Timeout(None).into())).unwrap_or_else(|Failed(failure)| {
        AcmeOutcome::Failed(AcmeFailure { retry_after: client.retry_after(), ..failure })
    });
    startup::report_answer(&keeper::encode(&outcome), layers);
    Ok(())
}

async fn work(start: &AcmeStart, client: &Client, reporter: &Reporter) -> Result<AcmeOutcome, Failed> {
    let account = match &start.account {
        Some(stored) => {
            let credentials = serde_json::from_str(stored).map_err(|error| Failed::own("damagedAccount", error))?;
            Account::builder_with_http(Box::new(client.clone())).from_credentials(credentials).await?
        }
        None => register(&start.authority, client, reporter).await?,
    };
    match &start.task {
        AcmeTask::Order(wanted) => {
            order::run(&account, wanted, &start.authority, client, reporter).await.map(AcmeOutcome::Chain)
        }
        AcmeTask::AskRenewal(id) => {
            let (info, pause) = account.renewal_info(&order::certificate_id(id).ok_or(Error::Str("no id"))?).await?;
            let (start, end) =
                (info.suggested_window.start.unix_timestamp(), info.suggested_window.end.unix_timestamp());
            Ok(AcmeOutcome::Window { start, end, ask_again_in: pause.as_secs() })
        }
    }
}

async fn register(authority: &Authority, client: &Client, reporter: &Reporter) -> Result<Account, Failed> {
    let binding = authority
        .binding
        .as_ref()
        .map(|(id, file)| anyhow::Ok(ExternalAccountKey::new(id.clone(), &binding_key(file)?)));
    let binding = binding.transpose().map_err(|error| Failed::own("externalAccountRequired", error))?;
    let contact = authority.email.as_ref().map(|email| format!("mailto:{email}"));
    let contact: Vec<&str> = contact.as_deref().into_iter().collect();
    let wanted = NewAccount { contact: &contact, terms_of_service_agreed: true, only_return_existing: false };
    let create = async || {
        Account::builder_with_http(Box::new(client.clone()))
            .create(&wanted, authority.directory.clone(), binding.as_ref())
            .await
    };
    let (account, credentials) = again_on_bad_nonce(create).await?;
    reporter.report(AcmeProgress::Account(serde_json::to_string(&credentials).map_err(Error::from)?.into())).await;
    Ok(account)
}

/// Authorities give it in either alphabet of base64.
fn binding_key(file: &[u8]) -> Result<Vec<u8>> {
    let text = text::decode(file)?.trim().trim_end_matches('=').replace('+', "-").replace('/', "_");
    URL_SAFE_NO_PAD
        .decode(text)
        .ok()
        .filter(|key| !key.is_empty())
        .context("eab.key_file does not hold a key in base64")
}
