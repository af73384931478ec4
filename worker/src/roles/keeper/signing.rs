//! A pool's keys, and the one thing that is done with them.

use std::collections::HashMap;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use rustls::SignatureScheme;
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::SigningKey;
use taberna_ipc::certificate::KeyId;
use taberna_ipc::keeper::{self, Key, SignAnswer, SignRequest};

/// Those that TLS 1.3 allows in a CertificateVerify.
const SCHEMES: [SignatureScheme; 7] = [
    SignatureScheme::ECDSA_NISTP256_SHA256,
    SignatureScheme::ECDSA_NISTP384_SHA384,
    SignatureScheme::ECDSA_NISTP521_SHA512,
    SignatureScheme::ED25519,
    SignatureScheme::RSA_PSS_SHA256,
    SignatureScheme::RSA_PSS_SHA384,
    SignatureScheme::RSA_PSS_SHA512,
];
/// Workers hear of a renewal on channels of their own, and so a little before or after we do.
const EARLINESS: Duration = Duration::from_millis(500);
const LATENESS: Duration = Duration::from_secs(15);

#[derive(Default)]
pub struct Keys {
    held: Mutex<HashMap<KeyId, Held>>,
    replaced: Condvar,
}

struct Held {
    key: Arc<Lazy>,
    withdrawn_at: Option<Instant>,
}

/// Parsed on first use, so that thousands of vhosts start quickly.
struct Lazy(Key, OnceLock<Option<Arc<dyn SigningKey>>>);

impl Keys {
    pub fn replace(&self, keys: Vec<Key>) {
        let mut held = self.held();
        for old in held.values_mut() {
            old.withdrawn_at.get_or_insert_with(Instant::now);
        }
        for key in keys {
            held.insert(key.id, Held { key: Arc::new(Lazy(key, OnceLock::new())), withdrawn_at: None });
        }
        self.replaced.notify_all();
    }

    pub fn forget_withdrawn(&self) {
        self.held().retain(|_, held| held.withdrawn_at.is_none_or(|at| at.elapsed() < LATENESS));
    }

    /// The answer to a worker's packet. None if that is malformed.
    pub fn answer(&self, packet: &[u8]) -> Option<Vec<u8>> {
        let request = keeper::decode::<SignRequest>(packet)
            .filter(|request| [32, 48].contains(&request.transcript_hash.len()))?;
        let (number, signature) = (request.number, self.sign(&request));
        Some(keeper::encode(&match &signature {
            Some(signature) => SignAnswer::Signed { number, signature },
            None => SignAnswer::Refused { number },
        }))
    }

    fn sign(&self, request: &SignRequest) -> Option<Vec<u8>> {
        let scheme = SCHEMES.into_iter().find(|&scheme| u16::from(scheme) == request.scheme)?;
        let (held, _) =
            self.replaced.wait_timeout_while(self.held(), EARLINESS, |held| !held.contains_key(&request.key)).ok()?;
        let lazy = Arc::clone(&held.get(&request.key)?.key);
        drop(held);
        let signer = lazy.1.get_or_init(|| parse(&lazy.0.der)).as_ref()?.choose_scheme(&[scheme])?;
        signer.sign(&keeper::signed_text(request.transcript_hash)).ok()
    }

    fn held(&self) -> MutexGuard<'_, HashMap<KeyId, Held>> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub fn parse(der: &[u8]) -> Option<Arc<dyn SigningKey>> {
    any_supported_type(&PrivateKeyDer::try_from(der).ok()?).ok()
}

pub fn schemes(key: &dyn SigningKey) -> Vec<u16> {
    SCHEMES.into_iter().filter(|&scheme| key.choose_scheme(&[scheme]).is_some()).map(u16::from).collect()
}
