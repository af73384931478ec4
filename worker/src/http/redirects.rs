//! Configured redirects: reading them, and making a `Location` that no request can steer to another host.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use taberna_ipc::settings::{Redirect, Redirects, Vhost};

use super::{host, path};

/// What may not stand in a URL as it is. Browsers take a backslash for a slash.
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\').add(b'`');

/// A redirect's status and `Location`, if the vhost has one for this request target.
pub fn find(vhost: &Vhost, path: &str, query: Option<&str>) -> Option<(u16, String)> {
    let by_table = || {
        let table = Some(&vhost.redirects).filter(|table| !table.exact.is_empty() || !table.prefixes.is_empty())?;
        let path = path::canonical(path)?;
        let exact = table.exact.get(&path).map(|redirect| (redirect, ""));
        let (redirect, rest) = exact.or_else(|| longest_prefix(table, &path))?;
        let rest = if redirect.keeps_rest { rest } else { "" };
        // Two slashes at the start would name a host.
        let rest = if redirect.to.ends_with('/') { rest.trim_start_matches('/') } else { rest };
        Some((redirect.status, with_query(&format!("{}{rest}", redirect.to), query)))
    };
    by_table().or_else(|| Some((301, under(vhost.redirect_to.as_ref()?, path, query))))
}

/// Where a browser goes next.
pub struct Hop {
    pub location: String,
    /// None if it stays on the same one.
    pub host: Option<String>,
    pub port: Option<u16>,
    pub path: String,
}

/// For finding loops.
pub fn next_hop(vhost: &Vhost, path: &str) -> Option<Hop> {
    let (_, location) = find(vhost, path, None)?;
    let (origin, rest) = split_origin(&location);
    let authority = origin.split_once("://").map(|(_, authority)| authority);
    Some(Hop {
        host: authority.and_then(|authority| Some(host::normalize(authority).ok()?.into_owned())),
        port: authority.and_then(|authority| authority.rsplit_once(':')?.1.parse().ok()),
        path: format!("/{}", rest.split(['?', '#']).next().unwrap_or_default().trim_start_matches('/')),
        location,
    })
}

/// The request's target under `base`, which is a URL without a final slash.
pub fn under(base: &str, path: &str, query: Option<&str>) -> String {
    let path = if path.starts_with('/') { path } else { "/" };
    with_query(&format!("{base}{}", utf8_percent_encode(path, UNSAFE)), query)
}

/// Adds the request's query to any that `target` has, ahead of its fragment.
pub fn with_query(target: &str, query: Option<&str>) -> String {
    let Some(query) = query else { return target.to_owned() };
    let (start, fragment) = target.split_at(target.find('#').unwrap_or(target.len()));
    let separator = if start.contains('?') { '&' } else { '?' };
    format!("{start}{separator}{}{fragment}", utf8_percent_encode(query, CONTROLS))
}

/// Adds one entry of `redirects`. Errors say what to write instead.
pub fn add_redirect(table: &mut Redirects, from: &str, to: &str, status: u16) -> Result<(), String> {
    let (source, is_prefix) = parse_source(from)?;
    let (to, keeps_rest) = to.trim().strip_suffix('*').map_or((to.trim(), false), |start| (start, true));
    if to.contains(":splat") {
        return Err("has a placeholder; write * at the end of both paths, as in \"/docs/*\" = \"/manual/*\"".into());
    }
    if to.contains('*') {
        return Err("has a * inside its target; it may stand only at the end, or write %2A for the character".into());
    }
    if keeps_rest && !is_prefix {
        return Err(format!("has a * in its target, and none in its path; write \"{from}*\", or drop the *"));
    }
    let (origin, rest) = parse_target(to)?;
    if keeps_rest && rest.is_empty() {
        return Err(format!("would let a request change the target's host; write \"{origin}/*\""));
    }
    let entries = if is_prefix { &mut table.prefixes } else { &mut table.exact };
    match entries.insert(source, Redirect { to: origin + &rest, keeps_rest, status }) {
        Some(_) => Err("is another spelling of a path that is listed already; keep one".into()),
        None => Ok(()),
    }
}

/// For `redirect_to`.
pub fn parse_redirect_to(url: &str) -> Result<String, String> {
    match parse_target(url.trim()) {
        Ok((origin, rest)) if !origin.is_empty() && !rest.contains(['?', '#', '*']) => {
            Ok(origin + rest.trim_end_matches('/'))
        }
        _ => Err(format!("{url:?} is not a URL that a path can follow; write \"https://example.com\"")),
    }
}

/// A URL's scheme and authority, and the rest. The first is empty for a path.
fn split_origin(target: &str) -> (&str, &str) {
    let start = ["https://", "http://"]
        .into_iter()
        .find(|scheme| target.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme)));
    let Some(start) = start.map(str::len) else { return ("", target) };
    target.split_at(target[start..].find(['/', '?', '#']).map_or(target.len(), |length| start + length))
}

fn parse_source(from: &str) -> Result<(String, bool), String> {
    let (start, is_prefix) = from.strip_suffix('*').map_or((from, false), |start| (start, true));
    if !start.starts_with('/') {
        return Err("is not a path; start it with a slash, as in \"/old\" = \"/new\"".into());
    }
    if start.contains('*') || start.contains("/:") {
        return Err("has a pattern or a placeholder; only a * at the end is known, as in \"/docs/*\"".into());
    }
    if start.contains(['?', '#']) {
        return Err("has a query or a fragment; only the path is compared, so remove that".into());
    }
    // A prefix may end in a dot that is not a whole segment.
    let mut path = path::canonical(&format!("{start}{}", if is_prefix { "x" } else { "" }))
        .ok_or("has a broken escape; write %25 for a percent sign")?;
    path.truncate(path.len() - usize::from(is_prefix));
    Ok((path, is_prefix))
}

fn parse_target(target: &str) -> Result<(String, String), String> {
    let (origin, rest) = split_origin(target);
    let is_sound = match origin.split_once("://") {
        Some((_, authority)) => host::normalize(authority).is_ok(),
        None => rest.starts_with('/') && !rest.starts_with("//"),
    };
    if !origin.is_ascii() {
        return Err(format!("{origin:?} is not ASCII; write the name in punycode (xn--…)"));
    }
    if !is_sound || rest.contains(char::is_control) {
        return Err(format!("{target:?} is neither a path nor a URL; write \"/new\" or \"https://example.com/new\""));
    }
    Ok((origin.to_ascii_lowercase(), utf8_percent_encode(rest, UNSAFE).to_string()))
}

/// Also returns what follows the prefix.
fn longest_prefix<'a>(table: &'a Redirects, path: &'a str) -> Option<(&'a Redirect, &'a str)> {
    use std::ops::Bound::{Included, Unbounded};
    let mut start = path;
    loop {
        // Any prefix of the path is also one of the last key that does not sort after it.
        let (key, redirect) = table.prefixes.range::<str, _>((Unbounded, Included(start))).next_back()?;
        if let Some(rest) = path.strip_prefix(key.as_str()) {
            return Some((redirect, rest));
        }
        start = &start[..start.bytes().zip(key.bytes()).take_while(|(a, b)| a == b).count()];
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn vhost(entries: &[(&str, &str)]) -> Result<Vhost, String> {
        let mut vhost = Vhost::default();
        entries.iter().try_for_each(|(from, to)| add_redirect(&mut vhost.redirects, from, to, 301))?;
        Ok(vhost)
    }

    #[test]
    fn a_target_keeps_its_own_query_and_fragment() {
        let vhost = vhost(&[("/é b", "/ü?x=1#top"), ("/app/*", "https://A.example/#/*"), ("/.*", "/dot/*")]).unwrap();
        let location = |path, query| find(&vhost, path, query).map(|found| found.1);
        assert_eq!(location("/%c3%a9%20b", Some("y=2")).unwrap(), "/%C3%BC?x=1&y=2#top");
        assert_eq!(location("/app/a%2fb", Some("q")).unwrap(), "https://a.example/?q#/a%2Fb");
        assert_eq!((location("/.git", None).unwrap(), location("/git", None)), ("/dot/git".into(), None));
    }

    #[test]
    fn a_faulty_entry_is_refused_with_its_cure() {
        for (from, to, cure) in [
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
            assert!(error.contains(cure), "{from} {to}: {error}");
        }
        assert!(vhost(&[("/a", "/x"), ("/%61", "/y")]).unwrap_err().contains("another spelling"));
    }

    proptest! {
        #![proptest_config(proptest::test_runner::Config { cases: 3000, ..crate::seeded() })]

        #[test]
        fn no_request_leads_off_the_targets_host(
            from in r"/(a|/|\.){0,2}\*",
            to in r"(https://t\.example)?(/|\\|/b|\?|#| ){0,3}\*",
            rest in r"(/|\\|\.|@|:|%2[fF]|%5[cC]|%09|%0d|e){0,6}",
        ) {
            let Ok(vhost) = vhost(&[(&from, &to)]) else { return Ok(()) };
            let Some((_, location)) = find(&vhost, &from.replace('*', &rest), Some("//e")) else { return Ok(()) };
            let (origin, rest) = split_origin(&location);
            prop_assert_eq!(origin, if to.starts_with('h') { "https://t.example" } else { "" });
            prop_assert!(!origin.is_empty() || rest.starts_with('/') && !rest.starts_with("//"), "{}", location);
            prop_assert!(location.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\'), "{}", location);
        }

        #[test]
        fn the_exact_path_wins_and_then_the_longest_prefix(sources in prop::collection::btree_set(r"/[ab]{0,4}\*?", 0..9), path in "/[ab]{0,5}") {
            let targets: Vec<String> = sources.iter().map(|source| source.replace('*', "-")).collect();
            let entries: Vec<(&str, &str)> = sources.iter().zip(&targets).map(|(from, to)| (&**from, &**to)).collect();
            let prefixes = sources.iter().filter_map(|source| source.strip_suffix('*')).filter(|start| path.starts_with(start));
            let expected = sources.get(&path).cloned().or(prefixes.max_by_key(|start| start.len()).map(|start| format!("{start}-")));
            prop_assert_eq!(find(&vhost(&entries).unwrap(), &path, None).map(|found| found.1), expected);
        }
    }
}
