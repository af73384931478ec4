//! One order, from wherever it stands to its certificate.

use std::time::Duration;

use instant_acme::{
    Account, AuthorizationStatus, CertificateIdentifier, ChallengeStatus, ChallengeType, Error, Identifier, NewOrder,
    Order, OrderStatus, Problem,
};
use taberna_ipc::acme::{self, AcmeFailure, AcmeProgress, Authority, ChallengeMethod};
use taberna_ipc::certificate::Challenge;
use taberna_ipc::names::ServerName;

use super::client::{Client, again_on_bad_nonce};
use super::report::{Failed, Reporter, describe, name_of};

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);

/// The chain, in PEM.
pub async fn run(
    account: &Account,
    wanted: &acme::Order,
    authority: &Authority,
    client: &Client,
    reporter: &Reporter,
) -> Result<String, Failed> {
    let resumed = match &wanted.url {
        Some(url) => match again_on_bad_nonce(async || account.order(url.clone()).await).await {
            Err(Error::Api(problem)) if problem.status.is_some_and(|status| [403, 404].contains(&status)) => None,
            outcome => Some(outcome?),
        },
        None => None,
    };
    let mut order = match resumed {
        Some(order) => order,
        None => {
            let order = place(account, wanted, authority).await?;
            reporter.report(AcmeProgress::Ordered(order.url().to_owned())).await;
            order
        }
    };
    if order.state().status == OrderStatus::Pending {
        again_on_bad_nonce(async || accept_challenges(&mut order, wanted.method, reporter).await).await?;
    }
    let (mut pause, mut is_finalized) = (FIRST_PAUSE, false);
    loop {
        match order.state().status {
            OrderStatus::Ready if !std::mem::replace(&mut is_finalized, true) => {
                again_on_bad_nonce(async || order.finalize_csr(&wanted.request).await)
                    .await
                    .map_err(Failed::for_good)?;
                pause = FIRST_PAUSE;
                continue;
            }
            OrderStatus::Valid => {
                return Ok(again_on_bad_nonce(async || order.certificate().await)
                    .await?
                    .ok_or(Error::Str("a certificate"))?);
            }
            OrderStatus::Invalid => {
                return Err(again_on_bad_nonce(async || post_mortem(&mut order, client).await).await?);
            }
            _ => {}
        }
        // Most orders are through long before an authority says to look again, so the first look does not wait.
        tokio::time::sleep(client.pause().filter(|_| pause > FIRST_PAUSE).unwrap_or_default().max(pause)).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
        again_on_bad_nonce(async || order.refresh().await.map(drop)).await?;
    }
}

pub fn certificate_id(id: &str) -> Option<CertificateIdentifier<'_>> {
    let (issuers_key, serial) = id.split_once('.')?;
    Some(CertificateIdentifier { authority_key_identifier: issuers_key.into(), serial: serial.into() })
}

async fn place(account: &Account, wanted: &acme::Order, authority: &Authority) -> Result<Order, Error> {
    let identifier =
        |name: &ServerName| name.as_str().parse().map_or_else(|_| Identifier::Dns(name.to_string()), Identifier::Ip);
    let identifiers: Vec<Identifier> = wanted.names.iter().map(identifier).collect();
    let plain = || authority.profile.iter().fold(NewOrder::new(&identifiers), |order, profile| order.profile(profile));
    if let Some(old) = wanted.replaces.as_deref().and_then(certificate_id) {
        // The authority may lack renewal information, not know the old certificate, or have replaced it already.
        match again_on_bad_nonce(async || account.new_order(&plain().replaces(old.clone())).await).await {
            Err(Error::Api(problem)) if problem.status.is_some_and(|status| status == 429 || status > 500) => {
                return Err(problem.into());
            }
            Err(_) => {}
            placed => return placed,
        }
    }
    again_on_bad_nonce(async || account.new_order(&plain()).await).await
}

async fn accept_challenges(order: &mut Order, method: ChallengeMethod, reporter: &Reporter) -> Result<(), Error> {
    for is_published in [false, true] {
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            if is_published && authorization.status == AuthorizationStatus::Pending {
                authorization.refresh().await?;
            }
            let (status, name) = (authorization.status, name_of(authorization.identifier().identifier));
            let offers =
                |kind: &ChallengeType| authorization.challenges.iter().any(|challenge| challenge.r#type == *kind);
            let is_under_way =
                authorization.challenges.iter().any(|challenge| challenge.status != ChallengeStatus::Pending);
            // For an address the SNI would be a name that no vhost has.
            let prefers_http =
                method == ChallengeMethod::Http || name.is_address() || !offers(&ChallengeType::TlsAlpn01);
            let kind = if prefers_http && offers(&ChallengeType::Http01) {
                ChallengeType::Http01
            } else {
                ChallengeType::TlsAlpn01
            };
            match (status, authorization.challenge(kind)) {
                (AuthorizationStatus::Pending, None) => return Err(Error::Unsupported("tls-alpn-01 and http-01")),
                (AuthorizationStatus::Pending, Some(challenge)) if !is_published => {
                    let authorization = challenge.key_authorization().as_str().to_owned();
                    reporter.report(AcmeProgress::Challenge(Challenge { name, authorization })).await;
                }
                (AuthorizationStatus::Pending, Some(mut challenge)) if !is_under_way => {
                    match challenge.set_ready().await {
                        // It has been tried at once, and has failed. The order will say so.
                        Err(Error::Api(problem)) if is_of_validation(&problem) => {}
                        outcome => outcome?,
                    }
                }
                _ => {}
            }
        }
        if !is_published {
            reporter.report(AcmeProgress::Challenged).await;
        }
    }
    Ok(())
}

fn is_of_validation(problem: &Problem) -> bool {
    ["connection", "dns", "tls", "caa", "incorrectResponse", "unauthorized"].contains(&&*describe(problem).kind)
}

/// An order is invalid as soon as one name fails, so the others are waited for.
async fn post_mortem(order: &mut Order, client: &Client) -> Result<Failed, Error> {
    let mut failure = order.state().error.as_ref().map(describe);
    let (mut names, mut authorizations, mut patience) = (Vec::new(), order.authorizations(), 5_u8);
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        while authorization.refresh().await?.status == AuthorizationStatus::Pending && patience > 0 {
            patience -= 1;
            tokio::time::sleep(client.pause().unwrap_or_default().clamp(Duration::from_secs(1), LONGEST_PAUSE)).await;
        }
        if let Some(problem) = authorization.challenges.iter().find_map(|challenge| challenge.error.as_ref()) {
            failure = failure.filter(|_| !names.is_empty()).or_else(|| Some(describe(problem)));
            names.push(name_of(authorization.identifier().identifier));
        }
    }
    let failure =
        failure.unwrap_or_else(|| AcmeFailure { detail: "it has dropped the order".into(), ..AcmeFailure::default() });
    Ok(Failed(AcmeFailure { names: [failure.names.clone(), names].concat(), is_final: true, ..failure }))
}
