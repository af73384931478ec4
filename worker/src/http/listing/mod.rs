//! Directory listings, as an HTML page or as JSON.
//!
//! The page works under the content security policy `default-src 'self'`. It has no script, and is sorted through
//! links. Its stylesheet is served at the directory's own URL with the query `?style`.
//!
//! A listing can take much time and memory, so it is made on a blocking thread, and under the limits below.

mod render;
mod sort;

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{self, HeaderValue};
use sha2::{Digest as _, Sha256};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use self::sort::SortOrder;
use super::exchange::Exchange;
use super::negotiation;
use super::path::SafePath;
use super::response::Response;
use super::site::Site;
use crate::files::content::Content;
use crate::files::directory::{self, DirectoryListing};
use crate::files::root::Root;
use crate::files::{Digest, offload, refusals};
use crate::send_memory::MemoryCounter;

const STYLESHEET: &str = concat!(include_str!("../page.css"), include_str!("listing.css"));

/// A directory with more entries than this is listed only in part.
const MAX_ENTRIES: usize = 200_000;
/// A listing of more bytes than this counts as large.
const MAX_SMALL_LISTING_SIZE: usize = 16 * 1024;
/// While unsent listings hold more memory than this, as they can with slow clients, a new large listing is refused.
const MAX_UNSENT_BYTES: u64 = 32 * 1024 * 1024;
/// One connection may have this many listings that are being made, or that are large and not yet sent.
const MAX_LISTINGS_PER_CONNECTION: usize = 2;

/// The memory of all listings that have been made and not yet sent.
static UNSENT_LISTINGS: MemoryCounter = MemoryCounter::new();

#[derive(Clone, Copy)]
enum Format {
    Html,
    Json,
}

/// All that a blocking thread needs to make one listing.
struct ListingJob {
    root: &'static Root,
    path: SafePath,
    shows_dotfiles: bool,
    order: SortOrder,
    format: Format,
    /// One of the connection's [`MAX_LISTINGS_PER_CONNECTION`] permits.
    permit: Option<OwnedSemaphorePermit>,
}

/// A response body that the server has generated, and its SHA-256 digest, from which the ETag is made.
struct GeneratedBody {
    bytes: Bytes,
    digest: Digest,
}

/// The owner of a listing's bytes. It is dropped when the last chunk has been sent or discarded, which releases the
/// permit.
struct ListingBuffer {
    bytes: Bytes,
    /// Only a large listing keeps its permit.
    _permit: Option<OwnedSemaphorePermit>,
}

/// Produces the listing of the directory at `path`, or the listing's stylesheet if the query asks for that.
pub async fn respond(exchange: &Exchange, site: &Site, root: &'static Root, path: &SafePath) -> Response {
    let query = exchange.request.uri.query().unwrap_or_default();
    if matches!(query, "style") {
        let bytes = Bytes::from_static(STYLESHEET.as_bytes());
        let stylesheet = GeneratedBody { bytes, digest: Sha256::digest(STYLESHEET).into() };
        return stylesheet.into_response(exchange, "text/css; charset=utf-8");
    }
    let order = SortOrder::from_query(query);
    let format = if negotiation::prefers_json(&exchange.request.headers) { Format::Json } else { Format::Html };
    let permits = exchange.client.listing_permits.get_or_init(|| Arc::new(Semaphore::new(MAX_LISTINGS_PER_CONNECTION)));
    // The semaphore is never closed, so there is always a permit in the end.
    let permit = Arc::clone(permits).acquire_owned().await.ok();

    let job = ListingJob { root, path: path.clone(), shows_dotfiles: site.vhost.dotfiles, order, format, permit };
    match offload::run(root.listing_queue(), move || job.run()).await {
        Ok(listing) => {
            let response = listing.into_response(exchange, format.media_type());
            response.with_header(header::VARY, const { HeaderValue::from_static("Accept") })
        }
        Err(error) => refusals::log_and_classify(root, path.as_bytes(), &error).into(),
    }
}

impl Format {
    fn media_type(self) -> &'static str {
        match self {
            Self::Html => "text/html; charset=utf-8",
            Self::Json => "application/json",
        }
    }
}

impl ListingJob {
    /// Reads the directory and renders it. This waits for the disk.
    fn run(self) -> io::Result<GeneratedBody> {
        let DirectoryListing { mut entries, is_truncated } =
            directory::read(self.root, self.path.as_bytes(), self.shows_dotfiles, MAX_ENTRIES)?;
        entries.sort_unstable_by(|left, right| self.order.compare(left, right));
        let text = match self.format {
            Format::Html => render::html(&self.path, &entries, self.order, is_truncated.then_some(MAX_ENTRIES)),
            Format::Json => render::json(&entries),
        };

        let mut text = text.into_bytes();
        let is_large = text.len() > MAX_SMALL_LISTING_SIZE;
        if is_large && UNSENT_LISTINGS.bytes() > MAX_UNSENT_BYTES {
            // The client gets a 503 for this error.
            return Err(io::Error::from_raw_os_error(libc::ENOMEM));
        }
        text.shrink_to_fit();
        let digest = Sha256::digest(&text).into();
        let permit = self.permit.filter(|_| is_large);
        let buffer = ListingBuffer { bytes: UNSENT_LISTINGS.track_buffer(text), _permit: permit };
        Ok(GeneratedBody { bytes: Bytes::from_owner(buffer), digest })
    }
}

impl GeneratedBody {
    fn into_response(self, exchange: &Exchange, media_type: &'static str) -> Response {
        let content = Rc::new(Content::from_generated_page(self.bytes, self.digest));
        exchange.content_response(content, HeaderValue::from_static(media_type))
    }
}

impl AsRef<[u8]> for ListingBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
