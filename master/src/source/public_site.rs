//! Generates the `[[vhost]]` block for a site on the Internet, with a certificate by ACME.
//!
//! `taberna init` writes this block to a file, and `taberna serve --domain` runs it directly.

use std::path::Path;

use super::document_root;
use super::quoting::toml_string;
use crate::config;
use crate::config::acme::{self, RedirectListener};

/// The end of the block, which is the same for every site. Its comments are for the operator.
const TLS_AND_SECURITY_TABLES: &str = "
[vhost.tls]
# Gets and renews the certificate by itself. Saying so accepts the authority's terms.
acme = true

[vhost.security]
# Browsers keep to HTTPS for a year.
hsts = \"max-age=31536000\"
# These two keep other sites from framing yours, and block nothing of your own.
content_security_policy = \"base-uri 'self'; frame-ancestors 'self'\"
frame_options = \"SAMEORIGIN\"
";

/// A directory that is to be served under public names.
pub struct PublicSite<'a> {
    pub names: &'a [String],
    /// The document root. Its path must be valid UTF-8.
    pub root: &'a Path,
    /// In a single-page app, a path that has no file is answered with `/index.html`.
    pub is_single_page_app: bool,
}

impl PublicSite<'_> {
    /// Returns the site's `[[vhost]]` block as TOML.
    pub fn vhost_block(&self) -> String {
        let quoted_names: Vec<String> = self.names.iter().map(|name| toml_string(name)).collect();
        let name_list = quoted_names.join(", ");
        let quoted_root = toml_string(&self.root.to_string_lossy());
        let mut block = format!("[[vhost]]\nserver_names = [{name_list}]\ndocument_root = {quoted_root}\n");
        if self.is_single_page_app {
            block += "# A single-page app: paths without a file get its page.\nfallback = \"/index.html\"\n";
        }
        if document_root::has_404_page(self.root) {
            block += "error_pages = { 404 = \"/404.html\" }\n";
        }
        block + TLS_AND_SECURITY_TABLES
    }
}

/// Parses a name from the command line, and checks that a CA could issue a certificate for it. Returns the name in its
/// normalized form.
pub fn parse_public_name(text: &str) -> Result<String, String> {
    let name = config::parse_server_name(text)?;
    // The generated configurations enable the redirect listener.
    acme::check_names(std::slice::from_ref(&name), RedirectListener::Enabled)?;
    Ok(name.to_string())
}
