//! The steps from a request to its response: choose the site, check that the client may read it, and then answer with a
//! redirect, a file, a directory listing or an error.
//!
//! A transport calls either [`Exchange::respond`] or [`Exchange::refuse`], once for each exchange.
//!
//! A future is as large as its largest step. So the rare steps are awaited in a `Box`, which keeps the future of an
//! ordinary request small.

use http::header::{self, HeaderValue};
use http::{Method, StatusCode};
use taberna_ipc::start::ListenerKind;

use super::access::{self, Access};
use super::body::Body;
use super::exchange::Exchange;
use super::fields::MAX_ORDINARY_HEAD_SIZE;
use super::header_rules::MatchedRules;
use super::path::{BadPath, SafePath};
use super::resolve::{FallbackCondition, PathTarget, Resolver};
use super::response::{ALLOWED_METHODS, Response};
use super::site::Site;
use super::site_choice::{self, HostHsts};
use super::{common_headers, error_page, listing, negotiation, redirects};
use crate::files::lookup_error::LookupError;

/// A response that still lacks the headers that [`Exchange::finish`] adds.
struct DraftResponse {
    response: Response,
    /// The site's header rules that apply to the response. It is None if the rules have not been looked up.
    rules: Option<MatchedRules<'static>>,
    /// This is true if the body is a page from the site's `error_pages`.
    has_site_error_page: bool,
}

impl Exchange {
    /// Produces the response to the request. This covers all of HTTP's semantics, for every transport.
    pub async fn respond(&mut self) -> Response {
        let choice = site_choice::choose(self);
        self.site = choice.site.as_ref().ok().copied();
        let draft = match choice.site {
            Ok(site) => self.respond_from_site(site).await,
            Err(response) => DraftResponse::new(response),
        };
        self.finish(draft, choice.host_hsts)
    }

    /// Produces the response for an error that the transport has found, such as a timeout.
    pub fn refuse(&mut self, status: StatusCode) -> Response {
        self.finish(DraftResponse::new(Response::from_status(status)), HostHsts::NoHost)
    }

    /// Returns true if the request may be answered when it arrives in TLS early data (0-RTT). An attacker can replay
    /// early data, and the client has not proved its address yet.
    pub fn is_safe_in_early_data(&self) -> bool {
        self.is_get_or_head() && site_choice::choose(self).site.is_ok_and(|site| !site.restricts_clients())
    }

    async fn respond_from_site(&mut self, site: &'static Site) -> DraftResponse {
        let access = if self.client.listener_kind == ListenerKind::Redirect {
            // On the listener that redirects to HTTPS, only a request for an ACME challenge is given a site.
            Access::AcmeChallengeOnly
        } else if site.restricts_clients() {
            Box::pin(access::check(self, site)).await
        } else {
            Access::Full
        };
        let is_challenge_only = matches!(access, Access::AcmeChallengeOnly);
        let parsed_path = SafePath::parse(self.request.uri.path());
        let mut draft = match self.respond_without_files(site, access) {
            Some(response) => DraftResponse::new(response),
            None => self.respond_from_root(site, &parsed_path, is_challenge_only).await,
        };

        let requested_path = match &parsed_path {
            Ok(path) | Err(BadPath::EncodedSlash(path)) => path.as_bytes(),
            Err(BadPath::Malformed) => &[],
        };
        if !is_challenge_only && site.vhost.error_pages.contains_key(&draft.response.status.as_u16()) {
            let page_rules = Box::pin(error_page::use_site_page(self, site, requested_path, &mut draft.response)).await;
            if page_rules.is_some() {
                draft.rules = page_rules;
                draft.has_site_error_page = true;
            }
        }
        if draft.rules.is_none() {
            draft.rules = Some(site.header_rules.for_substitute(requested_path, None));
        }
        draft
    }

    /// Returns the response if it does not depend on the site's files: a denial, a configured redirect, or the answer
    /// to a method other than GET and HEAD.
    fn respond_without_files(&self, site: &Site, access: Access) -> Option<Response> {
        if let Access::Denied(response) = access {
            return Some(response);
        }
        if self.request.method == Method::OPTIONS {
            return Some(Response::new(StatusCode::NO_CONTENT).with_header(header::ALLOW, ALLOWED_METHODS));
        }
        let uri = &self.request.uri;
        if matches!(access, Access::Full) {
            if let Some(redirect) = redirects::find(site.vhost, uri.path(), uri.query())
                && let Ok(status) = StatusCode::from_u16(redirect.status)
            {
                return Some(Response::redirect(status, redirect.location));
            }
        } else if site.root.is_none()
            && let Some(base_url) = &site.vhost.redirect_to
        {
            // The request is for an ACME challenge, but this site has no files, so the CA is sent on.
            let location = redirects::append_path_and_query(base_url, uri.path(), uri.query());
            return Some(Response::redirect(StatusCode::MOVED_PERMANENTLY, location));
        }
        if !self.is_get_or_head() {
            return Some(Response::from_status(StatusCode::METHOD_NOT_ALLOWED));
        }
        None
    }

