//! HTTP Basic authentication (RFC 7617), such that guessing is slow and holds nobody else up.
//!
//! A worker runs one bcrypt at a time, on a helper thread, and clients take turns. Remembered logins need no turn. That
//! would be a fast way to try passwords, so it works only from the address that logged in, and is rationed too.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hashlink::LruCache;
use http::header::{AUTHORIZATION, HeaderMap};
use tokio::sync::{Mutex, oneshot};
use tokio::time::{sleep, timeout};
use zeroize::Zeroizing;

use super::client_address::Origin;
use super::fields::{single, split_once};
use super::logins::{Login, Logins};
use crate::files::offload;

/// Clients are told apart by a keyed hash of their address, into this many groups.
const GROUPS: usize = 256;
/// How many attempts may wait for bcrypt, of one group and in all, and for how long.
const MAX_QUEUED_IN_GROUP: usize = 16;
const MAX_QUEUED: usize = 256;
const MAX_WAIT: Duration = Duration::from_secs(10);
/// A client has one attempt at a time on a connection. The requests behind those may hold this much, of one group and
/// in all.
const MAX_WAITING_BYTES_IN_GROUP: usize = 3 * 1024 * 1024;
const MAX_WAITING_BYTES: usize = 8 * 1024 * 1024;
const REQUEST_OVERHEAD: usize = 8 * 1024;
/// After a wrong password bcrypt rests for as long as it took, and for at least this.
const MIN_REST: Duration = Duration::from_millis(50);
/// After an unknown login a client has no quick look on that connection for this long. A refusal is held back as long.
const PENALTY: Duration = Duration::from_secs(1);
/// A group gets one quick look that fails in this time, and can save up for a [`PENALTY`]'s worth.
const QUICK_LOOK_INTERVAL: Duration = Duration::from_millis(2);
const MAX_CREDENTIALS: usize = 1024;
/// A client that is forgotten to make room is still bound by its group's limits.
const MAX_CLIENTS_ON_CONNECTION: usize = 256;

/// By name, each with its hash.
pub type Users = BTreeMap<String, String>;

pub struct Passwords {
    key: hmac::Key,
    logins: Logins,
    /// Empty if no vhost has a password.
    groups: Vec<Group>,
    bcrypt: Mutex<()>,
    queued: Cell<usize>,
    waiting_bytes: Cell<usize>,
}

#[derive(Default)]
struct Group {
    turn: Mutex<()>,
    queued: Cell<usize>,
    waiting_bytes: Cell<usize>,
    /// Moves on with each quick look that fails. Once it is a [`PENALTY`] ahead of now, there are none.
    looks_paid_at: Cell<Option<Instant>>,
}

/// What the clients on one connection have tried. A proxy's connection carries many, and none must wait for another.
pub struct Attempts {
    /// By the addresses that their requests name.
    clients: RefCell<LruCache<Vec<u8>, Rc<ClientAttempts>>>,
}

#[derive(Default)]
struct ClientAttempts {
    turn: Mutex<()>,
    accepted: Cell<Option<Login>>,
    failed_at: Cell<Option<Instant>>,
}

pub enum Verdict {
    Accepted(&'static str),
    Refused,
    TooMany,
}

/// One request's credentials.
struct Attempt {
    /// None if there is no such user.
    user: Option<&'static str>,
    /// For an unknown user, that of another, so that both take as long.
    hash: &'static str,
    password: Zeroizing<Vec<u8>>,
    login: Login,
}

/// Adds to a count for as long as it lives.
struct Place<'a>(&'a Cell<usize>, usize);

