//! Session tickets for TCP, under keys that all of a pool's workers have.

use std::sync::{PoisonError, RwLock};

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use rustls::server::ProducesTickets;
use taberna_ipc::start::{TICKET_KEY_PERIOD, TicketKeys};

/// The current key, then the previous one.
#[derive(Debug)]
pub struct Tickets(RwLock<[SealingKey; 2]>);

/// AES-256-GCM with a random nonce, which leads the sealed bytes.
#[derive(Debug)]
pub struct SealingKey(LessSafeKey);

impl Tickets {
    pub fn new(keys: &TicketKeys) -> Self {
        Self(RwLock::new(expand(keys)))
    }

    pub fn replace(&self, keys: &TicketKeys) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = expand(keys);
    }
}

fn expand(keys: &TicketKeys) -> [SealingKey; 2] {
    [SealingKey::new(&keys.current), SealingKey::new(&keys.previous)]
}

impl ProducesTickets for Tickets {
    fn enabled(&self) -> bool {
        true
    }

    fn lifetime(&self) -> u32 {
        TICKET_KEY_PERIOD.as_secs() as u32
    }

    fn encrypt(&self, plain: &[u8]) -> Option<Vec<u8>> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)[0].seal(plain)
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).iter().find_map(|key| key.open(ticket))
    }
}

impl SealingKey {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, secret).expect("32 bytes are an AES-256 key")))
    }

    pub fn seal(&self, plain: &[u8]) -> Option<Vec<u8>> {
        let mut nonce = [0; NONCE_LEN];
        aws_lc_rs::rand::fill(&mut nonce).ok()?;
        let mut sealed = plain.to_vec();
        self.0.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut sealed).ok()?;
        Some([&nonce[..], &sealed].concat())
    }

    pub fn open(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (nonce, rest) = sealed.split_first_chunk()?;
        Some(
            self.0.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), &mut rest.to_vec()).ok()?.to_vec(),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_outlives_one_rotation_but_not_two() {
        let keys = |period: u8| TicketKeys { current: [period + 1; 32].into(), previous: [period; 32].into() };
        let tickets = Tickets::new(&keys(0));
        let ticket = tickets.encrypt(b"session").unwrap();
        assert_eq!(tickets.decrypt(&ticket[1..]), None);
        tickets.replace(&keys(1));
        assert_eq!(tickets.decrypt(&ticket).unwrap(), b"session");
        tickets.replace(&keys(2));
        assert_eq!(tickets.decrypt(&ticket), None);
    }
}
