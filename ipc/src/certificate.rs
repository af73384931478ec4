//! What workers get of a certificate.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::names::ServerName;
use crate::settings::CertCompression;

/// The start of the hash of the leaf certificate.
pub type KeyId = [u8; 16];

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Certificates {
    pub distinct: Vec<Arc<Certificate>>,
    /// For each vhost, an index into `distinct`. None while it waits for its first certificate.
    pub by_vhost: Vec<Option<usize>>,
    pub challenges: Vec<Challenge>,
}

/// What an authority is about to ask for, by http-01 or tls-alpn-01.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Challenge {
    pub name: ServerName,
    /// The token, a dot, and the thumbprint of the account's key.
    pub authorization: String,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct Certificate {
    /// DER, leaf first.
    pub chain: Vec<Vec<u8>>,
    pub key_id: KeyId,
    /// The signature schemes of TLS 1.3 that the key has, the best first.
    pub schemes: Vec<u16>,
    /// The name of an intermediate that the chain lacks.
    pub missing_issuer: Option<String>,
    pub names: Vec<ServerName>,
    /// Seconds since 1970.
    pub not_before: i64,
    pub not_after: i64,
    /// What its authority knows it by (RFC 9773 §4.1).
    pub renewal_id: Option<String>,
    /// [`certificate_message`], compressed (RFC 8879).
    pub compressed: Vec<(CertCompression, Vec<u8>)>,
}

/// The body of the TLS Certificate message for `chain` (RFC 8446 §4.4.2), which is what gets compressed.
pub fn certificate_message(chain: &[Vec<u8>]) -> Vec<u8> {
    let with_length = |bytes: &[u8]| [&(bytes.len() as u32).to_be_bytes()[1..], bytes].concat();
    let no_extensions = [0, 0];
    let entries: Vec<u8> = chain.iter().flat_map(|der| with_length(der).into_iter().chain(no_extensions)).collect();
    let no_context = [0];
    [&no_context[..], &with_length(&entries)].concat()
}
