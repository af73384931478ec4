//! Asks the ACME server when a certificate should be renewed (ACME Renewal Information, RFC 9773).

use instant_acme::{Account, CertificateIdentifier, Error};
use taberna_ipc::acme::AcmeOutcome;

/// Returns the period in which the server suggests to renew the certificate that has `renewal_id`.
pub async fn get_renewal_window(account: &Account, renewal_id: &str) -> Result<AcmeOutcome, Error> {
    let certificate = parse_renewal_id(renewal_id).ok_or(Error::Str("malformed renewal id"))?;
    let (info, retry_after) = account.renewal_info(&certificate).await?;
    Ok(AcmeOutcome::RenewalWindow {
        start: info.suggested_window.start.unix_timestamp(),
        end: info.suggested_window.end.unix_timestamp(),
        retry_after_seconds: retry_after.as_secs(),
    })
}

/// Splits a renewal id at its dot, into the issuer's key identifier and the serial number (RFC 9773 §4.1).
pub fn parse_renewal_id(renewal_id: &str) -> Option<CertificateIdentifier<'_>> {
    let (key_identifier, serial) = renewal_id.split_once('.')?;
    Some(CertificateIdentifier { authority_key_identifier: key_identifier.into(), serial: serial.into() })
}
