//! Proves to the ACME server that we control the names of an order (RFC 8555 §7.5), and finds out why that has failed.
//!
//! An order has one authorization for each name. Each authorization offers several challenges, of which we choose one.
//! The workers answer the challenges, so they must have them before the server is asked to validate any.

use std::time::Duration;

use instant_acme::{AuthorizationState, AuthorizationStatus, ChallengeStatus, ChallengeType, Error, Order, Problem};
use taberna_ipc::acme::{AcmeFailure, AcmeProgress, ChallengeMethod};
use taberna_ipc::certificate::Challenge;
use taberna_ipc::names::ServerName;

use super::client::HttpsClient;
use super::failure::{failure_from_problem, problem_kind, to_server_name};
use super::progress::ProgressReporter;

/// The problem types which mean that the server has tried to validate a name, and has failed (RFC 8555 §6.7).
const VALIDATION_PROBLEM_KINDS: [&str; 6] = ["connection", "dns", "tls", "caa", "incorrectResponse", "unauthorized"];

/// How many times [`explain_invalid_order`] waits for a pending authorization, counted over the whole order.
const MAX_WAITS_FOR_PENDING: u8 = 5;
/// Each of those waits is as long as the server's `Retry-After`, but within these two bounds.
const MIN_POLL_INTERVAL: Duration = Duration::from_secs(1);
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(8);

/// Gives the order's challenges to the workers, and then asks the server to validate them. It does not wait for the
/// results. It is safe to call this again for the same order.
pub async fn start_validation(
    order: &mut Order,
    preferred_method: ChallengeMethod,
    reporter: &ProgressReporter,
) -> Result<(), Error> {
    publish_challenges(order, preferred_method, reporter).await?;
    request_validation(order, preferred_method).await
}

/// Sends the challenge of each pending authorization to the master. Returns when the master has passed them on to the
/// workers.
async fn publish_challenges(
    order: &mut Order,
    preferred_method: ChallengeMethod,
    reporter: &ProgressReporter,
) -> Result<(), Error> {
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization?;
        if authorization.status != AuthorizationStatus::Pending {
            continue;
        }
        let name = authorized_name(&authorization);
        let challenge_type = choose_challenge_type(&authorization, preferred_method);
        let challenge = authorization.challenge(challenge_type).ok_or_else(no_supported_challenge_error)?;
        let key_authorization = challenge.key_authorization().as_str().to_owned();
        reporter.report(AcmeProgress::Challenge(Challenge { name, key_authorization })).await;
    }
    reporter.report(AcmeProgress::AllChallengesSent).await;
    Ok(())
}

/// Asks the server to validate each pending authorization, unless it has already begun to.
async fn request_validation(order: &mut Order, preferred_method: ChallengeMethod) -> Result<(), Error> {
    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization?;
        // The state that instant-acme has cached may be out of date.
        if authorization.status == AuthorizationStatus::Pending {
            authorization.refresh().await?;
        }
        if authorization.status != AuthorizationStatus::Pending {
            continue;
        }
        let has_begun = authorization.challenges.iter().any(|challenge| challenge.status != ChallengeStatus::Pending);
        let challenge_type = choose_challenge_type(&authorization, preferred_method);
        let mut challenge = authorization.challenge(challenge_type).ok_or_else(no_supported_challenge_error)?;
        if has_begun {
            continue;
        }
        match challenge.set_ready().await {
            Ok(()) => {}
            // The server has validated at once, and that has failed. The order becomes invalid, and is reported then.
            Err(Error::Api(problem)) if is_validation_problem(&problem) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Chooses between http-01 and tls-alpn-01. If the server offers neither, the result is a type that it does not offer.
fn choose_challenge_type(authorization: &AuthorizationState, preferred_method: ChallengeMethod) -> ChallengeType {
    let is_offered = |challenge_type| authorization.challenges.iter().any(|offer| offer.r#type == challenge_type);
    // With tls-alpn-01 for an IP address, the server's SNI is a reverse-DNS name (RFC 8738 §6), which no vhost has.
    let prefers_http = preferred_method == ChallengeMethod::Http
        || authorized_name(authorization).is_ip_address()
        || !is_offered(ChallengeType::TlsAlpn01);
    if prefers_http && is_offered(ChallengeType::Http01) { ChallengeType::Http01 } else { ChallengeType::TlsAlpn01 }
}

/// Finds out why an order is invalid, and which of its names have failed.
///
/// An order becomes invalid as soon as one name fails. Other names may still be pending then, so this waits a little
/// for their results.
pub async fn explain_invalid_order(order: &mut Order, client: &HttpsClient) -> Result<AcmeFailure, Error> {
    let mut cause = order.state().error.as_ref().map(failure_from_problem);
    let mut failed_names = Vec::new();
    let mut waits_left = MAX_WAITS_FOR_PENDING;

    let mut authorizations = order.authorizations();
    while let Some(authorization) = authorizations.next().await {
        let mut authorization = authorization?;
        authorization.refresh().await?;
        while authorization.status == AuthorizationStatus::Pending && waits_left > 0 {
            waits_left -= 1;
            let retry_after = client.retry_after_of_last_response().unwrap_or_default();
            tokio::time::sleep(retry_after.clamp(MIN_POLL_INTERVAL, MAX_POLL_INTERVAL)).await;
            authorization.refresh().await?;
        }
        if let Some(problem) = authorization.challenges.iter().find_map(|challenge| challenge.error.as_ref()) {
            // The problem of the first failed name is more specific than that of the order, and so replaces it.
            if failed_names.is_empty() {
                cause = Some(failure_from_problem(problem));
            }
            failed_names.push(authorized_name(&authorization));
        }
    }

    let mut failure =
        cause.unwrap_or_else(|| AcmeFailure { detail: "it has dropped the order".into(), ..AcmeFailure::default() });
    failure.failed_names.extend(failed_names);
    failure.needs_new_order = true;
    Ok(failure)
}

/// Returns the name that an authorization is for.
fn authorized_name(authorization: &AuthorizationState) -> ServerName {
    to_server_name(authorization.identifier().identifier)
}

fn is_validation_problem(problem: &Problem) -> bool {
    VALIDATION_PROBLEM_KINDS.contains(&problem_kind(problem))
}

fn no_supported_challenge_error() -> Error {
    Error::Unsupported("tls-alpn-01 and http-01")
}
