//! QUIC sessions, in memory that a pool's workers of every generation share. Each can be taken once.
//!
//! There is no lock. A session is sealed under a key made from its ticket, so one that was half written, or
//! written over, simply fails to open; and the memory holds no secret for whoever lacks the ticket.
//! Workers of two releases share this layout during an upgrade. A change costs clients one full handshake.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use rustls::server::StoresServerSessions;
use sha2::{Digest as _, Sha256};

use super::tickets::SealingKey;
use crate::sys;

/// A cell is a tag (0 when empty), the second it was stored, a length, and the sealed session.
const CELL_WORDS: usize = 64;
const HEAD_WORDS: usize = 3;
/// A session may lie in any of this many neighbouring cells. The oldest makes room.
const WAYS: usize = 4;
/// rustls tells clients the same.
const LIFETIME: u64 = 24 * 3600;

pub struct SharedSessions {
    words: &'static [AtomicU64],
    /// A session is found only under the scope that it was stored under.
    scope: Vec<u8>,
}

impl SharedSessions {
    pub fn new(memory: BorrowedFd, scope: Vec<u8>) -> io::Result<Self> {
        Ok(Self { words: sys::map_shared(memory)?, scope })
    }

    /// The ticket's tag and key, and the cells it may be in.
    fn locate(&self, ticket: &[u8]) -> Option<(u64, SealingKey, impl Iterator<Item = &[AtomicU64]>)> {
        let hash = |purpose: &str| -> [u8; 32] {
            Sha256::new_with_prefix(purpose).chain_update(&self.scope).chain_update(ticket).finalize().into()
        };
        let tag = u64::from_le_bytes(*hash("tag").first_chunk()?).max(1);
        let mut groups = self.words.chunks_exact(WAYS * CELL_WORDS);
        let group = groups.nth(tag.checked_rem(groups.len() as u64)? as usize)?;
        Some((tag, SealingKey::new(&hash("key")), group.chunks_exact(CELL_WORDS)))
    }

    fn store(&self, ticket: &[u8], session: &[u8]) -> Option<()> {
        let (tag, key, cells) = self.locate(ticket)?;
        let sealed = key.seal(session).filter(|sealed| sealed.len() <= (CELL_WORDS - HEAD_WORDS) * 8)?;
        let cell = cells.min_by_key(|cell| (cell[0].load(Ordering::Relaxed) != 0, cell[1].load(Ordering::Relaxed)))?;
        cell[0].store(0, Ordering::SeqCst);
        cell[1].store(now(), Ordering::Relaxed);
        cell[2].store(sealed.len() as u64, Ordering::Relaxed);
        for (word, bytes) in cell[HEAD_WORDS..].iter().zip(sealed.chunks(8)) {
            let mut padded = [0; 8];
            padded[..bytes.len()].copy_from_slice(bytes);
            word.store(u64::from_le_bytes(padded), Ordering::Relaxed);
        }
        cell[0].store(tag, Ordering::SeqCst);
        Some(())
    }
}

impl StoresServerSessions for SharedSessions {
    fn put(&self, ticket: Vec<u8>, session: Vec<u8>) -> bool {
        self.store(&ticket, &session).is_some()
    }

    fn take(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        let (tag, key, mut cells) = self.locate(ticket)?;
        let cell = cells.find(|cell| cell[0].load(Ordering::SeqCst) == tag)?;
        let words: Vec<u64> = cell.iter().map(|word| word.load(Ordering::Relaxed)).collect();
        // Of all who try, one clears the tag.
        cell[0].compare_exchange(tag, 0, Ordering::SeqCst, Ordering::SeqCst).ok()?;
        let sealed: Vec<u8> =
            words[HEAD_WORDS..].iter().flat_map(|word| word.to_le_bytes()).take(words[2] as usize).collect();
        key.open(&sealed).filter(|_| now().saturating_sub(words[1]) <= LIFETIME)
    }

    /// Only TLS 1.2 looks without taking.
    fn get(&self, _: &[u8]) -> Option<Vec<u8>> {
        None
    }

    fn can_cache(&self) -> bool {
        true
    }
}

impl std::fmt::Debug for SharedSessions {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SharedSessions").finish_non_exhaustive()
    }
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn one_group() -> SharedSessions {
        let words = (0..WAYS * CELL_WORDS).map(|_| AtomicU64::new(0)).collect::<Vec<_>>().leak();
        SharedSessions { words, scope: b"scope".into() }
    }

    #[test]
    fn of_many_takers_one_gets_the_session() {
        let sessions = one_group();
        for round in 0..200_u8 {
            assert!(sessions.put(vec![round], vec![round; 400]));
            let taken: Vec<Vec<u8>> = std::thread::scope(|scope| {
                let takers: Vec<_> = (0..4).map(|_| scope.spawn(|| sessions.take(&[round]))).collect();
                takers.into_iter().filter_map(|taker| taker.join().unwrap()).collect()
            });
            assert_eq!(taken, [vec![round; 400]]);
        }
    }

    #[test]
    fn whatever_a_killed_writer_left_the_store_goes_on() {
        let sessions = one_group();
        assert!(sessions.put(b"torn".to_vec(), b"secret".to_vec()));
        sessions.words[HEAD_WORDS].fetch_xor(1, Ordering::Relaxed);
        assert_eq!(sessions.take(b"torn"), None);
        sessions.words.iter().for_each(|word| word.store(u64::MAX, Ordering::Relaxed));
        assert!(sessions.put(b"next".to_vec(), b"secret".to_vec()));
        assert_eq!(sessions.take(b"next").unwrap(), b"secret");
    }
}
