//! Replaces the plain text body of an error response with a page: either the site's own page from `error_pages`, or a
//! small built-in page for browsers.

use std::sync::LazyLock;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::StatusCode;
use http::header::{self, HeaderValue};
use sha2::{Digest as _, Sha256};

use super::body::{Body, DigestUse};
use super::exchange::Exchange;
use super::fields::header_value;
use super::header_rules::MatchedRules;
use super::response::Response;
use super::site::Site;
use crate::files::sidecars::Coding;

/// The CSS of the built-in page. It is inline, because a client that has been refused a page would be refused a
/// separate stylesheet too.
const INLINE_STYLE: &str =
    concat!(include_str!("page.css"), "main { max-width: 30rem; padding-top: 20vh; }\np { font-size: 1rem; }");

/// The `Content-Security-Policy` directive that allows [`INLINE_STYLE`], by its hash, and no other style.
static STYLE_DIRECTIVE: LazyLock<String> =
    LazyLock::new(|| format!("style-src 'sha256-{}'", STANDARD.encode(Sha256::digest(INLINE_STYLE))));

/// Makes the site's page for the response's status the body of `response`, and returns the header rules for that page.
///
/// If the site has no such page, or the page cannot be read, it returns None and leaves `response` as it is.
pub async fn use_site_page(
    exchange: &Exchange,
    site: &'static Site,
    requested_path: &[u8],
    response: &mut Response,
) -> Option<MatchedRules<'static>> {
    let file_cache = &exchange.http_context.file_cache;
    let page_path = site.vhost.error_pages.get(&response.status.as_u16())?.as_bytes();
    let mut file = file_cache.find(site.root?, page_path, exchange.started_at).await.ok()?;
    let content = file_cache.content(&mut file, page_path, Coding::Identity).await.ok()?;

    let rules = site.header_rules.for_substitute(requested_path, Some(page_path));
    let media_type = exchange.http_context.media_types.for_file(page_path, rules.stored_coding(page_path));
    response.set_header(header::CONTENT_TYPE, media_type);
    // `MatchedRules::apply` does not put these headers on an error, but here they describe the page that is sent.
    for name in [header::CONTENT_TYPE, header::CONTENT_LANGUAGE, header::CONTENT_ENCODING] {
        if let Some(value) = rules.value(&name) {
            response.set_header(name, value.clone());
        }
    }
    response.set_header(header::CONTENT_LENGTH, content.content_length.clone());
    response.body = Body::from_content(content, DigestUse::None);
    Some(rules)
}

/// Makes the built-in page the body of `response`.
///
/// Call it after the response has got its `Content-Security-Policy`, because it changes that header.
pub fn use_built_in_page(response: &mut Response) {
    let status = response.status;
    let explanation = explanation(status);
    let page = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <meta name=\"color-scheme\" content=\"light dark\">\n<title>{status}</title>\n\
         <style>{INLINE_STYLE}</style>\n<main>\n<h1>{status}</h1>\n<p>{explanation}</p>\n</main>\n"
    );
    response.set_header(header::CONTENT_TYPE, const { HeaderValue::from_static("text/html; charset=utf-8") });
    response.set_header(header::CONTENT_LENGTH, page.len().into());
    response.body = Body::from_bytes(Bytes::from(page));

    if let Some(policy) = response.headers.get(header::CONTENT_SECURITY_POLICY) {
        let new_policy = allow_inline_style(policy);
        response.set_header(header::CONTENT_SECURITY_POLICY, new_policy);
    }
}

/// Returns `policy` with [`STYLE_DIRECTIVE`] in place of its own directives for styles.
fn allow_inline_style(policy: &HeaderValue) -> HeaderValue {
    let policy = String::from_utf8_lossy(policy.as_bytes());
    let mut directives = Vec::new();
    for directive in policy.split(';').map(str::trim) {
        if !directive.is_empty() && !directive.to_ascii_lowercase().starts_with("style-src") {
            directives.push(directive);
        }
    }
    directives.push(STYLE_DIRECTIVE.as_str());
    header_value(directives.join("; "))
}

/// Returns the sentence that the built-in page shows to the visitor.
fn explanation(status: StatusCode) -> &'static str {
    match status {
        StatusCode::UNAUTHORIZED => "This site needs a user name and a password. Reload the page to enter them.",
        StatusCode::FORBIDDEN => "This page is not open to you.",
        StatusCode::NOT_FOUND => "There is no page at this address.",
        StatusCode::MISDIRECTED_REQUEST => "This server has no site of that name.",
        StatusCode::TOO_MANY_REQUESTS => "Too many passwords are being tried. Try again in a moment.",
        StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE => {
            "The request is too large. Clearing this site's cookies may help."
        }
        StatusCode::SERVICE_UNAVAILABLE => "The server is busy. Try again in a moment.",
        _ if status.is_server_error() => "The server could not read this page. Try again later.",
        _ => "The server cannot answer this request.",
    }
}
