//! Reads `[[vhost]]` blocks with their sub-tables, and gives each key its default.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use taberna_ipc::names::ServerName;
use taberna_ipc::settings::{HeaderRule, ServerSettings, Vhost};
use toml::de::DeValue;

use super::acme::{self, RedirectListener};
use super::document::Location;
use super::model::{CertificatePaths, ListenConfig, VhostConfig};
use super::table::{ParseResult, Table};
use super::{redirects, security_headers, values};

const DEFAULT_INDEX_FILE: &str = "index.html";
/// The HTTP statuses that can have an error page.
const ERROR_STATUSES: RangeInclusive<u16> = 400..=599;

/// Reads the `[[vhost]]` blocks of one configuration, and makes sure that no server name is used twice.
pub struct VhostReader<'a> {
    /// A vhost inherits its access log and its security headers from these settings.
    server: &'a ServerSettings,
    has_https_listener: bool,
    redirect_listener: RedirectListener,
    /// Where each server name was first used.
    name_locations: HashMap<ServerName, Location>,
}

/// A vhost, with the locations of the keys that can be checked only after all the files have been read.
pub struct LocatedVhost {
    pub vhost_config: VhostConfig,
    pub tenant_location: Location,
    /// The location of `redirects`, or else that of `redirect_to`.
    pub redirects_location: Location,
}

/// What a vhost answers with. At most one field is set, and neither is if the key is missing or invalid.
struct RootOrRedirect {
    root: Option<PathBuf>,
    redirect_to: Option<String>,
}

/// What `[vhost.tls]` says.
struct TlsSection {
    key_files: Option<CertificatePaths>,
    uses_acme: bool,
}

impl<'a> VhostReader<'a> {
    pub fn new(listen: &ListenConfig, server: &'a ServerSettings) -> Self {
        let redirect_listener =
            if listen.redirect.is_empty() { RedirectListener::Disabled } else { RedirectListener::Enabled };
        Self { server, has_https_listener: !listen.https.is_empty(), redirect_listener, name_locations: HashMap::new() }
    }

    /// Reads one block. Returns None if it has no valid name, or neither a valid `document_root` nor `redirect_to`.
    /// All its keys are checked in either case.
    pub fn read(&mut self, block: &mut Table) -> Option<LocatedVhost> {
        let vhost_config = self.read_vhost(block);
        self.check_tenant_restrictions(block, &vhost_config);

        let has_root_or_redirect = vhost_config.vhost.root.is_some() || vhost_config.vhost.redirect_to.is_some();
        if vhost_config.vhost.names.is_empty() || !has_root_or_redirect {
            return None;
        }
        let redirects_key = if block.has("redirects") { "redirects" } else { "redirect_to" };
        Some(LocatedVhost {
            vhost_config,
            tenant_location: block.location_of("tenant"),
            redirects_location: block.location_of(redirects_key),
        })
    }

    fn read_vhost(&mut self, block: &mut Table) -> VhostConfig {
        let working_directory = block.context.working_directory;
        let server = self.server;

        let names = self.read_server_names(block);
        let RootOrRedirect { root, redirect_to } = read_root_or_redirect(block);
        let mut symlink_roots =
            block.get_list("symlink_roots", |value| parse_symlink_root(value, working_directory)).unwrap_or_default();
        if root.is_none() {
            symlink_roots.clear();
        }
        let dir_listing = read_flag(block, "dir_listing");
        let dotfiles = read_flag(block, "dotfiles");
        let cache_status = read_flag(block, "cache_status");
        let clean_urls = read_flag(block, "clean_urls");
        let allow = block.get_list("allow", values::network).unwrap_or_default();
        let deny = block.get_list("deny", values::network).unwrap_or_default();
        let tls_section = block.read_table("tls", |table| self.read_tls(table, &names));
        let redirects = redirects::read(block);
        let index_files = block.get_list("index_files", parse_index_file);
        let cache_max_age = block.get_unless_blank("cache_max_age", values::duration);
        let fallback = block.get_unless_blank("fallback", values::page_path);
        let error_pages = block.get_map("error_pages", parse_error_page);
        let access_log = block.get("access_log", values::log_target(working_directory, server.access_log.clone()));
        let security_headers =
            block.read_table("security", |table| security_headers::read(table, &server.security_headers));
        let header_rules = block.read_table_array("headers", read_header_rule);
        let password_file = block.get_unless_blank("password_file", values::path(working_directory));
        let tenant = block.get_unless_blank("tenant", values::optional_string);

        let vhost = Vhost {
            names,
            root,
            redirect_to,
            redirects,
            symlink_roots,
            // The users are filled in later, when `plan` reads the password file.
            users: None,
            uses_acme: tls_section.uses_acme,
            dir_listing,
            dotfiles,
            index_files: index_files.unwrap_or_else(|| vec![DEFAULT_INDEX_FILE.into()]),
            cache_max_age,
            cache_status,
            clean_urls,
            fallback,
            error_pages: error_pages.into_iter().collect(),
            allow,
            deny,
            security_headers,
            header_rules: header_rules.into_iter().flatten().collect(),
            access_log: access_log.unwrap_or_else(|| server.access_log.clone()),
        };
        VhostConfig { vhost, certificate_paths: tls_section.key_files, password_file, tenant }
    }

    fn read_server_names(&mut self, block: &mut Table) -> Vec<ServerName> {
        block.require("server_names", "[\"example.com\"]");
        let names = block.get_list_with_locations("server_names", |value, location| {
            let name = values::server_name(value)?;
            if let Some(first_use) = self.name_locations.get(&name) {
                return Err(format!("{name} is already used at {first_use}; give each name to one vhost, once"));
            }
            self.name_locations.insert(name.clone(), location);
            Ok(name)
        });
        if block.is_empty_list("server_names") {
            block.add_fault("server_names", "is empty; write server_names = [\"example.com\"]");
        }
        names.unwrap_or_default()
    }

