//! Signs TLS handshakes by asking the *keeper*, the separate process that holds the private keys.
//!
//! rustls signs synchronously, so the worker's whole event loop blocks until the keeper answers. That normally takes
//! some microseconds, and is bounded by a timeout. Only one thread may sign, because all answers come on one socket.
//!
//! The master holds both ends of that socket, so it can replace the worker or the keeper while the other keeps running.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Instant;

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv, send};
use rustls::sign::{Signer, SigningKey};
use rustls::{SignatureAlgorithm, SignatureScheme};
use taberna_ipc::certificate::LeafHash;
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::keeper::{self, MAX_SIGNING_PACKET_SIZE, SIGNING_TIMEOUT, SignAnswer, SignRequest};
use taberna_ipc::message::ToMaster;

/// The worker's connection to its keeper.
#[derive(Debug)]
pub struct KeeperClient {
    /// A blocking socket. Its receive timeout limits how long the worker waits for each packet from the keeper.
    socket: Descriptor,
    send_to_master: fn(&ToMaster) -> bool,
    /// The keeper repeats a request's number in its answer, so a late answer to an earlier request can be recognized.
    next_request_number: AtomicU32,
    /// Whether the last request is still unanswered. If so, signing fails at once until the keeper sends something
    /// again. A keeper that hangs therefore stalls the worker's other connections only once.
    has_unanswered_request: AtomicBool,
}

/// What rustls uses in place of a private key that the keeper holds.
#[derive(Debug)]
pub struct KeeperSigningKey {
    pub keeper: Arc<KeeperClient>,
    pub leaf_hash: LeafHash,
    /// The numbers of the TLS signature schemes that the key supports, with the best first.
    pub schemes: Vec<u16>,
}

/// One of the keeper's keys, with the signature scheme that was chosen for one handshake.
#[derive(Debug)]
struct KeeperSigner {
    keeper: Arc<KeeperClient>,
    leaf_hash: LeafHash,
    scheme: SignatureScheme,
}

impl KeeperClient {
    /// `send_to_master` is used to report a keeper that sends a malformed packet.
    pub fn new(socket: Descriptor, send_to_master: fn(&ToMaster) -> bool) -> Self {
        // The numbers start at a random value, because answers for the worker that we replace may still arrive.
        let mut random_bytes = [0; 4];
        // If this fails, they start at 0. At worst, one handshake then gets the wrong signature and fails.
        _ = aws_lc_rs::rand::fill(&mut random_bytes);
        Self {
            socket,
            send_to_master,
            next_request_number: AtomicU32::new(u32::from_ne_bytes(random_bytes)),
            has_unanswered_request: AtomicBool::new(false),
        }
    }

    /// Asks the keeper for a signature, and blocks until it answers. Returns None if it refuses or does not answer.
    fn sign(&self, leaf_hash: LeafHash, scheme: u16, transcript_hash: &[u8]) -> Option<Vec<u8>> {
        let mut packet = [0; MAX_SIGNING_PACKET_SIZE];
        if self.has_unanswered_request.load(Relaxed) && !self.has_packet_waiting(&mut packet) {
            return None;
        }
        self.has_unanswered_request.store(true, Relaxed);
        let request_number = self.next_request_number.fetch_add(1, Relaxed);
        let request = keeper::encode(&SignRequest { request_id: request_number, leaf_hash, scheme, transcript_hash });
        let deadline = Instant::now() + SIGNING_TIMEOUT;
        self.send_request(&request);

        while Instant::now() < deadline {
            let length = match recv(self.as_raw_fd(), &mut packet, MsgFlags::empty()) {
                Ok(length) => length,
                Err(Errno::EINTR) => continue,
                // The usual error is that the receive timeout has passed.
                Err(_) => break,
            };
            match keeper::decode(&packet[..length]) {
                Some(SignAnswer::Signed { request_id: number, signature }) if number == request_number => {
                    self.has_unanswered_request.store(false, Relaxed);
                    return Some(signature.to_vec());
                }
                Some(SignAnswer::Refused { request_id: number }) if number == request_number => {
                    self.has_unanswered_request.store(false, Relaxed);
                    return None;
                }
                // This is a late answer to an earlier request.
                Some(SignAnswer::Signed { .. } | SignAnswer::Refused { .. }) => {}
                // A new keeper has started. The old one may have read our request without answering it.
                Some(SignAnswer::KeeperStarted) => self.send_request(&request),
                // The other end is closed: the keeper has exited, and the master no longer holds that end.
                None if length == 0 => return None,
                None => {
                    // If this report cannot be sent, the next malformed packet causes another.
                    (self.send_to_master)(&ToMaster::KeeperMisbehaved);
                }
            }
        }
        tracing::warn!("the keeper does not answer; full handshakes fail until it does, or is replaced");
        None
    }

    /// Returns whether a read would return at once. This neither blocks nor removes a packet from the socket.
    fn has_packet_waiting(&self, buffer: &mut [u8]) -> bool {
        recv(self.as_raw_fd(), buffer, MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_PEEK).is_ok()
    }

    /// Sends a request without blocking. If that fails, the caller's wait for the answer fails too.
    fn send_request(&self, request: &[u8]) {
        if let Err(error) = send(self.as_raw_fd(), request, MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL) {
            taberna_ipc::debug!(%error, "cannot send a signing request to the keeper");
        }
    }
}

impl AsRawFd for KeeperClient {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_fd().as_raw_fd()
    }
}

impl SigningKey for KeeperSigningKey {
    /// Chooses the best of the key's schemes that the client has offered.
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        let mut supported = self.schemes.iter().copied().map(SignatureScheme::from);
        let scheme = supported.find(|scheme| offered.contains(scheme))?;
        Some(Box::new(KeeperSigner { keeper: Arc::clone(&self.keeper), leaf_hash: self.leaf_hash, scheme }))
    }

    /// Derives the type of the key from its first scheme.
    fn algorithm(&self) -> SignatureAlgorithm {
        match self.schemes.first().copied().map(SignatureScheme::from) {
            Some(SignatureScheme::ED25519) => SignatureAlgorithm::ED25519,
            Some(SignatureScheme::RSA_PSS_SHA256) => SignatureAlgorithm::RSA,
            _ => SignatureAlgorithm::ECDSA,
        }
    }
}

impl Signer for KeeperSigner {
    /// Signs the content of a CertificateVerify message, which is a fixed prefix and the hash of the handshake.
    ///
    /// Only the hash is sent. The keeper adds the prefix itself, so that a worker cannot make it sign anything else.
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rustls::Error> {
        let not_signed = || rustls::Error::General("the keeper has not signed".into());
        let prefix = keeper::certificate_verify_content(&[]);
        let transcript_hash = message.strip_prefix(&prefix[..]).ok_or_else(not_signed)?;
        self.keeper.sign(self.leaf_hash, self.scheme.into(), transcript_hash).ok_or_else(not_signed)
    }

    fn scheme(&self) -> SignatureScheme {
        self.scheme
    }
}
