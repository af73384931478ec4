//! Makes a chain and a key ready for the workers: checked against each other, and compressed (RFC 8879).

use std::io::Write;
use std::net::IpAddr;

use anyhow::{Context, Result, anyhow};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha2::{Digest as _, Sha256};
use taberna_ipc::certificate::KeyId;
use taberna_ipc::certificate::{Certificate, certificate_message};
use taberna_ipc::keeper::{CertificateFiles, NewKey, ValidatedCertificate};
use taberna_ipc::names::ServerName;
use taberna_ipc::settings::CertCompression;
use x509_parser::prelude::{FromDer, GeneralName, ParsedExtension, X509Certificate};

use super::{pem, signing};

pub fn examine(material: &CertificateFiles, algorithms: &[CertCompression]) -> Result<ValidatedCertificate> {
    let mut listed = Vec::new();
    for (name, bytes) in &material.certificates {
        listed.extend(pem::certificates(bytes).with_context(|| format!("cannot read {name}"))?);
    }
    let (key_name, certificate_name) = (&material.key.0, &material.certificates.first().context("no certificate")?.0);
    let key = pem::key(&material.key.1).with_context(|| format!("cannot read {key_name}"))?;
    let certificate = prepare(listed, &key, algorithms);
    Ok(ValidatedCertificate {
        certificate: certificate.with_context(|| format!("cannot use {certificate_name} with {key_name}"))?,
        key,
    })
}

fn prepare(listed: Vec<Vec<u8>>, key: &[u8], algorithms: &[CertCompression]) -> Result<Certificate> {
    let signer = signing::parse(key).context(
        "the key is damaged or of an unsupported kind; use RSA of 2048 bits or more, P-256, P-384 or Ed25519",
    )?;
    let public_key = signer.public_key().context("the key has no public half")?;

    let mut others: Vec<(&Vec<u8>, X509Certificate)> = Vec::new();
    for (number, der) in (1..).zip(&listed) {
        let (_, parsed) = X509Certificate::from_der(der)
            .map_err(|_| anyhow!("certificate {number} of the chain is damaged; get a fresh copy"))?;
        if others.iter().all(|other| other.0 != der) {
            others.push((der, parsed));
        }
    }
    let leaf = others.iter().position(|(_, parsed)| parsed.public_key().raw == &*public_key);
    let leaf = others.remove(
        leaf.context("the key does not match the certificate; use the key that the certificate was issued for")?,
    );
    let (names, not_after) = (names(&leaf.1), leaf.1.validity().not_after.timestamp());
    let (not_before, renewal_id) = (leaf.1.validity().not_before.timestamp(), renewal_id(&leaf.1));
    // Each is followed by its issuer, which a bundle does not see to.
    let (mut chain, mut last) = (vec![leaf.0.clone()], leaf.1);
    while !others.is_empty() {
        let (der, next) = others.remove(others.iter().position(|other| is_issuer_of(&other.1, &last)).unwrap_or(0));
        chain.push(der.clone());
        last = next;
    }
    let message = certificate_message(&chain);
    let compressed =
        algorithms.iter().map(|&algorithm| Ok((algorithm, compress(algorithm, &message)?))).collect::<Result<_>>()?;
    let key_id = Sha256::digest(&chain[0])[..size_of::<KeyId>()].try_into()?;
    let (schemes, missing_issuer) = (signing::schemes(&*signer), missing_issuer(&chain));
    Ok(Certificate { chain, key_id, schemes, missing_issuer, names, not_before, not_after, renewal_id, compressed })
}

/// The name of the issuer that the chain lacks. It may end at any intermediate, since clients have the roots; but a gap
/// ahead of a root shows that one is missing.
fn missing_issuer(chain: &[Vec<u8>]) -> Option<String> {
    let chain: Vec<X509Certificate> =
        chain.iter().filter_map(|der| Some(X509Certificate::from_der(der).ok()?.1)).collect();
    let (index, orphan) =
        chain.iter().enumerate().find(|(_, own)| !chain.iter().any(|other| is_issuer_of(other, own)))?;
    let is_root = |certificate: &X509Certificate| is_issuer_of(certificate, certificate);
    let has_reached_root = chain[..index].iter().any(is_root);
    (index == 0 || !has_reached_root && chain[index..].iter().any(is_root)).then(|| orphan.issuer().to_string())
}

/// For a certificate that an authority is to issue.
pub fn make_key(names: &[ServerName]) -> Result<NewKey> {
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    let mut parameters = rcgen::CertificateParams::new(names.iter().map(ToString::to_string).collect::<Vec<_>>())?;
    parameters.distinguished_name = rcgen::DistinguishedName::new();
    Ok(NewKey { pem: key.serialize_pem().into(), request: parameters.serialize_request(&key)?.der().to_vec() })
}

fn renewal_id(certificate: &X509Certificate) -> Option<String> {
    let issuers_key = certificate.iter_extensions().find_map(|extension| match extension.parsed_extension() {
        ParsedExtension::AuthorityKeyIdentifier(found) => found.key_identifier.as_ref(),
        _ => None,
    })?;
    Some([issuers_key.0, certificate.raw_serial()].map(|part| URL_SAFE_NO_PAD.encode(part)).join("."))
}

fn is_issuer_of(issuer: &X509Certificate, certificate: &X509Certificate) -> bool {
    issuer.subject().as_raw() == certificate.issuer().as_raw()
}

/// Clients look at the alternative names only.
fn names(certificate: &X509Certificate) -> Vec<ServerName> {
    let alternatives = certificate.subject_alternative_name().ok().flatten();
    let name = |name: &GeneralName| match *name {
        GeneralName::DNSName(name) => Some(ServerName::new(name)),
        GeneralName::IPAddress(bytes) => {
            let address =
                <[u8; 4]>::try_from(bytes).map(IpAddr::from).or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from));
            Some(ServerName::new(&address.ok()?.to_string()))
        }
        _ => None,
    };
    alternatives.iter().flat_map(|extension| &extension.value.general_names).filter_map(name).collect()
}

/// The highest levels gain a few bytes on a chain, and cost seconds on thousands of them.
fn compress(algorithm: CertCompression, message: &[u8]) -> std::io::Result<Vec<u8>> {
    match algorithm {
        CertCompression::Brotli => {
            let parameters = brotli::enc::BrotliEncoderParams {
                quality: 4,
                lgwin: 16,
                size_hint: message.len(),
                ..Default::default()
            };
            let mut compressed = Vec::new();
            crate::files::brotli_encoder::encode(&mut &*message, &mut compressed, &parameters, &[])?;
            Ok(compressed)
        }
        CertCompression::Zlib => {
            let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::best());
            encoder.write_all(message)?;
            encoder.finish()
        }
        CertCompression::Zstd => zstd::bulk::compress(message, 7),
    }
}
