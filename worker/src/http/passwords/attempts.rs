//! The state of the login attempts on one connection.
//!
//! A proxy's connection carries the requests of many clients, and no client should have to wait for another. So the
//! state is kept for each client address separately.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use tokio::sync::Mutex;

use super::keyed_hash::KeyedHash;

/// Beyond this number, the least recently seen client is forgotten. The limits on its address still apply to it.
const MAX_CLIENTS_PER_CONNECTION: usize = 256;
/// After a miss in the login cache, the client's attempts on this connection must queue for bcrypt without a lookup
/// first. That lasts this long, or until a login succeeds.
const CACHE_MISS_PENALTY: Duration = Duration::from_secs(1);

/// The login attempts of all clients on one connection.
pub struct ConnectionLoginAttempts {
    /// The key is made from the client addresses that a request names.
    clients: RefCell<LruCache<Vec<u8>, Rc<ClientLoginAttempts>>>,
}

/// The login attempts of one client on one connection.
#[derive(Default)]
pub struct ClientLoginAttempts {
    /// This lock is held during a check, so that the client has only one attempt in progress at a time.
    pub check_lock: Mutex<()>,
    /// The hash of the client's last successful login.
    last_login: Cell<Option<KeyedHash>>,
    /// The time of the client's last miss in the login cache, unless a login has succeeded since.
    last_cache_miss: Cell<Option<Instant>>,
}

impl Default for ConnectionLoginAttempts {
    fn default() -> Self {
        Self { clients: RefCell::new(LruCache::new(MAX_CLIENTS_PER_CONNECTION)) }
    }
}

impl ConnectionLoginAttempts {
    /// Returns the state of the client with this key, and creates it if the client is new.
    pub(super) fn for_client(&self, client_key: Vec<u8>) -> Rc<ClientLoginAttempts> {
        let mut clients = self.clients.borrow_mut();
        if let Some(client) = clients.get(&client_key) {
            return Rc::clone(client);
        }
        let client = Rc::default();
        clients.insert(client_key, Rc::clone(&client));
        client
    }
}

impl ClientLoginAttempts {
    /// Returns true if the client's last successful login had this hash.
    pub fn has_logged_in_with(&self, login_hash: KeyedHash) -> bool {
        self.last_login.get() == Some(login_hash)
    }

    pub fn record_login(&self, login_hash: KeyedHash) {
        self.last_login.set(Some(login_hash));
        self.last_cache_miss.set(None);
    }

    pub fn allows_cache_lookup(&self, now: Instant) -> bool {
        self.last_cache_miss.get().is_none_or(|missed_at| now >= missed_at + CACHE_MISS_PENALTY)
    }

    pub fn record_cache_miss(&self, now: Instant) {
        self.last_cache_miss.set(Some(now));
    }
}