    /// Reads `[vhost.tls]`. Without an HTTPS listener, the table is not needed and has no effect.
    fn read_tls(&self, table: &mut Table, names: &[ServerName]) -> TlsSection {
        let asks_for_acme = read_flag(table, "acme");
        if self.has_https_listener && !asks_for_acme {
            return TlsSection { key_files: read_key_files(table), uses_acme: false };
        }
        let uses_acme = asks_for_acme && self.has_https_listener;
        if uses_acme && let Err(problem) = acme::check_names(names, self.redirect_listener) {
            table.add_fault("acme", problem);
        }
        // No files are needed. Their keys are still looked up, so that they are not reported as unknown.
        for key in ["cert", "key", "chain"] {
            let is_set = table.get_unless_blank(key, values::optional_string).is_some();
            if is_set && asks_for_acme {
                table.add_fault(key, "stands beside acme = true; remove one of them");
            }
        }
        TlsSection { key_files: None, uses_acme }
    }

    /// Adds a fault for each thing that is not allowed for a vhost with a tenant.
    fn check_tenant_restrictions(&self, block: &Table, vhost_config: &VhostConfig) {
        if vhost_config.tenant.is_none() {
            return;
        }
        if vhost_config.vhost.names.iter().any(ServerName::is_catch_all) {
            block.add_fault(
                "server_names",
                "a tenant cannot have \"*\", which would give it every unknown name; list its names",
            );
        }
        if !self.has_https_listener {
            block.add_fault("tenant", "tenants are served only over HTTPS, and listen is empty; add an address there");
        }
    }
}

/// Reads a boolean key whose default is false.
fn read_flag(table: &mut Table, key: &'static str) -> bool {
    table.get(key, values::boolean).unwrap_or(false)
}

fn read_root_or_redirect(block: &mut Table) -> RootOrRedirect {
    let redirect_to = block.get_unless_blank("redirect_to", parse_redirect_url);
    // Even an invalid `redirect_to` shows what the operator meant, so `document_root` is then not reported as missing.
    let is_redirect_vhost = block.has("redirect_to") && !block.is_empty_string("redirect_to");
    if !is_redirect_vhost {
        let root = read_required_path(block, "document_root", "\"/var/www/example\"");
        return RootOrRedirect { root, redirect_to: None };
    }
    if block.get_unless_blank("document_root", values::optional_string).is_some() {
        block.add_fault(
            "redirect_to",
            "stands in place of document_root; remove one, or move some paths with redirects",
        );
    }
    RootOrRedirect { root: None, redirect_to }
}

/// `""` gives None.
fn parse_redirect_url(value: &DeValue) -> ParseResult<Option<String>> {
    let Some(url) = values::optional_string(value)? else { return Ok(None) };
    taberna_worker::parse_redirect_to(&url).map(Some)
}

fn read_key_files(table: &mut Table) -> Option<CertificatePaths> {
    let cert_example = "\"fullchain.pem\" under [vhost.tls], or acme = true in place of cert and key";
    let cert = read_required_path(table, "cert", cert_example);
    let key = read_required_path(table, "key", "\"privkey.pem\" under [vhost.tls]");
    let chain = table.get_unless_blank("chain", values::path(table.context.working_directory));
    Some(CertificatePaths { cert: cert?, key: key?, chain })
}

/// Reads a path that must be present and not empty. Otherwise it adds a fault, which suggests `example` as the value.
fn read_required_path(table: &mut Table, key: &'static str, example: &str) -> Option<PathBuf> {
    table.require(key, example);
    let parse_path = values::path(table.context.working_directory);
    table.get(key, |value| parse_path(value)?.ok_or_else(|| format!("is empty; write {key} = {example}")))
}

fn parse_symlink_root(value: &DeValue, working_directory: &Path) -> ParseResult<PathBuf> {
    let path = values::path(working_directory)(value)?;
    path.ok_or_else(|| "is empty; write a folder such as \"/nix/store\"".into())
}

fn parse_index_file(value: &DeValue) -> ParseResult<String> {
    match values::optional_string(value)? {
        Some(name) if !name.contains('/') && name != "." && name != ".." => Ok(name),
        _ => Err("must be a file name without a slash, such as \"index.html\"".into()),
    }
}

/// Parses one entry of `error_pages`, and returns the HTTP status with the path of its page.
fn parse_error_page(key: &str, value: &DeValue) -> ParseResult<(u16, String)> {
    let status = match key.parse::<u16>() {
        Ok(status) if ERROR_STATUSES.contains(&status) => status,
        _ => return Err("is not an error status; use a number from 400 to 599, as in { 404 = \"/404.html\" }".into()),
    };
    let page = values::page_path(value)?.ok_or("is empty; write a path such as \"/404.html\"")?;
    Ok((status, page))
}

/// Reads one `[[vhost.headers]]` block. Returns None if it has no valid `path`.
fn read_header_rule(block: &mut Table) -> Option<HeaderRule> {
    block.require("path", "\"/assets/**\"");
    block.require("set", "{ Cache-Control = \"no-cache\" }");
    let path_pattern = block.get("path", |value| {
        let pattern = values::string(value)?;
        taberna_worker::check_path_pattern(pattern)?;
        Ok(pattern.to_owned())
    });
    let headers =
        block.get_map("set", |name, value| taberna_worker::parse_rule_header(name, values::header_value(value)?));
    Some(HeaderRule { glob: path_pattern?, headers })
}
