//! The body of an error: the site's own page, or a small one of ours for a browser.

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
use super::response::Response;
use super::rules::Matched;
use super::site::Site;
use crate::files::sidecars::Coding;

/// It is inline: a client that is refused the page would be refused a stylesheet too.
const STYLE: &str =
    concat!(include_str!("page.css"), "main { max-width: 30rem; padding-top: 20vh; }\np { font-size: 1rem; }");

static STYLE_DIRECTIVE: LazyLock<String> =
    LazyLock::new(|| format!("style-src 'sha256-{}'", STANDARD.encode(Sha256::digest(STYLE))));

/// Gives the response the site's page for its status, and returns the rules for that. None if it has no such page.
pub async fn use_own(
    exchange: &Exchange,
    site: &'static Site,
    asked: &[u8],
    response: &mut Response,
) -> Option<Matched<'static>> {
    let (store, page) =
        (&exchange.http_context.store, site.vhost.error_pages.get(&response.status.as_u16())?.as_bytes());
    let mut found = store.find(site.root?, page, exchange.started).await.ok()?;
    let content = store.content(&mut found, page, Coding::Identity).await.ok()?;

    let rules = site.rules.for_stand_in(asked, Some(page));
    let coding = rules.stored_coding(page);
    response.set(header::CONTENT_TYPE, exchange.http_context.media_types.of_stored(page, coding));
    for name in [header::CONTENT_TYPE, header::CONTENT_LANGUAGE, header::CONTENT_ENCODING] {
        if let Some(value) = rules.value(&name) {
            response.set(name, value.clone());
        }
    }
    response.set(header::CONTENT_LENGTH, content.content_length.clone());
    response.body = Body::whole(content, DigestUse::None);
    Some(rules)
}

/// Replaces a plain error's text. Call it once the response has its content security policy.
pub fn use_built_in(response: &mut Response) {
    let status = response.status;
    let page = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <meta name=\"color-scheme\" content=\"light dark\">\n<title>{status}</title>\n\
         <style>{STYLE}</style>\n<main>\n<h1>{status}</h1>\n<p>{}</p>\n</main>\n",
        explanation(status)
    );
    response.set(header::CONTENT_TYPE, const { HeaderValue::from_static("text/html; charset=utf-8") });
    response.set(header::CONTENT_LENGTH, page.len().into());
    response.body = Body::of_bytes(Bytes::from(page));

    if let Some(policy) = response.headers.get(header::CONTENT_SECURITY_POLICY) {
        let policy = String::from_utf8_lossy(policy.as_bytes());
        let is_kept =
            |directive: &&str| !directive.is_empty() && !directive.to_ascii_lowercase().starts_with("style-src");
        let directives: Vec<&str> =
            policy.split(';').map(str::trim).filter(is_kept).chain([&**STYLE_DIRECTIVE]).collect();
        let policy = header_value(directives.join("; "));
        response.set(header::CONTENT_SECURITY_POLICY, policy);
    }
}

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
