//! A vhost as the request path needs it: its open root and ready-made header values.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Error, anyhow};
use http::header::{HeaderName, HeaderValue};
use ipnet::IpNet;
use nix::fcntl::OFlag;
use taberna_ipc::settings::Vhost;
use taberna_ipc::start::Tolerance;

use super::fields::lasting_value;
use super::rules::Rules;
use crate::files::offload::Patience;
use crate::files::root::Root;
use crate::log::access::{AccessLogs, LogId};

pub type FixedHeaders = &'static [(HeaderName, HeaderValue)];

pub struct Site {
    pub index: usize,
    pub vhost: &'static Vhost,
    pub root: &'static Root,
    pub security_headers: FixedHeaders,
    pub cache_control: Option<HeaderValue>,
    pub rules: Rules,
    pub log: Option<LogId>,
}

/// Opens each vhost's root. Vhosts with one path share it.
pub fn open_roots(vhosts: &[Vhost]) -> Vec<&'static Root> {
    let mut open: HashMap<&Path, &'static Root> = HashMap::new();
    let mut roots = Vec::new();
    for vhost in vhosts {
        let id = open.len() as u32;
        roots.push(*open.entry(&vhost.root).or_insert_with(|| Box::leak(Box::new(Root::open(id, &vhost.root)))));
    }
    roots
}

/// Why this process, as it now is, cannot get into some roots, and whether it should start all the same.
pub fn check_roots(vhosts: &[Vhost], roots: &[&Root], user: &str, tolerance: Tolerance) -> (Vec<Error>, bool) {
    let check = |(vhost, root): (&Vhost, &&Root)| {
        let access = if vhost.dir_listing { OFlag::O_RDONLY } else { OFlag::O_PATH };
        let error = root.open_with(b"/", access | OFlag::O_DIRECTORY, Patience::Wait).err()?;
        let is_missing = error.kind() == std::io::ErrorKind::NotFound;
        Some((
            unreadable(vhost, user, &error),
            tolerance == Tolerance::Any || tolerance == Tolerance::Missing && is_missing,
        ))
    };
    let (faults, tolerated): (Vec<Error>, Vec<bool>) = vhosts.iter().zip(roots).filter_map(check).unzip();
    let can_start = faults.is_empty() || faults.len() < vhosts.len() && !tolerated.contains(&false);
    (faults, can_start)
}

fn unreadable(vhost: &Vhost, user: &str, error: &std::io::Error) -> Error {
    let (root, name) = (&vhost.root, &vhost.names[0]);
    match error.kind() {
        std::io::ErrorKind::PermissionDenied => anyhow!(
            "user {user} cannot read document_root {root:?} of vhost {name}: {error}; \
             let that user in (chmod o+rx, or chown), or set `user` to one who can read it"
        ),
        std::io::ErrorKind::Unsupported => {
            anyhow!("openat2 is missing; taberna needs Linux 5.6, and a unit without RestrictSUIDSGID")
        }
        _ => anyhow!(
            "cannot open document_root {root:?} of vhost {name}: {error}; create the directory, or correct the path"
        ),
    }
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
        root: &'static Root,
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
        !self.vhost.allow.is_empty() || !self.vhost.deny.is_empty()
    }

    /// A client on the Unix socket has no address unless the proxy forwards one, and is then on no list.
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
