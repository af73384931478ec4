//! The public parts of certificates, as workers get them.
//!
//! Workers never get a certificate's private key. Their keeper, a separate child, holds the key and signs for them.
//! They name the key by the [`LeafHash`] of its certificate.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::names::ServerName;
use crate::settings::CertCompression;

/// An empty `certificate_request_context`, which is only its one-byte length (RFC 8446 §4.4.2).
const EMPTY_REQUEST_CONTEXT: [u8; 1] = [0];
/// An empty list of extensions, which is only its two-byte length (RFC 8446 §4.4.2).
const EMPTY_EXTENSIONS: [u8; 2] = [0, 0];

/// The first bytes of the SHA-256 hash of a leaf certificate. A worker uses it to tell the keeper which key must sign.
pub type LeafHash = [u8; 16];

/// All the certificates of one pool of workers, and the ACME challenges that the workers must answer.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Certificates {
    /// Each certificate is listed once, even if several vhosts use it.
    pub distinct: Vec<Arc<Certificate>>,
    /// For each vhost, the index of its certificate in `distinct`. It is None for a vhost that has no certificate, for
    /// example while it waits for its first one from ACME.
    pub index_by_vhost: Vec<Option<usize>>,
    pub challenges: Vec<Challenge>,
}

/// An ACME challenge that a certificate authority (CA) is about to validate, by http-01 or tls-alpn-01.
///
/// The fields' JSON names are stored in the ACME state on disk.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Challenge {
    /// The name that the CA validates.
    pub name: ServerName,
    /// The challenge's token, a dot, and the thumbprint of the account's key (RFC 8555 §8.1).
    #[serde(rename = "authorization")]
    pub key_authorization: String,
}

/// A certificate chain, with the facts that a keeper has read from it. So no other process has to parse the chain.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Certificate {
    /// The certificates in DER, with the leaf first.
    pub chain: Vec<Vec<u8>>,
    pub leaf_hash: LeafHash,
    /// The TLS 1.3 signature schemes that the key supports (RFC 8446 §4.2.3), in order of preference.
    pub signature_schemes: Vec<u16>,
    /// The name of an intermediate certificate that is missing from the chain, for a warning to the operator.
    pub missing_issuer: Option<String>,
    /// The DNS names and IP addresses that the leaf is valid for.
    pub names: Vec<ServerName>,
    /// The start of the leaf's validity, in seconds since 1970.
    pub not_before: i64,
    /// The end of the leaf's validity, in seconds since 1970.
    pub not_after: i64,
    /// The id by which the CA knows the leaf when it is asked about renewal (RFC 9773 §4.1).
    pub renewal_id: Option<String>,
    /// The [`certificate_message`] of the chain, compressed with each configured algorithm (RFC 8879).
    pub compressed_messages: Vec<CompressedMessage>,
}

/// One compressed form of a TLS Certificate message.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct CompressedMessage {
    /// The algorithm that has compressed the message.
    pub algorithm: CertCompression,
    /// The result of compressing the [`certificate_message`].
    pub bytes: Vec<u8>,
}

/// Returns the body of the TLS Certificate message for `chain` (RFC 8446 §4.4.2). These are the bytes that certificate
/// compression applies to.
pub fn certificate_message(chain: &[Vec<u8>]) -> Vec<u8> {
    let mut certificate_list = Vec::new();
    for der in chain {
        push_with_u24_length(&mut certificate_list, der);
        certificate_list.extend_from_slice(&EMPTY_EXTENSIONS);
    }
    let mut message = EMPTY_REQUEST_CONTEXT.to_vec();
    push_with_u24_length(&mut message, &certificate_list);
    message
}

/// Appends the length of `bytes` as a big-endian number of three bytes, and then `bytes`.
fn push_with_u24_length(output: &mut Vec<u8>, bytes: &[u8]) {
    let length = (bytes.len() as u32).to_be_bytes();
    output.extend_from_slice(&length[1..]);
    output.extend_from_slice(bytes);
}
