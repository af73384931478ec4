//! The one-shot child that talks to a certificate authority's ACME server (RFC 8555).
//!
//! It does one task, sends the outcome to the master, and exits. It may resolve host names and make outgoing
//! connections. It has the key of the ACME account, but no certificate's key, no document root and no listener.

mod account;
mod authorizations;
mod client;
mod failure;
mod order;
mod progress;
mod renewal;

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use anyhow::Result;
use taberna_ipc::acme::{AcmeFailure, AcmeOutcome, AcmeStart, AcmeTask};
use taberna_ipc::keeper;
use taberna_ipc::message::{SandboxLayers, ToChild};
use taberna_ipc::start::Confinement;

use self::client::HttpsClient;
use self::failure::TaskError;
use self::progress::ProgressReporter;
use crate::startup::master_channel::MasterChannel;
use crate::startup::sandbox::policy::{RESOLVER_FILES, Rights, SharedDescriptors};
use crate::startup::{self, sandbox};

/// The limit on the whole task. The master kills the child a little later, so the child has time to report the timeout.
const TASK_TIMEOUT: Duration = Duration::from_secs(150);

/// The main function of the ACME child. If the task fails, that is an outcome for the master and not an error here.
pub async fn run(start: AcmeStart, confinement: &Confinement, mut master: MasterChannel) -> Result<()> {
    let layers = enter_sandbox(confinement)?;
    let client = HttpsClient::new(&start.server.trusted_roots_pem)?;
    let reporter = ProgressReporter::default();

    let result = tokio::select! {
        result = perform_task_with_timeout(&start, &client, &reporter) => result,
        () = receive_acknowledgments(&mut master, &reporter) => return Ok(()),
    };
    let outcome = match result {
        Ok(outcome) => outcome,
        Err(TaskError(failure)) => AcmeOutcome::Failed(AcmeFailure {
            retry_after_seconds: client.retry_after_seconds_of_last_error(),
            ..failure
        }),
    };
    startup::report_result(&keeper::encode(&outcome), layers);
    Ok(())
}

fn enter_sandbox(confinement: &Confinement) -> Result<SandboxLayers> {
    crate::sys::use_built_in_resolver();
    startup::become_unprivileged(c"taberna-acme", confinement)?;
    // A file that cannot be opened is skipped. Most systems lack some of them, and the resolver works without them.
    let resolver_files: Vec<File> = RESOLVER_FILES.iter().filter_map(|path| File::open(path).ok()).collect();
    let readable_paths: Vec<BorrowedFd> = resolver_files.iter().map(AsFd::as_fd).collect();
    sandbox::confine(confinement, Rights::AcmeChild, &readable_paths, &SharedDescriptors::default())
}

/// Tells `reporter` of each `Activate`, which is how the master acknowledges a progress report. This returns on any
/// other message, or when the master has exited, and the child must then exit too.
async fn receive_acknowledgments(master: &mut MasterChannel, reporter: &ProgressReporter) {
    while let ToChild::Activate = master.next_message().await {
        reporter.note_acknowledgment();
    }
}

async fn perform_task_with_timeout(
    start: &AcmeStart,
    client: &HttpsClient,
    reporter: &ProgressReporter,
) -> Result<AcmeOutcome, TaskError> {
    match tokio::time::timeout(TASK_TIMEOUT, perform_task(start, client, reporter)).await {
        Ok(result) => result,
        Err(_) => Err(instant_acme::Error::Timeout(None).into()),
    }
}

async fn perform_task(
    start: &AcmeStart,
    client: &HttpsClient,
    reporter: &ProgressReporter,
) -> Result<AcmeOutcome, TaskError> {
    let account = match &start.account_credentials {
        Some(credentials) => account::load(credentials, client).await?,
        None => account::create(&start.server, client, reporter).await?,
    };
    match &start.task {
        AcmeTask::Order(request) => {
            let chain_pem = order::obtain_certificate(&account, request, &start.server, client, reporter).await?;
            Ok(AcmeOutcome::CertificateChain(chain_pem))
        }
        AcmeTask::GetRenewalInfo(renewal_id) => Ok(renewal::get_renewal_window(&account, renewal_id).await?),
    }
}
