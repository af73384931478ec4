//! Answering with a file: which coding, then whether it is needed at all, then which part of it.

use std::ops::Range;
use std::rc::Rc;

use http::header::{self, HeaderValue};
use http::{Method, StatusCode, Version};
use taberna_ipc::settings::{ContentDigest, EarlyHints};
use taberna_ipc::start::ListenerKind;

use super::body::{Body, DigestUse, Piece};
use super::exchange::Exchange;
use super::fields::{
    AVAILABLE_DICTIONARY, CONTENT_DIGEST, DICTIONARY_ID, REPR_DIGEST, USE_AS_DICTIONARY, header_value, single,
};
use super::negotiation::{self, AcceptEncoding};
use super::preconditions::{self, Validators, Verdict};
use super::range::{self, Selection};
use super::response::Response;
use super::rules::Matched;
use super::site::{self, Site};
use crate::files::Digest;
use crate::files::cache::Found;
use crate::files::content::Content;
use crate::files::entry::Entry;
use crate::files::sidecars::{self, Coding};

/// Browsers keep a dictionary only while it is fresh.
const DICTIONARY_MAX_AGE: u32 = 86_400;
/// With more, a file that may still be growing is sent whole, which costs less.
const MAX_RANGES_UNSETTLED: usize = 4;

impl Exchange {
    pub(super) async fn send_file(&self, site: &Site, mut found: Found, path: &[u8], rules: &Matched<'_>) -> Response {
        let stored = rules.stored_coding(path);
        let media_type = rules.value(&header::CONTENT_TYPE).cloned();
        let media_type = media_type.unwrap_or_else(|| self.http_context.media_types.of_stored(path, stored));
        let mut response = match stored {
            None => self.send_best_coding(&mut found, path, media_type, rules).await,
            Some(coding) => match Box::pin(self.http_context.store.content(&mut found, path, Coding::Identity)).await {
                Ok(content) => self.send_content(content, media_type).in_coding(coding),
                Err(miss) => miss.into(),
            },
        };
        self.add_sidecar_headers(site, &found.entry, &mut response);
        response
    }

    async fn send_best_coding(
        &self,
        found: &mut Found,
        path: &[u8],
        media_type: HeaderValue,
        rules: &Matched<'_>,
    ) -> Response {
        let has_deltas = found.entry.coded().iter().any(|variant| variant.dictionary.is_some());
        let vary = match has_deltas {
            true => const { HeaderValue::from_static("Accept-Encoding, Available-Dictionary") },
            false => const { HeaderValue::from_static("Accept-Encoding") },
        };
        let dictionary =
            has_deltas.then(|| self.usable_dictionary(rules.value(&header::ACCESS_CONTROL_ALLOW_ORIGIN))).flatten();
        let accepted = AcceptEncoding::of(&self.request.headers);

        // A sidecar can vanish between the look and the read; the next best coding then serves.
        let mut unreadable = Vec::new();
        let (coding, content) = loop {
            let usable = found.entry.coded().iter().filter(|variant| {
                !unreadable.contains(&variant.coding)
                    && variant.dictionary.as_ref().is_none_or(|used| Some(used.hash) == dictionary)
            });
            let Some(coding) = accepted.choose(usable.map(|variant| variant.coding)) else {
                return Response::plain(StatusCode::NOT_ACCEPTABLE).with(header::VARY, vary);
            };
            match self.http_context.store.content(found, path, coding).await {
                Ok(content) => break (coding, content),
                Err(miss) if coding == Coding::Identity => return miss.into(),
                Err(_) => unreadable.push(coding),
            }
        };

        let mut response = self.send_content(content, media_type).in_coding(coding).with(header::VARY, vary);
        if let (true, Coding::Dcb | Coding::Dcz, Some(hash)) = (response.status.is_success(), coding, dictionary) {
            response.set(DICTIONARY_ID, header_value(sidecars::format_hash(&hash)));
        }
        response
    }

    /// Applies preconditions and Range to one representation.
    pub(super) fn send_content(&self, content: Rc<Content>, media_type: HeaderValue) -> Response {
        let request = &self.request.headers;
        // RFC 9110 §8.8.2.1: never later than Date.
        let modified = content
            .modified
            .clone()
            .map(|modified| std::cmp::min_by_key(modified, self.http_context.date(), |time| time.0));
        let validators = Validators { etag: content.etag.as_bytes(), modified: modified.as_ref().map(|time| time.0) };
        match preconditions::evaluate(request, &validators) {
            Verdict::Failed => return Response::plain(StatusCode::PRECONDITION_FAILED),
            Verdict::NotModified => {
                return Response::new(StatusCode::NOT_MODIFIED).with(header::ETAG, content.etag.clone());
            }
            Verdict::Proceed => {}
        }
        let strong = Validators { modified: validators.modified.filter(|_| !content.has_fixed_date), ..validators };
        let range = single(request, header::RANGE).filter(|_| preconditions::range_applies(request, &strong));
        let ranges = match range.map_or(Selection::Whole, |field| range::select(field, content.length)) {
            Selection::Whole => None,
            Selection::Parts(ranges) if ranges.len() > MAX_RANGES_UNSETTLED && content.is_hashed_for_each_range() => {
                None
            }
            Selection::Parts(ranges) => Some(ranges),
            Selection::Unsatisfiable => {
                let size = header_value(format!("bytes */{}", content.length));
                return Response::plain(StatusCode::RANGE_NOT_SATISFIABLE).with(header::CONTENT_RANGE, size);
            }
        };

        let mut response = Response::new(StatusCode::OK);
        response.set(header::ETAG, content.etag.clone());
        if let Some((_, date)) = modified {
            response.set(header::LAST_MODIFIED, date);
        }
        response.set(header::ACCEPT_RANGES, const { HeaderValue::from_static("bytes") });
        if self.http_context.settings.files.content_digest != ContentDigest::Off
            && negotiation::wants_repr_digest(request)
            && let Some(digest) = content.digest_field()
        {
            response.set(REPR_DIGEST, digest);
        }
        match ranges {
            None => self.send_whole(content, response.with(header::CONTENT_TYPE, media_type)),
            Some(ranges) => send_ranges(content, &ranges, media_type, response),
        }
    }

