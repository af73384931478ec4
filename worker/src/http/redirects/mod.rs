//! A vhost's configured redirects: the `redirects` table and `redirect_to`.
//!
//! A request's path and query can become part of the `Location`, but they must never be able to change its host.
//! `config.rs` rejects entries that would allow that, and this file relies on it.

mod config;
mod url;

use std::ops::Bound::{Included, Unbounded};

use taberna_ipc::settings::{Redirect, Redirects, Vhost};

pub use self::config::{add_redirect, parse_redirect_to};
use self::url::SplitUrl;
pub use self::url::{append_path_and_query, append_query};
use super::{host, path};

/// The status of a redirect by `redirect_to`.
const STATUS_MOVED_PERMANENTLY: u16 = 301;

/// The redirect with which a request is answered.
pub struct MatchedRedirect {
    pub status: u16,
    pub location: String,
}

/// The entry of the `redirects` table that matches a path.
struct TableMatch<'a> {
    entry: &'a Redirect,
    /// The part of the path that the entry's `*` stands for. It is empty for an entry without `*`.
    after_prefix: &'a str,
}

/// The request that a browser makes next when it follows a redirect.
pub struct RedirectHop {
    /// The whole value of the `Location` header.
    pub location: String,
    /// The normalized host. It is None if the redirect stays on the same host.
    pub host: Option<String>,
    /// This is None unless the location names a port.
    pub port: Option<u16>,
    /// The path, without query and fragment.
    pub path: String,
}

/// Returns the vhost's redirect for a request, if it has one. `path` and `query` are as the client sent them.
///
/// An exact entry of the table comes first, then the entry with the longest prefix, and then `redirect_to`.
pub fn find(vhost: &Vhost, path: &str, query: Option<&str>) -> Option<MatchedRedirect> {
    if let Some(redirect) = find_in_table(&vhost.redirects, path, query) {
        return Some(redirect);
    }
    let base_url = vhost.redirect_to.as_ref()?;
    Some(MatchedRedirect { status: STATUS_MOVED_PERMANENTLY, location: append_path_and_query(base_url, path, query) })
}

/// Returns where the vhost redirects a request for `path`. The checks for redirect loops use this.
pub fn next_hop(vhost: &Vhost, path: &str) -> Option<RedirectHop> {
    let location = find(vhost, path, None)?.location;
    let url = SplitUrl::new(&location);
    let authority = url.authority();
    let host = authority.and_then(|authority| host::normalize(authority).ok()).map(String::from);
    let port = authority.and_then(|authority| authority.rsplit_once(':')).and_then(|(_host, port)| port.parse().ok());
    let next_path = url.after_origin.split(['?', '#']).next().unwrap_or_default();
    let next_path = format!("/{}", next_path.trim_start_matches('/'));
    Some(RedirectHop { location, host, port, path: next_path })
}

fn find_in_table(table: &Redirects, path: &str, query: Option<&str>) -> Option<MatchedRedirect> {
    // Most vhosts have no table, and their requests should not pay for `canonicalize_url_path`.
    if table.exact.is_empty() && table.prefixes.is_empty() {
        return None;
    }
    let path = path::canonicalize_url_path(path)?;
    let TableMatch { entry, after_prefix } = match table.exact.get(&path) {
        Some(entry) => TableMatch { entry, after_prefix: "" },
        None => find_longest_prefix(table, &path)?,
    };
    let mut suffix = if entry.appends_path_suffix { after_prefix } else { "" };
    if entry.to.ends_with('/') {
        // A location that started with two slashes would name a host.
        suffix = suffix.trim_start_matches('/');
    }
    let location = append_query(&format!("{}{suffix}", entry.to), query);
    Some(MatchedRedirect { status: entry.status, location })
}

