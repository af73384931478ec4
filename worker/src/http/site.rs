//! A site is a vhost in the form that requests need: with its document root open, and its header values ready to send.

use std::collections::HashMap;
use std::net::IpAddr;

use http::header::HeaderValue;
use ipnet::IpNet;
use taberna_ipc::settings::Vhost;

use super::fields::{HeaderField, leak_header_value, parse_configured_headers};
use super::header_rules::HeaderRules;
use crate::access_log::{AccessLogs, LogId};
use crate::files::root::Root;

pub struct Site {
    /// The position of the vhost in its pool's settings.
    pub index: usize,
    pub vhost: &'static Vhost,
    /// This is None for a vhost that only redirects.
    pub root: Option<&'static Root>,
    pub security_headers: &'static [HeaderField],
    /// The `Cache-Control` value for 2xx and 304 responses, if the vhost has a `cache_max_age`.
    pub cache_control: Option<HeaderValue>,
    pub header_rules: HeaderRules,
    pub access_log: Option<LogId>,
}

/// Parses each distinct list of configured headers only once, however many vhosts have that list.
#[derive(Default)]
pub struct HeaderListCache {
    parsed_lists: HashMap<&'static [(String, String)], &'static [HeaderField]>,
}

impl Site {
    pub fn new(
        index: usize,
        vhost: &'static Vhost,
        root: Option<&'static Root>,
        header_lists: &mut HeaderListCache,
        access_logs: &AccessLogs,
    ) -> Self {
        let cache_control = vhost.cache_max_age.map(|max_age| {
            let text = format!("{}, max-age={}", cache_scope(vhost), max_age.as_secs());
            leak_header_value(&text)
        });
        Self {
            index,
            vhost,
            root,
            security_headers: header_lists.get_or_parse(&vhost.security_headers),
            cache_control,
            header_rules: HeaderRules::new(&vhost.header_rules),
            access_log: vhost.access_log.as_ref().and_then(|target| access_logs.find_id(target)),
        }
    }

    /// Returns true if the site has an `allow` list, a `deny` list or passwords.
    pub fn restricts_clients(&self) -> bool {
        !self.vhost.allow.is_empty() || !self.vhost.deny.is_empty() || self.vhost.users.is_some()
    }

    /// Checks a client's address against the `deny` and `allow` lists. An unknown address (None) is on neither list.
    pub fn allows_address(&self, address: Option<IpAddr>) -> bool {
        let is_listed_in = |networks: &[IpNet]| {
            address.is_some_and(|address| networks.iter().any(|network| network.contains(&address)))
        };
        if is_listed_in(&self.vhost.deny) {
            return false;
        }
        self.vhost.allow.is_empty() || is_listed_in(&self.vhost.allow)
    }
}

impl HeaderListCache {
    /// `list` holds pairs of a name and a value. The result is never freed.
    pub fn get_or_parse(&mut self, list: &'static [(String, String)]) -> &'static [HeaderField] {
        self.parsed_lists.entry(list).or_insert_with(|| parse_configured_headers(list).leak())
    }
}

/// Returns the `Cache-Control` directive that says which caches may store the vhost's responses. A vhost with an
/// `allow` list is `private`, because a shared cache would give its files to everyone.
pub fn cache_scope(vhost: &Vhost) -> &'static str {
    if vhost.allow.is_empty() { "public" } else { "private" }
}
