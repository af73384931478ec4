//! Produces the response for a file that has been found. It chooses a content coding, then evaluates the request's
//! preconditions, and then applies its `Range`.
//!
//! A sidecar is a file that lies next to the served file and adds to it. It holds a compressed copy (`app.js.br`), a
//! delta against a compression dictionary (RFC 9842), links to preload, or the pattern that makes the file a
//! dictionary.

use std::rc::Rc;

use http::header::{self, HeaderValue};
use http::{Method, StatusCode, Version};
use taberna_ipc::settings::ContentDigest;

use super::body::{Body, DigestUse};
use super::exchange::Exchange;
use super::fields::{
    AVAILABLE_DICTIONARY, CONTENT_DIGEST, DICTIONARY_ID, REPR_DIGEST, USE_AS_DICTIONARY, header_value, single_value,
};
use super::header_rules::MatchedRules;
use super::negotiation::{self, AcceptEncoding};
use super::preconditions::{self, PreconditionOutcome, Validators};
use super::range::{self, RangeSelection};
use super::response::Response;
use super::site::{self, Site};
use super::{early_hints, partial_content};
use crate::files::Digest;
use crate::files::cache::FoundFile;
use crate::files::content::{Content, HttpDate};
use crate::files::entry::FileEntry;
use crate::files::sidecars::{self, Coding};

/// The default `max-age` of a file that is a compression dictionary. Browsers keep a dictionary only while it is fresh.
const DICTIONARY_MAX_AGE_SECONDS: u32 = 86_400;

/// A file that may still be changing has to be hashed once for each range. If a request has more ranges than this, it
/// gets the whole file, which costs less.
const MAX_RANGES_OF_CHANGING_FILE: usize = 4;

impl Exchange {
    /// Produces the response for `file`. `path` is the file's own path under the document root.
    pub(super) async fn file_response(
        &self,
        site: &Site,
        mut file: FoundFile,
        path: &[u8],
        rules: &MatchedRules<'_>,
    ) -> Response {
        let stored_coding = rules.stored_coding(path);
        let media_type = match rules.value(&header::CONTENT_TYPE) {
            Some(media_type) => media_type.clone(),
            None => self.http_context.media_types.for_file(path, stored_coding),
        };
        let mut response = match stored_coding {
            None => self.negotiated_response(&mut file, path, media_type, rules).await,
            // The file itself is compressed, and every client gets it as it is. This case is rare, and the box keeps it
            // out of the future of other requests.
            Some(coding) => {
                match Box::pin(self.http_context.file_cache.content(&mut file, path, Coding::Identity)).await {
                    Ok(content) => self.content_response(content, media_type).with_content_encoding(coding),
                    Err(error) => error.into(),
                }
            }
        };
        self.add_sidecar_headers(site, &file.entry, &mut response);
        response
    }

    /// Responds with the file itself or with one of its compressed sidecars, whichever suits the client best.
    async fn negotiated_response(
        &self,
        file: &mut FoundFile,
        path: &[u8],
        media_type: HeaderValue,
        rules: &MatchedRules<'_>,
    ) -> Response {
        let has_deltas = file.entry.compressed_variants().iter().any(|variant| variant.dictionary.is_some());
        let vary = if has_deltas {
            const { HeaderValue::from_static("Accept-Encoding, Available-Dictionary") }
        } else {
            const { HeaderValue::from_static("Accept-Encoding") }
        };
        let client_dictionary = if has_deltas { self.usable_client_dictionary(rules) } else { None };
        let accept_encoding = AcceptEncoding::from_headers(&self.request.headers);

        // A sidecar can be deleted between the lookup and the read. The next best coding is then tried.
        let mut unreadable_codings = Vec::new();
        let (coding, content) = loop {
            let offered = offered_codings(&file.entry, &client_dictionary, &unreadable_codings);
            let Some(coding) = accept_encoding.choose(offered) else {
                return Response::from_status(StatusCode::NOT_ACCEPTABLE).with_header(header::VARY, vary);
            };
            match self.http_context.file_cache.content(file, path, coding).await {
                Ok(content) => break (coding, content),
                Err(error) if coding == Coding::Identity => return error.into(),
                Err(_) => unreadable_codings.push(coding),
            }
        };

        let mut response = self.content_response(content, media_type).with_content_encoding(coding);
        response.set_header(header::VARY, vary);
        let is_delta = matches!(coding, Coding::Dcb | Coding::Dcz);
        if is_delta
            && response.status.is_success()
            && let Some(dictionary_hash) = client_dictionary
        {
            response.set_header(DICTIONARY_ID, header_value(sidecars::format_hash_as_byte_sequence(&dictionary_hash)));
        }
        response
    }

