//! A throwaway certificate authority.

use std::sync::LazyLock;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, KeyUsagePurpose, PublicKeyData,
};
use rustls::RootCertStore;

static AUTHORITY: LazyLock<CertifiedIssuer<'static, KeyPair>> =
    LazyLock::new(|| CertifiedIssuer::self_signed(authority("taberna test authority"), new_key()).unwrap());

pub struct Identity {
    /// The leaf and the authority, in PEM.
    pub chain: String,
    pub der: Vec<u8>,
    pub key: KeyPair,
}

pub fn issue(names: &[&str]) -> Identity {
    issue_until(names, 2099)
}

pub fn issue_until(names: &[&str], year: i32) -> Identity {
    certify(new_key(), names, year)
}

pub fn certify(key: KeyPair, names: &[&str], year: i32) -> Identity {
    let identity = leaf(key, names, year, &AUTHORITY);
    Identity { chain: identity.chain + &AUTHORITY.pem(), ..identity }
}

/// The chain is the leaf alone. The intermediate comes beside it, in PEM.
pub fn issue_by_intermediate(names: &[&str]) -> (Identity, String) {
    let intermediate = CertifiedIssuer::signed_by(authority("intermediate"), new_key(), &*AUTHORITY).unwrap();
    (leaf(new_key(), names, 2099, &intermediate), intermediate.pem())
}

fn authority(name: &str) -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    parameters
}

fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

fn leaf(key: KeyPair, names: &[&str], year: i32, issuer: &CertifiedIssuer<KeyPair>) -> Identity {
    let mut parameters = CertificateParams::new(names.iter().map(|&name| name.to_owned()).collect::<Vec<_>>()).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, names[0]);
    parameters.not_after = rcgen::date_time_ymd(year, 1, 1);
    parameters.use_authority_key_identifier_extension = true;
    let leaf = parameters.signed_by(&key, issuer).unwrap();
    Identity { chain: leaf.pem(), der: leaf.der().to_vec(), key }
}

pub fn authority_pem() -> String {
    AUTHORITY.pem()
}

pub fn roots() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add(AUTHORITY.der().clone()).unwrap();
    roots
}

impl Identity {
    /// For Chromium's `--ignore-certificate-errors-spki-list`.
    pub fn key_hash(&self) -> String {
        crate::hash_field(&self.key.subject_public_key_info()).trim_matches(':').to_owned()
    }

    /// The 32 bytes of a P-256 key that are secret.
    pub fn private_scalar(&self) -> Vec<u8> {
        const VERSION_THEN_SCALAR: [u8; 5] = [2, 1, 1, 4, 32];
        let der = self.key.serialize_der();
        der.windows(37).find_map(|window| window.strip_prefix(&VERSION_THEN_SCALAR)).unwrap().to_vec()
    }
}
