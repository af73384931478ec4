//! The messages to and from keepers, the sandboxed children that hold the private keys of certificates.
//!
//! No other sandboxed child sees those keys. The master has them, and so does the probe: the new binary, which the
//! master runs as a test before an upgrade.
//!
//! There are two kinds of keeper:
//!
//! - A long-running keeper signs TLS handshakes for the workers of its group, which are those that were started with
//!   it. Each worker has its own socket to the keeper, and sends a [`SignRequest`] and receives a [`SignAnswer`] there.
//!   Each of these is one packet, made with [`encode`]. Neither side trusts the other.
//! - A one-shot keeper does one [`KeeperTask`] for the master, and exits.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::certificate::{Certificate, LeafHash};
use crate::descriptor::Descriptor;
use crate::names::ServerName;
use crate::settings::CertCompression;

/// How long a worker waits for a signature.
pub const SIGNING_TIMEOUT: Duration = Duration::from_secs(2);
/// The size of the largest packet between a worker and its keeper. An RSA signature of 8,192 bits fits in it.
pub const MAX_SIGNING_PACKET_SIZE: usize = 1100;

/// The 64 spaces with which the signed content of a CertificateVerify begins (RFC 8446 §4.4.3).
const CERTIFICATE_VERIFY_PADDING: &[u8] = &[b' '; 64];
/// The context string that follows the padding when a server signs, and the zero byte after it (RFC 8446 §4.4.3).
const CERTIFICATE_VERIFY_CONTEXT: &[u8] = b"TLS 1.3, server CertificateVerify\0";

/// Everything that a long-running keeper is given when it starts.
#[derive(Serialize, Deserialize)]
pub struct KeeperStart {
    pub keys: Vec<PrivateKey>,
    /// One socket for each worker of the group, in the order of the workers' indexes.
    pub worker_sockets: Vec<Descriptor>,
}

/// The private key of a certificate, and the hash by which workers refer to it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct PrivateKey {
    pub leaf_hash: LeafHash,
    /// The key in PKCS#8, SEC1 or PKCS#1 format.
    pub der: Zeroizing<Vec<u8>>,
}

/// A worker's request for the signature of one TLS handshake.
///
/// The worker sends only a hash, and the keeper builds the content to sign with [`certificate_verify_content`]. So a
/// compromised worker cannot get a signature on anything but a TLS server's CertificateVerify.
#[derive(Debug, Serialize, Deserialize)]
pub struct SignRequest<'a> {
    /// The answer repeats this id, so that the worker can ignore a late answer to an earlier request.
    pub request_id: u32,
    pub leaf_hash: LeafHash,
    /// A TLS `SignatureScheme` (RFC 8446 §4.2.3).
    pub scheme: u16,
    /// The hash of the handshake messages so far (RFC 8446 §4.4.1).
    pub transcript_hash: &'a [u8],
}

/// A message from a keeper to a worker.
#[derive(Debug, Serialize, Deserialize)]
pub enum SignAnswer<'a> {
    /// A keeper has started to serve this socket. If an earlier keeper had read a request and not answered it, that
    /// request is lost, and the worker must send it again.
    KeeperStarted,
    Signed {
        request_id: u32,
        signature: &'a [u8],
    },
    /// The keeper does not have the key, or the key does not support the scheme.
    Refused {
        request_id: u32,
    },
}

/// The work of a one-shot keeper. It sends its result in [`ResultChunk`](crate::message::ToMaster::ResultChunk)
/// messages, and then exits.
#[derive(Serialize, Deserialize)]
pub enum KeeperTask {
    /// Parse and check the files of each certificate, and compress each chain with each of the algorithms. The result
    /// is a `Vec<Result<ValidatedCertificate, String>>`, in the order of the files.
    ValidateCertificates(Vec<CertificateFiles>, Vec<CertCompression>),
    /// Generate a key, and a request for a certificate with these names. The result is a `Result<GeneratedKey,
    /// String>`.
    GenerateKey(Vec<ServerName>),
}

/// The unparsed files of one certificate.
#[derive(Clone, Serialize, Deserialize)]
pub struct CertificateFiles {
    /// The certificate's file, and then the file with its intermediates, if there is one.
    pub certificates: Vec<NamedFile>,
    pub key: NamedFile,
}

/// A file that the master has read for a keeper.
#[derive(Clone, Serialize, Deserialize)]
pub struct NamedFile {
    /// The words by which error messages refer to the file, such as `key "/etc/ssl/a.key"`.
    pub description: String,
    /// The file's unparsed bytes, which may include a private key.
    pub contents: Zeroizing<Vec<u8>>,
}

/// A certificate and a private key that a keeper has parsed, and has found to belong together.
#[derive(Serialize, Deserialize)]
pub struct ValidatedCertificate {
    pub certificate: Certificate,
    pub key_der: Zeroizing<Vec<u8>>,
}

/// A new private key, for a certificate that is about to be ordered.
#[derive(Serialize, Deserialize)]
pub struct GeneratedKey {
    pub pem: Zeroizing<String>,
    /// The certificate signing request for this key, in DER.
    pub csr: Vec<u8>,
}

/// Returns the content that a TLS 1.3 server signs for its CertificateVerify message (RFC 8446 §4.4.3).
pub fn certificate_verify_content(transcript_hash: &[u8]) -> Vec<u8> {
    [CERTIFICATE_VERIFY_PADDING, CERTIFICATE_VERIFY_CONTEXT, transcript_hash].concat()
}

/// Encodes a value that has no descriptors in it: a signing message, or the result of any one-shot child.
pub fn encode(message: &impl Serialize) -> Vec<u8> {
    // postcard can encode all of these types. If it did fail, the receiver would reject the empty result.
    postcard::to_stdvec(message).unwrap_or_default()
}

/// Decodes what [`encode`] has made. Returns None if the bytes are malformed, or if some are left over.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((message, [])) => Some(message),
        _ => None,
    }
}