    /// Returns the hash of the compression dictionary that the client has, if the response may use that dictionary.
    fn usable_client_dictionary(&self, rules: &MatchedRules<'_>) -> Option<Digest> {
        let headers = &self.request.headers;
        let dictionary_hash = sidecars::parse_hash_from_byte_sequence(single_value(headers, AVAILABLE_DICTIONARY)?)?;
        let allow_origin = rules.value(&header::ACCESS_CONTROL_ALLOW_ORIGIN);
        negotiation::may_use_dictionary(headers, allow_origin).then_some(dictionary_hash)
    }

    /// Applies the request's preconditions and `Range` to one representation. The status is 200, 206, 304, 412 or 416.
    pub(super) fn content_response(&self, content: Rc<Content>, media_type: HeaderValue) -> Response {
        let last_modified = self.last_modified(&content);
        let modified = last_modified.as_ref().map(|date| date.unix_seconds);
        let validators = Validators { etag: content.etag.as_bytes(), modified };
        match preconditions::evaluate(&self.request.headers, &validators) {
            PreconditionOutcome::Failed => return Response::from_status(StatusCode::PRECONDITION_FAILED),
            PreconditionOutcome::NotModified => {
                return Response::new(StatusCode::NOT_MODIFIED).with_header(header::ETAG, content.etag.clone());
            }
            PreconditionOutcome::Proceed => {}
        }
        let ranges = match self.select_ranges(&content, validators) {
            RangeSelection::Whole => None,
            RangeSelection::Parts(ranges) => Some(ranges),
            RangeSelection::Unsatisfiable => return partial_content::not_satisfiable(&content),
        };

        let mut response = Response::new(StatusCode::OK);
        response.set_header(header::ETAG, content.etag.clone());
        if let Some(date) = last_modified {
            response.set_header(header::LAST_MODIFIED, date.header_value);
        }
        response.set_header(header::ACCEPT_RANGES, const { HeaderValue::from_static("bytes") });
        if self.http_context.settings.files.content_digest != ContentDigest::Off
            && negotiation::wants_repr_digest(&self.request.headers)
            && let Some(digest) = content.digest_field()
        {
            response.set_header(REPR_DIGEST, digest);
        }
        match ranges {
            None => self.set_whole_body(&mut response, content, media_type),
            Some(ranges) => partial_content::set_body(&mut response, content, &ranges, media_type),
        }
        response
    }

    /// Returns the date for `Last-Modified`, which must never be later than `Date` (RFC 9110 §8.8.2.1).
    fn last_modified(&self, content: &Content) -> Option<HttpDate> {
        let modified = content.last_modified.clone()?;
        let now = self.http_context.current_date();
        if modified.unix_seconds > now.unix_seconds { Some(now) } else { Some(modified) }
    }

