//! A response body. A transport pulls it in chunks, each as large as the transport has room for.
//!
//! A transport may ask for a chunk only while [`Body::remaining`] is above zero. After an error it must abort the
//! stream, so that the client does not take the bytes that it has received for a complete body.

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

use crate::files::content::{Content, ContentSource};
use crate::files::offload::{self, IoMode, would_block};
use crate::files::open_file::{self, OpenFile, RunningDigest};
use crate::send_memory::{self, UNSENT_MEMORY};

/// The largest chunk that a transport asks for.
pub const MAX_CHUNK_SIZE: usize = 64 * 1024;

/// While one transfer is computing a large file's digest, other transfers of that file do not compute it too, unless
/// they need it for a trailer. After this time the first transfer may be stalled, so a new one computes the digest too.
const HASHING_TIMEOUT: Duration = Duration::from_secs(2);

/// The bytes of a response that have not been handed to the transport yet, as a sequence of segments.
pub struct Body {
    /// The file or generated page that [`Segment::ContentSlice`] refers to.
    content: Option<Rc<Content>>,
    current_segment: Segment,
    later_segments: VecDeque<Segment>,
    /// The number of bytes that are left in all segments together.
    remaining: u64,
    /// This is set if the body computes the digest of a whole file while the file is being sent.
    hasher: Option<Box<Sha256>>,
    has_digest_trailer: bool,
    file_reader: FileReader,
}

/// A run of a body's bytes. Only a multipart body has more than one segment with bytes in it.
pub enum Segment {
    /// Bytes that the segment holds itself, such as an error text or a multipart boundary.
    Literal(Bytes),
    /// A range of the bytes of the body's content.
    ContentSlice(Range<u64>),
}

/// Says what a body that holds a whole file does about the file's SHA-256 digest.
#[derive(Clone, Copy, PartialEq)]
pub enum DigestUse {
    /// The body does not compute the digest.
    None,
    /// If the digest is unknown, the body computes it, so that later responses can send it in a header.
    ComputeForLater,
    /// The digest follows the body in a `Content-Digest` trailer. If it is unknown, the body computes it.
    SendAsTrailer,
}

/// Reads the chunks of one transfer from an open file, without blocking the event loop.
#[derive(Default)]
struct FileReader {
    /// The state with which [`OpenFile::read`] checks that all chunks come from one version of the file.
    version_check: RunningDigest,
    /// The read that is running on a blocking thread, if any. It holds `version_check` until it ends.
    pending_read: Option<Pin<Box<dyn Future<Output = io::Result<FinishedRead>>>>>,
}

/// The result of a read on a blocking thread.
struct FinishedRead {
    bytes: Vec<u8>,
    version_check: RunningDigest,
}

impl Body {
    pub fn empty() -> Self {
        Self::from_bytes(Bytes::new())
    }

    pub fn from_bytes(bytes: Bytes) -> Self {
        Self::from_one_segment(None, Segment::Literal(bytes))
    }

    /// Creates a body that holds all of `content`.
    pub fn from_content(content: Rc<Content>, digest_use: DigestUse) -> Self {
        let computes_digest = should_compute_digest(&content, digest_use);
        if computes_digest {
            content.hashing_since.set(Some(Instant::now()));
        }
        let version_check = match &content.source {
            // The file may still be changing without any change to its metadata, so all its bytes must be checked.
            ContentSource::File(file) if content.may_be_half_written => file.start_running_digest(),
            _ => RunningDigest::default(),
        };
        let whole_content = Segment::ContentSlice(0..content.length);
        let mut body = Self::from_one_segment(Some(content), whole_content);
        body.hasher = computes_digest.then(Box::default);
        body.file_reader.version_check = version_check;
        body.has_digest_trailer = digest_use == DigestUse::SendAsTrailer;
        body
    }

    /// Creates a body from ranges of `content` and literal bytes. No segment may be empty.
    pub fn from_segments(content: Rc<Content>, segments: impl IntoIterator<Item = Segment>) -> Self {
        let mut body = Self::from_one_segment(Some(content), Segment::Literal(Bytes::new()));
        body.later_segments = segments.into_iter().collect();
        body.remaining = body.later_segments.iter().map(Segment::length).sum();
        body
    }

    fn from_one_segment(content: Option<Rc<Content>>, segment: Segment) -> Self {
        let remaining = segment.length();
        Self {
            content,
            current_segment: segment,
            later_segments: VecDeque::new(),
            remaining,
            hasher: None,
            has_digest_trailer: false,
            file_reader: FileReader::default(),
        }
    }

    /// Returns the number of bytes that the transport has not pulled yet.
    pub fn remaining(&self) -> u64 {
        self.remaining
    }

    /// Returns true if the chunks are slices of memory that is held anyway. Otherwise each chunk is a new buffer.
    pub fn is_in_memory(&self) -> bool {
        !matches!(self.content.as_deref(), Some(Content { source: ContentSource::File(_), .. }))
    }

    /// Returns true if a trailer is to follow the last chunk, and it has not been taken yet.
    pub fn has_trailer(&self) -> bool {
        self.has_digest_trailer
    }

