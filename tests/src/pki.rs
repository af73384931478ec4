//! A certificate authority (CA) for tests. Each test process generates its own.

use std::sync::LazyLock;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, KeyUsagePurpose, PublicKeyData,
};
use rustls::RootCertStore;

const DEFAULT_EXPIRY_YEAR: i32 = 2099;

static CA: LazyLock<CertifiedIssuer<'static, KeyPair>> =
    LazyLock::new(|| CertifiedIssuer::self_signed(ca_parameters("taberna test authority"), new_key()).unwrap());

/// A server certificate with its private key.
pub struct Identity {
    /// The leaf certificate followed by the CA's, in PEM.
    pub chain: String,
    /// The leaf certificate in DER.
    pub der: Vec<u8>,
    pub key: KeyPair,
}

/// Issues a certificate for `names`, with a new P-256 key.
pub fn issue(names: &[&str]) -> Identity {
    issue_until(names, DEFAULT_EXPIRY_YEAR)
}

/// Works like [`issue`], but the certificate expires on 1 January of `expiry_year`.
pub fn issue_until(names: &[&str], expiry_year: i32) -> Identity {
    certify(new_key(), names, expiry_year)
}

/// Works like [`issue_until`], but for a given key.
pub fn certify(key: KeyPair, names: &[&str], expiry_year: i32) -> Identity {
    let identity = sign_leaf(key, names, expiry_year, &CA);
    Identity { chain: identity.chain + &CA.pem(), ..identity }
}

/// Issues a certificate through a new intermediate CA. Returns an identity whose chain has only the leaf, and the
/// intermediate's certificate in PEM.
pub fn issue_by_intermediate(names: &[&str]) -> (Identity, String) {
    let intermediate = CertifiedIssuer::signed_by(ca_parameters("intermediate"), new_key(), &*CA).unwrap();
    (sign_leaf(new_key(), names, DEFAULT_EXPIRY_YEAR, &intermediate), intermediate.pem())
}

fn ca_parameters(name: &str) -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    parameters
}

fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

fn sign_leaf(key: KeyPair, names: &[&str], expiry_year: i32, issuer: &CertifiedIssuer<KeyPair>) -> Identity {
    let mut parameters = CertificateParams::new(names.iter().map(|&name| name.to_owned()).collect::<Vec<_>>()).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, names[0]);
    parameters.not_after = rcgen::date_time_ymd(expiry_year, 1, 1);
    parameters.use_authority_key_identifier_extension = true;
    let leaf = parameters.signed_by(&key, issuer).unwrap();
    Identity { chain: leaf.pem(), der: leaf.der().to_vec(), key }
}

pub fn ca_pem() -> String {
    CA.pem()
}

pub fn roots() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add(CA.der().clone()).unwrap();
    roots
}

impl Identity {
    /// Returns the public key's hash in the form that Chromium's `--ignore-certificate-errors-spki-list` takes.
    pub fn key_hash(&self) -> String {
        crate::hash_field(&self.key.subject_public_key_info()).trim_matches(':').to_owned()
    }

    /// Returns the 32 secret bytes of a P-256 key.
    pub fn private_scalar(&self) -> Vec<u8> {
        const SCALAR_LENGTH: usize = 32;
        /// The DER that precedes the scalar: INTEGER 1, and the header of an OCTET STRING (RFC 5915 §3).
        const SCALAR_PREFIX: [u8; 5] = [2, 1, 1, 4, SCALAR_LENGTH as u8];
        let der = self.key.serialize_der();
        der.windows(SCALAR_PREFIX.len() + SCALAR_LENGTH)
            .find_map(|window| window.strip_prefix(&SCALAR_PREFIX))
            .unwrap()
            .to_vec()
    }
}
