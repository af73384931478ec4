//! Makes a chain and a key ready for the workers: checked against each other, and compressed (RFC 8879).

use std::io::Write;
use std::net::IpAddr;

use anyhow::{Context, Result, anyhow};
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::PrivateKeyDer;
use taberna_ipc::names::ServerName;
use taberna_ipc::settings::CertCompression;
use taberna_ipc::start::{Certificate, certificate_message};
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};
use zeroize::Zeroizing;

pub fn prepare(listed: Vec<Vec<u8>>, key: Zeroizing<Vec<u8>>, algorithms: &[CertCompression]) -> Result<Certificate> {
    let signer = PrivateKeyDer::try_from(&key[..]).ok().and_then(|key| any_supported_type(&key).ok());
    let signer = signer.context(
        "the key is damaged or of an unsupported kind; use RSA of 2048 bits or more, P-256, P-384 or Ed25519",
    )?;
    let public_key = signer.public_key().context("the key has no public half")?;

    let mut chain: Vec<Vec<u8>> = Vec::new();
    let mut leaf = None;
    for (number, der) in (1..).zip(&listed) {
        let (_, parsed) = X509Certificate::from_der(der)
            .map_err(|_| anyhow!("certificate {number} of the chain is damaged; get a fresh copy"))?;
        if leaf.is_none() && parsed.public_key().raw == &*public_key {
            leaf = Some((names(&parsed), parsed.validity().not_after.timestamp()));
            chain.insert(0, der.clone());
        } else if !chain.contains(der) {
            chain.push(der.clone());
        }
    }
    let (names, not_after) =
        leaf.context("the key does not match the certificate; use the key that the certificate was issued for")?;
    let message = certificate_message(&chain);
    let compressed =
        algorithms.iter().map(|&algorithm| Ok((algorithm, compress(algorithm, &message)?))).collect::<Result<_>>()?;
    Ok(Certificate { chain, key, names, not_after, compressed })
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
            crate::brotli_encoder::encode(&mut &*message, &mut compressed, &parameters, &[])?;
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
