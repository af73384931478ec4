//! `[server.acme]`, and which names an authority can certify.

use std::net::IpAddr;
use std::path::PathBuf;

use taberna_ipc::names::ServerName;

use super::document::Table;
use super::model::Acme;
use super::values;
use crate::paths;

/// What Let's Encrypt allows in one certificate.
const MAX_NAMES: usize = 100;

pub fn read(table: &mut Table) -> Acme {
    let base = table.reading.base;
    let directory = table.get("directory", |value| directory_url(values::string(value)?));
    let email = table.optional("email", |value| values::text(value)?.map(|email| checked_email(&email)).transpose());
    let binding = table.table("eab", |table| {
        let (id, file) = (table.optional("key_id", values::text), table.optional("key_file", values::path(base)));
        if id.is_some() != file.is_some() {
            table.fault(if id.is_some() { "key_id" } else { "key_file" }, "needs the other of key_id and key_file too");
        }
        id.zip(file)
    });
    let usual_state =
        || if nix::unistd::geteuid().is_root() { Some(PathBuf::from("/var/lib/taberna")) } else { paths::user_state() };
    Acme {
        directory: directory.or_else(|| directory_url("letsencrypt").ok()).unwrap_or_default(),
        email,
        state_dir: table.optional("state_dir", values::path(base)).or_else(usual_state),
        ca_file: table.optional("ca_file", values::path(base)),
        profile: table.optional("profile", values::text),
        binding,
    }
}

pub fn directory_url(text: &str) -> Result<String, String> {
    match text.trim() {
        "letsencrypt" | "" => Ok("https://acme-v02.api.letsencrypt.org/directory".into()),
        "letsencrypt-staging" => Ok("https://acme-staging-v02.api.letsencrypt.org/directory".into()),
        url if url.len() > 8
            && url.starts_with("https://")
            && url.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"<>\\^`{|}".contains(&byte)) =>
        {
            Ok(url.into())
        }
        _ => Err(format!(
            "{text:?} is not an authority; write \"letsencrypt\", \"letsencrypt-staging\", or a URL that starts with https://"
        )),
    }
}

pub fn checked_email(text: &str) -> Result<String, String> {
    let is_plain = text.trim().bytes().all(|byte| byte.is_ascii_graphic() && !b",:?<>".contains(&byte));
    match text.trim().split_once('@') {
        Some((user, domain)) if is_plain && !user.is_empty() && domain.contains('.') => Ok(text.trim().into()),
        _ => Err(format!("{text:?} is not one email address; write it as in \"you@example.com\"")),
    }
}

/// Why no authority would certify these.
pub fn objection(names: &[ServerName], has_port_80: bool) -> Option<String> {
    let is_private = |address: IpAddr| match address {
        IpAddr::V4(v4) => {
            let is_shared = v4.octets()[0] == 100 && v4.octets()[1] & 0xc0 == 64;
            v4.is_private() || v4.is_loopback() || v4.is_link_local() || v4.is_unspecified() || is_shared
        }
        IpAddr::V6(v6) => v6.is_loopback() || v6.is_unique_local() || v6.is_unicast_link_local() || v6.is_unspecified(),
    };
    const OWN: &str = "name a cert and key of your own, or try the folder with: taberna serve DIR";
    let of_name = |name: &ServerName| match (name.as_str(), name.as_str().parse()) {
        (text, _) if text.starts_with('*') => Some(format!(
            "{name} is a wildcard, which takes a DNS challenge; list the names one by one, or get the certificate with certbot and name its cert and key"
        )),
        (_, Ok(address)) if is_private(address) => {
            Some(format!("{name} is a private address, which no authority can reach; {OWN}"))
        }
        (_, Ok(_)) => (!has_port_80)
            .then(|| format!("{name} is an address, which is validated on port 80; enable [server.redirect]")),
        (text, _) if !text.contains('.') || text.ends_with(".localhost") => {
            Some(format!("{name} is not a public name, so no authority can reach it; {OWN}"))
        }
        _ => None,
    };
    let too_many = (names.len() > MAX_NAMES)
        .then(|| format!("one certificate takes up to {MAX_NAMES} names; share them out among more vhosts"));
    names.iter().find_map(of_name).or(too_many)
}
