//! Validates and normalizes the redirects in a configuration. The master calls this, so that it accepts exactly what
//! workers can act on.
//!
//! The errors are for the operator, and say what to write instead. The caller puts the name of the entry before them.

use percent_encoding::utf8_percent_encode;
use taberna_ipc::settings::{Redirect, Redirects};

use super::url::{SplitUrl, UNSAFE_IN_URL};
use crate::http::{host, path};

/// The left side of an entry of `redirects`: the requests that the entry matches.
struct SourcePattern {
    /// The path in canonical spelling, without a final `*`.
    path: String,
    /// This is true if the entry ends with `*`, and so matches every path that starts with `path`.
    is_prefix: bool,
}

/// The URL or path to which a redirect leads.
struct TargetUrl {
    /// The scheme and the authority, in lower case. It is empty if the target is only a path.
    origin: String,
    /// The path, the query and the fragment, with unsafe characters percent-encoded.
    after_origin: String,
}

/// Adds the entry `from = to` to a vhost's `redirects` table.
pub fn add_redirect(table: &mut Redirects, from: &str, to: &str, status: u16) -> Result<(), String> {
    let source = parse_source(from)?;
    let to = to.trim();
    // A final `*` in the target stands for the part of the request's path that follows the source's prefix.
    let target_has_wildcard = to.ends_with('*');
    let to = to.strip_suffix('*').unwrap_or(to);
    if to.contains(":splat") {
        return Err("has a placeholder; write * at the end of both paths, as in \"/docs/*\" = \"/manual/*\"".into());
    }
    if to.contains('*') {
        return Err("has a * inside its target; it may stand only at the end, or write %2A for the character".into());
    }
    if target_has_wildcard && !source.is_prefix {
        return Err(format!("has a * in its target, and none in its path; write \"{from}*\", or drop the *"));
    }
    let TargetUrl { origin, after_origin } = parse_target(to)?;
    if target_has_wildcard && after_origin.is_empty() {
        return Err(format!("would let a request change the target's host; write \"{origin}/*\""));
    }

    let redirect = Redirect { to: origin + &after_origin, appends_path_suffix: target_has_wildcard, status };
    let entries = if source.is_prefix { &mut table.prefixes } else { &mut table.exact };
    let earlier_entry = entries.insert(source.path, redirect);
    if earlier_entry.is_some() {
        return Err("is another spelling of a path that is listed already; keep one".into());
    }
    Ok(())
}

/// Validates the value of `redirect_to`. It returns the URL without a final slash, so that a path can be appended.
pub fn parse_redirect_to(url: &str) -> Result<String, String> {
    if let Ok(target) = parse_target(url.trim())
        && !target.origin.is_empty()
        && !target.after_origin.contains(['?', '#', '*'])
    {
        return Ok(target.origin + target.after_origin.trim_end_matches('/'));
    }
    Err(format!("{url:?} is not a URL that a path can follow; write \"https://example.com\""))
}

fn parse_source(from: &str) -> Result<SourcePattern, String> {
    let is_prefix = from.ends_with('*');
    let path = from.strip_suffix('*').unwrap_or(from);
    if !path.starts_with('/') {
        return Err("is not a path; start it with a slash, as in \"/old\" = \"/new\"".into());
    }
    if path.contains('*') || path.contains("/:") {
        return Err("has a pattern or a placeholder; only a * at the end is known, as in \"/docs/*\"".into());
    }
    if path.contains(['?', '#']) {
        return Err("has a query or a fragment; only the path is compared, so remove that".into());
    }
    let canonical_path = if is_prefix { canonicalize_prefix(path) } else { path::canonicalize_url_path(path) };
    let path = canonical_path.ok_or("has a broken escape; write %25 for a percent sign")?;
    Ok(SourcePattern { path, is_prefix })
}

/// A prefix may end in the middle of a segment, as in `/.*`. So a letter is appended while it is canonicalized, or else
/// a final `.` or `..` would be removed as a whole segment.
fn canonicalize_prefix(prefix: &str) -> Option<String> {
    let mut canonical = path::canonicalize_url_path(&format!("{prefix}x"))?;
    canonical.pop();
    Some(canonical)
}

fn parse_target(target: &str) -> Result<TargetUrl, String> {
    let url = SplitUrl::new(target);
    let SplitUrl { origin, after_origin } = url;
    if !origin.is_ascii() {
        return Err(format!("{origin:?} is not ASCII; write the name in punycode (xn--…)"));
    }
    let has_valid_start = match url.authority() {
        Some(authority) => host::normalize(authority).is_ok(),
        // Two slashes at the start would name a host.
        None => after_origin.starts_with('/') && !after_origin.starts_with("//"),
    };
    if !has_valid_start || after_origin.contains(char::is_control) {
        return Err(format!("{target:?} is neither a path nor a URL; write \"/new\" or \"https://example.com/new\""));
    }
    let after_origin = utf8_percent_encode(after_origin, UNSAFE_IN_URL).to_string();
    Ok(TargetUrl { origin: origin.to_ascii_lowercase(), after_origin })
}
