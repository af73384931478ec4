//! Chooses the site (vhost) that answers a request, from the request's host and the connection's SNI.
//!
//! Some requests are answered here without a site: those with an invalid head or an unknown host, and most of those on
//! the redirect listener, which is the plain HTTP port that sends clients to HTTPS.

use std::net::IpAddr;

use http::StatusCode;
use taberna_ipc::start::ListenerKind;

use super::context::NameOwner;
use super::exchange::{Exchange, TlsHandshakeInfo};
use super::fields::MAX_REQUEST_FIELDS;
use super::path::{ACME_CHALLENGE_PREFIX, SafePath};
use super::response::Response;
use super::site::Site;
use super::{host, redirects};

const DEFAULT_HTTPS_PORT: u16 = 443;

pub struct SiteChoice {
    /// The site that answers the request, or else the response that the request gets without a site.
    pub site: Result<&'static Site, Response>,
    pub host_hsts: HostHsts,
}

/// Says whether the host that a request names allows a `Strict-Transport-Security` header in the response.
#[derive(Clone, Copy)]
pub enum HostHsts {
    Allowed,
    NotAllowed,
    /// No valid host is known from the request, so the connection's SNI decides.
    NoHost,
}

/// Chooses the site. It changes nothing, so it may be called more than once for a request.
pub fn choose(exchange: &Exchange) -> SiteChoice {
    let host = host::from_request(&exchange.request);
    let host_hsts = match &host {
        Ok(Some(host)) if host::allows_hsts(host) => HostHsts::Allowed,
        Ok(Some(_)) => HostHsts::NotAllowed,
        Ok(None) | Err(_) => HostHsts::NoHost,
    };
    let site = if is_head_too_large(exchange) {
        Err(Response::from_status(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE))
    } else if let Ok(host) = host {
        choose_by_host(exchange, host.as_deref())
    } else {
        Err(Response::from_status(StatusCode::BAD_REQUEST))
    };
    SiteChoice { site, host_hsts }
}

/// Returns true if the request fetches a file for an ACME http-01 challenge.
pub fn is_acme_challenge(exchange: &Exchange) -> bool {
    exchange.is_get_or_head() && SafePath::parse(exchange.request.uri.path()).is_ok_and(|path| path.is_acme_challenge())
}

fn is_head_too_large(exchange: &Exchange) -> bool {
    exchange.request.headers.len() > MAX_REQUEST_FIELDS
        || exchange.head_size > exchange.http_context.settings.limits.max_header_bytes
}

/// `host` is None for an HTTP/1.0 request that names no host.
fn choose_by_host(exchange: &Exchange, host: Option<&str>) -> Result<&'static Site, Response> {
    let http_context = exchange.http_context;
    let handshake = exchange.client.handshake.as_ref();
    let owner = match host {
        Some(host) if !is_health_check(exchange, host) => http_context.vhost_names.owner(host),
        // Without a host to go by, the site of the TLS handshake answers, or else the first site.
        _ => Some(NameOwner::Site(handshake.map_or(0, |handshake| handshake.site_index))),
    };
    let site = match owner {
        Some(NameOwner::Site(index)) => http_context.sites.get(index),
        Some(NameOwner::OtherPool) | None => None,
    };
    if exchange.client.listener_kind == ListenerKind::Redirect {
        return match host {
            Some(host) if owner.is_some() => choose_on_redirect_listener(exchange, host, site),
            _ => Err(Response::from_status(StatusCode::BAD_REQUEST)),
        };
    }
    match site {
        Some(site) if handshake.is_none_or(|handshake| handshake_covers(handshake, site, host)) => Ok(site),
        _ => Err(Response::from_status(StatusCode::MISDIRECTED_REQUEST)),
    }
}

/// Returns true if the request names an IP address that no vhost lists, on a connection without SNI. Health checks do
/// this: they ask for the machine's own address, which the configuration cannot know.
fn is_health_check(exchange: &Exchange, host: &str) -> bool {
    let has_sni = exchange.client.handshake.as_ref().is_some_and(|handshake| handshake.sni.is_some());
    !has_sni && !exchange.http_context.vhost_names.has_exact_name(host) && host.parse::<IpAddr>().is_ok()
}

/// Returns true if a TLS connection may carry a request for `site`. A client may reuse a connection for another site
/// only if the connection's certificate covers the request's host (RFC 9110 §4.3.3).
fn handshake_covers(handshake: &TlsHandshakeInfo, site: &Site, host: Option<&str>) -> bool {
    handshake.site_index == site.index
        || host.is_some_and(|host| handshake.certificate.names.iter().any(|name| name.covers(host)))
}

/// For a known host, the redirect listener answers ACME challenges, and redirects every other request to HTTPS. `site`
/// is None if the host belongs to another pool of workers.
fn choose_on_redirect_listener(
    exchange: &Exchange,
    host: &str,
    site: Option<&'static Site>,
) -> Result<&'static Site, Response> {
    if let Some(response) = answer_own_challenge(exchange, host) {
        return Err(response);
    }
    // An external ACME client puts its challenge files under the document root.
    if let Some(site) = site
        && site.root.is_some()
        && is_acme_challenge(exchange)
    {
        return Ok(site);
    }
    Err(redirect_to_https(exchange, host))
}

/// Answers from memory if the request fetches the http-01 challenge of a certificate that taberna itself has ordered.
fn answer_own_challenge(exchange: &Exchange, host: &str) -> Option<Response> {
    let requested_token = exchange.request.uri.path().strip_prefix(ACME_CHALLENGE_PREFIX)?;
    for challenge in exchange.http_context.acme_challenges.borrow().iter() {
        // A key authorization is the token, a dot, and the thumbprint of the account's key (RFC 8555 §8.1).
        let Some((token, _thumbprint)) = challenge.key_authorization.split_once('.') else { continue };
        if challenge.name.as_str() == host && token == requested_token {
            return Some(Response::from_text(StatusCode::OK, challenge.key_authorization.clone().into()));
        }
    }
    None
}

fn redirect_to_https(exchange: &Exchange, host: &str) -> Response {
    let is_ipv6_address = host.contains(':');
    let host = if is_ipv6_address { format!("[{host}]") } else { host.to_owned() };
    let origin = match exchange.client.https_port {
        DEFAULT_HTTPS_PORT => format!("https://{host}"),
        port => format!("https://{host}:{port}"),
    };
    let uri = &exchange.request.uri;
    Response::redirect(
        StatusCode::MOVED_PERMANENTLY,
        redirects::append_path_and_query(&origin, uri.path(), uri.query()),
    )
}
