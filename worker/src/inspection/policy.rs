//! Whether a vhost's security headers allow what its pages need, and the least change by which they would.

use std::collections::BTreeMap;

use taberna_ipc::settings::Vhost;

use super::needs::{FRAME_ANCESTORS, INLINE, Need};
use crate::http::host;

/// The rest are only counted.
const MAX_CAUSES: usize = 8;

/// A `Content-Security-Policy`: its directives, each with its sources.
struct Policy(Vec<(String, Vec<String>)>);

/// If anything is blocked: the causes, and lines for `[vhost.security]`.
pub fn objections(vhost: &Vhost, needs: &BTreeMap<Need, String>) -> Option<(Vec<String>, String)> {
    let header = |name: &str| vhost.security_headers.iter().find(|header| header.0 == name).map(|header| &*header.1);
    let written = Policy::parse(header("content-security-policy").unwrap_or_default());
    let has_frame_rule = vhost.header_rules.iter().flat_map(|rule| &rule.set).any(|set| set.0 == "x-frame-options");
    let denies_frames = header("x-frame-options").is_some_and(|option| option.eq_ignore_ascii_case("deny"))
        && !has_frame_rule
        && written.sources(FRAME_ANCESTORS).is_none();

    let (mut widened, mut causes, mut needs_frames) = (Policy(written.0.clone()), Vec::new(), false);
    for (need, cause) in needs {
        let need = &as_seen_by(vhost, need);
        if need.directive == FRAME_ANCESTORS && denies_frames {
            needs_frames = true;
        } else if written.allows(need) {
            continue;
        } else if !widened.allows(need) {
            widened.allow(need);
        }
        causes.push(cause.clone());
    }
    if causes.len() > MAX_CAUSES {
        let rest = causes.drain(MAX_CAUSES..).count();
        causes.push(format!("and {rest} more"));
    }
    let mut cure = Vec::new();
    if widened.0 != written.0 {
        let directives: Vec<String> =
            widened.0.iter().map(|(name, sources)| format!("{name} {}", sources.join(" ")).trim_end().into()).collect();
        cure.push(format!("content_security_policy = {}", serde_json::Value::from(directives.join("; "))));
    }
    cure.extend(needs_frames.then(|| "frame_options = \"SAMEORIGIN\"".to_owned()));
    (!causes.is_empty()).then(|| (causes, cure.join("\n")))
}

/// A URL with the vhost's one name is the site's own. With several, the page may be seen under another.
fn as_seen_by(vhost: &Vhost, need: &Need) -> Need {
    let host = need.source.strip_prefix("https://").and_then(|authority| host::normalize(authority).ok());
    let directive = if need.directive == "frame-src" { FRAME_ANCESTORS } else { need.directive };
    match (&vhost.names[..], host) {
        ([name], Some(host)) if name.as_str() == host => Need { directive, source: "'self'".into() },
        _ => need.clone(),
    }
}

impl Policy {
    fn parse(text: &str) -> Self {
        let directive = |text: &str| {
            let mut words = text.split_ascii_whitespace().map(str::to_owned);
            Some((words.next()?.to_ascii_lowercase(), words.collect()))
        };
        Self(text.split(';').filter_map(directive).collect())
    }

    /// Those that govern `directive`. None if it is not restricted.
    fn sources(&self, directive: &str) -> Option<&[String]> {
        let fallbacks: &[&str] = match directive {
            FRAME_ANCESTORS => &[],
            "worker-src" => &["child-src", "script-src", "default-src"],
            "frame-src" => &["child-src", "default-src"],
            _ => &["default-src"],
        };
        let named = |name: &&str| self.0.iter().find(|directive| directive.0 == *name).map(|directive| &*directive.1);
        [directive].iter().chain(fallbacks).find_map(named)
    }

    fn allows(&self, need: &Need) -> bool {
        let wanted = &*need.source;
        let host = wanted.strip_prefix("https://");
        let admits = |source: &str| {
            let source_host = source.trim_start_matches("https://").split('/').next().unwrap_or_default();
            match (source, host) {
                _ if source == wanted => true,
                ("'unsafe-eval'", _) => wanted == "'wasm-unsafe-eval'",
                ("*" | "https:", _) => host.is_some() || wanted == "'self'",
                // Whoever writes these has chosen what may run.
                _ if ["'nonce-", "'sha", "'strict-dynamic'"].iter().any(|start| source.starts_with(start)) => {
                    host.is_some() || wanted == INLINE
                }
                (_, Some(host)) => {
                    source_host == host || source_host.strip_prefix('*').is_some_and(|end| host.ends_with(end))
                }
                (_, None) => false,
            }
        };
        self.sources(need.directive)
            .is_none_or(|sources| sources.iter().any(|source| admits(&source.to_ascii_lowercase())))
    }

    fn allow(&mut self, need: &Need) {
        let is_inherited = |source: &&String| {
            // What lets a script run means nothing to a worker's URL.
            *source != "'none'" && !(need.directive == "worker-src" && source.contains("unsafe-"))
        };
        let inherited = self.sources(need.directive).unwrap_or_default().iter().filter(is_inherited);
        let sources = inherited.chain([&need.source]).cloned().collect();
        match self.0.iter_mut().find(|directive| directive.0 == need.directive) {
            Some(directive) => directive.1 = sources,
            None => self.0.push((need.directive.into(), sources)),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use taberna_ipc::names::ServerName;

    use super::*;

    const NEEDS: [(&str, &str); 7] = [
        ("script-src", INLINE),
        ("script-src", "'wasm-unsafe-eval'"),
        ("script-src", "https://cdn.example"),
        ("img-src", "data:"),
        ("img-src", "https://own.example"),
        ("worker-src", "blob:"),
        (FRAME_ANCESTORS, "'self'"),
    ];

    fn cure(policy: &str, needs: &[(&'static str, &str)]) -> Option<String> {
        let security_headers = vec![("content-security-policy".into(), policy.into())];
        let vhost = Vhost { names: vec![ServerName::new("own.example")], security_headers, ..Vhost::default() };
        let needs = needs.iter().map(|&(directive, source)| (Need { directive, source: source.into() }, String::new()));
        let (_, cure) = objections(&vhost, &needs.collect())?;
        Some(serde_json::from_str(cure.strip_prefix("content_security_policy = ").unwrap()).unwrap())
    }

    #[test]
    fn a_policy_is_widened_by_what_it_lacks_and_no_more() {
        assert_eq!(cure("", &NEEDS), None);
        assert_eq!(cure("default-src 'self' *.example 'unsafe-eval' 'nonce-a' data: blob:", &NEEDS), None);
        assert_eq!(
            cure("default-src 'self'; img-src 'none'; upgrade-insecure-requests", &[NEEDS[0], NEEDS[3]]).unwrap(),
            "default-src 'self'; img-src data:; upgrade-insecure-requests; script-src 'self' 'unsafe-inline'"
        );
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_cure_leaves_nothing_to_object_to(
            policy in "((default-src|script-src|img-src|child-src|frame-ancestors)( 'self'| 'none'| data:| https:){0,2}; ){0,4}",
            needs in prop::sample::subsequence(&NEEDS[..], 0..=NEEDS.len()),
        ) {
            prop_assert_eq!(cure(&policy, &needs).and_then(|cured| cure(&cured, &needs)), None);
        }
    }
}
