//! Loads or creates the account at the ACME server (RFC 8555 §7.3).
//!
//! The account's credentials are JSON in the format of instant-acme, and include the account's private key. The master
//! stores them, and gives them to each later ACME child.

use anyhow::{Result, bail};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use instant_acme::{Account, Error, ExternalAccountKey, NewAccount};
use taberna_ipc::acme::{AcmeProgress, AcmeServer, DAMAGED_ACCOUNT};
use taberna_ipc::text;

use super::client::{HttpsClient, retry_on_bad_nonce};
use super::failure::TaskError;
use super::progress::ProgressReporter;

/// Restores an existing account from its stored credentials.
pub async fn load(credentials_json: &str, client: &HttpsClient) -> Result<Account, TaskError> {
    let credentials = serde_json::from_str(credentials_json).map_err(|error| TaskError::new(DAMAGED_ACCOUNT, error))?;
    let builder = Account::builder_with_http(Box::new(client.clone()));
    Ok(builder.from_credentials(credentials).await?)
}

/// Creates an account, which accepts the server's terms of service. It returns when the master has stored the account's
/// credentials.
pub async fn create(
    server: &AcmeServer,
    client: &HttpsClient,
    reporter: &ProgressReporter,
) -> Result<Account, TaskError> {
    let external_key =
        external_account_key(server).map_err(|error| TaskError::new("externalAccountRequired", error))?;
    let mailto_url = server.email.as_ref().map(|email| format!("mailto:{email}"));
    let contact_url = mailto_url.as_deref();
    let new_account =
        NewAccount { contact: contact_url.as_slice(), terms_of_service_agreed: true, only_return_existing: false };

    let send_request = async || {
        let builder = Account::builder_with_http(Box::new(client.clone()));
        builder.create(&new_account, server.directory_url.clone(), external_key.as_ref()).await
    };
    let (account, credentials) = retry_on_bad_nonce(send_request).await?;

    let credentials_json = serde_json::to_string(&credentials).map_err(Error::from)?;
    reporter.report(AcmeProgress::AccountCreated(credentials_json.into())).await;
    Ok(account)
}

/// Returns the key for external account binding (RFC 8555 §7.3.4), or None if that is not configured.
fn external_account_key(server: &AcmeServer) -> Result<Option<ExternalAccountKey>> {
    let Some(account) = &server.external_account else { return Ok(None) };
    let key = decode_base64_key(&account.key_file_contents)?;
    Ok(Some(ExternalAccountKey::new(account.key_id.clone(), &key)))
}

/// Decodes a file that has a key in base64. Certificate authorities use both the standard and the URL-safe alphabet,
/// with and without padding, so all of these are accepted.
fn decode_base64_key(key_file: &[u8]) -> Result<Vec<u8>> {
    let text = text::decode(key_file)?;
    let without_padding = text.trim().trim_end_matches('=');
    let url_safe = without_padding.replace('+', "-").replace('/', "_");
    match URL_SAFE_NO_PAD.decode(url_safe) {
        Ok(key) if !key.is_empty() => Ok(key),
        _ => bail!("eab.key_file does not hold a key in base64"),
    }
}
