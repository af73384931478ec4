//! `[[vhost]]` and `[[tenant]]` blocks, from the main file and those it includes.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use taberna_ipc::names::ServerName;
use taberna_ipc::settings::{HeaderRule, ServerSettings, Vhost};
use toml::de::DeValue;

use super::document::{self, Document, Parsed, Place, Table};
use super::model::{KeyFiles, Listen, Site, Tenant};
use super::server::{self, DEFAULT_MAX_CONNECTIONS, MAX_WORKERS};
use super::values::{self, boolean};
use super::{acme, redirects};

/// What one worker needs to start and serve a few connections.
const MIN_MEMORY_PER_WORKER: u64 = 16 << 20;

struct Blocks<'a> {
    server: &'a ServerSettings,
    has_https: bool,
    has_port_80: bool,
    vhosts_written: usize,
    sites: Vec<Site>,
    /// For each site, where its `tenant` and its redirects stand.
    tenant_places: Vec<Place>,
    redirect_places: Vec<Place>,
    tenants: Vec<Tenant>,
    names: HashMap<ServerName, Place>,
    tenant_names: HashMap<String, Place>,
}

pub fn read(top: &mut Table, listen: &Listen, server: &ServerSettings) -> (Vec<Site>, Vec<Tenant>) {
    let mut blocks = Blocks {
        server,
        has_https: !listen.https.is_empty(),
        has_port_80: !listen.redirect.is_empty(),
        vhosts_written: 0,
        sites: Vec::new(),
        tenant_places: Vec::new(),
        redirect_places: Vec::new(),
        tenants: Vec::new(),
        names: HashMap::new(),
        tenant_names: HashMap::new(),
    };
    blocks.read(top);
    let (reading, main) = (top.reading, top.document);
    let folder = reading.base.join(main.path.parent().unwrap_or(Path::new("")));
    // Patterns may overlap, or match the main file.
    let mut seen = HashSet::from([reading.base.join(&main.path).components().collect::<PathBuf>()]);
    let mut all_read = true;
    for path in top.list("include", |value, _| expand(&folder, values::string(value)?)).unwrap_or_default().concat() {
        if seen.insert(path.components().collect()) {
            let document = Document::open(&path, reading.base).map_err(|fault| reading.fault(fault));
            all_read &= document.is_ok_and(|document| document.read(reading, |top| blocks.read(top)).is_some());
        }
    }
    if blocks.vhosts_written == 0 && all_read {
        top.fault("vhost", "missing; add a [[vhost]] with server_names, document_root and [vhost.tls]");
    }

    let known: Vec<&str> = blocks.tenant_names.keys().map(String::as_str).collect();
    for (site, place) in blocks.sites.iter().zip(&blocks.tenant_places) {
        if let Some(name) = site.tenant.as_ref().filter(|name| !blocks.tenant_names.contains_key(*name)) {
            let advice =
                document::nearest(name, &known).map_or("add one".into(), |known| format!("did you mean {known:?}?"));
            reading.fault(format!("{place}: vhost.tenant: no [[tenant]] has the name {name:?}; {advice}"));
        }
    }
    let ports: Vec<u16> = listen.https.iter().map(|address| address.port()).chain(server.public_port).collect();
    redirects::report_loops(&blocks.sites, &blocks.redirect_places, &ports, reading);
    (blocks.sites, blocks.tenants)
}

/// In the order of their names. A pattern may match nothing; a plain path must exist.
fn expand(folder: &Path, pattern: &str) -> Parsed<Vec<PathBuf>> {
    if !pattern.contains(['*', '?', '[']) {
        return Ok(vec![folder.join(pattern)]);
    }
    let folder =
        glob::Pattern::escape(folder.to_str().ok_or("the file's folder has a name that is not UTF-8; rename it")?);
    let full = if pattern.starts_with('/') { pattern.to_owned() } else { format!("{folder}/{pattern}") };
    let paths = glob::glob(&full).map_err(|error| format!("{pattern:?} is not a pattern: {}", error.msg))?;
    let mut paths = paths
        .collect::<Result<Vec<PathBuf>, _>>()
        .map_err(|error| format!("cannot list {:?}: {}", error.path(), error.error()))?;
    // Editors keep locks and copies in dotfiles.
    paths.retain(|path| {
        !path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".")) && !path.is_dir()
    });
    Ok(paths)
}

