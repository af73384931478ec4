//! The security headers and the caching headers, which any kind of response can get. `Exchange::finish` adds them.

use http::StatusCode;
use http::header::{self, HeaderValue};
use taberna_ipc::start::ListenerKind;

use super::exchange::Exchange;
use super::fields::{header_value, list_elements};
use super::host;
use super::response::Response;
use super::site::Site;
use super::site_choice::HostHsts;

/// The `Cache-Control` directives that say whether, or for how long, a shared cache may store a response.
const SHARED_CACHE_DIRECTIVES: [&[u8]; 3] = [b"public", b"private", b"s-maxage"];

/// Adds the site's security headers, or the server's if the request belongs to no site.
pub fn add_security_headers(exchange: &Exchange, host_hsts: HostHsts, response: &mut Response) {
    let may_send_hsts = may_send_hsts(exchange, host_hsts);
    let security_headers = match exchange.site {
        Some(site) => site.security_headers,
        None => exchange.http_context.default_security_headers,
    };
    for field in security_headers {
        if may_send_hsts || field.name != header::STRICT_TRANSPORT_SECURITY {
            response.set_header(field.name.clone(), field.value.clone());
        }
    }
}

fn may_send_hsts(exchange: &Exchange, host_hsts: HostHsts) -> bool {
    // The listener that redirects to HTTPS speaks plain HTTP, on which HSTS must not be sent (RFC 6797 §7.2).
    if exchange.client.listener_kind == ListenerKind::Redirect {
        return false;
    }
    match host_hsts {
        HostHsts::Allowed => true,
        HostHsts::NotAllowed => false,
        HostHsts::NoHost => {
            let sni = exchange.client.handshake.as_ref().and_then(|handshake| handshake.sni.as_deref());
            sni.is_some_and(host::allows_hsts)
        }
    }
}

/// Forbids the caching of an error. A 2xx or 304 response gets its site's `Cache-Control`, and a 2xx also gets
/// `Cache-Status`, if the site has these configured.
pub fn add_cache_headers(site: Option<&Site>, response: &mut Response) {
    if response.is_error() {
        response.set_header(header::CACHE_CONTROL, const { HeaderValue::from_static("no-store") });
        return;
    }
    let Some(site) = site else { return };
    let status = response.status;
    if (status.is_success() || status == StatusCode::NOT_MODIFIED)
        && let Some(cache_control) = &site.cache_control
    {
        response.set_header(header::CACHE_CONTROL, cache_control.clone());
    }
    if status.is_success() && site.vhost.cache_status {
        response.set_header(header::CACHE_STATUS, const { HeaderValue::from_static("taberna; fwd=miss") });
    }
}

/// Makes `Cache-Control` say `private`, and keeps the directives that are not about shared caches.
///
/// A site with passwords needs this. Otherwise a shared cache could give a page to clients that have no password
/// (RFC 9111 §3.5).
pub fn forbid_shared_caching(response: &mut Response) {
    let old_directives = list_elements(&response.headers, header::CACHE_CONTROL);
    let other_directives = old_directives.filter(|directive| !is_shared_cache_directive(directive));
    let directives: Vec<&[u8]> = std::iter::once(b"private".as_slice()).chain(other_directives).collect();
    let cache_control = header_value(directives.join(b", ".as_slice()));
    response.set_header(header::CACHE_CONTROL, cache_control);
}

fn is_shared_cache_directive(directive: &[u8]) -> bool {
    let name = directive.split(|&byte| byte == b'=').next().unwrap_or_default();
    SHARED_CACHE_DIRECTIVES.iter().any(|shared_cache_name| name.eq_ignore_ascii_case(shared_cache_name))
}
