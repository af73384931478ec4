//! Reads where the server listens: `listen` in `[server]`, and the sections `[server.redirect]`, `[server.plain]`,
//! `[server.metrics]` and `[server.unix]`.

use std::net::SocketAddr;

use super::model::{ListenConfig, UnixSocketConfig};
use super::table::Table;
use super::{addresses, values};

const DEFAULT_HTTPS_ADDRESS: &str = "0.0.0.0:443";
const DEFAULT_REDIRECT_ADDRESS: &str = "80";
const DEFAULT_PLAIN_ADDRESS: &str = "127.0.0.1:8080";
const DEFAULT_METRICS_ADDRESS: &str = "127.0.0.1:9145";
const DEFAULT_UNIX_SOCKET_MODE: u32 = 0o660;

/// What the listener sections say.
pub struct ListenerSections {
    pub listen: ListenConfig,
    /// Whether the listeners of `[server.plain]` send 103 (Early Hints) responses.
    pub early_hints_on_plain: bool,
    /// Whether the listener of `[server.unix]` sends 103 (Early Hints) responses.
    pub early_hints_on_unix: bool,
}

/// Reads the listener sections out of the `[server]` table.
pub fn read(server: &mut Table) -> ListenerSections {
    let mut used_addresses = Vec::new();
    let https = read_addresses(server, DEFAULT_HTTPS_ADDRESS, &mut used_addresses);
    let redirect = server.read_table("redirect", |table| {
        read_addresses_if_enabled(table, DEFAULT_REDIRECT_ADDRESS, &mut used_addresses)
    });
    let (plain, early_hints_on_plain) = server.read_table("plain", |table| {
        let addresses = read_addresses_if_enabled(table, DEFAULT_PLAIN_ADDRESS, &mut used_addresses);
        (addresses, read_early_hints(table))
    });
    let metrics = server
        .read_table("metrics", |table| read_addresses_if_enabled(table, DEFAULT_METRICS_ADDRESS, &mut used_addresses));
    let (unix, early_hints_on_unix) = server.read_table("unix", |table| {
        let socket = read_unix_socket(table);
        (socket, read_early_hints(table))
    });
    if server.is_empty_list("listen") && plain.is_empty() && unix.is_none() {
        server.add_fault(
            "listen",
            "is empty; write listen = [\"0.0.0.0:443\"], or enable [server.plain] or [server.unix]",
        );
    }
    let listen = ListenConfig { https, redirect, plain, metrics, unix };
    ListenerSections { listen, early_hints_on_plain, early_hints_on_unix }
}

fn read_early_hints(table: &mut Table) -> bool {
    table.get("early_hints", values::boolean).unwrap_or(false)
}

/// Does the same as [`read_addresses`] if the section has `enabled = true`. Otherwise it returns no address.
fn read_addresses_if_enabled(
    table: &mut Table,
    default: &str,
    used_addresses: &mut Vec<SocketAddr>,
) -> Vec<SocketAddr> {
    let is_enabled = table.get("enabled", values::boolean).unwrap_or(false);
    if !is_enabled {
        // The key is still looked up, so that it is not reported as unknown. Only its type is checked.
        table.get_list("listen", |value| values::string(value).map(|_| ()));
        return Vec::new();
    }
    if table.is_empty_list("listen") {
        table.add_fault("listen", format!("is empty; write listen = [\"{default}\"]"));
    }
    read_addresses(table, default, used_addresses)
}

/// Reads a section's `listen` key.
///
/// `used_addresses` holds the addresses that have been read so far, and this section's are added to it. An address
/// that overlaps one of them is a fault.
fn read_addresses(table: &mut Table, default: &str, used_addresses: &mut Vec<SocketAddr>) -> Vec<SocketAddr> {
    let mut listed = match table.get_list("listen", |value| addresses::resolve_listen_address(values::string(value)?)) {
        Some(addresses_per_element) => addresses_per_element.concat(),
        // A default is well formed. It fails only if the machine can bind none of its addresses.
        None => addresses::resolve_listen_address(default).unwrap_or_default(),
    };
    addresses::add_implied_ipv4_wildcards(&mut listed);

    let mut accepted = Vec::new();
    for address in listed {
        // One section may name an address twice, as in ["443", "[::]:443"].
        if accepted.contains(&address) {
            continue;
        }
        if let Some(other) = used_addresses.iter().find(|&&other| addresses::addresses_overlap(address, other)) {
            table.add_fault(
                "listen",
                format!("{address} overlaps {other}, which is listened on too; remove one, or change its port"),
            );
            continue;
        }
        used_addresses.push(address);
        accepted.push(address);
    }
    accepted
}

/// Returns None if the section is not enabled, or has no valid path.
fn read_unix_socket(table: &mut Table) -> Option<UnixSocketConfig> {
    let is_enabled = table.get("enabled", values::boolean).unwrap_or(false);
    let path = table.get_unless_blank("path", values::path(table.context.working_directory));
    let mode = table.get_unless_blank("mode", values::permission_bits).unwrap_or(DEFAULT_UNIX_SOCKET_MODE);
    let group = table.get_unless_blank("group", values::user_or_group);
    if !is_enabled {
        return None;
    }
    if !table.has("path") || table.is_empty_string("path") {
        table.add_fault("path", "missing; add path = \"/run/taberna/taberna.sock\", or set enabled = false");
    }
    Some(UnixSocketConfig { path: path?, mode, group })
}
