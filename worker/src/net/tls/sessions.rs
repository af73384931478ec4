//! Stores the TLS sessions of QUIC connections, in memory that all workers of a pool share, even across reloads. A
//! *pool* is the workers that do one job, such as serving the same vhosts.
//!
//! A session can be taken from the store only once. That protects 0-RTT data from replay.
//!
//! The memory is a hash table of 64-bit words. It is divided into *buckets*, and each bucket into a few *entries*. The
//! hash of a session's ticket selects the bucket, and the session may be in any entry of that bucket.
//!
//! There is no lock. Each session is encrypted and authenticated ("sealed") with a key that is derived from its ticket.
//! So an entry that was only half written, or was overwritten during a read, simply fails to decrypt. It also means
//! that the memory reveals nothing to a reader who lacks the ticket.
//!
//! During an upgrade, workers of two releases share this memory. A change of the layout is safe, but it costs each
//! client one full handshake.

use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};
use std::{fmt, io};

use rustls::server::StoresServerSessions;
use sha2::{Digest as _, Sha256};

use super::sealing::SealingKey;
use crate::sys;

const WORD_BYTES: usize = size_of::<u64>();
const WORDS_PER_ENTRY: usize = 64;
const ENTRIES_PER_BUCKET: usize = 4;
const WORDS_PER_BUCKET: usize = ENTRIES_PER_BUCKET * WORDS_PER_ENTRY;

/// The index, within an entry, of the word that holds the *tag*: a hash that identifies the session's ticket.
const TAG_WORD: usize = 0;
/// The index of the word that says when the session was stored, in seconds since 1970.
const STORED_AT_WORD: usize = 1;
/// The index of the word that holds the length of the sealed session, in bytes.
const LENGTH_WORD: usize = 2;
/// The sealed session fills the entry from this word on.
const FIRST_SESSION_WORD: usize = 3;

/// The tag of an entry that holds no session. No ticket has this tag.
const EMPTY_TAG: u64 = 0;
const MAX_SEALED_BYTES: usize = (WORDS_PER_ENTRY - FIRST_SESSION_WORD) * WORD_BYTES;
/// This is the lifetime that rustls announces to clients.
const MAX_SESSION_AGE_SECONDS: u64 = 24 * 3600;

/// One worker's access to the session store.
pub struct SharedSessions {
    words: &'static [AtomicU64],
    /// These bytes are hashed together with each ticket. So a worker finds only the sessions that were stored by
    /// workers with the same namespace.
    namespace: Vec<u8>,
}

/// Where the session of one ticket belongs, and what is needed to recognize and to decrypt it.
struct SessionLocation {
    tag: u64,
    key: SealingKey,
    bucket: &'static [AtomicU64],
}

impl SharedSessions {
    pub fn new(shared_memory: BorrowedFd, namespace: Vec<u8>) -> io::Result<Self> {
        Ok(Self { words: sys::map_shared_memory(shared_memory)?, namespace })
    }

    /// Returns None only if the memory is too small for one bucket.
    fn locate(&self, ticket: &[u8]) -> Option<SessionLocation> {
        let tag_hash = self.hash_ticket("tag", ticket);
        let tag = u64::from_le_bytes(*tag_hash.first_chunk()?).max(EMPTY_TAG + 1);
        let mut buckets = self.words.chunks_exact(WORDS_PER_BUCKET);
        let bucket_index = tag.checked_rem(buckets.len() as u64)? as usize;
        let bucket = buckets.nth(bucket_index)?;
        let key = SealingKey::new(&self.hash_ticket("key", ticket));
        Some(SessionLocation { tag, key, bucket })
    }

    /// Each `purpose` gives an independent hash, so the tag in the shared memory reveals nothing about the key.
    fn hash_ticket(&self, purpose: &str, ticket: &[u8]) -> [u8; 32] {
        Sha256::new_with_prefix(purpose).chain_update(&self.namespace).chain_update(ticket).finalize().into()
    }
}

impl SessionLocation {
    fn entries(&self) -> impl Iterator<Item = &[AtomicU64]> {
        self.bucket.chunks_exact(WORDS_PER_ENTRY)
    }

    /// Returns an empty entry of the bucket if there is one, and otherwise the oldest entry.
    fn entry_to_overwrite(&self) -> Option<&[AtomicU64]> {
        self.entries().min_by_key(|entry| {
            let is_occupied = entry[TAG_WORD].load(Ordering::Relaxed) != EMPTY_TAG;
            let stored_at = entry[STORED_AT_WORD].load(Ordering::Relaxed);
            (is_occupied, stored_at)
        })
    }
}