    /// Looks the path up under the site's document root. The result has its header rules only if a file or the fallback
    /// page was found.
    ///
    /// If `is_challenge_only` is set, the request gets a 404 in place of a listing or a redirect.
    async fn respond_from_root(
        &self,
        site: &'static Site,
        parsed_path: &Result<SafePath, BadPath>,
        is_challenge_only: bool,
    ) -> DraftResponse {
        let bad_request = || DraftResponse::new(Response::from_status(StatusCode::BAD_REQUEST));
        let Some(root) = site.root else { return bad_request() };
        let (Ok(path) | Err(BadPath::EncodedSlash(path))) = parsed_path else { return bad_request() };
        let has_encoded_slash = parsed_path.is_err();

        let mut resolver = Resolver::new(self, site, root);
        let target = if has_encoded_slash {
            // No file has such a path, but a single-page app may have a route for it.
            Box::pin(resolver.resolve_to_fallback(path, FallbackCondition::ClientAcceptsHtml)).await
        } else {
            resolver.resolve(path).await
        };
        let mut draft = match target {
            Ok(PathTarget::File { file, file_path }) => {
                let rules = site.header_rules.for_file(path.as_bytes(), &file_path);
                let response = self.file_response(site, file, &file_path, &rules).await;
                DraftResponse::with_rules(response, rules)
            }
            Ok(PathTarget::FallbackPage { file, file_path }) => {
                let rules = site.header_rules.for_substitute(path.as_bytes(), Some(file_path));
                let response = Box::pin(self.file_response(site, file, file_path, &rules)).await;
                DraftResponse::with_rules(response, rules)
            }
            Ok(_) if is_challenge_only => DraftResponse::new(LookupError::NotFound.into()),
            Ok(PathTarget::Listing) => DraftResponse::new(Box::pin(listing::respond(self, site, root, path)).await),
            Ok(PathTarget::Redirect { encoded_path }) => {
                let location = redirects::append_query(&encoded_path, self.request.uri.query());
                DraftResponse::new(Response::redirect(StatusCode::MOVED_PERMANENTLY, location))
            }
            Err(LookupError::NotFound) if has_encoded_slash => bad_request(),
            Err(error) => DraftResponse::new(error.into()),
        };
        if resolver.depends_on_accept() {
            draft.response.headers.append(header::VARY, const { HeaderValue::from_static("Accept") });
        }
        draft
    }

    /// Takes the last steps for every final response. Their order matters, since a later step may replace the headers
    /// of an earlier one.
    fn finish(&mut self, draft: DraftResponse, host_hsts: HostHsts) -> Response {
        let DraftResponse { mut response, rules, has_site_error_page } = draft;
        let is_error = response.is_error();
        self.status = response.status.as_u16();

        common_headers::add_security_headers(self, host_hsts, &mut response);
        if let Some(alt_svc) = &self.client.alt_svc {
            response.set_header(header::ALT_SVC, alt_svc.clone());
        }
        response.set_header(header::DATE, self.http_context.current_date().header_value);
        common_headers::add_cache_headers(self.site, &mut response);
        if let Some(rules) = &rules {
            rules.apply(response.status, &mut response.headers);
        }
        if !is_error && self.site.is_some_and(|site| site.vhost.users.is_some()) {
            common_headers::forbid_shared_caching(&mut response);
        }

        if is_error && !has_site_error_page && negotiation::accepts_html_explicitly(&self.request.headers) {
            error_page::use_built_in_page(&mut response);
        }
        if self.request.method == Method::HEAD {
            response.body = Body::empty();
        }
        self.body_length = response.body.remaining();
        if self.head_size > MAX_ORDINARY_HEAD_SIZE {
            self.shrink_request_head();
        }
        response
    }
}

impl DraftResponse {
    fn new(response: Response) -> Self {
        Self { response, rules: None, has_site_error_page: false }
    }

    fn with_rules(response: Response, rules: MatchedRules<'static>) -> Self {
        Self { response, rules: Some(rules), has_site_error_page: false }
    }
}
