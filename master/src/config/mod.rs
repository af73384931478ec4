//! Reading the configuration. Nothing here looks at keys, roots or users.

pub mod acme;
mod addresses;
mod document;
mod media_types;
mod model;
mod redirects;
mod server;
mod sites;
mod values;

use std::path::{Path, PathBuf};

pub use self::addresses::{overlap, parse as parse_address};
use self::document::{Document, Reading};
pub use self::media_types::parse as parse_media_types;
pub use self::model::{Acme, Config, KeyFiles, Listen, Process, Site, Tenant};
pub use self::values::parse_server_name;
use crate::faults::Faults;

/// Reads the file and those it includes. Relative paths start at `base`.
///
/// A faulty key is added to `faults` and left at its default, so that the caller can go on to find more. None if
/// the file is not even TOML.
pub fn load(path: &Path, base: &Path, faults: &mut Faults) -> Option<Config> {
    let document = Document::open(path, base).map_err(|fault| faults.push(fault)).ok()?;
    read(&document, base, faults)
}

/// As [`load`], for a text that stands in no file.
pub fn parse(text: &str, base: &Path, faults: &mut Faults) -> Option<Config> {
    read(&Document::new(Path::new("taberna.toml"), text.to_owned()), base, faults)
}

/// The control socket's path, even from a file that is broken elsewhere.
pub fn control_socket(path: &Path, base: &Path) -> Result<Option<PathBuf>, Faults> {
    let document = Document::open(path, base)?;
    match document.salvage(&["server", "process", "control_socket"]) {
        Some(socket) if !socket.is_empty() => Ok(Some(base.join(socket))),
        _ => {
            let reading = Reading::new(base, known_keys);
            let is_toml = document.read(&reading, |_| ()).is_some();
            if is_toml { Ok(None) } else { Err(reading.into_faults()) }
        }
    }
}

/// The first folder from which the file includes every `*.toml`.
pub fn included_folder(path: &Path, base: &Path) -> Result<Option<PathBuf>, Faults> {
    let patterns = Document::open(path, base)?.salvage_list("include");
    let folder = patterns
        .iter()
        .filter_map(|pattern| pattern.strip_suffix("/*.toml"))
        .find(|folder| !folder.contains(['*', '?', '[']));
    Ok(folder.map(|folder| base.join(path).with_file_name("").join(folder)))
}

/// A configuration without vhosts, with every key at its default.
pub fn defaults() -> Config {
    parse("", Path::new("/"), &mut Faults::default()).expect("an empty text is TOML")
}

/// The dotted name of every key.
pub fn known_keys() -> Vec<String> {
    let reading = Reading::recording_keys();
    read_all(&Document::new(Path::new(""), "[[vhost]]\n[[vhost.headers]]\n[[tenant]]".into()), &reading);
    reading.into_keys()
}

fn read(document: &Document, base: &Path, faults: &mut Faults) -> Option<Config> {
    let reading = Reading::new(base, known_keys);
    let config = read_all(document, &reading);
    faults.extend(reading.into_faults());
    config
}

fn read_all(document: &Document, reading: &Reading) -> Option<Config> {
    document.read(reading, |top| {
        let ((listen, process, server), acme) =
            top.table("server", |table| (server::read(table), table.table("acme", acme::read)));
        let (sites, tenants) = sites::read(top, &listen, &server);
        Config { listen, process, server, acme, sites, tenants, warnings: reading.take_warnings() }
    })
}

#[cfg(test)]
mod tests;
