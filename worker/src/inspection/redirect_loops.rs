//! Finds redirect loops that depend on a site's files.
//!
//! Besides the configured redirects, the server adds or removes a final slash, depending on which files exist. The two
//! kinds together can form a loop. The master reads no served files, so it finds only the loops that consist of
//! configured redirects alone.
//!
//! This waits for the disk, so it must run on a blocking thread.

use taberna_ipc::settings::Vhost;

use crate::files::lookup_error::LookupError;
use crate::files::offload::IoMode;
use crate::files::root::Root;
use crate::http::redirects;

/// Browsers give up after this many redirects.
const MAX_REDIRECTS: usize = 20;

/// Returns a message for each configured redirect that leads back to its own path by way of other paths.
pub fn describe_loops(vhost: &Vhost, root: &Root) -> Vec<String> {
    let configured = &vhost.redirects;
    let mut descriptions = Vec::new();
    for start in configured.exact.keys().chain(configured.prefixes.keys()) {
        let Some(last_path) = last_path_in_loop(vhost, root, start) else { continue };
        let wildcard = if configured.exact.contains_key(start) { "" } else { "*" };
        descriptions.push(format!(
            "the redirect of \"{start}{wildcard}\" is a loop, since {last_path:?} redirects back; \
             remove it, or change its target"
        ));
    }
    descriptions
}

/// Follows the redirects from `start`. If they return to `start`, the result is the path that redirects back to it.
///
/// A path that redirects directly to itself gives None, because the master finds that loop.
fn last_path_in_loop(vhost: &Vhost, root: &Root, start: &str) -> Option<String> {
    let first_target = redirect_target(vhost, root, start);
    let targets = std::iter::successors(first_target, |path| redirect_target(vhost, root, path));
    let visited: Vec<String> = targets.take(MAX_REDIRECTS).collect();
    let return_index = visited.iter().position(|path| path == start)?;
    visited[..return_index].last().cloned()
}

/// Returns the path that a request for `path` is redirected to. It is None if there is no redirect within this vhost.
fn redirect_target(vhost: &Vhost, root: &Root, path: &str) -> Option<String> {
    let Some(hop) = redirects::next_hop(vhost, path) else { return final_slash_redirect(vhost, root, path) };
    let stays_in_vhost = hop.host.is_none_or(|host| vhost.names.iter().any(|name| name.as_str() == host));
    stays_in_vhost.then_some(hop.path)
}

/// Returns `path` with its final slash added or removed, if the server would redirect to that.
///
/// A directory gains a final slash. A clean URL, such as `/a/` for the file `/a.html`, loses it. This must agree with
/// what `http/resolve.rs` does for a request.
fn final_slash_redirect(vhost: &Vhost, root: &Root, path: &str) -> Option<String> {
    if let Some(without_slash) = path.strip_suffix('/') {
        let loses_slash = is_clean_url(vhost, root, without_slash) && !has_index_file(vhost, root, without_slash);
        return loses_slash.then(|| without_slash.to_owned());
    }
    let gets_fallback_page = vhost.fallback.is_some() && !vhost.dir_listing && !has_index_file(vhost, root, path);
    let is_directory = try_open(root, path) == Err(LookupError::IsDirectory);
    let gains_slash = is_directory && !is_clean_url(vhost, root, path) && !gets_fallback_page;
    gains_slash.then(|| format!("{path}/"))
}

fn is_clean_url(vhost: &Vhost, root: &Root, path: &str) -> bool {
    vhost.clean_urls && try_open(root, &format!("{path}.html")).is_ok()
}

fn has_index_file(vhost: &Vhost, root: &Root, directory: &str) -> bool {
    vhost.index_files.iter().any(|name| try_open(root, &format!("{directory}/{name}")).is_ok())
}

/// Checks whether a percent-encoded path leads to a file that can be served.
fn try_open(root: &Root, encoded_path: &str) -> Result<(), LookupError> {
    let path: Vec<u8> = percent_encoding::percent_decode_str(encoded_path).collect();
    root.open_file(&path, IoMode::Wait)?;
    Ok(())
}
