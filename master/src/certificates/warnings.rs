//! What is said of a certificate that is in service.

use jiff::Timestamp;
use taberna_ipc::certificate::Certificate;
use taberna_ipc::names::ServerName;

const NEARLY_EXPIRED: i64 = 14 * 86_400;

/// What is wrong with a certificate, but must not keep it or the other sites from being served.
pub fn warnings(certificate: &Certificate, names: &[ServerName]) -> Vec<String> {
    let (vhost, expiry) = (&names[0], expiry(certificate));
    let mut warnings = Vec::new();
    match certificate.not_after.saturating_sub(Timestamp::now().as_second()) {
        ..0 => warnings.push(format!("the certificate of vhost {vhost} expired at {expiry}; renew it and reload")),
        0..NEARLY_EXPIRED => {
            warnings.push(format!("the certificate of vhost {vhost} expires soon, at {expiry}; renew it and reload"))
        }
        _ => {}
    }
    let uncovered = names
        .iter()
        .filter(|name| !name.is_catch_all() && !certificate.names.iter().any(|own| own.covers(name.as_str())));
    warnings.extend(uncovered.map(|name| {
        format!("the certificate of vhost {vhost} does not cover {name}; get one that does, or drop the name")
    }));
    warnings.extend(certificate.missing_issuer.as_ref().map(|issuer| {
        format!(
            "the certificate of vhost {vhost} comes without its intermediate, {issuer:?}, and clients that do not \
             know that will refuse it; name the full chain as cert (fullchain.pem), or the intermediate as chain"
        )
    }));
    warnings
}

pub fn expiry(certificate: &Certificate) -> Timestamp {
    Timestamp::from_second(certificate.not_after).unwrap_or(Timestamp::MAX)
}
