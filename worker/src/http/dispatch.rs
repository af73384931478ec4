//! From a request to the thing that answers it: the site, then a file, a listing, a redirect or an error.

use std::borrow::Cow;

use http::header::{self, HeaderName, HeaderValue};
use http::{Method, StatusCode};
use taberna_ipc::start::ListenerKind;

use super::body::{Body, DigestUse};
use super::core::Owner;
use super::exchange::Exchange;
use super::fields::{MAX_FIELDS, ORDINARY_HEAD, header_value};
use super::path::{SafePath, extension};
use super::response::{ALLOWED_METHODS, Response};
use super::site::Site;
use super::{host, rules};
use crate::files::Miss;
use crate::files::sidecars::Coding;
use crate::files::store::Found;

const ACME_CHALLENGES: &[u8] = b"/.well-known/acme-challenge/";

/// What the header rules that match a request set.
pub(super) type RuleSettings = Vec<&'static (HeaderName, HeaderValue)>;

/// What a path resolves to.
enum Target<'a> {
    /// The file, and its own path.
    File(Found, Cow<'a, [u8]>),
    DirectoryWithoutSlash,
    DirectoryWithoutIndex,
}

impl Exchange {
    /// The whole of HTTP's semantics, for every transport.
    pub async fn respond(&mut self) -> Response {
        let (site, takes_hsts) = self.choose_site();
        self.site = site.as_ref().ok().copied();
        let (response, rules) = match site {
            Ok(site) => self.answer(site).await,
            Err(response) => (*response, Vec::new()),
        };
        self.finish(response, takes_hsts, &rules)
    }

    /// An error that the transport has decided on.
    pub fn refuse(&mut self, status: StatusCode) -> Response {
        self.finish(Response::plain(status), None, &[])
    }

    /// Whether this request may be answered from 0-RTT data, which can be replayed and whose source is unproven.
    pub fn is_safe_in_early_data(&self) -> bool {
        self.is_get_or_head() && self.choose_site().0.is_ok_and(|site| !site.restricts_clients())
    }

    fn is_get_or_head(&self) -> bool {
        matches!(self.request.method, Method::GET | Method::HEAD)
    }

    /// The site, or the response if there is none; and whether the host takes HSTS, if there is a host.
    fn choose_site(&self) -> (Result<&'static Site, Box<Response>>, Option<bool>) {
        let refusal = |status| Err(Box::new(Response::plain(status)));
        let host = host::of_request(&self.request);
        let takes_hsts = host.as_ref().ok().and_then(Option::as_deref).map(host::takes_hsts);
        if self.request.headers.len() > MAX_FIELDS || self.head_size > self.core.settings.limits.max_header_bytes {
            return (refusal(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE), takes_hsts);
        }
        let Ok(host) = host else { return (refusal(StatusCode::BAD_REQUEST), None) };
        let handshake = self.client.handshake.as_ref();
        let owner = match &host {
            Some(host) => self.core.names.owner(host),
            None => Some(Owner::Site(handshake.map_or(0, |handshake| handshake.site))),
        };
        let site = match owner {
            Some(Owner::Site(index)) => self.core.sites.get(index),
            Some(Owner::OtherPool) | None => None,
        };
        let chosen = match (self.client.kind, host.filter(|_| owner.is_some()), site) {
            (ListenerKind::Redirect, None, _) => refusal(StatusCode::BAD_REQUEST),
            (ListenerKind::Redirect, _, Some(site)) if self.is_acme_challenge() => Ok(site),
            (ListenerKind::Redirect, Some(host), _) => Err(Box::new(self.redirect_to_https(&host))),
            (_, host, Some(site)) if self.connection_covers(site, host.as_deref()) => Ok(site),
            _ => refusal(StatusCode::MISDIRECTED_REQUEST),
        };
        (chosen, takes_hsts)
    }

    /// RFC 9110 §4.3.3: a connection may be reused for another host only if its certificate covers that.
    fn connection_covers(&self, site: &Site, host: Option<&str>) -> bool {
        self.client.handshake.as_ref().is_none_or(|handshake| {
            handshake.site == site.index
                || host.is_some_and(|host| handshake.certificate.names.iter().any(|name| name.covers(host)))
        })
    }

    fn is_acme_challenge(&self) -> bool {
        let is_token = |path: SafePath| path.as_bytes().starts_with(ACME_CHALLENGES) && !path.is_directory();
        self.is_get_or_head() && SafePath::parse(self.request.uri.path()).is_ok_and(is_token)
    }

    fn redirect_to_https(&self, host: &str) -> Response {
        let host = if host.contains(':') { format!("[{host}]") } else { host.to_owned() };
        let port = if self.client.https_port == 443 { String::new() } else { format!(":{}", self.client.https_port) };
        let path = Some(self.request.uri.path()).filter(|path| path.starts_with('/')).unwrap_or("/");
        self.redirect(format!("https://{host}{port}{path}"))
    }

    fn redirect(&self, mut location: String) -> Response {
        location.extend(self.request.uri.query().into_iter().flat_map(|query| ["?", query]));
        Response::plain(StatusCode::MOVED_PERMANENTLY).with(header::LOCATION, header_value(location))
    }