/// Finds the longest key of `table.prefixes` with which `path` starts. `path` must be canonical.
fn find_longest_prefix<'a>(table: &'a Redirects, path: &'a str) -> Option<TableMatch<'a>> {
    let mut upper_bound = path;
    loop {
        let (key, entry) = table.prefixes.range::<str, _>((Unbounded, Included(upper_bound))).next_back()?;
        if let Some(after_prefix) = path.strip_prefix(key.as_str()) {
            return Some(TableMatch { entry, after_prefix });
        }
        // `key` is the last key that does not sort after `upper_bound`. So any key that is a prefix of `upper_bound` is
        // also a prefix of `key`, and the search can go on with the part that those two have in common.
        let common_length = upper_bound.bytes().zip(key.bytes()).take_while(|(left, right)| left == right).count();
        upper_bound = &upper_bound[..common_length];
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Builds a vhost from pairs of a source path and a target.
    fn vhost(entries: &[(&str, &str)]) -> Result<Vhost, String> {
        let mut vhost = Vhost::default();
        for (from, to) in entries {
            add_redirect(&mut vhost.redirects, from, to, 301)?;
        }
        Ok(vhost)
    }

    #[test]
    fn a_target_keeps_its_own_query_and_fragment() {
        let vhost = vhost(&[("/é b", "/ü?x=1#top"), ("/app/*", "https://A.example/#/*"), ("/.*", "/dot/*")]).unwrap();
        let location = |path, query| find(&vhost, path, query).map(|redirect| redirect.location);
        assert_eq!(location("/%c3%a9%20b", Some("y=2")).unwrap(), "/%C3%BC?x=1&y=2#top");
        assert_eq!(location("/app/a%2fb", Some("q")).unwrap(), "https://a.example/?q#/a%2Fb");
        assert_eq!(location("/.git", None).unwrap(), "/dot/git");
        assert_eq!(location("/git", None), None);
    }

    #[test]
    fn an_invalid_entry_is_refused_with_its_remedy() {
        for (from, to, remedy) in [
            ("old", "/new", "start it with a slash"),
            ("/a/*/b", "/new", "only a * at the end"),
            ("/a/:id", "/new", "only a * at the end"),
            ("/a/*", "/b/:splat", "write * at the end of both"),
            ("/a?b", "/new", "only the path"),
            ("/100%", "/new", "%25"),
            ("/a", "/b/*", "drop the *"),
            ("/a/*", "/*/b", "only at the end"),
            ("/a/*", "https://example.com*", "write \"https://example.com/*\""),
            ("/a", "example.com/b", "neither a path nor a URL"),
            ("/a", "//example.com", "neither a path nor a URL"),
            ("/a", "https://u@example.com", "neither a path nor a URL"),
            ("/a", "/b\r\nx: y", "neither a path nor a URL"),
            ("/a", "https://bücher.example", "punycode"),
        ] {
            let error = vhost(&[(from, to)]).unwrap_err();
            assert!(error.contains(remedy), "{from} {to}: {error}");
        }
        assert!(vhost(&[("/a", "/x"), ("/%61", "/y")]).unwrap_err().contains("another spelling"));
    }

    proptest! {
        #![proptest_config(proptest::test_runner::Config { cases: 3000, ..crate::seeded_config() })]

        #[test]
        fn no_request_can_change_the_host_of_the_target(
            from in r"/(a|/|\.){0,2}\*",
            to in r"(https://t\.example)?(/|\\|/b|\?|#| ){0,3}\*",
            after_prefix in r"(/|\\|\.|@|:|%2[fF]|%5[cC]|%09|%0d|e){0,6}",
        ) {
            let Ok(vhost) = vhost(&[(&from, &to)]) else { return Ok(()) };
            let Some(redirect) = find(&vhost, &from.replace('*', &after_prefix), Some("//e")) else { return Ok(()) };
            let location = redirect.location;
            let SplitUrl { origin, after_origin } = SplitUrl::new(&location);
            let is_absolute_path = after_origin.starts_with('/') && !after_origin.starts_with("//");
            prop_assert_eq!(origin, if to.starts_with('h') { "https://t.example" } else { "" });
            prop_assert!(!origin.is_empty() || is_absolute_path, "{}", location);
            prop_assert!(location.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\'), "{}", location);
        }

        #[test]
        fn the_exact_path_wins_and_then_the_longest_prefix(
            sources in prop::collection::btree_set(r"/[ab]{0,4}\*?", 0..9),
            path in "/[ab]{0,5}",
        ) {
            // Each entry redirects to its own source, with `-` for `*`, so the location shows which entry has matched.
            let targets: Vec<String> = sources.iter().map(|source| source.replace('*', "-")).collect();
            let entries: Vec<(&str, &str)> = sources.iter().zip(&targets).map(|(from, to)| (&**from, &**to)).collect();
            let prefixes = sources.iter().filter_map(|source| source.strip_suffix('*'));
            let longest_prefix = prefixes.filter(|prefix| path.starts_with(prefix)).max_by_key(|prefix| prefix.len());
            let expected = sources.get(&path).cloned().or(longest_prefix.map(|prefix| format!("{prefix}-")));
            let redirect = find(&vhost(&entries).unwrap(), &path, None);
            prop_assert_eq!(redirect.map(|redirect| redirect.location), expected);
        }
    }
}
