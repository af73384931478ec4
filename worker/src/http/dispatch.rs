//! From a request to the thing that answers it: the site, who may see it, and then a redirect, a file or an error.

use http::header::{self, HeaderValue};
use http::{Method, StatusCode};
use taberna_ipc::start::ListenerKind;

use super::body::Body;
use super::exchange::Exchange;
use super::fields::{ORDINARY_HEAD, elements, header_value};
use super::passwords::Verdict;
use super::path::{BadPath, SafePath};
use super::resolve::{Resolver, Target};
use super::response::{ALLOWED_METHODS, Response};
use super::rules::Matched;
use super::site::Site;
use super::{error_page, host, listing, negotiation, redirects, site_choice};
use crate::files::lookup_error::LookupError;

/// How much of a site a request may have.
enum Access {
    Whole,
    /// A certificate authority has to reach its challenge from anywhere, and has no password.
    ChallengeOnly,
    None(Response),
}

struct Answer {
    response: Response,
    rules: Matched<'static>,
    has_own_error_page: bool,
}

impl Exchange {
    /// The whole of HTTP's semantics, for every transport.
    pub async fn respond(&mut self) -> Response {
        let choice = site_choice::choose(self);
        self.site = choice.site.as_ref().ok().copied();
        let answer = match choice.site {
            Ok(site) => self.answer(site).await,
            Err(response) => response.into(),
        };
        self.finish(answer, choice.host_takes_hsts)
    }

    /// An error that the transport has decided on.
    pub fn refuse(&mut self, status: StatusCode) -> Response {
        self.finish(Response::plain(status).into(), None)
    }

    /// Whether this request may be answered from 0-RTT data, which can be replayed and whose source is unproven.
    pub fn is_safe_in_early_data(&self) -> bool {
        self.is_get_or_head() && site_choice::choose(self).site.is_ok_and(|site| !site.restricts_clients())
    }

    async fn answer(&mut self, site: &'static Site) -> Answer {
        let access = match self.client.kind {
            ListenerKind::Redirect => Access::ChallengeOnly,
            _ if site.restricts_clients() => Box::pin(self.access_to(site)).await,
            _ => Access::Whole,
        };
        let path = SafePath::parse(self.request.uri.path());
        let asked = match &path {
            Ok(path) | Err(BadPath::EncodedSlash(path)) => path.as_bytes(),
            Err(BadPath::Malformed) => &[],
        };
        let is_challenge = matches!(access, Access::ChallengeOnly);
        let (mut response, rules) = match access {
            Access::None(refusal) => (refusal, None),
            _ if self.request.method == Method::OPTIONS => {
                (Response::new(StatusCode::NO_CONTENT).with(header::ALLOW, ALLOWED_METHODS), None)
            }
            Access::Whole if let Some(redirect) = self.configured_redirect(site) => (redirect, None),
            Access::ChallengeOnly if let (None, Some(base)) = (site.root, &site.vhost.redirect_to) => {
                let location = redirects::under(base, self.request.uri.path(), self.request.uri.query());
                (Response::redirect(StatusCode::MOVED_PERMANENTLY, location), None)
            }
            _ if !self.is_get_or_head() => (Response::plain(StatusCode::METHOD_NOT_ALLOWED), None),
            _ => self.answer_from_root(site, &path, asked, is_challenge).await,
        };
        if !is_challenge
            && site.vhost.error_pages.contains_key(&response.status.as_u16())
            && let Some(rules) = Box::pin(error_page::use_own(self, site, asked, &mut response)).await
        {
            return Answer { response, rules, has_own_error_page: true };
        }
        Answer { rules: rules.unwrap_or_else(|| site.rules.for_stand_in(asked, None)), ..response.into() }
    }

    async fn access_to(&mut self, site: &'static Site) -> Access {
        if !self.origin.addresses().all(|address| site.admits(address)) {
            return Access::None(Response::plain(StatusCode::FORBIDDEN));
        }
        let Some(users) = &site.vhost.users else { return Access::Whole };
        let (origin, attempts) = (self.origin, self.client.login_attempts.get_or_init(Box::default));
        match self.http_context.passwords.check(users, &self.request.headers, origin, attempts).await {
            Verdict::Accepted(user) => {
                self.user = Some(user);
                Access::Whole
            }
            _ if site_choice::is_acme_challenge(self) => Access::ChallengeOnly,
            Verdict::TooMany => Access::None(Response::plain(StatusCode::TOO_MANY_REQUESTS)),
            Verdict::Refused => {
                let challenge = header_value(format!("Basic realm=\"{}\", charset=\"UTF-8\"", site.vhost.names[0]));
                Access::None(Response::plain(StatusCode::UNAUTHORIZED).with(header::WWW_AUTHENTICATE, challenge))
            }
        }
    }

    fn configured_redirect(&self, site: &Site) -> Option<Response> {
        let (status, location) = redirects::find(site.vhost, self.request.uri.path(), self.request.uri.query())?;
        Some(Response::redirect(StatusCode::from_u16(status).ok()?, location))
    }

