//! Stores a pool's private keys, and signs TLS 1.3 handshakes with them. The keys are used for nothing else.
//!
//! One [`KeyStore`] is shared by the keeper's threads. The main thread replaces the keys, and one thread for each worker
//! answers requests. Answering can block, so it must not be done on the event loop.

use std::collections::HashMap;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use rustls::SignatureScheme;
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::SigningKey;
use taberna_ipc::certificate::LeafHash;
use taberna_ipc::keeper::{self, PrivateKey, SignAnswer, SignRequest};
use zeroize::Zeroizing;

/// The signature schemes that a keeper signs with, in order of preference. TLS 1.3 allows all of them in a
/// CertificateVerify (RFC 8446 §4.2.3).
const SIGNATURE_SCHEMES: [SignatureScheme; 7] = [
    SignatureScheme::ECDSA_NISTP256_SHA256,
    SignatureScheme::ECDSA_NISTP384_SHA384,
    SignatureScheme::ECDSA_NISTP521_SHA512,
    SignatureScheme::ED25519,
    SignatureScheme::RSA_PSS_SHA256,
    SignatureScheme::RSA_PSS_SHA384,
    SignatureScheme::RSA_PSS_SHA512,
];
/// The lengths of SHA-256 and SHA-384, which are the hashes of the TLS 1.3 cipher suites (RFC 8446 §B.4).
const TRANSCRIPT_HASH_LENGTHS: [usize; 2] = [32, 48];

/// How long a request for an unknown key waits for that key. The master sends a renewed certificate to the workers and
/// its key to the keeper on separate channels, so a worker can have the certificate before the keeper has the key.
const KEY_ARRIVAL_TIMEOUT: Duration = Duration::from_millis(500);
/// How long a key is kept after it is withdrawn, which means that the master has sent a list of keys without it. A
/// worker can get a renewed certificate later than the keeper gets the new key, and until then the worker asks for
/// signatures with the old key.
const WITHDRAWN_KEY_LIFETIME: Duration = Duration::from_secs(15);

/// The private keys of one pool.
#[derive(Default)]
pub struct KeyStore {
    /// A key is known by the hash of its certificate, so a renewal makes a new entry even if it keeps the key.
    entries: Mutex<HashMap<LeafHash, KeyEntry>>,
    /// This is notified when new keys have arrived.
    keys_replaced: Condvar,
}

struct KeyEntry {
    /// The key is in an `Arc`, so that a thread can parse it and sign with it without holding the lock.
    key: Arc<LazyKey>,
    /// When the master first sent a list of keys that lacked this key. It is None while the key is current.
    withdrawn_at: Option<Instant>,
}

/// A private key that is parsed when it is first used, so that a keeper with thousands of vhosts starts quickly.
struct LazyKey {
    der: Zeroizing<Vec<u8>>,
    /// Once this is set, None means that the key could not be parsed.
    parsed: OnceLock<Option<Arc<dyn SigningKey>>>,
}

impl KeyStore {
    /// Makes `keys` the current keys. All other keys are withdrawn, and stay usable for [`WITHDRAWN_KEY_LIFETIME`].
    pub fn replace(&self, keys: Vec<PrivateKey>) {
        let mut entries = self.lock_entries();
        for entry in entries.values_mut() {
            if entry.withdrawn_at.is_none() {
                entry.withdrawn_at = Some(Instant::now());
            }
        }
        for PrivateKey { leaf_hash: id, der } in keys {
            let key = Arc::new(LazyKey { der, parsed: OnceLock::new() });
            entries.insert(id, KeyEntry { key, withdrawn_at: None });
        }
        self.keys_replaced.notify_all();
    }

    /// Removes the keys that were withdrawn at least [`WITHDRAWN_KEY_LIFETIME`] ago. The keeper calls this
    /// periodically.
    pub fn remove_old_withdrawn_keys(&self) {
        self.lock_entries().retain(|_, entry| match entry.withdrawn_at {
            Some(withdrawn_at) => withdrawn_at.elapsed() < WITHDRAWN_KEY_LIFETIME,
            None => true,
        });
    }

    /// Takes an encoded [`SignRequest`] from a worker, and returns the encoded [`SignAnswer`]. Returns None if the
    /// request is malformed.
    pub fn answer_request(&self, packet: &[u8]) -> Option<Vec<u8>> {
        let request: SignRequest = keeper::decode(packet)?;
        if !TRANSCRIPT_HASH_LENGTHS.contains(&request.transcript_hash.len()) {
            return None;
        }
        let signature = self.sign(&request);
        let answer = match &signature {
            Some(signature) => SignAnswer::Signed { request_id: request.request_id, signature },
            None => SignAnswer::Refused { request_id: request.request_id },
        };
        Some(keeper::encode(&answer))
    }

    /// Returns None if the key is unknown or unusable, or does not support the requested scheme.
    fn sign(&self, request: &SignRequest) -> Option<Vec<u8>> {
        let scheme = SIGNATURE_SCHEMES.into_iter().find(|&scheme| u16::from(scheme) == request.scheme)?;
        let key = self.wait_for_key(&request.leaf_hash)?;
        let signer = key.signing_key()?.choose_scheme(&[scheme])?;
        signer.sign(&keeper::certificate_verify_content(request.transcript_hash)).ok()
    }

    /// Returns the key of the certificate with this hash. If that key is missing, this waits for up to
    /// [`KEY_ARRIVAL_TIMEOUT`].
    fn wait_for_key(&self, leaf_hash: &LeafHash) -> Option<Arc<LazyKey>> {
        let is_missing = |entries: &mut HashMap<LeafHash, KeyEntry>| !entries.contains_key(leaf_hash);
        let wait_result = self.keys_replaced.wait_timeout_while(self.lock_entries(), KEY_ARRIVAL_TIMEOUT, is_missing);
        let (entries, _timed_out) = wait_result.ok()?;
        let entry = entries.get(leaf_hash)?;
        Some(Arc::clone(&entry.key))
    }

    fn lock_entries(&self) -> MutexGuard<'_, HashMap<LeafHash, KeyEntry>> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl LazyKey {
    fn signing_key(&self) -> Option<&dyn SigningKey> {
        self.parsed.get_or_init(|| parse_signing_key(&self.der)).as_deref()
    }
}

/// Parses a private key in PKCS#8, SEC1 or PKCS#1 format. Returns None if it is damaged or of an unsupported type.
pub fn parse_signing_key(der: &[u8]) -> Option<Arc<dyn SigningKey>> {
    let key_der = PrivateKeyDer::try_from(der).ok()?;
    any_supported_type(&key_der).ok()
}

/// Returns the TLS code of each signature scheme that `key` supports, in order of preference.
pub fn supported_schemes(key: &dyn SigningKey) -> Vec<u16> {
    let is_supported = |scheme: &SignatureScheme| key.choose_scheme(&[*scheme]).is_some();
    SIGNATURE_SCHEMES.into_iter().filter(is_supported).map(u16::from).collect()
}
