//! Reads the TOML configuration into a [`Config`], and checks all that can be checked from its text.
//!
//! Private keys, document roots and user accounts are not examined here; `plan` does that afterwards.
//!
//! Reading does not stop at the first fault (a problem that is reported to the operator). A key with a bad value
//! adds a fault and keeps its default, so that one run finds every fault. A caller must therefore not run a
//! configuration that added a fault.
//!
//! Reading can block, because it opens files and may resolve host names. It must not run on the master's event loop.
//!
//! In every function here, a relative path starts at `working_directory`, where the server was started. The
//! exception is a pattern in `include`, which starts at the main file's directory.

pub mod acme;
mod addresses;
mod blocks;
mod context;
mod document;
mod includes;
mod listeners;
mod lookalikes;
mod media_types;
mod model;
mod redirect_loops;
mod redirects;
mod security_headers;
mod server;
mod suggestions;
mod table;
mod tenant;
mod units;
mod values;
mod vhost;

use std::path::{Path, PathBuf};

pub use self::addresses::{addresses_overlap, resolve_listen_address};
use self::context::ReadContext;
use self::document::Document;
pub use self::media_types::parse_media_types;
pub use self::model::{AcmeConfig, CertificatePaths, Config, ListenConfig, ProcessConfig, Tenant, VhostConfig};
pub use self::values::parse_server_name;
use crate::faults::Faults;

/// Reads the configuration file at `path`, and the files that it includes.
///
/// Returns None, after adding a fault, if the file cannot be read or is not valid TOML.
pub fn load(path: &Path, working_directory: &Path, faults: &mut Faults) -> Option<Config> {
    match Document::open(path, working_directory) {
        Ok(document) => read_and_collect_faults(&document, working_directory, faults),
        Err(fault) => {
            faults.push(fault);
            None
        }
    }
}

/// Does the same as [`load`], for a configuration that is in memory. Its faults name the file `taberna.toml`.
pub fn parse(text: &str, working_directory: &Path, faults: &mut Faults) -> Option<Config> {
    let document = Document::new(Path::new("taberna.toml"), text.to_owned());
    read_and_collect_faults(&document, working_directory, faults)
}

/// Returns the path of the control socket that the file at `path` names, or None if it names none.
///
/// This works even if the file has errors elsewhere, so that a broken file does not cut the operator off from the
/// running server.
pub fn control_socket_path(path: &Path, working_directory: &Path) -> Result<Option<PathBuf>, Faults> {
    let document = Document::open(path, working_directory)?;
    if let Some(socket_path) = document.find_string_ignoring_errors(&["server", "process", "control_socket"])
        && !socket_path.is_empty()
    {
        return Ok(Some(working_directory.join(socket_path)));
    }
    // A syntax error may be what hides the key, so the operator should see it.
    let context = ReadContext::new(working_directory, known_keys);
    let is_valid_toml = document.parse(&context).is_some();
    if is_valid_toml { Ok(None) } else { Err(context.into_faults()) }
}

/// Returns the first directory from which the file at `path` includes every `*.toml` file.
pub fn first_included_directory(path: &Path, working_directory: &Path) -> Result<Option<PathBuf>, Faults> {
    let document = Document::open(path, working_directory)?;
    for pattern in document.find_list_ignoring_errors("include") {
        if let Some(directory) = pattern.strip_suffix("/*.toml")
            && !includes::has_wildcard(directory)
        {
            let main_file_directory = working_directory.join(path).with_file_name("");
            return Ok(Some(main_file_directory.join(directory)));
        }
    }
    Ok(None)
}

/// Returns a configuration without vhosts, in which every key has its default.
pub fn defaults() -> Config {
    // The lack of a vhost is a fault, which does not matter here.
    parse("", Path::new("/"), &mut Faults::default()).expect("an empty text is TOML")
}

/// Returns the full name of every key that a configuration may have, such as `server.process.workers`.
///
/// There is no separate list of keys that could go out of date. Instead, this reads a document that has one block of
/// each kind, and records which keys the code looks up.
pub fn known_keys() -> Vec<String> {
    let document = Document::new(Path::new(""), "[[vhost]]\n[[vhost.headers]]\n[[tenant]]".into());
    let context = ReadContext::for_recording_keys();
    read_config(&document, &context);
    context.into_recorded_keys()
}

fn read_and_collect_faults(document: &Document, working_directory: &Path, faults: &mut Faults) -> Option<Config> {
    let context = ReadContext::new(working_directory, known_keys);
    let config = read_config(document, &context);
    faults.extend(context.into_faults());
    config
}

fn read_config(main_file: &Document, context: &ReadContext) -> Option<Config> {
    table::read_document(main_file, context, |top_level| {
        let server = top_level.read_table("server", server::read);
        let blocks = blocks::read(top_level, &server.listen, &server.settings);
        Config {
            listen: server.listen,
            process: server.process,
            server: server.settings,
            acme: server.acme,
            vhost_configs: blocks.vhost_configs,
            tenants: blocks.tenants,
            warnings: context.take_warnings(),
        }
    })
}

#[cfg(test)]
mod tests;
