//! A vhost as the request path needs it: its open root and ready-made header values.

use std::collections::HashMap;
use std::net::IpAddr;

use http::header::{HeaderName, HeaderValue};
use ipnet::IpNet;
use taberna_ipc::settings::Vhost;

use super::fields::lasting_value;
use super::rules::Rules;
use crate::access_log::{AccessLogs, LogId};
use crate::files::root::Root;

pub type FixedHeaders = &'static [(HeaderName, HeaderValue)];

pub struct Site {
    pub index: usize,
    pub vhost: &'static Vhost,
    /// None for a vhost that only redirects.
    pub root: Option<&'static Root>,
    pub security_headers: FixedHeaders,
    pub cache_control: Option<HeaderValue>,
    pub rules: Rules,
    pub log: Option<LogId>,
}

/// Makes each distinct list of headers once, however many vhosts have it.
#[derive(Default)]
pub struct HeaderLists(HashMap<&'static [(String, String)], FixedHeaders>);

impl HeaderLists {
    pub fn get(&mut self, list: &'static [(String, String)]) -> FixedHeaders {
        self.0.entry(list).or_insert_with(|| {
            list.iter()
                .filter_map(|(name, value)| Some((name.parse().ok()?, lasting_value(value))))
                .collect::<Vec<_>>()
                .leak()
        })
    }
}

impl Site {
    pub fn new(
        index: usize,
        vhost: &'static Vhost,
        root: Option<&'static Root>,
        lists: &mut HeaderLists,
        logs: &AccessLogs,
    ) -> Self {
        let cache_control =
            vhost.cache_max_age.map(|age| lasting_value(&format!("{}, max-age={}", audience(vhost), age.as_secs())));
        Self {
            index,
            vhost,
            root,
            security_headers: lists.get(&vhost.security_headers),
            cache_control,
            rules: Rules::new(&vhost.header_rules),
            log: vhost.access_log.as_ref().and_then(|target| logs.id(target)),
        }
    }

    pub fn restricts_clients(&self) -> bool {
        !self.vhost.allow.is_empty() || !self.vhost.deny.is_empty() || self.vhost.users.is_some()
    }

    /// A client whose address is unknown is on no list.
    pub fn admits(&self, client: Option<IpAddr>) -> bool {
        let listed = |networks: &[IpNet]| {
            client.is_some_and(|address| networks.iter().any(|network| network.contains(&address)))
        };
        !listed(&self.vhost.deny) && (self.vhost.allow.is_empty() || listed(&self.vhost.allow))
    }
}

/// A shared cache would hand a restricted site to everyone.
pub fn audience(vhost: &Vhost) -> &'static str {
    if vhost.allow.is_empty() { "public" } else { "private" }
}
