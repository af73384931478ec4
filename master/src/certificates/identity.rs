//! A certificate with its private key, and the id under which a vhost's certificate is stored.

use std::sync::Arc;

use taberna_ipc::certificate::Certificate;
use taberna_ipc::keeper::{PrivateKey, ValidatedCertificate};
use taberna_ipc::names::ServerName;

/// Identifies a vhost by its tenant, if it has one, and its first name. The tenant is part of the id, so that a vhost
/// which moves to another tenant does not take its private key along. This is part of the upgrade handover.
pub type VhostId = (Option<String>, ServerName);

/// A TLS identity: a certificate chain and its private key. Workers may get the certificate, but never the key.
#[derive(Clone)]
pub struct Identity {
    pub certificate: Arc<Certificate>,
    pub key: Arc<PrivateKey>,
}

impl From<ValidatedCertificate> for Identity {
    fn from(validated: ValidatedCertificate) -> Self {
        let key = PrivateKey { id: validated.certificate.key_id, der: validated.key_der };
        Self { certificate: Arc::new(validated.certificate), key: Arc::new(key) }
    }
}
