//! Certificate compression (RFC 8879) as a look-up: a keeper has compressed every chain already.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock};

use rustls::CertificateCompressionAlgorithm as Algorithm;
use rustls::compress::{CertCompressor, CompressionFailed, CompressionLevel};
use sha2::{Digest as _, Sha256};
use taberna_ipc::certificate::{Certificate, certificate_message};
use taberna_ipc::settings::CertCompression;

use crate::files::Digest;

/// By the hash of the uncompressed message. Static because rustls wants compressors that are.
static PREPARED: RwLock<BTreeMap<Digest, Arc<Certificate>>> = RwLock::new(BTreeMap::new());

#[derive(Debug)]
struct Prepared(CertCompression, Algorithm);

pub fn compressor(kind: CertCompression) -> &'static dyn CertCompressor {
    match kind {
        CertCompression::Brotli => &Prepared(CertCompression::Brotli, Algorithm::Brotli),
        CertCompression::Zlib => &Prepared(CertCompression::Zlib, Algorithm::Zlib),
        CertCompression::Zstd => &Prepared(CertCompression::Zstd, Algorithm::Zstd),
    }
}

pub fn publish(certificates: &[Arc<Certificate>]) {
    let keyed = |certificate: &Arc<Certificate>| {
        (Sha256::digest(certificate_message(&certificate.chain)).into(), Arc::clone(certificate))
    };
    *PREPARED.write().unwrap_or_else(PoisonError::into_inner) = certificates.iter().map(keyed).collect();
}

impl CertCompressor for Prepared {
    /// On failure rustls sends the certificate as it is.
    fn compress(&self, message: Vec<u8>, _: CompressionLevel) -> Result<Vec<u8>, CompressionFailed> {
        let prepared = PREPARED.read().unwrap_or_else(PoisonError::into_inner);
        let certificate = prepared.get(&Digest::from(Sha256::digest(message))).ok_or(CompressionFailed)?;
        certificate
            .compressed
            .iter()
            .find(|(kind, _)| *kind == self.0)
            .map(|(_, bytes)| bytes.clone())
            .ok_or(CompressionFailed)
    }

    fn algorithm(&self) -> Algorithm {
        self.1
    }
}
