//! A representation that is ready to send: its bytes or its open file, and header values that describe exactly those
//! bytes.

use std::cell::{Cell, OnceCell};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use http::HeaderValue;

use super::Digest;
use super::entry::ContentState;
use super::open_file::{Fingerprint, OpenFile};
use super::sidecars::{self, Coding};
use super::version::{FileStamp, FileVersion, StampAge};

/// A file up to this size is hashed in full before its first byte is sent, and its ETag comes from the digest.
/// The ETag of a larger file comes from its metadata and from samples of its content.
pub const MAX_FULLY_HASHED_SIZE: u64 = 16 * 1024 * 1024;
/// An ETag includes this many bytes of a full digest.
const ETAG_DIGEST_BYTES: usize = 15;
/// An ETag includes this many bytes of a digest of samples.
const ETAG_SAMPLE_DIGEST_BYTES: usize = 6;
/// Most ETags fit in a string of this capacity.
const ETAG_CAPACITY: usize = 48;
/// Reproducible builds set the mtime to 0 or 1. As `Last-Modified`, that would validate every version of the file.
const MIN_LAST_MODIFIED_SECONDS: u64 = 2;

/// A body and its header values. The responses that send it share it, on the event loop.
pub struct Content {
    pub source: ContentSource,
    /// The length of the body in bytes.
    pub length: u64,
    /// The same length, as the value of `Content-Length`.
    pub content_length: HeaderValue,
    pub etag: HeaderValue,
    /// The file's mtime, for `Last-Modified`.
    pub last_modified: Option<HttpDate>,
    /// Whether the mtime looks like a constant from a reproducible build. Other versions of the file may then have the
    /// same date, so the date is not a strong validator.
    pub has_fixed_mtime: bool,
    /// Whether the file was changed so recently that a write may still be in progress. Such a write does not change the
    /// file's timestamps again, so a transfer from the file must check the digest. This is never set for a file that is
    /// too large to hash in full.
    pub may_be_half_written: bool,
    /// A transfer may compute the digest of a large file while it sends the file. This is when the latest such
    /// transfer began. It is reset to None if a transfer is dropped while it is still hashing.
    pub hashing_since: Cell<Option<Instant>>,
    state: Arc<ContentState>,
    /// This caches the result of [`Self::digest_field`].
    digest_field: OnceCell<HeaderValue>,
}

/// A time in whole seconds, both as a number and as a header value (RFC 9110 §5.6.7).
#[derive(Clone)]
pub struct HttpDate {
    /// The time in seconds since 1970.
    pub unix_seconds: u64,
    /// The same time as text, such as `Sun, 06 Nov 1994 08:49:37 GMT`.
    pub header_value: HeaderValue,
}

/// Where the bytes of a body come from.
pub enum ContentSource {
    Memory(Bytes),
    File(Arc<OpenFile>),
}

/// The result of loading a file, possibly on a blocking thread. The event loop turns it into a [`Content`].
pub struct LoadedContent {
    pub source: ContentSource,
    pub length: u64,
    /// The version that was read, which may be newer than the one that the lookup found.
    pub version: FileVersion,
    pub fingerprint: Fingerprint,
    pub state: Arc<ContentState>,
}

impl Content {
    /// Makes the content of a file that is stored in `coding`.
    pub fn from_loaded(loaded: LoadedContent, coding: Coding) -> Self {
        let stamp = loaded.version.stamp;
        let etag = file_etag(&loaded.fingerprint, &stamp, coding);
        let mut content = Self::new(loaded.source, loaded.length, etag, loaded.state);
        if let Ok(seconds) = u64::try_from(stamp.mtime_seconds())
            && seconds >= MIN_LAST_MODIFIED_SECONDS
        {
            let date = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(seconds));
            content.last_modified = Some(HttpDate { unix_seconds: seconds, header_value: header_value(date) });
        }
        content.has_fixed_mtime = stamp.has_fixed_mtime();
        content.may_be_half_written = loaded.version.age != StampAge::Settled && stamp.size <= MAX_FULLY_HASHED_SIZE;
        content
    }

    /// Makes the content of a page that the server has generated, such as a directory listing.
    pub fn from_generated_page(bytes: Bytes, digest: Digest) -> Self {
        let mut etag = String::from('"');
        URL_SAFE_NO_PAD.encode_string(&digest[..ETAG_DIGEST_BYTES], &mut etag);
        etag.push('"');
        let length = bytes.len() as u64;
        let state = ContentState { digest: digest.into(), ..ContentState::default() };
        Self::new(ContentSource::Memory(bytes), length, etag, Arc::new(state))
    }

    fn new(source: ContentSource, length: u64, etag: String, state: Arc<ContentState>) -> Self {
        Self {
            source,
            length,
            content_length: length.into(),
            etag: header_value(etag),
            last_modified: None,
            has_fixed_mtime: false,
            may_be_half_written: false,
            hashing_since: Cell::new(None),
            state,
            digest_field: OnceCell::new(),
        }
    }

    /// Returns whether each range of a response is likely to cost a hash of the whole file.
    ///
    /// That happens if a streamed file changes during the transfer, which is likely if it has only just changed.
    pub fn may_be_hashed_for_each_range(&self) -> bool {
        self.may_be_half_written && matches!(self.source, ContentSource::File(_))
    }

    /// Counts bytes that were sent. The cache uses the count to find the streamed files that are worth keeping in
    /// memory.
    pub fn count_bytes_sent(&self, bytes: usize) {
        if let ContentSource::File(_) = self.source {
            self.state.bytes_streamed.fetch_add(bytes as u64, Relaxed);
        }
    }

    /// Returns the digest of the whole body. For a large file it is None until a transfer has computed it.
    pub fn digest(&self) -> Option<&Digest> {
        self.state.digest.get()
    }

    /// Stores the digest of the whole body, unless one is stored already. It returns false if that one differs.
    pub fn store_or_compare_digest(&self, digest: Digest) -> bool {
        *self.state.digest.get_or_init(|| digest) == digest
    }

    /// Returns the value of `Content-Digest` and `Repr-Digest` (RFC 9530), if the digest is known.
    pub fn digest_field(&self) -> Option<HeaderValue> {
        let digest = self.digest()?;
        let format_field = || header_value(format!("sha-256={}", sidecars::format_hash_as_byte_sequence(digest)));
        Some(self.digest_field.get_or_init(format_field).clone())
    }
}

/// Returns a file's strong ETag, including its quotes.
fn file_etag(fingerprint: &Fingerprint, stamp: &FileStamp, coding: Coding) -> String {
    let mut etag = String::with_capacity(ETAG_CAPACITY);
    etag.push('"');
    match fingerprint {
        Fingerprint::Full(digest) => URL_SAFE_NO_PAD.encode_string(&digest[..ETAG_DIGEST_BYTES], &mut etag),
        Fingerprint::Sampled(digest) => {
            // With the mtime, servers that have copies of the file agree on its ETag. But a fixed mtime does not tell
            // versions apart, so then a number is used that differs from server to server.
            let version_id = if stamp.has_fixed_mtime() { stamp.local_version_id() } else { stamp.mtime_nanos as u64 };
            etag += &format!("{:x}-{version_id:x}-", stamp.size);
            URL_SAFE_NO_PAD.encode_string(&digest[..ETAG_SAMPLE_DIGEST_BYTES], &mut etag);
        }
    }
    if coding != Coding::Identity {
        etag.push('-');
        etag.push_str(coding.name());
    }
    etag.push('"');
    etag
}

/// The conversion cannot fail, because this module makes only printable ASCII.
fn header_value(text: String) -> HeaderValue {
    HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static(""))
}
