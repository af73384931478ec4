//! Finds redirects that never end, by following them from vhost to vhost as a browser would.

use taberna_ipc::names::NameTable;
use taberna_ipc::settings::Vhost;
use taberna_worker::next_hop;

use super::context::ReadContext;
use super::vhost::LocatedVhost;

/// Browsers give up after this many redirects, so a longer chain counts as a loop.
const MAX_REDIRECTS: usize = 20;
/// A message shows this many URLs from the start of a loop.
const URLS_IN_MESSAGE: usize = 4;
const DEFAULT_HTTPS_PORT: u16 = 443;

/// A chain of redirects that does not end.
struct RedirectLoop {
    /// The path that was requested first, and then the `Location` of each redirect.
    urls: Vec<String>,
    /// This is false if the chain goes through a host name that only a wildcard matches. In DNS, such a name may lead
    /// to another server, where the chain could end.
    is_certain: bool,
}

/// Reports at most one loop for each vhost: as a fault if it is certain, and otherwise as a warning.
///
/// `https_ports` are the ports on which clients reach this server.
pub fn report(vhost_configs: &[LocatedVhost], https_ports: &[u16], context: &ReadContext) {
    let vhosts = vhost_configs.iter().map(|located| &located.vhost_config.vhost);
    let vhosts_by_name: NameTable<&Vhost> =
        vhosts.flat_map(|vhost| vhost.names.iter().map(move |name| (name, vhost))).collect();

    for LocatedVhost { vhost_config, redirects_location, .. } in vhost_configs {
        let vhost = &vhost_config.vhost;
        let first_loop =
            paths_to_try(vhost).into_iter().find_map(|path| find_loop(vhost, path, &vhosts_by_name, https_ports));
        let Some(redirect_loop) = first_loop else { continue };

        let first_urls = redirect_loop.urls[..URLS_IN_MESSAGE].join(" -> ");
        let problem = format!("{redirects_location}: vhost {}: its redirects loop: {first_urls} -> …", vhost.names[0]);
        if redirect_loop.is_certain {
            context.add_fault(format!("{problem}; end the chain at a path that is not redirected"));
        } else {
            context.add_warning(format!("{problem}; if that name leads to this server, give it a vhost of its own"));
        }
    }
}

/// Returns sample request paths that exercise each of the vhost's redirects.
fn paths_to_try(vhost: &Vhost) -> Vec<String> {
    let mut paths: Vec<String> = vhost.redirects.exact.keys().cloned().collect();
    for prefix in vhost.redirects.prefixes.keys() {
        paths.push(prefix.clone());
        paths.push(format!("{prefix}page"));
    }
    // These two exercise `redirect_to`, which applies to every path.
    paths.push("/".into());
    paths.push("/page".into());
    paths
}

/// Follows the redirects that a request for `path` gets from `vhost`. Returns None if they end, or if they lead to a
/// host or a port that is not this server's.
fn find_loop<'a>(
    mut vhost: &'a Vhost,
    mut path: String,
    vhosts_by_name: &NameTable<&'a Vhost>,
    https_ports: &[u16],
) -> Option<RedirectLoop> {
    let mut urls = vec![path.clone()];
    let mut is_certain = true;
    for _ in 0..=MAX_REDIRECTS {
        let hop = next_hop(vhost, &path)?;
        let is_own_port = hop.port.is_none_or(|port| port == DEFAULT_HTTPS_PORT || https_ports.contains(&port));
        if !is_own_port {
            return None;
        }
        if let Some(host) = &hop.host {
            if vhosts_by_name.get_exact(host).is_none() {
                is_certain = false;
            }
            vhost = vhosts_by_name.get(host)?;
        }
        path = hop.path;
        urls.push(hop.location);
    }
    Some(RedirectLoop { urls, is_certain })
}