    fn send_whole(&self, content: Rc<Content>, mut response: Response) -> Response {
        let version = self.request.version;
        let takes_trailers = || match version {
            Version::HTTP_2 => true,
            // Chromium fails an HTTP/3 load whose trailer it did not ask for.
            Version::HTTP_11 | Version::HTTP_3 => negotiation::accepts_trailers(&self.request.headers),
            _ => false,
        };
        let digest = match self.http_context.settings.files.content_digest {
            _ if self.request.method != Method::GET => DigestUse::None,
            ContentDigest::Off => DigestUse::None,
            ContentDigest::Auto if takes_trailers() => DigestUse::Trailer,
            ContentDigest::Auto | ContentDigest::Header => DigestUse::Learn,
        };
        match digest {
            DigestUse::Trailer => response.set(header::TRAILER, const { HeaderValue::from_static("Content-Digest") }),
            DigestUse::Learn => response.headers.extend(content.digest_field().map(|field| (CONTENT_DIGEST, field))),
            DigestUse::None => {}
        }
        // HTTP/1.1 has trailers only in the chunked coding.
        if !(digest == DigestUse::Trailer && version == Version::HTTP_11) {
            response.set(header::CONTENT_LENGTH, content.content_length.clone());
        }
        response.body = Body::whole(content, digest);
        response
    }

    fn usable_dictionary(&self, allow_origin: Option<&HeaderValue>) -> Option<Digest> {
        let request = &self.request.headers;
        sidecars::parse_hash(single(request, AVAILABLE_DICTIONARY)?)
            .filter(|_| negotiation::may_use_dictionary(request, allow_origin))
    }

    fn add_sidecar_headers(&self, site: &Site, entry: &Entry, response: &mut Response) {
        if let Some(pattern) = entry.use_as_dictionary().filter(|_| response.status.as_u16() < 400) {
            response.set(USE_AS_DICTIONARY, pattern.clone());
            // The site's own lifetime, or a rule's, replaces this later.
            let lifetime = format!("{}, max-age={DICTIONARY_MAX_AGE}", site::audience(site.vhost));
            response.set(header::CACHE_CONTROL, header_value(lifetime));
        }
        if response.status == StatusCode::OK && !entry.hints().is_empty() {
            for link in entry.hints() {
                response.headers.append(header::LINK, link.clone());
            }
            if self.takes_early_hints() {
                response.early_hints = entry.hints().to_vec();
            }
        }
    }

    fn takes_early_hints(&self) -> bool {
        // Python's http.client takes a 103 for the final response.
        let is_python = || {
            let agent = self.request.headers.get(header::USER_AGENT).map_or(&[][..], HeaderValue::as_bytes);
            agent.windows(6).any(|word| word.eq_ignore_ascii_case(b"python"))
        };
        let files = &self.http_context.settings.files;
        let listener_sends_them = match self.client.kind {
            ListenerKind::Plain => files.early_hints_on_plain,
            ListenerKind::Unix => files.early_hints_on_unix,
            ListenerKind::Https | ListenerKind::Redirect => true,
        };
        listener_sends_them
            && self.request.method == Method::GET
            && match (files.early_hints, self.request.version) {
                (EarlyHints::Off, _) => false,
                (_, Version::HTTP_2 | Version::HTTP_3) => true,
                (EarlyHints::All, Version::HTTP_11) => !is_python(),
                _ => false,
            }
    }
}

fn send_ranges(
    content: Rc<Content>,
    ranges: &[Range<u64>],
    media_type: HeaderValue,
    mut response: Response,
) -> Response {
    let content_range = |range: &Range<u64>| format!("bytes {}-{}/{}", range.start, range.end - 1, content.length);
    let mut pieces = Vec::new();
    if let [range] = ranges {
        response.set(header::CONTENT_TYPE, media_type);
        response.set(header::CONTENT_RANGE, header_value(content_range(range)));
        pieces.push(Piece::OfContent(range.clone()));
    } else {
        // Random, so that no file can contain it.
        let mut random = [0; 16];
        _ = aws_lc_rs::rand::fill(&mut random);
        let boundary = format!("{:032x}", u128::from_ne_bytes(random));
        let media_type = String::from_utf8_lossy(media_type.as_bytes());
        for (index, range) in ranges.iter().enumerate() {
            let (line_end, range_text) = (if index == 0 { "" } else { "\r\n" }, content_range(range));
            let head =
                format!("{line_end}--{boundary}\r\nContent-Type: {media_type}\r\nContent-Range: {range_text}\r\n\r\n");
            pieces.extend([Piece::Literal(head.into()), Piece::OfContent(range.clone())]);
        }
        pieces.push(Piece::Literal(format!("\r\n--{boundary}--\r\n").into()));
        response.set(header::CONTENT_TYPE, header_value(format!("multipart/byteranges; boundary={boundary}")));
    }
    response.status = StatusCode::PARTIAL_CONTENT;
    response.body = Body::of_pieces(content, pieces);
    response.set(header::CONTENT_LENGTH, response.body.remaining().into());
    response
}
