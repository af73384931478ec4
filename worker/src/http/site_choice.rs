//! Which vhost a request is for.

use std::net::IpAddr;

use http::StatusCode;
use taberna_ipc::start::ListenerKind;

use super::context::Owner;
use super::exchange::Exchange;
use super::fields::MAX_FIELDS;
use super::path::SafePath;
use super::response::Response;
use super::site::Site;
use super::{host, redirects};

pub struct Choice {
    /// Or the response, if no site is to answer.
    pub site: Result<&'static Site, Response>,
    /// None if the request names no host.
    pub host_takes_hsts: Option<bool>,
}

pub fn choose(exchange: &Exchange) -> Choice {
    let (http_context, request) = (exchange.http_context, &exchange.request);
    let host = host::of_request(request);
    let host_takes_hsts = host.as_ref().ok().and_then(Option::as_deref).map(host::takes_hsts);
    let site = match host {
        _ if request.headers.len() > MAX_FIELDS
            || exchange.head_size > http_context.settings.limits.max_header_bytes =>
        {
            refusal(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE)
        }
        Ok(host) => site_for(exchange, host.as_deref()),
        Err(_) => refusal(StatusCode::BAD_REQUEST),
    };
    Choice { site, host_takes_hsts }
}

fn site_for(exchange: &Exchange, host: Option<&str>) -> Result<&'static Site, Response> {
    let (http_context, handshake) = (exchange.http_context, exchange.client.handshake.as_ref());
    // Health checks ask for the machine's address, which the configuration cannot know.
    let is_probe = |host: &str| {
        handshake.is_none_or(|handshake| handshake.sni.is_none())
            && !http_context.names.has_exactly(host)
            && host.parse::<IpAddr>().is_ok()
    };
    let owner = match host.filter(|host| !is_probe(host)) {
        Some(host) => http_context.names.owner(host),
        None => Some(Owner::Site(handshake.map_or(0, |handshake| handshake.site))),
    };
    let site = match owner {
        Some(Owner::Site(index)) => http_context.sites.get(index),
        Some(Owner::OtherPool) | None => None,
    };
    // RFC 9110 §4.3.3: a connection may be reused for another host only if its certificate covers that.
    let connection_covers = |site: &Site| {
        handshake.is_none_or(|handshake| {
            handshake.site == site.index
                || host.is_some_and(|host| handshake.certificate.names.iter().any(|name| name.covers(host)))
        })
    };
    match (exchange.client.kind, host.filter(|_| owner.is_some()), site) {
        (ListenerKind::Redirect, None, _) => refusal(StatusCode::BAD_REQUEST),
        (ListenerKind::Redirect, Some(host), _) if let Some(answer) = answer_challenge(exchange, host) => Err(answer),
        (ListenerKind::Redirect, _, Some(site)) if site.root.is_some() && is_acme_challenge(exchange) => Ok(site),
        (ListenerKind::Redirect, Some(host), _) => Err(redirect_to_https(exchange, host)),
        (_, _, Some(site)) if connection_covers(site) => Ok(site),
        _ => refusal(StatusCode::MISDIRECTED_REQUEST),
    }
}

pub fn is_acme_challenge(exchange: &Exchange) -> bool {
    exchange.is_get_or_head() && SafePath::parse(exchange.request.uri.path()).is_ok_and(|path| path.is_acme_challenge())
}

/// From memory, if we have ordered a certificate ourselves.
fn answer_challenge(exchange: &Exchange, host: &str) -> Option<Response> {
    let token = exchange.request.uri.path().strip_prefix("/.well-known/acme-challenge/")?;
    let challenges = exchange.http_context.challenges.borrow();
    let challenge = challenges.iter().find(|challenge| {
        challenge.name.as_str() == host && challenge.authorization.split_once('.').is_some_and(|(own, _)| own == token)
    })?;
    Some(Response::text(StatusCode::OK, challenge.authorization.clone().into()))
}

fn redirect_to_https(exchange: &Exchange, host: &str) -> Response {
    let host = if host.contains(':') { format!("[{host}]") } else { host.to_owned() };
    let origin = match exchange.client.https_port {
        443 => format!("https://{host}"),
        port => format!("https://{host}:{port}"),
    };
    let uri = &exchange.request.uri;
    Response::redirect(StatusCode::MOVED_PERMANENTLY, redirects::under(&origin, uri.path(), uri.query()))
}

fn refusal(status: StatusCode) -> Result<&'static Site, Response> {
    Err(Response::plain(status))
}