impl Passwords {
    /// All workers that share `logins` have the same `secret`.
    pub fn new(logins: Option<Logins>, secret: &[u8]) -> Self {
        let own_secret = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), b"logins");
        Self {
            key: hmac::Key::new(hmac::HMAC_SHA256, own_secret.as_ref()),
            groups: std::iter::repeat_with(Group::default).take(if logins.is_some() { GROUPS } else { 0 }).collect(),
            logins: logins.unwrap_or_default(),
            bcrypt: Mutex::default(),
            queued: Cell::new(0),
            waiting_bytes: Cell::new(0),
        }
    }

    pub async fn check(
        &'static self,
        users: &'static Users,
        headers: &HeaderMap,
        origin: Origin,
        connection: &Attempts,
    ) -> Verdict {
        let addresses: Vec<Vec<u8>> = origin.addresses().map(subscriber).collect();
        let client_key = addresses.concat();
        let Some(attempt) = self.read(users, headers, &client_key) else { return Verdict::Refused };
        let client = connection.of_client(client_key);
        // In order, since their turns are taken one after another.
        let numbers: BTreeSet<usize> =
            addresses.iter().map(|address| self.keyed_hash(&[address]).place as usize % GROUPS).collect();
        let groups: Vec<&Group> = numbers.into_iter().filter_map(|number| self.groups.get(number)).collect();
        let (login, user) = (attempt.login, attempt.user);
        let is_right = if client.accepted.get() == Some(login) {
            Some(true)
        } else {
            let size = REQUEST_OVERHEAD + headers.iter().map(|(_, value)| value.len()).sum::<usize>();
            timeout(MAX_WAIT, self.decide(attempt, size, &groups, &client)).await.ok().flatten()
        };
        match (is_right, user) {
            (None, _) => Verdict::TooMany,
            (Some(true), Some(user)) => Verdict::Accepted(user),
            (Some(_), _) => Verdict::Refused,
        }
    }

    /// None if there is no room to wait. A request that names two addresses counts against both, since the client may
    /// have made up either. It gets half of each one's allowance, so that it cannot shut out whoever really has it.
    async fn decide(
        &'static self,
        attempt: Attempt,
        size: usize,
        groups: &[&Group],
        client: &ClientAttempts,
    ) -> Option<bool> {
        let _turn = match client.turn.try_lock() {
            Ok(turn) => turn,
            Err(_) => {
                let _places = self.hold_waiting_bytes(size, groups)?;
                client.turn.lock().await
            }
        };
        let login = attempt.login;
        let is_right = client.accepted.get() == Some(login)
            || self.look_quickly(login, groups, client)
            || self.verify_in_turn(attempt, size, groups).await?;
        if is_right {
            client.accepted.set(Some(login));
            client.failed_at.set(None);
        }
        Some(is_right)
    }

    /// Counts a request that waits outside bcrypt's queue. None if there is no room for it.
    fn hold_waiting_bytes<'a>(&'a self, size: usize, groups: &[&'a Group]) -> Option<Vec<Place<'a>>> {
        let limit_in_group = MAX_WAITING_BYTES_IN_GROUP / groups.len().max(1);
        let in_groups = groups.iter().map(|group| Place::take(&group.waiting_bytes, size, limit_in_group));
        in_groups.chain([Place::take(&self.waiting_bytes, size, MAX_WAITING_BYTES)]).collect()
    }

    fn look_quickly(&self, login: Login, groups: &[&Group], client: &ClientAttempts) -> bool {
        let now = Instant::now();
        let paid_at = |group: &Group| group.looks_paid_at.get().map_or(now, |paid_at| paid_at.max(now));
        let is_spent = groups.iter().any(|group| paid_at(group) > now + PENALTY / groups.len() as u32);
        if is_spent || client.failed_at.get().is_some_and(|failed_at| now < failed_at + PENALTY) {
            return false;
        }
        let is_known = self.logins.contain(login);
        if !is_known {
            client.failed_at.set(Some(now));
            for group in groups {
                group.looks_paid_at.set(Some(paid_at(group) + QUICK_LOOK_INTERVAL));
            }
        }
        is_known
    }

    async fn verify_in_turn(&'static self, attempt: Attempt, size: usize, groups: &[&Group]) -> Option<bool> {
        let in_groups = groups.iter().map(|group| Place::take(&group.queued, 1, MAX_QUEUED_IN_GROUP / groups.len()));
        let Some(_places) = in_groups.chain([Place::take(&self.queued, 1, MAX_QUEUED)]).collect::<Option<Vec<_>>>()
        else {
            // The refusal is held back only if there is room for the request meanwhile.
            let _places = self.hold_waiting_bytes(size, groups)?;
            sleep(PENALTY).await;
            return None;
        };
        let mut turns_in_groups = Vec::new();
        for group in groups {
            turns_in_groups.push(group.turn.lock().await);
        }
        let turn = self.bcrypt.lock().await;
        if self.logins.contain(attempt.login) {
            return Some(true);
        }
        // A task of its own, so that a client which hangs up shortens neither the work nor the rest.
        let (answer, answered) = oneshot::channel();
        tokio::task::spawn_local(async move {
            let (Attempt { user, hash, password, login }, started) = (attempt, Instant::now());
            let matches = offload::run_out_of_turn(move || bcrypt::verify(&*password, hash)).await;
            // Without a thread there is no verdict.
            let Ok(matches) = matches else { return };
            let is_right = matches!(matches, Ok(true)) && user.is_some();
            _ = answer.send(is_right);
            match is_right {
                true => self.logins.add(login),
                false => sleep(started.elapsed().max(MIN_REST)).await,
            }
            drop(turn);
        });
        answered.await.ok()
    }

    fn read(&self, users: &'static Users, headers: &HeaderMap, client: &[u8]) -> Option<Attempt> {
        let (name, password) = credentials(headers)?;
        let known = std::str::from_utf8(&name).ok().and_then(|name| users.get_key_value(name));
        let decoy = || users.values().nth((self.keyed_hash(&[&name]).place as usize).checked_rem(users.len())?);
        let hash = known.map(|(_, hash)| hash).or_else(decoy)?;
        let is_known = [u8::from(known.is_some())];
        let login = self.keyed_hash(&[&name, &is_known, hash.as_bytes(), &password, client]);
        Some(Attempt { user: known.map(|(name, _)| name.as_str()), hash, password, login })
    }

    fn keyed_hash(&self, parts: &[&[u8]]) -> Login {
        let mut context = hmac::Context::with_key(&self.key);
        for part in parts {
            context.update(&part.len().to_le_bytes());
            context.update(part);
        }
        let tag = context.sign();
        let words = tag.as_ref().as_chunks::<8>().0;
        Login { place: u64::from_le_bytes(words[0]), mark: u64::from_le_bytes(words[1]) }
    }
}

