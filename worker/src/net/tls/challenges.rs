//! The certificates that answer tls-alpn-01 (RFC 8737). Their keys are made for the moment, and prove nothing.

use std::sync::Arc;

use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::crypto::aws_lc_rs::sign::any_ecdsa_type;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::CertifiedKey;
use sha2::{Digest, Sha256};
use taberna_ipc::certificate::Challenge;

pub const ACME_PROTOCOL: &[u8] = b"acme-tls/1";

pub fn certificate_for(challenge: &Challenge) -> Option<Arc<CertifiedKey>> {
    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).ok()?;
    let mut parameters = CertificateParams::new([challenge.name.to_string()]).ok()?;
    parameters.custom_extensions =
        vec![CustomExtension::new_acme_identifier(&Sha256::digest(&challenge.authorization))];
    let signer = any_ecdsa_type(&PrivateKeyDer::Pkcs8(key.serialize_der().into())).ok()?;
    Some(Arc::new(CertifiedKey::new(vec![parameters.self_signed(&key).ok()?.into()], signer)))
}
