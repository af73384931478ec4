//! Makes the self-signed certificates that answer ACME's tls-alpn-01 challenge (RFC 8737).
//!
//! Each certificate gets a new key that serves for one handshake and proves nothing. So the worker may hold that key
//! itself, unlike the key of a real certificate.

use std::sync::Arc;

use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::crypto::aws_lc_rs::sign::any_ecdsa_type;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::CertifiedKey;
use sha2::{Digest, Sha256};
use taberna_ipc::certificate::Challenge;

/// The ALPN protocol name with which an ACME server asks for a challenge certificate (RFC 8737 §6.2).
pub const ACME_TLS_ALPN: &[u8] = b"acme-tls/1";

/// Returns a certificate for the challenge's name, or None if it cannot be made.
///
/// The proof is an extension that holds the hash of the key authorization (RFC 8737 §3).
pub fn make_challenge_certificate(challenge: &Challenge) -> Option<Arc<CertifiedKey>> {
    let key_pair = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).ok()?;
    let mut parameters = CertificateParams::new([challenge.name.to_string()]).ok()?;
    let authorization_hash = Sha256::digest(&challenge.key_authorization);
    parameters.custom_extensions = vec![CustomExtension::new_acme_identifier(&authorization_hash)];

    let private_key = PrivateKeyDer::Pkcs8(key_pair.serialize_der().into());
    let signing_key = any_ecdsa_type(&private_key).ok()?;
    let certificate = parameters.self_signed(&key_pair).ok()?;
    Some(Arc::new(CertifiedKey::new(vec![certificate.into()], signing_key)))
}
