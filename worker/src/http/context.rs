//! The state that all of a worker's requests share. It is created once, and is never freed.

use std::cell::RefCell;
use std::time::{SystemTime, UNIX_EPOCH};

use http::HeaderValue;
use taberna_ipc::certificate::Challenge;
use taberna_ipc::names::NameTable;
use taberna_ipc::settings::{PoolSettings, ServerSettings};

use super::fields::{HeaderField, header_value};
use super::media_types::MediaTypes;
use super::passwords::PasswordChecker;
use super::site::{HeaderListCache, Site};
use crate::access_log::{AccessLogs, LogId};
use crate::files::cache::FileCache;
use crate::files::content::HttpDate;
use crate::files::root::Root;

/// Everything that a worker needs to answer requests. Only the event loop's thread may use it.
pub struct HttpContext {
    pub settings: &'static ServerSettings,
    /// One site for each vhost of the worker's pool, in the order of the settings.
    pub sites: Vec<Site>,
    pub vhost_names: &'static VhostNames,
    pub file_cache: FileCache,
    pub media_types: MediaTypes,
    pub access_logs: AccessLogs,
    pub password_checker: PasswordChecker,
    /// The pending ACME challenges, for answering http-01 requests. They include those for vhosts of other pools.
    pub acme_challenges: RefCell<Vec<Challenge>>,
    /// The security headers for requests that belong to no site.
    pub default_security_headers: &'static [HeaderField],
    /// The access log for requests that belong to no site.
    pub default_access_log: Option<LogId>,
    /// The last result of [`current_date`](Self::current_date), so that a date is formatted only once a second.
    cached_date: RefCell<HttpDate>,
}

/// Maps host names to the vhosts that they belong to.
#[derive(Debug)]
pub struct VhostNames {
    owners: NameTable<NameOwner>,
    /// If this is set, the first vhost answers for every name.
    any_host: bool,
}

/// The vhost that a host name belongs to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NameOwner {
    /// A vhost of this worker, given by its index in [`HttpContext::sites`].
    Site(usize),
    /// A vhost that the workers of another pool serve, for example a tenant's.
    OtherPool,
}

impl HttpContext {
    /// `roots` has one item for each of the pool's vhosts. The item is None for a vhost that only redirects.
    pub fn new(
        pool: &'static PoolSettings,
        roots: &[Option<&'static Root>],
        access_logs: AccessLogs,
        password_checker: PasswordChecker,
    ) -> Self {
        let settings = &pool.server;
        let mut header_lists = HeaderListCache::default();
        let mut sites = Vec::with_capacity(roots.len());
        for (index, (vhost, root)) in pool.vhosts.iter().zip(roots).enumerate() {
            sites.push(Site::new(index, vhost, *root, &mut header_lists, &access_logs));
        }
        // No real time has this number, so the first call of `current_date` replaces it.
        let no_date = HttpDate { unix_seconds: u64::MAX, header_value: HeaderValue::from_static("") };
        Self {
            settings,
            sites,
            vhost_names: Box::leak(Box::new(VhostNames::new(pool))),
            file_cache: FileCache::new(settings.files.cache_size),
            media_types: MediaTypes::new(&settings.files.media_types),
            default_security_headers: header_lists.get_or_parse(&settings.security_headers),
            default_access_log: settings.access_log.as_ref().and_then(|target| access_logs.find_id(target)),
            access_logs,
            password_checker,
            acme_challenges: RefCell::default(),
            cached_date: RefCell::new(no_date),
        }
    }

    /// Reads the system clock.
    pub fn current_date(&self) -> HttpDate {
        let now = SystemTime::now().max(UNIX_EPOCH);
        let unix_seconds = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let mut cached_date = self.cached_date.borrow_mut();
        if cached_date.unix_seconds != unix_seconds {
            *cached_date = HttpDate { unix_seconds, header_value: header_value(httpdate::fmt_http_date(now)) };
        }
        cached_date.clone()
    }
}

impl VhostNames {
    fn new(pool: &PoolSettings) -> Self {
        let vhosts = pool.vhosts.iter().enumerate();
        let own_names =
            vhosts.flat_map(|(index, vhost)| vhost.names.iter().map(move |name| (name, NameOwner::Site(index))));
        let other_pools_names = pool.other_pools_names.iter().map(|name| (name, NameOwner::OtherPool));
        Self { owners: own_names.chain(other_pools_names).collect(), any_host: pool.server.serves_any_host }
    }

    /// Looks up `host`, which must be in lower case and have no final dot. Wildcard names match too.
    pub fn owner(&self, host: &str) -> Option<NameOwner> {
        if self.any_host { Some(NameOwner::Site(0)) } else { self.owners.get(host).copied() }
    }

    /// Returns true if a vhost lists exactly this name. Wildcard names do not count.
    pub fn has_exact_name(&self, host: &str) -> bool {
        self.owners.get_exact(host).is_some()
    }

    /// Returns the index of the site whose certificate answers a ClientHello with this SNI. A ClientHello without SNI
    /// gets the first site.
    pub fn site_index_for_sni(&self, sni: Option<&str>) -> Option<usize> {
        let Some(name) = sni else { return Some(0) };
        let name = name.strip_suffix('.').unwrap_or(name);
        match self.owner(name)? {
            NameOwner::Site(index) => Some(index),
            NameOwner::OtherPool => None,
        }
    }
}
