//! The configuration for a folder and a domain, which `init` writes and `serve --domain` runs.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};

use crate::accounts::Accounts;
use crate::config;

pub struct PublicSite<'a> {
    pub names: &'a [String],
    pub root: &'a Path,
    pub is_app: bool,
}

impl PublicSite<'_> {
    pub fn vhost(&self) -> String {
        let names: Vec<String> = self.names.iter().map(|name| quoted(name)).collect();
        let mut text = format!(
            "[[vhost]]\nserver_names = [{}]\ndocument_root = {}\n",
            names.join(", "),
            quoted(&self.root.to_string_lossy())
        );
        if self.is_app {
            text += "# A single-page app: paths without a file get its page.\nfallback = \"/index.html\"\n";
        }
        if self.root.join("404.html").is_file() {
            text += "error_pages = { 404 = \"/404.html\" }\n";
        }
        text + "
[vhost.tls]
# Gets and renews the certificate by itself. Saying so accepts the authority's terms.
acme = true

[vhost.security]
# Browsers keep to HTTPS for a year.
hsts = \"max-age=31536000\"
# These two keep other sites from framing yours, and block nothing of your own.
content_security_policy = \"base-uri 'self'; frame-ancestors 'self'\"
frame_options = \"SAMEORIGIN\"
"
    }
}

/// An absolute path that a configuration can hold.
pub fn checked_root(base: &Path, folder: &Path) -> Result<PathBuf> {
    let root: PathBuf = base.join(folder).components().collect();
    let found =
        root.metadata().map_err(|error| anyhow!("cannot serve {root:?}: {error}; name a folder that exists"))?;
    ensure!(found.is_dir(), "cannot serve {root:?}: it is not a folder; name the folder that holds it");
    ensure!(root.to_str().is_some(), "cannot serve {root:?}: its path is not UTF-8; serve a symlink to it");
    Ok(root)
}

/// For the command line.
pub fn checked_name(text: &str) -> Result<String, String> {
    let name = config::parse_server_name(text)?;
    config::acme::objection(std::slice::from_ref(&name), true).map_or(Ok(name.to_string()), Err)
}

/// The folder's owner, if we are root and the usual user could not read it.
pub fn private_owner(root: &Path) -> Option<u32> {
    use std::os::unix::fs::MetadataExt;
    let (folder, usual) = (root.metadata().ok()?, Accounts::default().account(None, None).ok()?);
    let shift = if folder.uid() == usual.uid { 6 } else { 3 * u32::from(folder.gid() == usual.gid) };
    (nix::unistd::geteuid().is_root() && folder.mode() >> shift & 0o5 != 0o5).then_some(folder.uid())
}

/// As a TOML string, of which JSON's are a subset but for one character.
pub fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string().replace('\u{7f}', "\\u007f")
}

pub fn shell_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-:".contains(c));
    if is_plain { text.into_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
