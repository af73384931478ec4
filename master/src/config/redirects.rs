//! A vhost's `redirects`, and finding loops among all vhosts'.

use taberna_ipc::names::NameTable;
use taberna_ipc::settings::{Redirects, Vhost};
use taberna_worker::{add_redirect, next_hop};
use toml::de::DeValue;

use super::document::{Parsed, Place, Reading, Table};
use super::model::Site;
use super::values;

const STATUSES: [u16; 5] = [301, 302, 303, 307, 308];
/// Browsers give up after this many.
const MAX_HOPS: usize = 20;
const SHOWN_HOPS: usize = 4;

/// A chain that does not end.
struct Loop {
    hops: Vec<String>,
    /// Otherwise it goes through a name that only a wildcard has, and that may lead to another server.
    is_certain: bool,
}

pub fn read(table: &mut Table) -> Redirects {
    let mut all = Redirects::default();
    table.map("redirects", |from, value| {
        let (to, status) = target(value)?;
        add_redirect(&mut all, from, to, status)
    });
    all
}

fn target<'a>(value: &'a DeValue) -> Parsed<(&'a str, u16)> {
    let Some(entries) = value.as_table() else { return Ok((values::string(value)?, 301)) };
    let cure = "write { to = \"/new\", status = 302 }";
    if let Some(key) = entries.keys().find(|key| !["to", "status"].contains(&&**key.get_ref())) {
        return Err(format!("has the unknown key {:?}; {cure}", key.get_ref()));
    }
    let to = values::string(entries.get("to").ok_or(format!("has no target; {cure}"))?.get_ref())?;
    match entries.get("status").map_or(Ok(301), |status| values::integer(0..=999)(status.get_ref())) {
        Ok(status) if STATUSES.contains(&status) => Ok((to, status)),
        Ok(200) => Err("has the status 200, but taberna does not rewrite; for a single-page app, set fallback".into()),
        _ => Err("has a status that is no redirect's; write 301, 302, 303, 307 or 308, without quotes".into()),
    }
}

/// `ports` are those on which clients reach us. One loop is reported for each vhost.
pub fn report_loops(sites: &[Site], places: &[Place], ports: &[u16], reading: &Reading) {
    let vhosts = || sites.iter().map(|site| &site.vhost);
    let names: NameTable<&Vhost> =
        vhosts().flat_map(|vhost| vhost.names.iter().map(move |name| (name, vhost))).collect();
    for (vhost, place) in vhosts().zip(places) {
        let under_prefixes =
            vhost.redirects.prefixes.keys().flat_map(|prefix| [prefix.clone(), format!("{prefix}page")]);
        let mut starts =
            vhost.redirects.exact.keys().cloned().chain(under_prefixes).chain(["/".into(), "/page".into()]);
        let Some(Loop { hops, is_certain }) = starts.find_map(|path| follow(vhost, path, &names, ports)) else {
            continue;
        };
        let chain =
            format!("{place}: vhost {}: its redirects loop: {} -> …", vhost.names[0], hops[..SHOWN_HOPS].join(" -> "));
        match is_certain {
            true => reading.fault(format!("{chain}; end the chain at a path that is not redirected")),
            false => reading.warn(format!("{chain}; if that name leads to this server, give it a vhost of its own")),
        }
    }
}

fn follow<'a>(mut vhost: &'a Vhost, mut path: String, names: &NameTable<&'a Vhost>, ports: &[u16]) -> Option<Loop> {
    let mut chain = Loop { hops: vec![path.clone()], is_certain: true };
    while chain.hops.len() <= MAX_HOPS + 1 {
        let hop =
            next_hop(vhost, &path).filter(|hop| hop.port.is_none_or(|port| port == 443 || ports.contains(&port)))?;
        if let Some(host) = &hop.host {
            chain.is_certain &= names.exact(host).is_some();
            vhost = names.get(host)?;
        }
        path = hop.path;
        chain.hops.push(hop.location);
    }
    Some(chain)
}