impl StoresServerSessions for SharedSessions {
    /// Stores `session`, unless it is too large for an entry. Returns whether it was stored.
    fn put(&self, ticket: Vec<u8>, session: Vec<u8>) -> bool {
        let Some(location) = self.locate(&ticket) else { return false };
        let Some(sealed) = location.key.seal(&session) else { return false };
        if sealed.len() > MAX_SEALED_BYTES {
            return false;
        }
        let Some(entry) = location.entry_to_overwrite() else { return false };
        write_entry(entry, location.tag, &sealed);
        true
    }

    /// Removes the ticket's session from the store, and returns it unless it is damaged or has expired.
    fn take(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        let location = self.locate(ticket)?;
        let entry = location.entries().find(|entry| entry[TAG_WORD].load(Ordering::SeqCst) == location.tag)?;
        // The entry is copied before its tag is cleared, because another worker may reuse an empty entry at once.
        let copy: Vec<u64> = entry.iter().map(|word| word.load(Ordering::Relaxed)).collect();
        // If several workers try to take the same session, only one of them succeeds in clearing the tag.
        if entry[TAG_WORD].compare_exchange(location.tag, EMPTY_TAG, Ordering::SeqCst, Ordering::SeqCst).is_err() {
            return None;
        }

        let padded_bytes = copy[FIRST_SESSION_WORD..].iter().flat_map(|word| word.to_le_bytes());
        let sealed: Vec<u8> = padded_bytes.take(copy[LENGTH_WORD] as usize).collect();
        let session = location.key.open(&sealed)?;
        let age_seconds = unix_seconds().saturating_sub(copy[STORED_AT_WORD]);
        (age_seconds <= MAX_SESSION_AGE_SECONDS).then_some(session)
    }

    /// Finds nothing. rustls reads a session without removing it only for TLS 1.2, which we do not offer.
    fn get(&self, _: &[u8]) -> Option<Vec<u8>> {
        None
    }

    fn can_cache(&self) -> bool {
        true
    }
}

impl fmt::Debug for SharedSessions {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("SharedSessions").finish_non_exhaustive()
    }
}

/// Overwrites `entry`. The tag is cleared first and set last, so that a lookup does not find an unfinished entry.
fn write_entry(entry: &[AtomicU64], tag: u64, sealed_session: &[u8]) {
    entry[TAG_WORD].store(EMPTY_TAG, Ordering::SeqCst);
    entry[STORED_AT_WORD].store(unix_seconds(), Ordering::Relaxed);
    entry[LENGTH_WORD].store(sealed_session.len() as u64, Ordering::Relaxed);
    for (word, bytes) in entry[FIRST_SESSION_WORD..].iter().zip(sealed_session.chunks(WORD_BYTES)) {
        let mut padded = [0; WORD_BYTES];
        padded[..bytes.len()].copy_from_slice(bytes);
        word.store(u64::from_le_bytes(padded), Ordering::Relaxed);
    }
    entry[TAG_WORD].store(tag, Ordering::SeqCst);
}

fn unix_seconds() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn store_with_one_bucket() -> SharedSessions {
        let words: Vec<AtomicU64> = (0..WORDS_PER_BUCKET).map(|_| AtomicU64::new(0)).collect();
        SharedSessions { words: words.leak(), namespace: b"scope".into() }
    }

    #[test]
    fn only_one_of_many_threads_gets_the_session() {
        let sessions = store_with_one_bucket();
        for round in 0..200_u8 {
            assert!(sessions.put(vec![round], vec![round; 400]));
            let taken: Vec<Vec<u8>> = std::thread::scope(|scope| {
                let mut threads = Vec::new();
                for _ in 0..4 {
                    threads.push(scope.spawn(|| sessions.take(&[round])));
                }
                threads.into_iter().filter_map(|thread| thread.join().unwrap()).collect()
            });
            assert_eq!(taken, [vec![round; 400]]);
        }
    }

    #[test]
    fn the_store_still_works_whatever_a_killed_writer_left_in_it() {
        let sessions = store_with_one_bucket();
        assert!(sessions.put(b"torn".to_vec(), b"secret".to_vec()));
        sessions.words[FIRST_SESSION_WORD].fetch_xor(1, Ordering::Relaxed);
        assert_eq!(sessions.take(b"torn"), None);

        for word in sessions.words {
            word.store(u64::MAX, Ordering::Relaxed);
        }
        assert!(sessions.put(b"next".to_vec(), b"secret".to_vec()));
        assert_eq!(sessions.take(b"next").unwrap(), b"secret");
    }
}
