//! What a path stands for under a root: a file, an index file, a clean URL, a listing or the fallback.

use std::borrow::Cow;

use super::exchange::Exchange;
use super::negotiation;
use super::path::{SafePath, extension};
use super::site::Site;
use crate::files::cache::Found;
use crate::files::lookup_error::LookupError;
use crate::files::refusals;
use crate::files::root::Root;

pub enum Target<'a> {
    /// With the file's own path.
    File(Found, Cow<'a, [u8]>),
    Fallback(Found, &'static [u8]),
    Listing,
    /// The same path with a final slash, or without its final slash.
    OtherSpelling(String),
}

pub struct Resolver<'a> {
    pub exchange: &'a Exchange,
    pub site: &'static Site,
    pub root: &'static Root,
    /// Set if the outcome would be another for another `Accept`.
    pub depends_on_accept: bool,
}

impl Resolver<'_> {
    pub async fn resolve<'a>(&mut self, path: &'a SafePath) -> Result<Target<'a>, LookupError> {
        let (vhost, bytes) = (self.site.vhost, path.as_bytes());
        if path.is_hidden() && !vhost.dotfiles {
            return Err(LookupError::Missing);
        }
        let index_files = if path.is_directory() { &vhost.index_files[..] } else { &[] };
        let clean_url = (vhost.clean_urls && !path.is_directory()).then_some(".html");
        // An index file is tried before its directory, which saves a look at that on the usual path.
        let suffixes = index_files.iter().map(String::as_str).chain([""]).chain(clean_url);

        let mut is_directory = false;
        let candidates = suffixes.map(|suffix| match suffix {
            "" => Cow::Borrowed(bytes),
            _ => Cow::Owned([bytes, suffix.as_bytes()].concat()),
        });
        for candidate in candidates {
            match self.find(&candidate).await {
                Ok(found) => return Ok(Target::File(found, candidate)),
                Err(LookupError::Directory) => is_directory |= candidate == bytes,
                Err(LookupError::Missing) => {}
                Err(miss) => return Err(miss),
            }
        }
        Box::pin(self.without_a_file(path, is_directory)).await
    }

    /// For a path that names nothing. One that `may_be_an_asset` gets the fallback only if a page is asked for.
    pub async fn fall_back(&mut self, path: &SafePath, may_be_an_asset: bool) -> Result<Target<'static>, LookupError> {
        let page = self.fallback_for(path).ok_or(LookupError::Missing)?;
        self.depends_on_accept = may_be_an_asset;
        if may_be_an_asset && !negotiation::names_html(&self.exchange.request.headers) {
            return Err(LookupError::Missing);
        }
        Ok(Target::Fallback(self.find(page).await?, page))
    }

    async fn without_a_file(&mut self, path: &SafePath, is_directory: bool) -> Result<Target<'static>, LookupError> {
        let (vhost, bytes) = (self.site.vhost, path.as_bytes());
        if let Some(stem) = bytes.strip_suffix(b"/").filter(|stem| vhost.clean_urls && !stem.is_empty())
            && self.exists(&[stem, b".html"].concat()).await?
        {
            return Ok(Target::OtherSpelling(path.encoded().to_string().trim_end_matches('/').to_owned()));
        }
        if !is_directory {
            return self.fall_back(path, extension(bytes).is_some()).await;
        }
        let may_fall_back = !vhost.dir_listing && self.fallback_for(path).is_some();
        if may_fall_back && (path.is_directory() || !self.has_index(bytes).await?) {
            self.fall_back(path, false).await
        } else if !path.is_directory() {
            Ok(Target::OtherSpelling(format!("{}/", path.encoded())))
        } else if vhost.dir_listing {
            Ok(Target::Listing)
        } else {
            refusals::explain(self.root, bytes, "the folder has no index file; add one, or set dir_listing = true");
            Err(LookupError::Forbidden)
        }
    }

    fn fallback_for(&self, path: &SafePath) -> Option<&'static [u8]> {
        let vhost = self.site.vhost;
        let is_the_apps = !path.is_well_known() && (vhost.dotfiles || !path.is_hidden());
        vhost.fallback.as_ref().filter(|_| is_the_apps).map(String::as_bytes)
    }

    async fn has_index(&self, directory: &[u8]) -> Result<bool, LookupError> {
        for name in &self.site.vhost.index_files {
            if self.exists(&[directory, b"/", name.as_bytes()].concat()).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn exists(&self, path: &[u8]) -> Result<bool, LookupError> {
        match self.find(path).await {
            Ok(_) => Ok(true),
            Err(LookupError::Missing | LookupError::Directory) => Ok(false),
            Err(miss) => Err(miss),
        }
    }

    fn find(&self, path: &[u8]) -> impl Future<Output = Result<Found, LookupError>> {
        self.exchange.http_context.store.find(self.root, path, self.exchange.started)
    }
}