    /// Returns the value of the `Content-Digest` trailer, at most once. Call it after the last chunk.
    pub fn take_trailer(&mut self) -> Option<HeaderValue> {
        if !self.has_digest_trailer {
            return None;
        }
        self.has_digest_trailer = false;
        self.content.as_ref()?.digest_field()
    }

    /// The `async` form of [`poll_chunk`](Self::poll_chunk).
    pub async fn next_chunk(&mut self, max_length: usize) -> io::Result<Bytes> {
        poll_fn(|context| self.poll_chunk(context, max_length)).await
    }

    /// Returns the next 1 to `max_length` bytes. If a call returns `Pending`, the read that it has started keeps the
    /// `max_length` of that call.
    pub fn poll_chunk(&mut self, context: &mut Context, max_length: usize) -> Poll<io::Result<Bytes>> {
        if self.current_segment.length() == 0 {
            self.current_segment = self.later_segments.pop_front().ok_or(io::ErrorKind::UnexpectedEof)?;
        }
        let length = self.current_segment.length().min(max_length as u64) as usize;
        let chunk = match &mut self.current_segment {
            Segment::Literal(bytes) => bytes.split_to(length),
            Segment::ContentSlice(range) => {
                let content = self.content.as_ref().ok_or(io::ErrorKind::UnexpectedEof)?;
                let chunk = match &content.source {
                    ContentSource::Memory(bytes) => {
                        let start = range.start as usize;
                        bytes.slice(start..start + length)
                    }
                    ContentSource::File(file) => {
                        ready!(self.file_reader.poll_read(context, file, range, length)).inspect_err(log_read_error)?
                    }
                };
                range.start += chunk.len() as u64;
                content.count_bytes_sent(chunk.len());
                chunk
            }
        };
        self.remaining -= chunk.len() as u64;
        self.update_digest(&chunk).inspect_err(log_read_error)?;
        Poll::Ready(Ok(chunk))
    }

    /// Adds `chunk` to the digest, if the body computes one.
    ///
    /// It fails at the last chunk if the result differs from a digest that has become known meanwhile. The bytes were
    /// then not those that the headers promised, and the last chunk must not be sent.
    fn update_digest(&mut self, chunk: &[u8]) -> io::Result<()> {
        let Some(hasher) = &mut self.hasher else { return Ok(()) };
        let Some(content) = &self.content else { return Ok(()) };
        hasher.update(chunk);
        if self.remaining > 0 {
            return Ok(());
        }
        let digest = hasher.finalize_reset().into();
        if content.store_or_compare_digest(digest) { Ok(()) } else { Err(open_file::file_changed_error()) }
    }
}

impl Drop for Body {
    fn drop(&mut self) {
        // If this transfer ends early, the next one may compute the digest without waiting for `HASHING_TIMEOUT`.
        if self.hasher.is_some()
            && let Some(content) = &self.content
        {
            content.hashing_since.set(None);
        }
    }
}

/// The response is aborted after such an error. The `Exchange` then logs which response was cut short.
fn log_read_error(error: &io::Error) {
    taberna_ipc::debug!(%error, "cannot read a file that is being sent");
}

fn should_compute_digest(content: &Content, digest_use: DigestUse) -> bool {
    if matches!(content.source, ContentSource::Memory(_)) || content.digest().is_some() {
        return false;
    }
    match digest_use {
        DigestUse::None => false,
        DigestUse::ComputeForLater => content.hashing_since.get().is_none_or(|since| since.elapsed() > HASHING_TIMEOUT),
        DigestUse::SendAsTrailer => true,
    }
}

impl Segment {
    fn length(&self) -> u64 {
        match self {
            Self::Literal(bytes) => bytes.len() as u64,
            Self::ContentSlice(range) => range.end - range.start,
        }
    }
}

impl FileReader {
    /// Reads up to `max_length` bytes from the start of `range`. It first tries a read that does not wait, and uses a
    /// blocking thread if that is not possible.
    fn poll_read(
        &mut self,
        context: &mut Context,
        file: &Arc<OpenFile>,
        range: &Range<u64>,
        max_length: usize,
    ) -> Poll<io::Result<Bytes>> {
        loop {
            if let Some(pending_read) = &mut self.pending_read {
                let result = ready!(pending_read.as_mut().poll(context));
                self.pending_read = None;
                let finished_read = result?;
                self.version_check = finished_read.version_check;
                return Poll::Ready(Ok(UNSENT_MEMORY.track_buffer(finished_read.bytes)));
            }
            // Chunks are smaller while many unsent bytes are in memory.
            let length = send_memory::limit_chunk_size(max_length);
            let result = file.read(range.clone(), length, &mut self.version_check, IoMode::NoWait);
            if !would_block(&result) {
                return Poll::Ready(Ok(UNSENT_MEMORY.track_buffer(result?)));
            }
            self.start_blocking_read(Arc::clone(file), range.clone(), length);
        }
    }

    fn start_blocking_read(&mut self, file: Arc<OpenFile>, range: Range<u64>, max_length: usize) {
        let queue = file.read_queue();
        let mut version_check = std::mem::take(&mut self.version_check);
        let read = move || {
            let bytes = file.read(range, max_length, &mut version_check, IoMode::Wait)?;
            Ok(FinishedRead { bytes, version_check })
        };
        self.pending_read = Some(Box::pin(offload::run(queue, read)));
    }
}
