//! Signing through the keeper. rustls cannot wait for a signature, so the whole worker does, for some microseconds.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Instant;

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recv, send};
use rustls::sign::{Signer, SigningKey};
use rustls::{SignatureAlgorithm, SignatureScheme};
use taberna_ipc::certificate::KeyId;
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::keeper::{self, MAX_PACKET, SIGNING_TIME, SignAnswer, SignRequest};
use taberna_ipc::message::ToMaster;

#[derive(Debug)]
pub struct Keeper {
    /// A read from it gives up after [`SIGNING_TIME`].
    socket: Descriptor,
    tell_master: fn(&ToMaster) -> bool,
    last_number: AtomicU32,
    /// It owes an answer. Until it speaks again handshakes fail at once, so that other connections stall only once.
    is_silent: AtomicBool,
}

#[derive(Debug)]
pub struct KeptKey {
    pub keeper: Arc<Keeper>,
    pub id: KeyId,
    pub schemes: Vec<u16>,
}

#[derive(Debug)]
struct KeptSigner(Arc<Keeper>, KeyId, SignatureScheme);

impl Keeper {
    pub fn new(socket: Descriptor, tell_master: fn(&ToMaster) -> bool) -> Self {
        // Answers to a predecessor may still come.
        let mut random = [0; 4];
        _ = aws_lc_rs::rand::fill(&mut random);
        Self { socket, tell_master, last_number: u32::from_ne_bytes(random).into(), is_silent: false.into() }
    }

    fn sign(&self, key: KeyId, scheme: u16, transcript_hash: &[u8]) -> Option<Vec<u8>> {
        let (socket, mut packet) = (self.as_raw_fd(), [0; MAX_PACKET]);
        if self.is_silent.load(Relaxed) {
            recv(socket, &mut packet, MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_PEEK).ok()?;
        }
        self.is_silent.store(true, Relaxed);
        let number = self.last_number.fetch_add(1, Relaxed);
        let request = keeper::encode(&SignRequest { number, key, scheme, transcript_hash });
        let ask = || send(socket, &request, MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL);
        let deadline = Instant::now() + SIGNING_TIME;
        _ = ask();
        while Instant::now() < deadline {
            let length = match recv(socket, &mut packet, MsgFlags::empty()) {
                Err(Errno::EINTR) => continue,
                Err(_) => break,
                Ok(length) => length,
            };
            let signature = match keeper::decode(&packet[..length]) {
                Some(SignAnswer::Signed { number: answered, signature }) if answered == number => {
                    Some(signature.to_vec())
                }
                Some(SignAnswer::Refused { number: answered }) if answered == number => None,
                Some(SignAnswer::Here) if ask().is_ok() => continue,
                Some(_) => continue,
                // The master no longer holds the other end, and the keeper has gone.
                None if length == 0 => return None,
                None => {
                    (self.tell_master)(&ToMaster::BadKeeper);
                    continue;
                }
            };
            self.is_silent.store(false, Relaxed);
            return signature;
        }
        tracing::warn!("the keeper does not answer; full handshakes fail until it does, or is replaced");
        None
    }
}

impl AsRawFd for Keeper {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_fd().as_raw_fd()
    }
}

impl SigningKey for KeptKey {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        let scheme = self.schemes.iter().map(|&scheme| scheme.into()).find(|scheme| offered.contains(scheme))?;
        Some(Box::new(KeptSigner(Arc::clone(&self.keeper), self.id, scheme)))
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        match self.schemes.first().map(|&scheme| scheme.into()) {
            Some(SignatureScheme::ED25519) => SignatureAlgorithm::ED25519,
            Some(SignatureScheme::RSA_PSS_SHA256) => SignatureAlgorithm::RSA,
            _ => SignatureAlgorithm::ECDSA,
        }
    }
}

impl Signer for KeptSigner {
    fn sign(&self, text: &[u8]) -> Result<Vec<u8>, rustls::Error> {
        let transcript_hash = text.strip_prefix(&keeper::signed_text(&[])[..]);
        let signature = transcript_hash.and_then(|hash| self.0.sign(self.1, self.2.into(), hash));
        signature.ok_or_else(|| rustls::Error::General("the keeper has not signed".into()))
    }

    fn scheme(&self) -> SignatureScheme {
        self.2
    }
}
