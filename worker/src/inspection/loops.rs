//! Loops that go through the redirects which files cause. The master finds those that the configuration has alone.

use taberna_ipc::settings::Vhost;

use crate::files::lookup_error::LookupError;
use crate::files::offload::IoMode;
use crate::files::root::Root;
use crate::http::redirects;

/// Browsers give up here.
const MAX_HOPS: usize = 20;

/// Each in words.
pub fn find(vhost: &Vhost, root: &Root) -> impl Iterator<Item = String> {
    let table = &vhost.redirects;
    table.exact.keys().chain(table.prefixes.keys()).filter_map(move |from| {
        let next = |path: &String| match redirects::next_hop(vhost, path) {
            Some(hop) => {
                hop.host.is_none_or(|host| vhost.names.iter().any(|name| name.as_str() == host)).then_some(hop.path)
            }
            None => other_spelling(vhost, root, path),
        };
        let hops: Vec<String> = std::iter::successors(next(from), next).take(MAX_HOPS).collect();
        let last = hops[..hops.iter().position(|hop| hop == from)?].last()?;
        let star = if table.exact.contains_key(from) { "" } else { "*" };
        Some(format!(
            "the redirect of \"{from}{star}\" is a loop, since {last:?} redirects back; remove it, or change its target"
        ))
    })
}

/// A folder gains its final slash, and a clean URL loses it.
fn other_spelling(vhost: &Vhost, root: &Root, path: &str) -> Option<String> {
    let find = |path: &str| {
        let path: Vec<u8> = percent_encoding::percent_decode_str(path).collect();
        root.open_file(&path, IoMode::Wait).map(drop).map_err(LookupError::from)
    };
    let has_clean_url = |stem: &str| vhost.clean_urls && find(&format!("{stem}.html")).is_ok();
    let has_index = |folder: &str| vhost.index_files.iter().any(|index| find(&format!("{folder}/{index}")).is_ok());
    match path.strip_suffix('/') {
        Some(stem) => (has_clean_url(stem) && !has_index(stem)).then(|| stem.to_owned()),
        None => {
            let falls_back = vhost.fallback.is_some() && !vhost.dir_listing && !has_index(path);
            (find(path) == Err(LookupError::Directory) && !has_clean_url(path) && !falls_back)
                .then(|| format!("{path}/"))
        }
    }
}
