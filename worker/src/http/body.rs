//! A response body, which a transport pulls in chunks of the size it has room for.

use std::collections::VecDeque;
use std::future::{Future, poll_fn};
use std::io;
use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::HeaderValue;
use sha2::{Digest as _, Sha256};

use crate::files::content::{Content, Source};
use crate::files::offload::{self, IoMode, would_block};
use crate::files::open_file::{self, Proof};
use crate::send_memory::{self, UNSENT};

/// The most that transports ask for at once.
pub const CHUNK: usize = 64 * 1024;
/// Transfers that start together hash a large file once. One that takes longer than this may be stalled.
const HEAD_START: Duration = Duration::from_secs(2);

/// A read that has gone to a helper thread.
type Reading = Pin<Box<dyn Future<Output = io::Result<(Vec<u8>, Proof)>>>>;

pub struct Body {
    content: Option<Rc<Content>>,
    current: Piece,
    later: VecDeque<Piece>,
    remaining: u64,
    /// Hashes a whole file as it goes out, to learn its digest.
    hasher: Option<Box<Sha256>>,
    proof: Proof,
    digest_trailer: bool,
    reading: Option<Reading>,
}

pub enum Piece {
    Literal(Bytes),
    OfContent(Range<u64>),
}

/// What becomes of a whole body's digest.
#[derive(Clone, Copy, PartialEq)]
pub enum DigestUse {
    None,
    /// Work it out if it is unknown, for later responses.
    Learn,
    Trailer,
}

impl Body {
    pub fn empty() -> Self {
        Self::of_bytes(Bytes::new())
    }

    pub fn of_bytes(bytes: Bytes) -> Self {
        Self::of_piece(None, Piece::Literal(bytes))
    }

    pub fn whole(content: Rc<Content>, digest: DigestUse) -> Self {
        let hash = match (&content.source, content.digest(), digest) {
            (Source::Memory(_), ..) | (_, Some(_), _) | (_, None, DigestUse::None) => false,
            (_, None, DigestUse::Learn) => content.hashing_since.get().is_none_or(|since| since.elapsed() > HEAD_START),
            (_, None, DigestUse::Trailer) => true,
        };
        if hash {
            content.hashing_since.set(Some(Instant::now()));
        }
        let proof = match &content.source {
            Source::File(file) if content.unsettled => file.proof_from_start(),
            _ => Proof::default(),
        };
        let all = Piece::OfContent(0..content.length);
        let mut body = Self::of_piece(Some(content), all);
        body.hasher = hash.then(Box::default);
        body.proof = proof;
        body.digest_trailer = digest == DigestUse::Trailer;
        body
    }

    /// No piece may be empty.
    pub fn of_pieces(content: Rc<Content>, pieces: impl IntoIterator<Item = Piece>) -> Self {
        let mut body = Self::of_piece(Some(content), Piece::Literal(Bytes::new()));
        body.later = pieces.into_iter().collect();
        body.remaining = body.later.iter().map(Piece::length).sum();
        body
    }

    fn of_piece(content: Option<Rc<Content>>, current: Piece) -> Self {
        let remaining = current.length();
        Self {
            content,
            current,
            later: VecDeque::new(),
            remaining,
            hasher: None,
            proof: Proof::default(),
            digest_trailer: false,
            reading: None,
        }
    }

    pub fn remaining(&self) -> u64 {
        self.remaining
    }

    /// Whether chunks are views of memory that is held anyway, rather than new buffers.
    pub fn is_in_memory(&self) -> bool {
        !matches!(self.content.as_deref(), Some(Content { source: Source::File(_), .. }))
    }

    pub fn has_trailer(&self) -> bool {
        self.digest_trailer
    }

    /// The Content-Digest trailer, once all chunks are out.
    pub fn take_trailer(&mut self) -> Option<HeaderValue> {
        std::mem::take(&mut self.digest_trailer).then(|| self.content.as_ref()?.digest_field())?
    }

    pub async fn chunk(&mut self, limit: usize) -> io::Result<Bytes> {
        poll_fn(|context| self.poll_chunk(context, limit)).await
    }

    /// The next 1 to `limit` bytes; call it only while some remain. After an error the stream must be aborted.
    pub fn poll_chunk(&mut self, context: &mut Context, limit: usize) -> Poll<io::Result<Bytes>> {
        if self.current.length() == 0 {
            self.current = self.later.pop_front().ok_or(io::ErrorKind::UnexpectedEof)?;
        }
        let length = self.current.length().min(limit as u64) as usize;
        let chunk = match (&mut self.current, self.content.as_ref().map(|content| &content.source)) {
            (Piece::Literal(bytes), _) => bytes.split_to(length),
            (Piece::OfContent(_), None) => return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into())),
            (Piece::OfContent(range), Some(Source::Memory(bytes))) => {
                bytes.slice(range.start as usize..range.start as usize + length)
            }
            (Piece::OfContent(range), Some(Source::File(file))) => loop {
                let length = send_memory::piece_size(length);
                if let Some(reading) = &mut self.reading {
                    let read = ready!(reading.as_mut().poll(context));
                    self.reading = None;
                    let (bytes, proof) = read?;
                    self.proof = proof;
                    break UNSENT.track(bytes);
                }
                let read = file.read(range.clone(), length, &mut self.proof, IoMode::NoWait);
                if !would_block(&read) {
                    break UNSENT.track(read?);
                }
                let queue = file.read_queue();
                let (file, range, mut proof) = (Arc::clone(file), range.clone(), std::mem::take(&mut self.proof));
                let read = move || Ok((file.read(range, length, &mut proof, IoMode::Wait)?, proof));
                self.reading = Some(Box::pin(offload::run(queue, read)));
            },
        };
        if let Piece::OfContent(range) = &mut self.current {
            range.start += chunk.len() as u64;
            if let Some(content) = &self.content {
                content.note_sent(chunk.len());
            }
        }
        self.remaining -= chunk.len() as u64;
        Poll::Ready(self.hash(&chunk).map(|()| chunk))
    }

    /// Withholds the last chunk if the bytes were not those that the headers promised.
    fn hash(&mut self, chunk: &[u8]) -> io::Result<()> {
        let (Some(hasher), Some(content)) = (&mut self.hasher, &self.content) else { return Ok(()) };
        hasher.update(chunk);
        if self.remaining > 0 || content.confirm_digest(hasher.finalize_reset().into()) {
            return Ok(());
        }
        Err(open_file::changed())
    }
}

impl Drop for Body {
    fn drop(&mut self) {
        if let (Some(_), Some(content)) = (&self.hasher, &self.content) {
            content.hashing_since.set(None);
        }
    }
}

impl Piece {
    fn length(&self) -> u64 {
        match self {
            Self::Literal(bytes) => bytes.len() as u64,
            Self::OfContent(range) => range.end - range.start,
        }
    }
}
