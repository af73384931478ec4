//! Warnings for the operator about a certificate that is in use.

use jiff::Timestamp;
use taberna_ipc::certificate::Certificate;
use taberna_ipc::names::ServerName;

/// A certificate with less time left than this gets a warning.
const EXPIRY_WARNING_SECONDS: i64 = 14 * 86_400;

/// Lists the problems of a vhost's certificate that are only warnings: the vhost is served in spite of them.
/// `vhost_names` must not be empty.
pub fn warnings(certificate: &Certificate, vhost_names: &[ServerName]) -> Vec<String> {
    let vhost = &vhost_names[0];
    let mut warnings = Vec::new();

    let expiry = expiry(certificate);
    let seconds_left = certificate.not_after.saturating_sub(Timestamp::now().as_second());
    if seconds_left < 0 {
        warnings.push(format!("the certificate of vhost {vhost} expired at {expiry}; renew it and reload"));
    } else if seconds_left < EXPIRY_WARNING_SECONDS {
        warnings.push(format!("the certificate of vhost {vhost} expires soon, at {expiry}; renew it and reload"));
    }

    for name in vhost_names {
        if !name.is_catch_all() && !covers(certificate, name) {
            warnings.push(format!(
                "the certificate of vhost {vhost} does not cover {name}; get one that does, or drop the name"
            ));
        }
    }

    if let Some(issuer) = &certificate.missing_issuer {
        warnings.push(format!(
            "the certificate of vhost {vhost} comes without its intermediate, {issuer:?}, and clients that do not \
             know that will refuse it; name the full chain as cert (fullchain.pem), or the intermediate as chain"
        ));
    }
    warnings
}

/// Returns the time at which the certificate expires. A time that `Timestamp` cannot hold becomes its maximum.
pub fn expiry(certificate: &Certificate) -> Timestamp {
    Timestamp::from_second(certificate.not_after).unwrap_or(Timestamp::MAX)
}

/// Returns true if one of the certificate's names, which may be wildcards, matches `name`.
fn covers(certificate: &Certificate, name: &ServerName) -> bool {
    certificate.names.iter().any(|certified_name| certified_name.covers(name.as_str()))
}
