//! Finds out what a request's path stands for under a document root.
//!
//! It can be the file with that path, a directory's index file, the `.html` file behind a clean URL (`/about` for
//! `about.html`), a directory listing, a redirect, or the site's fallback page. The fallback page is how a single-page
//! app answers the paths that have no file.

use std::borrow::Cow;

use super::exchange::Exchange;
use super::negotiation;
use super::path::{SafePath, extension};
use super::site::Site;
use crate::files::cache::FoundFile;
use crate::files::lookup_error::LookupError;
use crate::files::refusals;
use crate::files::root::Root;

/// With `clean_urls`, this suffix is added to a path that has no file of its own.
const CLEAN_URL_SUFFIX: &str = ".html";

/// What a path stands for. `file_path` is the path of the file under the root, which can differ from the request's.
pub enum PathTarget<'a> {
    File {
        file: FoundFile,
        file_path: Cow<'a, [u8]>,
    },
    FallbackPage {
        file: FoundFile,
        file_path: &'static [u8],
    },
    Listing,
    /// The client is redirected to the same path, with a final slash added or removed.
    Redirect {
        encoded_path: String,
    },
}

/// Says which requests for a path get the fallback page.
#[derive(Clone, Copy, PartialEq)]
pub enum FallbackCondition {
    Always,
    /// The path may be that of a missing script or image, for which a page would be the wrong answer. So only a request
    /// whose `Accept` names HTML gets the page.
    ClientAcceptsHtml,
}

/// Resolves the path of one request.
pub struct Resolver<'a> {
    exchange: &'a Exchange,
    site: &'static Site,
    root: &'static Root,
    depends_on_accept: bool,
}

impl<'a> Resolver<'a> {
    pub fn new(exchange: &'a Exchange, site: &'static Site, root: &'static Root) -> Self {
        Self { exchange, site, root, depends_on_accept: false }
    }

    /// Returns true if the request's `Accept` had a part in the result. The response then needs `Vary: Accept`.
    pub fn depends_on_accept(&self) -> bool {
        self.depends_on_accept
    }

    pub async fn resolve<'path>(&mut self, path: &'path SafePath) -> Result<PathTarget<'path>, LookupError> {
        if path.is_hidden() && !self.site.vhost.dotfiles {
            return Err(LookupError::NotFound);
        }
        let mut is_directory = false;
        for file_path in candidate_file_paths(self.site, path) {
            match self.find_file(&file_path).await {
                Ok(file) => return Ok(PathTarget::File { file, file_path }),
                Err(LookupError::IsDirectory) => is_directory |= file_path == path.as_bytes(),
                Err(LookupError::NotFound) => {}
                Err(error) => return Err(error),
            }
        }
        // The box keeps this rare step out of the future of an ordinary request.
        Box::pin(self.resolve_without_file(path, is_directory)).await
    }

    /// Resolves a path for which no file was found. `is_directory` says whether a directory with that path exists.
    async fn resolve_without_file(
        &mut self,
        path: &SafePath,
        is_directory: bool,
    ) -> Result<PathTarget<'static>, LookupError> {
        // `/about/` redirects to `/about` if `about.html` exists.
        if self.site.vhost.clean_urls
            && let Some(without_slash) = path.as_bytes().strip_suffix(b"/")
            && !without_slash.is_empty()
            && self.file_exists(&[without_slash, CLEAN_URL_SUFFIX.as_bytes()].concat()).await?
        {
            let encoded_path = path.encoded().to_string().trim_end_matches('/').to_owned();
            return Ok(PathTarget::Redirect { encoded_path });
        }
        if !is_directory {
            let condition = match extension(path.as_bytes()) {
                Some(_) => FallbackCondition::ClientAcceptsHtml,
                None => FallbackCondition::Always,
            };
            return self.resolve_to_fallback(path, condition).await;
        }

        // A directory with neither a listing nor an index file gets the fallback page. If the path ends with a slash,
        // the index files have been tried already.
        let has_listing = self.site.vhost.dir_listing;
        let may_fall_back = !has_listing && self.fallback_page_for(path).is_some();
        if may_fall_back && (path.ends_with_slash() || !self.has_index_file(path.as_bytes()).await?) {
            return self.resolve_to_fallback(path, FallbackCondition::Always).await;
        }
        if !path.ends_with_slash() {
            return Ok(PathTarget::Redirect { encoded_path: format!("{}/", path.encoded()) });
        }
        if has_listing {
            return Ok(PathTarget::Listing);
        }
        let reason = "the folder has no index file; add one, or set dir_listing = true";
        refusals::log_reason(self.root, path.as_bytes(), reason);
        Err(LookupError::Forbidden)
    }

    /// Returns the site's fallback page for a path that has no file. The error is `NotFound` if the site has no such
    /// page, or if this request may not have it.
    pub async fn resolve_to_fallback(
        &mut self,
        path: &SafePath,
        condition: FallbackCondition,
    ) -> Result<PathTarget<'static>, LookupError> {
        let file_path = self.fallback_page_for(path).ok_or(LookupError::NotFound)?;
        self.depends_on_accept = condition == FallbackCondition::ClientAcceptsHtml;
        if self.depends_on_accept && !negotiation::accepts_html_explicitly(&self.exchange.request.headers) {
            return Err(LookupError::NotFound);
        }
        let file = self.find_file(file_path).await?;
        Ok(PathTarget::FallbackPage { file, file_path })
    }

    /// Returns the path of the site's fallback page, unless `path` cannot be a route of the site's app.
    fn fallback_page_for(&self, path: &SafePath) -> Option<&'static [u8]> {
        let vhost = self.site.vhost;
        if path.is_well_known() || (!vhost.dotfiles && path.is_hidden()) {
            return None;
        }
        vhost.fallback.as_ref().map(String::as_bytes)
    }

    /// `directory_path` has no final slash.
    async fn has_index_file(&self, directory_path: &[u8]) -> Result<bool, LookupError> {
        for name in &self.site.vhost.index_files {
            if self.file_exists(&[directory_path, b"/", name.as_bytes()].concat()).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn file_exists(&self, path: &[u8]) -> Result<bool, LookupError> {
        match self.find_file(path).await {
            Ok(_) => Ok(true),
            Err(LookupError::NotFound | LookupError::IsDirectory) => Ok(false),
            Err(error) => Err(error),
        }
    }

    fn find_file(&self, path: &[u8]) -> impl Future<Output = Result<FoundFile, LookupError>> {
        self.exchange.http_context.file_cache.find(self.root, path, self.exchange.started_at)
    }
}

/// Returns the paths of the files that could answer a request for `path`, in the order in which they are tried.
///
/// The index files come before the directory itself. Usually one of them exists, which saves the directory's lookup.
fn candidate_file_paths<'path>(site: &'static Site, path: &'path SafePath) -> impl Iterator<Item = Cow<'path, [u8]>> {
    let index_files = if path.ends_with_slash() { site.vhost.index_files.as_slice() } else { &[] };
    let clean_url_suffix = (site.vhost.clean_urls && !path.ends_with_slash()).then_some(CLEAN_URL_SUFFIX);
    let no_suffix = "";
    let suffixes = index_files.iter().map(String::as_str).chain([no_suffix]).chain(clean_url_suffix);
    suffixes.map(|suffix| {
        if suffix.is_empty() {
            Cow::Borrowed(path.as_bytes())
        } else {
            Cow::Owned([path.as_bytes(), suffix.as_bytes()].concat())
        }
    })
}