impl Default for Attempts {
    fn default() -> Self {
        Self { clients: RefCell::new(LruCache::new(MAX_CLIENTS_ON_CONNECTION)) }
    }
}

impl Attempts {
    fn of_client(&self, key: Vec<u8>) -> Rc<ClientAttempts> {
        let mut clients = self.clients.borrow_mut();
        if let Some(known) = clients.get(&key) {
            return Rc::clone(known);
        }
        let client = Rc::default();
        clients.insert(key, Rc::clone(&client));
        client
    }
}

/// The name and the password.
pub fn credentials(headers: &HeaderMap) -> Option<(Vec<u8>, Zeroizing<Vec<u8>>)> {
    let field = single(headers, AUTHORIZATION).filter(|field| field.len() <= MAX_CREDENTIALS)?;
    let (_, encoded) = split_once(field, b' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"basic"))?;
    let decoded = Zeroizing::new(STANDARD.decode(encoded.trim_ascii()).ok()?);
    // bcrypt ends a password with a NUL and repeats it, so `a\0a` would pass for `a`.
    let (name, password) = split_once(&decoded, b':').filter(|_| !decoded.contains(&0))?;
    Some((name.to_vec(), password.to_vec().into()))
}

/// One subscriber has a whole IPv6 /64.
fn subscriber(address: Option<IpAddr>) -> Vec<u8> {
    match address {
        Some(IpAddr::V4(address)) => address.octets().to_vec(),
        Some(IpAddr::V6(address)) => address.octets()[..8].to_vec(),
        None => vec![0],
    }
}

impl<'a> Place<'a> {
    fn take(count: &'a Cell<usize>, amount: usize, limit: usize) -> Option<Self> {
        let total = Some(count.get() + amount).filter(|&total| total <= limit)?;
        count.set(total);
        Some(Self(count, amount))
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.update(|total| total - self.1);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::http::fields::headers;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn credentials_part_at_the_first_colon(name in "[a-zé ]{0,8}", password in "[a-zé: \0]{0,8}", scheme in "[bB][aA]sic +") {
            let field = format!("{scheme}{}", STANDARD.encode(format!("{name}:{password}")));
            let expected = (!password.contains('\0')).then(|| (name.into_bytes(), password.into_bytes().into()));
            prop_assert_eq!(credentials(&headers(&[("authorization", &field)])), expected);
        }
    }
}
