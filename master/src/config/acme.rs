//! Reads `[server.acme]`, and checks whether a CA could issue a certificate for a vhost's names.
//!
//! The command line uses the same checks for its options. Nothing here contacts the CA.

use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;

use ipnet::Ipv4Net;
use taberna_ipc::names::ServerName;
use toml::de::DeValue;

use super::model::{AcmeConfig, ExternalAccountConfig};
use super::table::{ParseResult, Table};
use super::values;
use crate::paths;

const LETS_ENCRYPT_URL: &str = "https://acme-v02.api.letsencrypt.org/directory";
const LETS_ENCRYPT_STAGING_URL: &str = "https://acme-staging-v02.api.letsencrypt.org/directory";
/// The default of `state_dir` when the server runs as root.
const SYSTEM_STATE_DIRECTORY: &str = "/var/lib/taberna";
/// This is the limit of Let's Encrypt.
const MAX_NAMES_PER_CERTIFICATE: usize = 100;
/// The addresses behind carrier-grade NAT (RFC 6598).
const SHARED_ADDRESS_SPACE: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(100, 64, 0, 0), 10);

/// Whether `[server.redirect]` is enabled. That listener answers the CA's HTTP challenges on port 80.
#[derive(Clone, Copy, PartialEq)]
pub enum RedirectListener {
    Enabled,
    Disabled,
}

/// Reads `[server.acme]`.
pub fn read(table: &mut Table) -> AcmeConfig {
    let working_directory = table.context.working_directory;
    let configured_url = table.get("directory", |value| parse_directory_url(values::string(value)?));
    let email = table.get_unless_blank("email", parse_optional_email);
    let external_account_binding = table.read_table("eab", read_external_account_binding);
    AcmeConfig {
        directory_url: configured_url.unwrap_or_else(|| LETS_ENCRYPT_URL.to_owned()),
        email,
        state_dir: table
            .get_unless_blank("state_dir", values::path(working_directory))
            .or_else(default_state_directory),
        ca_file: table.get_unless_blank("ca_file", values::path(working_directory)),
        profile: table.get_unless_blank("profile", values::optional_string),
        external_account: external_account_binding,
    }
}

/// Reads `[server.acme.eab]`. Returns None unless it has both `key_id` and `key_file`.
fn read_external_account_binding(table: &mut Table) -> Option<ExternalAccountConfig> {
    let key_id = table.get_unless_blank("key_id", values::optional_string);
    let key_file = table.get_unless_blank("key_file", values::path(table.context.working_directory));
    if key_id.is_some() != key_file.is_some() {
        let present_key = if key_id.is_some() { "key_id" } else { "key_file" };
        table.add_fault(present_key, "needs the other of key_id and key_file too");
    }
    Some(ExternalAccountConfig { key_id: key_id?, key_file: key_file? })
}

fn default_state_directory() -> Option<PathBuf> {
    if nix::unistd::geteuid().is_root() {
        Some(PathBuf::from(SYSTEM_STATE_DIRECTORY))
    } else {
        paths::user_state_directory()
    }
}

/// Returns the URL of an ACME directory. `text` is that URL, or a short name for one of Let's Encrypt's servers.
pub fn parse_directory_url(text: &str) -> Result<String, String> {
    match text.trim() {
        "letsencrypt" | "" => Ok(LETS_ENCRYPT_URL.into()),
        "letsencrypt-staging" => Ok(LETS_ENCRYPT_STAGING_URL.into()),
        url if is_https_url(url) => Ok(url.into()),
        _ => Err(format!(
            "{text:?} is not an authority; write \"letsencrypt\", \"letsencrypt-staging\", or a URL that starts with https://"
        )),
    }
}

fn is_https_url(text: &str) -> bool {
    let Some(after_scheme) = text.strip_prefix("https://") else { return false };
    let is_url_byte = |byte: u8| byte.is_ascii_graphic() && !b"\"<>\\^`{|}".contains(&byte);
    !after_scheme.is_empty() && after_scheme.bytes().all(is_url_byte)
}

/// `""` gives None.
fn parse_optional_email(value: &DeValue) -> ParseResult<Option<String>> {
    let Some(text) = values::optional_string(value)? else { return Ok(None) };
    parse_email(&text).map(Some)
}

/// Checks that `text` is one bare email address, and returns it without the white space around it.
pub fn parse_email(text: &str) -> Result<String, String> {
    let address = text.trim();
    // These characters would make it a list, a `mailto:` URL, or a name followed by `<address>`.
    let has_valid_characters = address.bytes().all(|byte| byte.is_ascii_graphic() && !b",:?<>".contains(&byte));
    match address.split_once('@') {
        Some((user, domain)) if has_valid_characters && !user.is_empty() && domain.contains('.') => Ok(address.into()),
        _ => Err(format!("{text:?} is not one email address; write it as in \"you@example.com\"")),
    }
}

/// Checks that this server could get one certificate for all of `names` by ACME. The error says why it could not.
pub fn check_names(names: &[ServerName], redirect_listener: RedirectListener) -> Result<(), String> {
    for name in names {
        check_name(name, redirect_listener)?;
    }
    if names.len() > MAX_NAMES_PER_CERTIFICATE {
        return Err(format!(
            "one certificate takes up to {MAX_NAMES_PER_CERTIFICATE} names; share them out among more vhosts"
        ));
    }
    Ok(())
}

fn check_name(name: &ServerName, redirect_listener: RedirectListener) -> Result<(), String> {
    const PRIVATE_NAME_HINT: &str = "name a cert and key of your own, or try the folder with: taberna serve DIR";

    let text = name.as_str();
    if text.starts_with('*') {
        return Err(format!(
            "{name} is a wildcard, which takes a DNS challenge; list the names one by one, or get the certificate with certbot and name its cert and key"
        ));
    }
    if let Ok(address) = text.parse::<IpAddr>() {
        if is_private_address(address) {
            return Err(format!("{name} is a private address, which no authority can reach; {PRIVATE_NAME_HINT}"));
        }
        if redirect_listener == RedirectListener::Disabled {
            return Err(format!("{name} is an address, which is validated on port 80; enable [server.redirect]"));
        }
        return Ok(());
    }
    if !text.contains('.') || text.ends_with(".localhost") {
        return Err(format!("{name} is not a public name, so no authority can reach it; {PRIVATE_NAME_HINT}"));
    }
    Ok(())
}

/// Returns whether `address` cannot be reached from the Internet.
fn is_private_address(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => {
            v4.is_private()
                || v4.is_loopback()
                || v4.is_link_local()
                || v4.is_unspecified()
                || SHARED_ADDRESS_SPACE.contains(&v4)
        }
        IpAddr::V6(v6) => v6.is_loopback() || v6.is_unique_local() || v6.is_unicast_link_local() || v6.is_unspecified(),
    }
}
