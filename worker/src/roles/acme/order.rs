//! Takes one ACME order from its current state to a certificate (RFC 8555 §7.4).
//!
//! An order is `pending` until the server has validated all its names, and is then `ready`. Finalizing it sends the
//! certificate signing request. The order is then `processing`, and at last `valid`. It can become `invalid` at any
//! step.
//!
//! The loop that polls the order has no time limit, so the caller must set one.

use std::time::Duration;

use http::StatusCode;
use instant_acme::{Account, Error, Identifier, NewOrder, Order, OrderStatus, Problem};
use taberna_ipc::acme::{self, AcmeProgress, AcmeServer};
use taberna_ipc::names::ServerName;

use super::authorizations;
use super::client::{HttpsClient, retry_on_bad_nonce};
use super::failure::TaskError;
use super::progress::ProgressReporter;
use super::renewal::parse_renewal_id;

/// The time between two polls of an order starts at this value, and doubles up to [`MAX_POLL_INTERVAL`].
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(200);
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(8);

/// Continues the order that `request` names, or creates a new one. Returns the certificate chain in PEM.
pub async fn obtain_certificate(
    account: &Account,
    request: &acme::OrderRequest,
    server: &AcmeServer,
    client: &HttpsClient,
    reporter: &ProgressReporter,
) -> Result<String, TaskError> {
    let mut order = match fetch_unfinished_order(account, request).await? {
        Some(order) => order,
        None => {
            let order = create_order(account, request, server).await?;
            reporter.report(AcmeProgress::OrderCreated(order.url().to_owned())).await;
            order
        }
    };
    if order.state().status == OrderStatus::Pending {
        retry_on_bad_nonce(async || {
            authorizations::start_validation(&mut order, request.preferred_challenge, reporter).await
        })
        .await?;
    }
    poll_until_issued(&mut order, &request.csr, client).await
}

/// Fetches the order of an earlier attempt. Returns None if there is none, or if the server no longer gives it to us.
async fn fetch_unfinished_order(account: &Account, request: &acme::OrderRequest) -> Result<Option<Order>, Error> {
    let Some(url) = &request.resume_url else { return Ok(None) };
    match retry_on_bad_nonce(async || account.order(url.clone()).await).await {
        Ok(order) => Ok(Some(order)),
        Err(Error::Api(problem)) if is_forbidden_or_not_found(&problem) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Creates an order. For a renewal, it first tries an order that names the certificate that it replaces (RFC 9773 §5).
async fn create_order(account: &Account, request: &acme::OrderRequest, server: &AcmeServer) -> Result<Order, Error> {
    let identifiers: Vec<Identifier> = request.names.iter().map(to_identifier).collect();
    let new_order = || match &server.profile {
        Some(profile) => NewOrder::new(&identifiers).profile(profile),
        None => NewOrder::new(&identifiers),
    };
    if let Some(old_certificate) = request.replaces.as_deref().and_then(parse_renewal_id) {
        let send_request = async || account.new_order(&new_order().replaces(old_certificate.clone())).await;
        match retry_on_bad_nonce(send_request).await {
            Ok(order) => return Ok(order),
            Err(Error::Api(problem)) if is_rate_limited_or_unavailable(&problem) => return Err(problem.into()),
            // The server may not support RFC 9773, may not know the old certificate, or may have replaced it already.
            // An ordinary order can still succeed.
            Err(_) => {}
        }
    }
    retry_on_bad_nonce(async || account.new_order(&new_order()).await).await
}

/// Polls the order, finalizes it with `csr` when it is ready, and downloads the certificate chain when it is valid.
async fn poll_until_issued(order: &mut Order, csr: &[u8], client: &HttpsClient) -> Result<String, TaskError> {
    let mut poll_interval = MIN_POLL_INTERVAL;
    let mut is_finalized = false;
    loop {
        match order.state().status {
            OrderStatus::Ready if !is_finalized => {
                is_finalized = true;
                let result = retry_on_bad_nonce(async || order.finalize_csr(csr).await).await;
                result.map_err(TaskError::from_finalize_error)?;
                poll_interval = MIN_POLL_INTERVAL;
                continue;
            }
            OrderStatus::Valid => {
                let chain_pem = retry_on_bad_nonce(async || order.certificate().await).await?;
                return Ok(chain_pem.ok_or(Error::Str("a certificate"))?);
            }
            OrderStatus::Invalid => {
                let failure =
                    retry_on_bad_nonce(async || authorizations::explain_invalid_order(order, client).await).await?;
                return Err(TaskError(failure));
            }
            _ => {}
        }
        tokio::time::sleep(delay_before_poll(poll_interval, client)).await;
        poll_interval = (poll_interval * 2).min(MAX_POLL_INTERVAL);
        retry_on_bad_nonce(async || order.refresh().await.map(|_state| ())).await?;
    }
}

/// Returns `poll_interval`, or the server's `Retry-After` if that is longer.
///
/// The first poll, and the first poll after finalizing, ignore `Retry-After`, because most orders are finished long
/// before the time that the server names.
fn delay_before_poll(poll_interval: Duration, client: &HttpsClient) -> Duration {
    let is_first_poll = poll_interval == MIN_POLL_INTERVAL;
    match client.retry_after_of_last_response() {
        Some(retry_after) if !is_first_poll => retry_after.max(poll_interval),
        _ => poll_interval,
    }
}

fn to_identifier(name: &ServerName) -> Identifier {
    match name.as_str().parse() {
        Ok(ip_address) => Identifier::Ip(ip_address),
        Err(_) => Identifier::Dns(name.to_string()),
    }
}

fn is_forbidden_or_not_found(problem: &Problem) -> bool {
    problem.status.is_some_and(|status| status == StatusCode::FORBIDDEN || status == StatusCode::NOT_FOUND)
}

/// Whether the status is 429, or a server error other than 500. A second request now would probably fail in the same
/// way.
fn is_rate_limited_or_unavailable(problem: &Problem) -> bool {
    let Some(status) = problem.status else { return false };
    status == StatusCode::TOO_MANY_REQUESTS || status > StatusCode::INTERNAL_SERVER_ERROR.as_u16()
}