impl Blocks<'_> {
    fn read(&mut self, top: &mut Table) {
        top.tables("vhost", |table| {
            self.vhosts_written += 1;
            if let Some(site) = self.site(table) {
                self.sites.push(site);
                self.tenant_places.push(table.place("tenant"));
                self.redirect_places.push(table.place(if table.has("redirects") {
                    "redirects"
                } else {
                    "redirect_to"
                }));
            }
        });
        top.tables("tenant", |table| {
            let tenant = self.tenant(table);
            self.tenants.extend(tenant);
        });
    }

    fn site(&mut self, table: &mut Table) -> Option<Site> {
        let (base, server) = (table.reading.base, self.server);
        let names = self.server_names(table);
        let (root, redirect_to) = root_or_redirect(table);
        let is_complete = !names.is_empty() && (root.is_some() || redirect_to.is_some());
        let folder = |value: &DeValue, _| {
            values::path(base)(value)?.ok_or("is empty; write a folder such as \"/nix/store\"".into())
        };
        let symlink_roots = table.list("symlink_roots", folder).filter(|_| root.is_some()).unwrap_or_default();
        let mut flag = |key| table.get(key, boolean).unwrap_or(false);
        let (dir_listing, dotfiles, cache_status, clean_urls) =
            (flag("dir_listing"), flag("dotfiles"), flag("cache_status"), flag("clean_urls"));
        let mut networks = |key| table.list(key, |value, _| values::network(value)).unwrap_or_default();
        let (allow, deny) = (networks("allow"), networks("deny"));
        let (tls, uses_acme) = table.table("tls", |table| {
            let wants_acme = table.get("acme", boolean).unwrap_or(false);
            if let Some(objection) = acme::objection(&names, self.has_port_80).filter(|_| wants_acme && self.has_https)
            {
                table.fault("acme", objection);
            }
            (key_files(table, self.has_https, wants_acme), wants_acme && self.has_https)
        });
        let vhost = Vhost {
            uses_acme,
            names,
            root,
            redirect_to,
            redirects: redirects::read(table),
            symlink_roots,
            users: None,
            dir_listing,
            dotfiles,
            cache_status,
            clean_urls,
            allow,
            deny,
            index_files: table
                .list("index_files", |value, _| index_file(value))
                .unwrap_or_else(|| vec!["index.html".into()]),
            cache_max_age: table.optional("cache_max_age", values::duration),
            fallback: table.optional("fallback", values::page),
            error_pages: table.map("error_pages", error_page).into_iter().collect(),
            access_log: table
                .get("access_log", values::log(base, server.access_log.clone()))
                .unwrap_or_else(|| server.access_log.clone()),
            security_headers: table
                .table("security", |table| server::security_headers(table, &server.security_headers)),
            header_rules: table.tables("headers", header_rule).into_iter().flatten().collect(),
        };
        let password_file = table.optional("password_file", values::path(base));
        let tenant = table.optional("tenant", values::text);
        if tenant.is_some() && vhost.names.iter().any(ServerName::is_catch_all) {
            table.fault(
                "server_names",
                "a tenant cannot have \"*\", which would give it every unknown name; list its names",
            );
        }
        if tenant.is_some() && !self.has_https {
            table.fault("tenant", "tenants are served only over HTTPS, and listen is empty; add an address there");
        }
        is_complete.then_some(Site { vhost, tls, password_file, tenant })
    }

    fn server_names(&mut self, table: &mut Table) -> Vec<ServerName> {
        table.require("server_names", "[\"example.com\"]");
        let names = table.list("server_names", |value, place| {
            let name = values::server_name(value)?;
            match self.names.get(&name) {
                Some(first) => Err(format!("{name} is already used at {first}; give each name to one vhost, once")),
                None => Ok(self.names.entry(name).insert_entry(place).key().clone()),
            }
        });
        if table.is_empty_list("server_names") {
            table.fault("server_names", "is empty; write server_names = [\"example.com\"]");
        }
        names.unwrap_or_default()
    }

    fn tenant(&mut self, table: &mut Table) -> Option<Tenant> {
        table.require("name", "\"blue\"");
        table.require("user", "\"site-blue\"");
        let place = table.place("name");
        let name = table.get("name", |value| {
            let name = values::string(value)?;
            if !(1..=64).contains(&name.chars().count())
                || !name.chars().all(|c| c.is_alphanumeric() || "._-".contains(c))
            {
                return Err("must be 1 to 64 letters, digits, dots, dashes or underscores".into());
            }
            match self.tenant_names.get(name) {
                Some(first) => Err(format!("{name:?} is already used at {first}; give each tenant its own name")),
                None => Ok(self.tenant_names.entry(name.to_owned()).insert_entry(place).key().clone()),
            }
        });
        let user =
            table.get("user", |value| values::account(value)?.ok_or("is empty; name the tenant's own user".into()));
        let workers = table.get("workers", values::integer(0..=MAX_WORKERS)).unwrap_or(1).max(1);
        let memory_limit = table.get("memory_limit", values::size).unwrap_or(256 << 20);
        let least = MIN_MEMORY_PER_WORKER * workers as u64;
        if (1..least).contains(&memory_limit) {
            table.fault(
                "memory_limit",
                format!(
                    "is too small for {workers} worker(s); write \"{}MiB\" or more, or 0 for no limit",
                    least >> 20
                ),
            );
        }
        let group = table.optional("group", values::account);
        let max_connections =
            table.get("max_connections", values::cap(DEFAULT_MAX_CONNECTIONS)).unwrap_or(DEFAULT_MAX_CONNECTIONS);
        Some(Tenant {
            name: name?,
            user: user?,
            group,
            workers,
            max_connections,
            memory_limit: (memory_limit > 0).then_some(memory_limit),
        })
    }
}

