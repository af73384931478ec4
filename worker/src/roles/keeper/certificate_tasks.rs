//! The tasks of a one-shot keeper: validating a certificate with its private key, and generating a new key.
//!
//! The files may come from a tenant or from the network, so this code must run only in the sandbox. Its error messages
//! are shown to the operator.

use std::net::IpAddr;

use anyhow::{Context, Result};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha2::{Digest as _, Sha256};
use taberna_ipc::certificate::{Certificate, CompressedMessage, LeafHash, certificate_message};
use taberna_ipc::keeper::{CertificateFiles, GeneratedKey, NamedFile, ValidatedCertificate};
use taberna_ipc::names::ServerName;
use taberna_ipc::settings::CertCompression;
use x509_parser::prelude::{GeneralName, ParsedExtension, X509Certificate};

use super::chain::Chain;
use super::{compression, pem, signing};

/// Parses the files of one certificate, checks that the key belongs to it, and prepares it for the workers.
///
/// It does not check signatures, or whether the certificate has expired.
pub fn validate(files: &CertificateFiles, algorithms: &[CertCompression]) -> Result<ValidatedCertificate> {
    let mut certificate_ders = Vec::new();
    for NamedFile { description, contents } in &files.certificates {
        let ders = pem::extract_certificates(contents).with_context(|| format!("cannot read {description}"))?;
        certificate_ders.extend(ders);
    }
    let certificate_description = &files.certificates.first().context("no certificate")?.description;
    let key_description = &files.key.description;
    let key_der =
        pem::extract_private_key(&files.key.contents).with_context(|| format!("cannot read {key_description}"))?;

    let certificate = prepare_certificate(&certificate_ders, &key_der, algorithms)
        .with_context(|| format!("cannot use {certificate_description} with {key_description}"))?;
    Ok(ValidatedCertificate { certificate, key_der })
}

/// Puts the certificates in order, compresses the TLS message that carries them, and collects all that the other
/// processes need to know.
fn prepare_certificate(
    certificate_ders: &[Vec<u8>],
    key_der: &[u8],
    algorithms: &[CertCompression],
) -> Result<Certificate> {
    let signing_key = signing::parse_signing_key(key_der).context(
        "the key is damaged or of an unsupported kind; use RSA of 2048 bits or more, P-256, P-384 or Ed25519",
    )?;
    let public_key = signing_key.public_key().context("the key has no public half")?;
    let chain = Chain::new(certificate_ders, &public_key)?;
    let chain_ders = chain.to_ders();

    let message = certificate_message(&chain_ders);
    let mut compressed_messages = Vec::new();
    for &algorithm in algorithms {
        compressed_messages.push(CompressedMessage { algorithm, bytes: compression::compress(algorithm, &message)? });
    }

    let leaf_hash = Sha256::digest(&chain_ders[0]);
    let leaf = chain.leaf();
    Ok(Certificate {
        chain: chain_ders,
        leaf_hash: leaf_hash[..size_of::<LeafHash>()].try_into()?,
        signature_schemes: signing::supported_schemes(&*signing_key),
        missing_issuer: chain.missing_issuer(),
        names: subject_alternative_names(leaf),
        not_before: leaf.validity().not_before.timestamp(),
        not_after: leaf.validity().not_after.timestamp(),
        renewal_id: renewal_id(leaf),
        compressed_messages,
    })
}

/// Returns the DNS names and IP addresses that a certificate is valid for. The subject's common name is left out,
/// because clients ignore it.
fn subject_alternative_names(certificate: &X509Certificate) -> Vec<ServerName> {
    let Ok(Some(extension)) = certificate.subject_alternative_name() else { return Vec::new() };
    extension.value.general_names.iter().filter_map(to_server_name).collect()
}

fn to_server_name(name: &GeneralName) -> Option<ServerName> {
    match *name {
        GeneralName::DNSName(dns_name) => Some(ServerName::new(dns_name)),
        GeneralName::IPAddress(octets) => Some(ServerName::new(&to_ip_address(octets)?.to_string())),
        _ => None,
    }
}

fn to_ip_address(octets: &[u8]) -> Option<IpAddr> {
    if let Ok(ipv4_octets) = <[u8; 4]>::try_from(octets) {
        return Some(IpAddr::from(ipv4_octets));
    }
    let ipv6_octets = <[u8; 16]>::try_from(octets).ok()?;
    Some(IpAddr::from(ipv6_octets))
}

/// Returns the id by which an ACME server knows a certificate (RFC 9773 §4.1). Returns None if the certificate has no
/// authority key identifier.
fn renewal_id(certificate: &X509Certificate) -> Option<String> {
    let key_identifier = certificate.iter_extensions().find_map(|extension| match extension.parsed_extension() {
        ParsedExtension::AuthorityKeyIdentifier(identifier) => identifier.key_identifier.as_ref(),
        _ => None,
    })?;
    let encoded_key_identifier = URL_SAFE_NO_PAD.encode(key_identifier.0);
    let encoded_serial = URL_SAFE_NO_PAD.encode(certificate.raw_serial());
    Some(format!("{encoded_key_identifier}.{encoded_serial}"))
}

/// Generates a P-256 key, and the request with which an ACME server can issue a certificate for it and for `names`.
pub fn generate_key(names: &[ServerName]) -> Result<GeneratedKey> {
    let key_pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    let alternative_names: Vec<String> = names.iter().map(ToString::to_string).collect();
    let mut parameters = rcgen::CertificateParams::new(alternative_names)?;
    // The subject is left empty. rcgen would otherwise put a placeholder in it.
    parameters.distinguished_name = rcgen::DistinguishedName::new();
    let csr = parameters.serialize_request(&key_pair)?.der().to_vec();
    Ok(GeneratedKey { pem: key_pair.serialize_pem().into(), csr })
}