    async fn answer(&self, site: &'static Site) -> (Response, RuleSettings) {
        let path = SafePath::parse(self.request.uri.path());
        let asked = path.as_ref().map_or(&[][..], SafePath::as_bytes);
        // A certificate authority has to reach its challenge from anywhere.
        let admitted = self.client.kind == ListenerKind::Redirect || site.admits(self.client_address());
        let mut rules = None;
        let response = match (&self.request.method, &path) {
            _ if !admitted => Response::plain(StatusCode::FORBIDDEN),
            (&Method::OPTIONS, _) => Response::new(StatusCode::NO_CONTENT).with(header::ALLOW, ALLOWED_METHODS),
            _ if !self.is_get_or_head() => Response::plain(StatusCode::METHOD_NOT_ALLOWED),
            (_, Err(_)) => Response::plain(StatusCode::BAD_REQUEST),
            (_, Ok(path)) => match self.resolve(site, path).await {
                Ok(Target::File(found, file)) => {
                    let rules = rules.insert(site.rules.matching(&[asked, &file]));
                    self.send_file(site, found, &file, rules).await
                }
                Ok(Target::DirectoryWithoutSlash) if self.client.kind == ListenerKind::Redirect => Miss::Missing.into(),
                Ok(Target::DirectoryWithoutSlash) => self.redirect(format!("{}/", path.encoded())),
                Ok(Target::DirectoryWithoutIndex) if site.vhost.dir_listing => {
                    Box::pin(self.send_listing(site, path)).await
                }
                Ok(Target::DirectoryWithoutIndex) => Response::plain(StatusCode::FORBIDDEN),
                Err(miss) => miss.into(),
            },
        };
        let rules = rules.unwrap_or_else(|| site.rules.matching(&[asked]));
        match site
            .vhost
            .error_pages
            .get(&response.status.as_u16())
            .filter(|_| self.client.kind != ListenerKind::Redirect)
        {
            Some(page) => (Box::pin(self.with_error_page(site, page.as_bytes(), response)).await, rules),
            None => (response, rules),
        }
    }

    async fn resolve<'a>(&self, site: &'static Site, path: &'a SafePath) -> Result<Target<'a>, Miss> {
        let (vhost, bytes) = (site.vhost, path.as_bytes());
        if path.is_hidden() && !vhost.dotfiles {
            return Err(Miss::Missing);
        }
        let index_files = if path.is_directory() { &vhost.index_files[..] } else { &[] };
        let clean_url = (vhost.clean_urls && !path.is_directory()).then_some(".html");
        // An index file is tried before its directory, which saves a look at that on the usual path.
        let suffixes = index_files.iter().map(String::as_str).chain([""]).chain(clean_url);
        let fallback = vhost.fallback.as_ref().filter(|_| extension(bytes).is_none() && !path.is_well_known());

        let mut is_directory = false;
        let candidates = suffixes.map(|suffix| match suffix {
            "" => Cow::Borrowed(bytes),
            _ => Cow::Owned([bytes, suffix.as_bytes()].concat()),
        });
        for candidate in candidates {
            match self.core.store.find(site.root, &candidate, self.started).await {
                Ok(found) => return Ok(Target::File(found, candidate)),
                Err(Miss::Directory) => is_directory |= candidate == bytes,
                Err(Miss::Missing) => {}
                Err(miss) => return Err(miss),
            }
        }
        match (is_directory, path.is_directory(), fallback) {
            (true, true, _) => Ok(Target::DirectoryWithoutIndex),
            (true, false, _) => Ok(Target::DirectoryWithoutSlash),
            (false, _, Some(fallback)) => {
                let found = Box::pin(self.core.store.find(site.root, fallback.as_bytes(), self.started)).await?;
                Ok(Target::File(found, fallback.as_bytes().into()))
            }
            (false, _, None) => Err(Miss::Missing),
        }
    }

    /// Swaps the body for the site's page. If that cannot be read, the plain error stands.
    async fn with_error_page(&self, site: &'static Site, page: &[u8], mut response: Response) -> Response {
        let store = &self.core.store;
        if let Ok(mut found) = store.find(site.root, page, self.started).await
            && let Ok(content) = store.content(&mut found, page, Coding::Identity).await
        {
            response.set(header::CONTENT_TYPE, self.core.media_types.of(page));
            response.set(header::CONTENT_LENGTH, content.content_length.clone());
            response.body = Body::whole(content, DigestUse::None);
        }
        response
    }

    /// Adds what every response has.
    fn finish(
        &mut self,
        mut response: Response,
        takes_hsts: Option<bool>,
        rules: &[&(HeaderName, HeaderValue)],
    ) -> Response {
        let status = response.status;
        self.status = status.as_u16();
        let sni = || self.client.handshake.as_ref()?.sni.as_deref();
        let takes_hsts = self.client.kind != ListenerKind::Redirect
            && takes_hsts.unwrap_or_else(|| sni().is_some_and(host::takes_hsts));
        for (name, value) in self.site.map_or(self.core.security_headers, |site| site.security_headers) {
            if takes_hsts || name != header::STRICT_TRANSPORT_SECURITY {
                response.set(name.clone(), value.clone());
            }
        }
        if let Some(alt_svc) = &self.client.alt_svc {
            response.set(header::ALT_SVC, alt_svc.clone());
        }
        response.set(header::DATE, self.core.date().1);

        if status.as_u16() >= 400 {
            response.set(header::CACHE_CONTROL, const { HeaderValue::from_static("no-store") });
        } else if let Some(site) = self.site.filter(|_| status.is_success() || status == StatusCode::NOT_MODIFIED) {
            if let Some(cache_control) = &site.cache_control {
                response.set(header::CACHE_CONTROL, cache_control.clone());
            }
            if site.vhost.cache_status && status.is_success() {
                response.set(header::CACHE_STATUS, const { HeaderValue::from_static("taberna; fwd=miss") });
            }
        }
        rules::apply(rules, status, &mut response.headers);
        if self.request.method == Method::HEAD {
            response.body = Body::empty();
        }
        if self.head_size > ORDINARY_HEAD {
            self.shed_head();
        }
        response
    }
}