fn required_path(table: &mut Table, key: &'static str, example: &str) -> Option<PathBuf> {
    table.require(key, example);
    let path = values::path(table.reading.base);
    table.get(key, |value| path(value)?.ok_or_else(|| format!("is empty; write {key} = {example}")))
}

fn root_or_redirect(table: &mut Table) -> (Option<PathBuf>, Option<String>) {
    let mut redirects = false;
    let redirect_to = table.optional("redirect_to", |value| {
        redirects = value.as_str() != Some("");
        values::text(value)?.map(|url| taberna_worker::parse_redirect_to(&url)).transpose()
    });
    if !redirects {
        return (required_path(table, "document_root", "\"/var/www/example\""), None);
    }
    if table.optional("document_root", values::text).is_some() {
        table.fault("redirect_to", "stands in place of document_root; remove one, or move some paths with redirects");
    }
    (None, redirect_to)
}

fn key_files(table: &mut Table, has_https: bool, wants_acme: bool) -> Option<KeyFiles> {
    if !has_https || wants_acme {
        for key in ["cert", "key", "chain"] {
            if table.optional(key, values::text).is_some() && wants_acme {
                table.fault(key, "stands beside acme = true; remove one of them");
            }
        }
        return None;
    }
    let cert =
        required_path(table, "cert", "\"fullchain.pem\" under [vhost.tls], or acme = true in place of cert and key");
    let key = required_path(table, "key", "\"privkey.pem\" under [vhost.tls]");
    let chain = table.optional("chain", values::path(table.reading.base));
    Some(KeyFiles { cert: cert?, key: key?, chain })
}

fn index_file(value: &DeValue) -> Parsed<String> {
    let name = values::text(value)?.filter(|name| !name.contains('/') && name != "." && name != "..");
    name.ok_or_else(|| "must be a file name without a slash, such as \"index.html\"".into())
}

fn error_page(status: &str, page: &DeValue) -> Parsed<(u16, String)> {
    let status = status.parse().ok().filter(|status| (400..600).contains(status));
    let status = status.ok_or("is not an error status; use a number from 400 to 599, as in { 404 = \"/404.html\" }")?;
    Ok((status, values::page(page)?.ok_or("is empty; write a path such as \"/404.html\"")?))
}

fn header_rule(table: &mut Table) -> Option<HeaderRule> {
    table.require("path", "\"/assets/**\"");
    table.require("set", "{ Cache-Control = \"no-cache\" }");
    let glob = table.get("path", |value| {
        let pattern = values::string(value)?;
        taberna_worker::check_path_pattern(pattern).map(|()| pattern.to_owned())
    });
    let set = table.map("set", |name, value| taberna_worker::check_header_rule(name, values::header_value(value)?));
    Some(HeaderRule { glob: glob?, set })
}
