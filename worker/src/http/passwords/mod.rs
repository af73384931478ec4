//! HTTP Basic authentication (RFC 7617). It is built so that guessing passwords is slow, and so that a client that
//! guesses delays other clients only a little.
//!
//! A request's credentials are checked in up to three steps, from the cheapest to the most expensive:
//!
//! 1. They are compared with those that the same client last used with success on this connection.
//! 2. They are looked up in the login cache, which remembers the successful logins of all of a pool's workers.
//! 3. They are verified with bcrypt. A worker runs one bcrypt at a time, on a blocking thread, and clients take turns.
//!
//! The login cache would be a fast way to try passwords. So a cached login is valid only from the address that logged
//! in (for IPv6, its /64), and lookups that miss are rate-limited.

mod attempts;
mod authorization;
mod keyed_hash;
mod limits;
mod login_cache;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use aws_lc_rs::hmac;
use http::header::HeaderMap;
use tokio::sync::{Mutex, MutexGuard, oneshot};
use tokio::time::{sleep, timeout};
use zeroize::Zeroizing;

use self::attempts::ClientLoginAttempts;
pub use self::attempts::ConnectionLoginAttempts;
pub use self::authorization::parse_credentials;
use self::keyed_hash::KeyedHash;
use self::limits::{AddressBucket, WorkerLoginCounters};
pub use self::login_cache::LoginCache;
use super::client_address::ClientAddress;
use crate::files::offload;

/// Limits apply to buckets of client addresses, not to single addresses. A keyed hash of an address picks its bucket.
const ADDRESS_BUCKET_COUNT: usize = 256;
/// A request that has waited this long for its check is refused.
const CHECK_TIMEOUT: Duration = Duration::from_secs(10);
/// The estimated memory that a waiting request holds besides its header values.
const REQUEST_OVERHEAD_BYTES: usize = 8 * 1024;
/// After a wrong password, the worker runs no bcrypt for as long as the check took, and for at least this long.
const MIN_PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(50);
/// If the queue for bcrypt is full, the refusal is delayed by this long, so that a client cannot retry at once.
const QUEUE_FULL_DELAY: Duration = Duration::from_secs(1);
/// One subscriber has a whole IPv6 /64, so only this many bytes of an IPv6 address identify a client.
const IPV6_PREFIX_BYTES: usize = 8;

/// Maps each of a site's user names to the bcrypt hash of the user's password.
pub type Users = BTreeMap<String, String>;

/// Checks the passwords of all of a worker's sites.
pub struct PasswordChecker {
    /// The key for every [`KeyedHash`].
    hash_key: hmac::Key,
    login_cache: LoginCache,
    /// This is empty if no vhost has a password.
    address_buckets: Vec<AddressBucket>,
    /// This lock is held while bcrypt runs, and during the pause after a wrong password.
    bcrypt_lock: Mutex<()>,
    limits: WorkerLoginCounters,
}

#[derive(Clone, Copy)]
pub enum LoginError {
    /// The credentials are missing, malformed or wrong.
    BadCredentials,
    /// The credentials could not be checked, because a limit was reached or no thread was available.
    TooManyAttempts,
}

/// The credentials of one request, and what they must be checked against.
struct LoginAttempt {
    /// The user's name. It is None if the site has no such user.
    user: Option<&'static str>,
    /// The user's password hash. For an unknown user it is the hash of another user, so that the check takes just as
    /// long and does not reveal which users exist.
    bcrypt_hash: &'static str,
    password: Zeroizing<Vec<u8>>,
    /// A hash of the user's name, the password, `bcrypt_hash` and the client's address. It is the key in the caches.
    login_hash: KeyedHash,
}

