//! TLS certificate compression (RFC 8879).
//!
//! A worker compresses nothing. Each certificate chain arrives together with its compressed forms, which a keeper
//! process made when it checked the certificate. The compressors here only look those up, so [`set_certificates`] must
//! be called whenever the certificates change.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock};

use rustls::CertificateCompressionAlgorithm;
use rustls::compress::{CertCompressor, CompressionFailed, CompressionLevel};
use sha2::{Digest as _, Sha256};
use taberna_ipc::certificate::{Certificate, certificate_message};
use taberna_ipc::settings::CertCompression;

use crate::files::Digest;

/// The current certificates, by the SHA-256 hash of their uncompressed Certificate message. This is a static because
/// rustls takes only `'static` references to compressors.
static CERTIFICATES_BY_HASH: RwLock<BTreeMap<Digest, Arc<Certificate>>> = RwLock::new(BTreeMap::new());

/// A compressor that looks up the compressed form of a Certificate message.
#[derive(Debug)]
struct LookupCompressor(CertCompression);

pub fn compressor(algorithm: CertCompression) -> &'static dyn CertCompressor {
    match algorithm {
        CertCompression::Brotli => &LookupCompressor(CertCompression::Brotli),
        CertCompression::Zlib => &LookupCompressor(CertCompression::Zlib),
        CertCompression::Zstd => &LookupCompressor(CertCompression::Zstd),
    }
}

/// Replaces the certificates that the compressors can find.
pub fn set_certificates(certificates: &[Arc<Certificate>]) {
    let mut by_hash = BTreeMap::new();
    for certificate in certificates {
        let hash = Digest::from(Sha256::digest(certificate_message(&certificate.chain)));
        by_hash.insert(hash, Arc::clone(certificate));
    }
    *CERTIFICATES_BY_HASH.write().unwrap_or_else(PoisonError::into_inner) = by_hash;
}

impl CertCompressor for LookupCompressor {
    /// Fails if there is no compressed form of `message`. rustls then sends the message uncompressed.
    fn compress(&self, message: Vec<u8>, _: CompressionLevel) -> Result<Vec<u8>, CompressionFailed> {
        let by_hash = CERTIFICATES_BY_HASH.read().unwrap_or_else(PoisonError::into_inner);
        let hash = Digest::from(Sha256::digest(message));
        let certificate = by_hash.get(&hash).ok_or(CompressionFailed)?;
        for compressed_message in &certificate.compressed_messages {
            if compressed_message.algorithm == self.0 {
                return Ok(compressed_message.bytes.clone());
            }
        }
        Err(CompressionFailed)
    }

    fn algorithm(&self) -> CertificateCompressionAlgorithm {
        match self.0 {
            CertCompression::Brotli => CertificateCompressionAlgorithm::Brotli,
            CertCompression::Zlib => CertificateCompressionAlgorithm::Zlib,
            CertCompression::Zstd => CertificateCompressionAlgorithm::Zstd,
        }
    }
}
