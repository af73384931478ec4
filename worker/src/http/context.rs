//! What all of a worker's requests share.

use std::cell::RefCell;
use std::time::{SystemTime, UNIX_EPOCH};

use http::HeaderValue;
use taberna_ipc::certificate::Challenge;
use taberna_ipc::names::NameTable;
use taberna_ipc::settings::{PoolSettings, ServerSettings};

use super::fields::header_value;
use super::media_types::MediaTypes;
use super::passwords::Passwords;
use super::site::{FixedHeaders, HeaderLists, Site};
use crate::access_log::{AccessLogs, LogId};
use crate::files::cache::FileCache;
use crate::files::root::Root;

pub struct HttpContext {
    pub settings: &'static ServerSettings,
    pub sites: Vec<Site>,
    pub names: &'static VhostNames,
    pub store: FileCache,
    pub media_types: MediaTypes,
    pub logs: AccessLogs,
    pub passwords: Passwords,
    /// For http-01, also those of tenants.
    pub challenges: RefCell<Vec<Challenge>>,
    /// These two are for requests that belong to no site.
    pub security_headers: FixedHeaders,
    pub log: Option<LogId>,
    date: RefCell<(u64, HeaderValue)>,
}

/// Which vhost a name belongs to.
#[derive(Debug)]
pub struct VhostNames {
    table: NameTable<Owner>,
    any_host: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Owner {
    Site(usize),
    OtherPool,
}

impl HttpContext {
    pub fn new(
        pool: &'static PoolSettings,
        roots: &[Option<&'static Root>],
        logs: AccessLogs,
        passwords: Passwords,
    ) -> Self {
        let settings = &pool.server;
        let mut lists = HeaderLists::default();
        let sites = pool.vhosts.iter().zip(roots).enumerate();
        Self {
            settings,
            sites: sites.map(|(index, (vhost, root))| Site::new(index, vhost, *root, &mut lists, &logs)).collect(),
            names: Box::leak(Box::new(VhostNames::new(pool))),
            store: FileCache::new(settings.files.cache_size),
            media_types: MediaTypes::new(&settings.files.media_types),
            security_headers: lists.get(&settings.security_headers),
            log: settings.access_log.as_ref().and_then(|target| logs.id(target)),
            logs,
            passwords,
            challenges: RefCell::default(),
            date: RefCell::new((u64::MAX, HeaderValue::from_static(""))),
        }
    }

    /// The time in seconds since 1970, and as a Date value.
    pub fn date(&self) -> (u64, HeaderValue) {
        let now = SystemTime::now().max(UNIX_EPOCH);
        let second = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let mut date = self.date.borrow_mut();
        if date.0 != second {
            *date = (second, header_value(httpdate::fmt_http_date(now)));
        }
        date.clone()
    }
}

impl VhostNames {
    fn new(pool: &PoolSettings) -> Self {
        let own = pool
            .vhosts
            .iter()
            .enumerate()
            .flat_map(|(index, vhost)| vhost.names.iter().map(move |name| (name, Owner::Site(index))));
        let foreign = pool.foreign_names.iter().map(|name| (name, Owner::OtherPool));
        Self { table: own.chain(foreign).collect(), any_host: pool.server.any_host }
    }

    pub fn owner(&self, host: &str) -> Option<Owner> {
        if self.any_host { Some(Owner::Site(0)) } else { self.table.get(host).copied() }
    }

    /// Whether a vhost has `host` as it stands, not by a wildcard.
    pub fn has_exactly(&self, host: &str) -> bool {
        self.table.exact(host).is_some()
    }

    /// The site whose certificate answers a ClientHello.
    pub fn for_sni(&self, sni: Option<&str>) -> Option<usize> {
        match sni.map_or(Some(Owner::Site(0)), |name| self.owner(name.strip_suffix('.').unwrap_or(name)))? {
            Owner::Site(index) => Some(index),
            Owner::OtherPool => None,
        }
    }
}