impl PasswordChecker {
    /// `login_cache` is None if no vhost has a password. All workers that share a cache must pass the same `secret`.
    pub fn new(login_cache: Option<LoginCache>, secret: &[u8]) -> Self {
        // The secret has other uses too, so a key for this use alone is derived from it.
        let derived_secret = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), b"logins");
        let bucket_count = if login_cache.is_some() { ADDRESS_BUCKET_COUNT } else { 0 };
        Self {
            hash_key: hmac::Key::new(hmac::HMAC_SHA256, derived_secret.as_ref()),
            address_buckets: std::iter::repeat_with(AddressBucket::default).take(bucket_count).collect(),
            login_cache: login_cache.unwrap_or_default(),
            bcrypt_lock: Mutex::default(),
            limits: WorkerLoginCounters::default(),
        }
    }

    /// Checks the `Authorization` field in `headers`, and returns the name of the user.
    pub async fn check(
        &'static self,
        users: &'static Users,
        headers: &HeaderMap,
        client_address: ClientAddress,
        connection_attempts: &ConnectionLoginAttempts,
    ) -> Result<&'static str, LoginError> {
        let address_keys: Vec<Vec<u8>> = client_address.possible_addresses().map(address_key).collect();
        let client_key = address_keys.concat();
        let Some(attempt) = self.read_attempt(users, headers, &client_key) else {
            return Err(LoginError::BadCredentials);
        };
        let client = connection_attempts.for_client(client_key);
        let buckets = self.buckets_for(&address_keys);
        let user = attempt.user;
        if !client.has_logged_in_with(attempt.login_hash) {
            let request_size = REQUEST_OVERHEAD_BYTES + headers.values().map(|value| value.len()).sum::<usize>();
            match timeout(CHECK_TIMEOUT, self.check_new_login(attempt, request_size, &buckets, &client)).await {
                Ok(result) => result?,
                Err(_elapsed) => return Err(LoginError::TooManyAttempts),
            }
        }
        user.ok_or(LoginError::BadCredentials)
    }

    /// Returns None if the request has no valid Basic credentials, or if the site has no users at all.
    fn read_attempt(&self, users: &'static Users, headers: &HeaderMap, client_key: &[u8]) -> Option<LoginAttempt> {
        let (name, password) = parse_credentials(headers)?;
        let user_entry = std::str::from_utf8(&name).ok().and_then(|name| users.get_key_value(name));
        let bcrypt_hash = match user_entry {
            Some((_user, bcrypt_hash)) => bcrypt_hash,
            None => self.decoy_hash(users, &name)?,
        };
        let user = user_entry.map(|(user, _bcrypt_hash)| user.as_str());
        let user_exists: &[u8] = if user.is_some() { &[1] } else { &[0] };
        let login_hash =
            KeyedHash::new(&self.hash_key, &[&name, user_exists, bcrypt_hash.as_bytes(), &password, client_key]);
        Some(LoginAttempt { user, bcrypt_hash, password, login_hash })
    }

    /// Picks the password hash of an existing user for an unknown name. The same name always gets the same hash.
    fn decoy_hash(&self, users: &'static Users, unknown_name: &[u8]) -> Option<&'static String> {
        let name_hash = KeyedHash::new(&self.hash_key, &[unknown_name]);
        users.values().nth(name_hash.index_below(users.len())?)
    }

    /// Returns the distinct buckets of a client's addresses. They are in ascending order, because their locks are taken
    /// one after another, and two requests that took them in different orders could deadlock.
    fn buckets_for(&self, address_keys: &[Vec<u8>]) -> Vec<&AddressBucket> {
        let mut indexes = BTreeSet::new();
        for address_key in address_keys {
            let address_hash = KeyedHash::new(&self.hash_key, &[address_key]);
            if let Some(index) = address_hash.index_below(self.address_buckets.len()) {
                indexes.insert(index);
            }
        }
        indexes.into_iter().map(|index| &self.address_buckets[index]).collect()
    }

    /// Checks credentials with which the client has not just logged in on this connection. A client's requests on one
    /// connection go through this function one at a time.
    async fn check_new_login(
        &'static self,
        attempt: LoginAttempt,
        request_size: usize,
        buckets: &[&AddressBucket],
        client: &ClientLoginAttempts,
    ) -> Result<(), LoginError> {
        let _client_guard = match client.check_lock.try_lock() {
            Ok(guard) => guard,
            Err(_) => {
                let Some(_reservations) = self.limits.reserve_waiting_bytes(request_size, buckets) else {
                    return Err(LoginError::TooManyAttempts);
                };
                client.check_lock.lock().await
            }
        };
        let login_hash = attempt.login_hash;
        // An earlier request with the same credentials may have succeeded while this one waited for the lock.
        if !client.has_logged_in_with(login_hash) && !self.look_up_in_cache(login_hash, buckets, client) {
            self.queue_for_bcrypt(attempt, request_size, buckets).await?;
        }
        client.record_login(login_hash);
        Ok(())
    }

    /// Returns true if the login cache has this login. If the client or one of its buckets has had too many misses, it
    /// returns false without a lookup.
    fn look_up_in_cache(
        &self,
        login_hash: KeyedHash,
        buckets: &[&AddressBucket],
        client: &ClientLoginAttempts,
    ) -> bool {
        let now = Instant::now();
        if !limits::buckets_allow_cache_lookup(buckets, now) || !client.allows_cache_lookup(now) {
            return false;
        }
        if self.login_cache.contains(login_hash) {
            return true;
        }
        client.record_cache_miss(now);
        for bucket in buckets {
            bucket.record_cache_miss(now);
        }
        false
    }

    /// Waits until this attempt may run bcrypt, and returns the result.
    async fn queue_for_bcrypt(
        &'static self,
        attempt: LoginAttempt,
        request_size: usize,
        buckets: &[&AddressBucket],
    ) -> Result<(), LoginError> {
        let Some(_queue_reservations) = self.limits.reserve_queue_entry(buckets) else {
            // The refusal is delayed only if the limit on memory lets the request wait.
            let Some(_reservations) = self.limits.reserve_waiting_bytes(request_size, buckets) else {
                return Err(LoginError::TooManyAttempts);
            };
            sleep(QUEUE_FULL_DELAY).await;
            return Err(LoginError::TooManyAttempts);
        };
        let mut bucket_guards = Vec::new();
        for bucket in buckets {
            bucket_guards.push(bucket.queue_lock.lock().await);
        }
        let bcrypt_guard = self.bcrypt_lock.lock().await;
        // Another request or another worker may have verified the same login meanwhile.
        if self.login_cache.contains(attempt.login_hash) {
            return Ok(());
        }
        // The check has a task of its own, so that a client cannot shorten the check or the pause by disconnecting.
        let (sender, receiver) = oneshot::channel();
        tokio::task::spawn_local(self.run_bcrypt(attempt, bcrypt_guard, sender));
        receiver.await.unwrap_or(Err(LoginError::TooManyAttempts))
    }

    /// Verifies the password on a blocking thread and sends the result. After a failure it pauses before it releases
    /// `bcrypt_guard`. If no thread is available, it sends nothing.
    async fn run_bcrypt(
        &self,
        attempt: LoginAttempt,
        bcrypt_guard: MutexGuard<'static, ()>,
        sender: oneshot::Sender<Result<(), LoginError>>,
    ) {
        let LoginAttempt { user, bcrypt_hash, password, login_hash } = attempt;
        let started_at = Instant::now();
        let verify = move || bcrypt::verify(&*password, bcrypt_hash);
        let Ok(verification) = offload::run_unqueued(verify).await else { return };
        // An unknown user is refused even if the password matches the other user's hash.
        let is_valid = matches!(verification, Ok(true)) && user.is_some();
        // Sending fails only if the request is gone, and then nobody needs the result.
        _ = sender.send(if is_valid { Ok(()) } else { Err(LoginError::BadCredentials) });
        if is_valid {
            self.login_cache.insert(login_hash);
        } else {
            sleep(started_at.elapsed().max(MIN_PAUSE_AFTER_FAILURE)).await;
        }
        drop(bcrypt_guard);
    }
}

/// Returns the bytes that identify a client by its address. All clients with an unknown address share one key.
fn address_key(address: Option<IpAddr>) -> Vec<u8> {
    match address {
        Some(IpAddr::V4(address)) => address.octets().to_vec(),
        Some(IpAddr::V6(address)) => address.octets()[..IPV6_PREFIX_BYTES].to_vec(),
        None => vec![0],
    }
}
