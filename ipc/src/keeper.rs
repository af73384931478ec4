//! What is said to and by keepers, the only children that see a certificate's key.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::certificate::{Certificate, KeyId};
use crate::descriptor::Descriptor;
use crate::names::ServerName;
use crate::settings::CertCompression;

/// How long a worker waits for a signature.
pub const SIGNING_TIME: Duration = Duration::from_secs(2);
/// An RSA signature of 8,192 bits fits.
pub const MAX_PACKET: usize = 1100;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Key {
    pub id: KeyId,
    /// In PKCS#8, SEC1 or PKCS#1.
    pub der: Zeroizing<Vec<u8>>,
}

#[derive(Serialize, Deserialize)]
pub struct KeeperStart {
    pub keys: Vec<Key>,
    /// One for each worker of the group.
    pub sockets: Vec<Descriptor>,
}

/// Work for a keeper that then exits. Its answer comes in pieces.
#[derive(Serialize, Deserialize)]
pub enum KeeperTask {
    /// Answered with an [`ValidatedCertificate`] or a fault for each.
    Examine(Vec<CertificateFiles>, Vec<CertCompression>),
    /// Answered with a [`NewKey`] or a fault.
    MakeKey(Vec<ServerName>),
}

#[derive(Serialize, Deserialize)]
pub struct NewKey {
    pub pem: Zeroizing<String>,
    /// For a certificate with those names, in DER.
    pub request: Vec<u8>,
}

/// The files of one certificate, unparsed.
#[derive(Clone, Serialize, Deserialize)]
pub struct CertificateFiles {
    /// The certificate's file and the chain's. Each comes with words that name it.
    pub certificates: Vec<(String, Zeroizing<Vec<u8>>)>,
    pub key: (String, Zeroizing<Vec<u8>>),
}

#[derive(Serialize, Deserialize)]
pub struct ValidatedCertificate {
    pub certificate: Certificate,
    pub key: Zeroizing<Vec<u8>>,
}

/// From a worker. The keeper makes the text to sign from it, and so signs nothing but a server's CertificateVerify.
#[derive(Debug, Serialize, Deserialize)]
pub struct SignRequest<'a> {
    pub number: u32,
    pub key: KeyId,
    pub scheme: u16,
    pub transcript_hash: &'a [u8],
}

#[derive(Debug, Serialize, Deserialize)]
pub enum SignAnswer<'a> {
    /// A keeper has started. What its predecessor had taken up is lost.
    Here,
    Signed {
        number: u32,
        signature: &'a [u8],
    },
    /// It has no such key, or the key has no such scheme.
    Refused {
        number: u32,
    },
}

/// What a TLS 1.3 server signs ahead of the transcript's hash (RFC 8446 §4.4.3).
pub fn signed_text(transcript_hash: &[u8]) -> Vec<u8> {
    [&[b' '; 64][..], b"TLS 1.3, server CertificateVerify\0", transcript_hash].concat()
}

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(message).unwrap_or_default()
}

/// Bytes left over are an error.
pub fn decode<'a, T: Deserialize<'a>>(packet: &'a [u8]) -> Option<T> {
    postcard::take_from_bytes(packet).ok().filter(|(_, rest)| rest.is_empty()).map(|(message, _)| message)
}
