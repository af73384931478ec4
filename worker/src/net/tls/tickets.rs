//! TLS session tickets for TCP.
//!
//! The master gives the same ticket keys to all workers of a pool (the workers that serve the same vhosts), so any of
//! those workers can resume a session. The master replaces the keys at regular intervals.

use std::sync::{PoisonError, RwLock};

use rustls::server::ProducesTickets;
use taberna_ipc::start::{TICKET_KEY_ROTATION_INTERVAL, TicketKeys};

use super::sealing::SealingKey;

/// Encrypts and decrypts tickets for rustls. Its keys can be replaced while rustls uses it.
#[derive(Debug)]
pub struct Ticketer(RwLock<SealingKeys>);

#[derive(Debug)]
struct SealingKeys {
    current: SealingKey,
    /// This key only decrypts, so that tickets from before the last replacement stay valid.
    previous: SealingKey,
}

impl Ticketer {
    pub fn new(keys: &TicketKeys) -> Self {
        Self(RwLock::new(SealingKeys::new(keys)))
    }

    pub fn set_keys(&self, keys: &TicketKeys) {
        let new_keys = SealingKeys::new(keys);
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = new_keys;
    }
}

impl SealingKeys {
    fn new(keys: &TicketKeys) -> Self {
        Self { current: SealingKey::new(&keys.current), previous: SealingKey::new(&keys.previous) }
    }
}

impl ProducesTickets for Ticketer {
    fn enabled(&self) -> bool {
        true
    }

    fn lifetime(&self) -> u32 {
        TICKET_KEY_ROTATION_INTERVAL.as_secs() as u32
    }

    fn encrypt(&self, session: &[u8]) -> Option<Vec<u8>> {
        let keys = self.0.read().unwrap_or_else(PoisonError::into_inner);
        keys.current.seal(session)
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        let keys = self.0.read().unwrap_or_else(PoisonError::into_inner);
        keys.current.open(ticket).or_else(|| keys.previous.open(ticket))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys_after(rotations: u8) -> TicketKeys {
        TicketKeys { current: [rotations + 1; 32].into(), previous: [rotations; 32].into() }
    }

    #[test]
    fn a_ticket_outlives_one_rotation_but_not_two() {
        let ticketer = Ticketer::new(&keys_after(0));
        let ticket = ticketer.encrypt(b"session").unwrap();
        assert_eq!(ticketer.decrypt(&ticket[1..]), None);
        ticketer.set_keys(&keys_after(1));
        assert_eq!(ticketer.decrypt(&ticket).unwrap(), b"session");
        ticketer.set_keys(&keys_after(2));
        assert_eq!(ticketer.decrypt(&ticket), None);
    }
}
