//! The message that `taberna serve` prints on standard output once it is ready: its URLs, and what else the user should
//! know.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use super::interfaces::reachable_addresses;
use super::quoting::shell_word;
use super::serve::ServeOptions;
use crate::certificates::self_signed;
use crate::listeners::{Listeners, Purpose};
use crate::plan::Plan;

const DEFAULT_HTTPS_PORT: u16 = 443;

#[derive(Clone, Copy, PartialEq)]
enum Scheme {
    Http,
    Https,
}

/// Prints the message. The addresses come from the bound `listeners`, because the options may have asked for port 0.
pub fn print_serve_urls(options: &ServeOptions, plan: &Plan, listeners: &Listeners) {
    let Some((_, root)) = plan.roots().next() else { return };
    let serving_listeners = listeners.tcp.iter().filter(|listener| listener.purpose != Purpose::Redirect);
    let listen_addresses: Vec<SocketAddr> = serving_listeners.map(|listener| listener.address).collect();
    let scheme = if listeners.https_addresses().next().is_some() { Scheme::Https } else { Scheme::Http };
    let urls = site_urls(options, scheme, &listen_addresses);
    let Some(first_url) = urls.first() else { return };

    let mut message = format!("Serving {} at {}\n", root.display(), urls.join(" and "));
    if !options.is_public() {
        message += &format!("  curl {}{}\n", curl_tls_option(options, scheme), shell_word(Path::new(first_url)));
        if listen_addresses.iter().any(|address| !address.ip().is_loopback()) {
            message += "Other machines can reach this, and list the folder. To keep it to this one, use --port in place of --listen.\n";
        }
    } else if is_waiting_for_certificate(plan) {
        message += "The certificate is being ordered. For that the names must point at this machine, with ports 443 and 80 open.\n";
    }
    // If the plan has a user that `--user` did not give, it is the owner of the document root.
    let workers_run_as_owner = options.user.is_none() && plan.process.user.is_some();
    if workers_run_as_owner && let Some(account) = &plan.confinement.account {
        message += &format!(
            "Only its owner can read this folder, so the workers run as user {} (uid {}).\n",
            account.name, account.uid
        );
    }
    // The message is only a convenience. The server keeps running if standard output is closed.
    _ = std::io::stdout().write_all(message.as_bytes());
}

/// Returns the URLs at which the site can be reached, without duplicates.
fn site_urls(options: &ServeOptions, scheme: Scheme, listen_addresses: &[SocketAddr]) -> Vec<String> {
    let mut urls = Vec::new();
    for &listen_address in listen_addresses {
        let hosts = if options.is_public() {
            options.domain.clone()
        } else {
            reachable_addresses(listen_address).into_iter().map(url_host).collect()
        };
        for host in hosts {
            let url = format_url(scheme, &host, listen_address.port());
            if !urls.contains(&url) {
                urls.push(url);
            }
        }
    }
    urls
}

/// Returns `address` in the form that the host of a URL takes.
fn url_host(address: IpAddr) -> String {
    match address {
        IpAddr::V4(Ipv4Addr::LOCALHOST) | IpAddr::V6(Ipv6Addr::LOCALHOST) => "localhost".into(),
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => format!("[{address}]"),
    }
}

fn format_url(scheme: Scheme, host: &str, port: u16) -> String {
    match scheme {
        Scheme::Http => format!("http://{host}:{port}/"),
        Scheme::Https if port == DEFAULT_HTTPS_PORT => format!("https://{host}/"),
        Scheme::Https => format!("https://{host}:{port}/"),
    }
}

/// Returns the option, with a space after it, that makes curl accept the development server's certificate. For
/// plain HTTP the result is empty.
fn curl_tls_option(options: &ServeOptions, scheme: Scheme) -> String {
    if scheme == Scheme::Http {
        return String::new();
    }
    match self_signed::files() {
        Ok(files) if options.cert.is_none() => format!("--cacert {} ", shell_word(&files.cert)),
        _ => "--insecure ".into(),
    }
}

fn is_waiting_for_certificate(plan: &Plan) -> bool {
    plan.pools.values().flat_map(|pool| &pool.identities).any(Option::is_none)
}