    /// The rules come too if the response is a file.
    async fn answer_from_root(
        &self,
        site: &'static Site,
        path: &Result<SafePath, BadPath>,
        asked: &[u8],
        is_challenge: bool,
    ) -> (Response, Option<Matched<'static>>) {
        let bad_request = || (Response::plain(StatusCode::BAD_REQUEST), None);
        let Some(root) = site.root else { return bad_request() };
        let mut resolver = Resolver { exchange: self, site, root, depends_on_accept: false };
        let (path, target) = match path {
            Ok(path) => (path, resolver.resolve(path).await.map(Some)),
            Err(BadPath::EncodedSlash(path)) => match Box::pin(resolver.fall_back(path, true)).await {
                Err(LookupError::Missing) => (path, Ok(None)),
                target => (path, target.map(Some)),
            },
            Err(BadPath::Malformed) => return bad_request(),
        };
        let (mut response, rules) = match target {
            Ok(Some(Target::File(found, file))) => {
                let rules = site.rules.for_file(asked, &file);
                (self.send_file(site, found, &file, &rules).await, Some(rules))
            }
            Ok(Some(Target::Fallback(found, page))) => {
                let rules = site.rules.for_stand_in(asked, Some(page));
                (Box::pin(self.send_file(site, found, page, &rules)).await, Some(rules))
            }
            Ok(Some(_)) if is_challenge => (LookupError::Missing.into(), None),
            Ok(Some(Target::Listing)) => (Box::pin(listing::send(self, site, root, path)).await, None),
            Ok(Some(Target::OtherSpelling(other))) => {
                let location = redirects::with_query(&other, self.request.uri.query());
                (Response::redirect(StatusCode::MOVED_PERMANENTLY, location), None)
            }
            Ok(None) => bad_request(),
            Err(miss) => (miss.into(), None),
        };
        if resolver.depends_on_accept {
            response.headers.append(header::VARY, const { HeaderValue::from_static("Accept") });
        }
        (response, rules)
    }

    /// Adds what every response has.
    fn finish(&mut self, answer: Answer, host_takes_hsts: Option<bool>) -> Response {
        let Answer { mut response, rules, has_own_error_page } = answer;
        let (status, is_error) = (response.status, response.status.as_u16() >= 400);
        self.status = status.as_u16();
        let sni = || self.client.handshake.as_ref()?.sni.as_deref();
        let takes_hsts = self.client.kind != ListenerKind::Redirect
            && host_takes_hsts.unwrap_or_else(|| sni().is_some_and(host::takes_hsts));
        for (name, value) in self.site.map_or(self.http_context.security_headers, |site| site.security_headers) {
            if takes_hsts || name != header::STRICT_TRANSPORT_SECURITY {
                response.set(name.clone(), value.clone());
            }
        }
        if let Some(alt_svc) = &self.client.alt_svc {
            response.set(header::ALT_SVC, alt_svc.clone());
        }
        response.set(header::DATE, self.http_context.date().1);

        if is_error {
            response.set(header::CACHE_CONTROL, const { HeaderValue::from_static("no-store") });
        } else if let Some(site) = self.site.filter(|_| status.is_success() || status == StatusCode::NOT_MODIFIED) {
            if let Some(cache_control) = &site.cache_control {
                response.set(header::CACHE_CONTROL, cache_control.clone());
            }
            if site.vhost.cache_status && status.is_success() {
                response.set(header::CACHE_STATUS, const { HeaderValue::from_static("taberna; fwd=miss") });
            }
        }
        rules.apply(status, &mut response.headers);
        if !is_error && self.site.is_some_and(|site| site.vhost.users.is_some()) {
            make_private(&mut response);
        }
        if is_error && !has_own_error_page && negotiation::names_html(&self.request.headers) {
            error_page::use_built_in(&mut response);
        }
        if self.request.method == Method::HEAD {
            response.body = Body::empty();
        }
        if self.head_size > ORDINARY_HEAD {
            self.shed_head();
        }
        response
    }
}

impl From<Response> for Answer {
    fn from(response: Response) -> Self {
        Self { response, rules: Matched::default(), has_own_error_page: false }
    }
}

/// A shared cache would hand the page to those who have no password (RFC 9111 §3.5).
fn make_private(response: &mut Response) {
    let is_about_sharing = |directive: &[u8]| {
        let name = directive.split(|&byte| byte == b'=').next().unwrap_or_default();
        [&b"public"[..], b"private", b"s-maxage"].iter().any(|known| name.eq_ignore_ascii_case(known))
    };
    let kept = elements(&response.headers, header::CACHE_CONTROL).filter(|directive| !is_about_sharing(directive));
    let directives = [&b"private"[..]].into_iter().chain(kept).collect::<Vec<_>>().join(&b", "[..]);
    response.set(header::CACHE_CONTROL, header_value(directives));
}