    fn select_ranges(&self, content: &Content, mut validators: Validators) -> RangeSelection {
        let headers = &self.request.headers;
        let Some(range_field) = single_value(headers, header::RANGE) else { return RangeSelection::Whole };
        // `If-Range` needs a strong validator. A date that other versions of the file may share is not one.
        if content.has_fixed_mtime {
            validators.modified = None;
        }
        if !preconditions::range_applies(headers, &validators) {
            return RangeSelection::Whole;
        }
        let selection = range::select(range_field, content.length);
        if let RangeSelection::Parts(ranges) = &selection
            && ranges.len() > MAX_RANGES_OF_CHANGING_FILE
            && content.may_be_hashed_for_each_range()
        {
            return RangeSelection::Whole;
        }
        selection
    }

    /// Makes all of `content` the body of `response`, and adds the headers that describe that body.
    fn set_whole_body(&self, response: &mut Response, content: Rc<Content>, media_type: HeaderValue) {
        response.set_header(header::CONTENT_TYPE, media_type);
        let digest_use = self.choose_digest_use();
        match digest_use {
            DigestUse::SendAsTrailer => {
                response.set_header(header::TRAILER, const { HeaderValue::from_static("Content-Digest") });
            }
            DigestUse::ComputeForLater => {
                if let Some(digest) = content.digest_field() {
                    response.set_header(CONTENT_DIGEST, digest);
                }
            }
            DigestUse::None => {}
        }
        // HTTP/1.1 has trailers only in the chunked transfer coding, which rules out `Content-Length`.
        let is_chunked = digest_use == DigestUse::SendAsTrailer && self.request.version == Version::HTTP_11;
        if !is_chunked {
            response.set_header(header::CONTENT_LENGTH, content.content_length.clone());
        }
        response.body = Body::from_content(content, digest_use);
    }

    fn choose_digest_use(&self) -> DigestUse {
        if self.request.method != Method::GET {
            return DigestUse::None;
        }
        match self.http_context.settings.files.content_digest {
            ContentDigest::Off => DigestUse::None,
            ContentDigest::Auto if self.may_send_trailers() => DigestUse::SendAsTrailer,
            ContentDigest::Auto | ContentDigest::Header => DigestUse::ComputeForLater,
        }
    }

    fn may_send_trailers(&self) -> bool {
        match self.request.version {
            Version::HTTP_2 => true,
            // On HTTP/3, Chromium fails to load a response with a trailer that it has not asked for.
            Version::HTTP_11 | Version::HTTP_3 => negotiation::accepts_trailers(&self.request.headers),
            _ => false,
        }
    }

    /// Adds the headers that the file's `.dict` and `.hints` sidecars ask for.
    fn add_sidecar_headers(&self, site: &Site, entry: &FileEntry, response: &mut Response) {
        if let Some(match_pattern) = entry.use_as_dictionary()
            && !response.is_error()
        {
            response.set_header(USE_AS_DICTIONARY, match_pattern.clone());
            // If the site or one of its header rules has a `Cache-Control`, that replaces this one later.
            let cache_control = format!("{}, max-age={DICTIONARY_MAX_AGE_SECONDS}", site::cache_scope(site.vhost));
            response.set_header(header::CACHE_CONTROL, header_value(cache_control));
        }
        if response.status == StatusCode::OK && !entry.early_hints().is_empty() {
            for link in entry.early_hints() {
                response.headers.append(header::LINK, link.clone());
            }
            if early_hints::may_send(self) {
                response.early_hints = entry.early_hints().to_vec();
            }
        }
    }
}

/// Returns the codings of the file's compressed sidecars that can be sent, in the server's order of preference. A delta
/// can be sent only if it was made against the dictionary that the client has.
fn offered_codings(
    entry: &FileEntry,
    client_dictionary: &Option<Digest>,
    unreadable_codings: &[Coding],
) -> impl Iterator<Item = Coding> {
    let readable = entry.compressed_variants().iter().filter(|variant| !unreadable_codings.contains(&variant.coding));
    let usable = readable.filter(|variant| match &variant.dictionary {
        Some(dictionary) => Some(dictionary.hash) == *client_dictionary,
        None => true,
    });
    usable.map(|variant| variant.coding)
}
