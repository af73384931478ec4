//! What `serve` prints once it is ready.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use super::public_site::shell_word;
use super::serve::{ServeOptions, reachable_at};
use crate::certificates::self_signed;
use crate::listeners::{Listeners, Purpose};
use crate::plan::Plan;

pub fn announce(options: &ServeOptions, plan: &Plan, listeners: &Listeners) {
    let Some((_, root)) = plan.roots().next() else { return };
    let own = listeners.tcp.iter().filter(|listener| listener.purpose != Purpose::Redirect);
    let addresses: Vec<SocketAddr> = own.map(|listener| listener.address).collect();
    let is_plain = listeners.https().next().is_none();
    let mut urls: Vec<String> = Vec::new();
    for listener in &addresses {
        let port =
            if (listener.port(), is_plain) == (443, false) { String::new() } else { format!(":{}", listener.port()) };
        let hosts = if options.domain.is_empty() {
            reachable_at(*listener).into_iter().map(host).collect()
        } else {
            options.domain.clone()
        };
        for url in hosts.iter().map(|host| format!("{}://{host}{port}/", if is_plain { "http" } else { "https" })) {
            urls.extend((!urls.contains(&url)).then_some(url));
        }
    }
    let Some(first) = urls.first() else { return };

    let mut text = format!("Serving {} at {}\n", root.display(), urls.join(" and "));
    if options.domain.is_empty() {
        let trust = match self_signed::files() {
            _ if is_plain => String::new(),
            Ok(files) if options.cert.is_none() => format!("--cacert {} ", shell_word(&files.cert)),
            _ => "--insecure ".into(),
        };
        text += &format!("  curl {trust}{}\n", shell_word(Path::new(first)));
        if addresses.iter().any(|address| !address.ip().is_loopback()) {
            text += "Other machines can reach this, and list the folder. To keep it to this one, use --port in place of --listen.\n";
        }
    } else if plan.pools.values().flat_map(|pool| &pool.identities).any(Option::is_none) {
        text += "The certificate is being ordered. For that the names must point at this machine, with ports 443 and 80 open.\n";
    }
    if let Some(account) =
        plan.confinement.account.as_ref().filter(|_| options.user.is_none() && plan.process.user.is_some())
    {
        text += &format!(
            "Only its owner can read this folder, so the workers run as user {} (uid {}).\n",
            account.name, account.uid
        );
    }
    _ = std::io::stdout().write_all(text.as_bytes());
}

fn host(address: IpAddr) -> String {
    match address {
        IpAddr::V4(Ipv4Addr::LOCALHOST) | IpAddr::V6(Ipv6Addr::LOCALHOST) => "localhost".into(),
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => format!("[{address}]"),
    }
}
