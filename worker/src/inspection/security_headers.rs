//! Checks whether a vhost's `Content-Security-Policy` and `X-Frame-Options` allow what its pages need.
//!
//! If they do not, it works out the smallest change to the configuration that makes them allow it.

use std::collections::BTreeMap;

use taberna_ipc::settings::Vhost;

use super::requirement::{FRAME_ANCESTORS, FRAME_SRC, Requirement, SELF, UNSAFE_INLINE, WASM_UNSAFE_EVAL, WORKER_SRC};
use crate::http::host;

/// A warning lists this many causes, and only gives the number of the others.
const MAX_LISTED_CAUSES: usize = 8;
/// Sources that start with one of these allow individual scripts or styles: by nonce, by hash, or by who loads them.
const SELECTIVE_SOURCE_PREFIXES: [&str; 3] = ["'nonce-", "'sha", "'strict-dynamic'"];

/// What browsers will block on a site, and how the operator can allow it.
pub struct BlockedContent {
    /// Each cause says in words which file needs something that is blocked.
    pub causes: Vec<String>,
    /// Lines for the `[vhost.security]` table of the configuration.
    pub remedy: String,
}

/// A parsed `Content-Security-Policy`.
#[derive(Clone, PartialEq)]
struct Policy {
    directives: Vec<Directive>,
}

#[derive(Clone, PartialEq)]
struct Directive {
    /// The name is in lower case.
    name: String,
    sources: Vec<String>,
}

/// Returns None if the vhost's headers meet all the `requirements`. The map's values are the causes, in words.
pub fn find_blocked_content(vhost: &Vhost, requirements: &BTreeMap<Requirement, String>) -> Option<BlockedContent> {
    let configured_policy = Policy::parse(security_header(vhost, "content-security-policy").unwrap_or_default());
    let are_frames_denied = frame_options_deny_frames(vhost, &configured_policy);

    let mut suggested_policy = configured_policy.clone();
    let mut must_change_frame_options = false;
    let mut causes = Vec::new();
    for (requirement, cause) in requirements {
        let requirement = replace_own_origin_with_self(vhost, requirement);
        if requirement.directive == FRAME_ANCESTORS && are_frames_denied {
            must_change_frame_options = true;
            causes.push(cause.clone());
        } else if !configured_policy.allows(&requirement) {
            if !suggested_policy.allows(&requirement) {
                suggested_policy.add(&requirement);
            }
            causes.push(cause.clone());
        }
    }
    if causes.is_empty() {
        return None;
    }
    if causes.len() > MAX_LISTED_CAUSES {
        let unlisted_count = causes.len() - MAX_LISTED_CAUSES;
        causes.truncate(MAX_LISTED_CAUSES);
        causes.push(format!("and {unlisted_count} more"));
    }

    let mut remedy_lines = Vec::new();
    if suggested_policy != configured_policy {
        // JSON's quoting also gives a valid TOML string.
        let quoted_policy = serde_json::Value::from(suggested_policy.to_header_value());
        remedy_lines.push(format!("content_security_policy = {quoted_policy}"));
    }
    if must_change_frame_options {
        remedy_lines.push("frame_options = \"SAMEORIGIN\"".to_owned());
    }
    Some(BlockedContent { causes, remedy: remedy_lines.join("\n") })
}

fn security_header<'a>(vhost: &'a Vhost, wanted_name: &str) -> Option<&'a str> {
    let (_, value) = vhost.security_headers.iter().find(|(name, _)| name == wanted_name)?;
    Some(value)
}

/// Returns whether `X-Frame-Options` keeps the site from showing its own pages in frames.
fn frame_options_deny_frames(vhost: &Vhost, policy: &Policy) -> bool {
    let is_deny = security_header(vhost, "x-frame-options").is_some_and(|value| value.eq_ignore_ascii_case("deny"));
    // If a header rule changes the header for some paths, the operator has presumably dealt with the framed pages.
    let mut rule_headers = vhost.header_rules.iter().flat_map(|rule| &rule.headers);
    let has_header_rule = rule_headers.any(|(name, _)| name == "x-frame-options");
    // Browsers ignore `X-Frame-Options` if the policy has `frame-ancestors`.
    let has_frame_ancestors = policy.effective_sources(FRAME_ANCESTORS).is_some();
    is_deny && !has_header_rule && !has_frame_ancestors
}

/// Turns a requirement for the vhost's own origin into one for `'self'`.
///
/// This is done only for a vhost with a single name. With several names, a visitor may see the page under another name,
/// and then the URL is not of the same origin.
fn replace_own_origin_with_self(vhost: &Vhost, requirement: &Requirement) -> Requirement {
    if let [only_name] = &vhost.names[..]
        && let Some(authority) = requirement.source.strip_prefix("https://")
        && let Ok(host) = host::normalize(authority)
        && only_name.as_str() == host
    {
        // A frame then shows one of the site's own pages, which must allow being framed.
        let directive = if requirement.directive == FRAME_SRC { FRAME_ANCESTORS } else { requirement.directive };
        return Requirement { directive, source: SELF.into() };
    }
    requirement.clone()
}

impl Policy {
    fn parse(header_value: &str) -> Self {
        let mut directives = Vec::new();
        for directive_text in header_value.split(';') {
            let mut words = directive_text.split_ascii_whitespace();
            if let Some(name) = words.next() {
                let sources = words.map(str::to_owned).collect();
                directives.push(Directive { name: name.to_ascii_lowercase(), sources });
            }
        }
        Self { directives }
    }

    fn to_header_value(&self) -> String {
        let mut directive_texts = Vec::new();
        for Directive { name, sources } in &self.directives {
            let text = format!("{name} {}", sources.join(" "));
            directive_texts.push(text.trim_end().to_owned());
        }
        directive_texts.join("; ")
    }

    /// Returns the sources of the directive, or else those of the directive that browsers use in its place.
    ///
    /// None means that the policy has neither, and so allows everything of this kind.
    fn effective_sources(&self, directive_name: &str) -> Option<&[String]> {
        let fallback_names: &[&str] = match directive_name {
            FRAME_ANCESTORS => &[],
            WORKER_SRC => &["child-src", "script-src", "default-src"],
            FRAME_SRC => &["child-src", "default-src"],
            _ => &["default-src"],
        };
        for name in [directive_name].iter().chain(fallback_names) {
            if let Some(directive) = self.directives.iter().find(|directive| directive.name == *name) {
                return Some(&directive.sources);
            }
        }
        None
    }

    fn allows(&self, requirement: &Requirement) -> bool {
        let Some(sources) = self.effective_sources(requirement.directive) else { return true };
        sources.iter().any(|source| source_allows(&source.to_ascii_lowercase(), &requirement.source))
    }

    /// Adds the required source to its directive.
    ///
    /// A new directive replaces its fallback, such as `default-src`. So it starts with a copy of the fallback's
    /// sources.
    fn add(&mut self, requirement: &Requirement) {
        let mut sources = Vec::new();
        for source in self.effective_sources(requirement.directive).unwrap_or_default() {
            // Keywords such as `'unsafe-inline'` let scripts run, and have no meaning for the URL of a web worker.
            let is_meaningless = requirement.directive == WORKER_SRC && source.contains("unsafe-");
            if source != "'none'" && !is_meaningless {
                sources.push(source.clone());
            }
        }
        sources.push(requirement.source.clone());
        match self.directives.iter_mut().find(|directive| directive.name == requirement.directive) {
            Some(directive) => directive.sources = sources,
            None => self.directives.push(Directive { name: requirement.directive.into(), sources }),
        }
    }
}

/// Returns whether `policy_source`, which must be in lower case, allows `required_source`.
fn source_allows(policy_source: &str, required_source: &str) -> bool {
    if policy_source == required_source {
        return true;
    }
    if policy_source == "'unsafe-eval'" {
        return required_source == WASM_UNSAFE_EVAL;
    }
    let required_host = required_source.strip_prefix("https://");
    if policy_source == "*" || policy_source == "https:" {
        return required_host.is_some() || required_source == SELF;
    }
    // We do not check nonces or hashes. An operator who writes them is assumed to have chosen what may run.
    if SELECTIVE_SOURCE_PREFIXES.iter().any(|prefix| policy_source.starts_with(prefix)) {
        return required_host.is_some() || required_source == UNSAFE_INLINE;
    }

    let Some(required_host) = required_host else { return false };
    let allowed_host = policy_source.trim_start_matches("https://").split('/').next().unwrap_or_default();
    let matches_wildcard = allowed_host.strip_prefix('*').is_some_and(|suffix| required_host.ends_with(suffix));
    allowed_host == required_host || matches_wildcard
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use taberna_ipc::names::ServerName;

    use super::*;

    /// Each pair is a directive and a source.
    const REQUIREMENTS: [(&str, &str); 7] = [
        ("script-src", UNSAFE_INLINE),
        ("script-src", "'wasm-unsafe-eval'"),
        ("script-src", "https://cdn.example"),
        ("img-src", "data:"),
        ("img-src", "https://own.example"),
        ("worker-src", "blob:"),
        (FRAME_ANCESTORS, "'self'"),
    ];

    /// Returns the policy that is suggested in place of `policy`, or None if that blocks nothing.
    fn suggested_policy(policy: &str, requirements: &[(&'static str, &str)]) -> Option<String> {
        let security_headers = vec![("content-security-policy".into(), policy.into())];
        let vhost = Vhost { names: vec![ServerName::new("own.example")], security_headers, ..Vhost::default() };
        let mut causes_by_requirement = BTreeMap::new();
        for &(directive, source) in requirements {
            causes_by_requirement.insert(Requirement { directive, source: source.into() }, String::new());
        }
        let blocked = find_blocked_content(&vhost, &causes_by_requirement)?;
        let quoted_policy = blocked.remedy.strip_prefix("content_security_policy = ").unwrap();
        Some(serde_json::from_str(quoted_policy).unwrap())
    }

    #[test]
    fn a_policy_is_widened_by_what_it_lacks_and_no_more() {
        assert_eq!(suggested_policy("", &REQUIREMENTS), None);
        let wide_policy = "default-src 'self' *.example 'unsafe-eval' 'nonce-a' data: blob:";
        assert_eq!(suggested_policy(wide_policy, &REQUIREMENTS), None);
        let narrow_policy = "default-src 'self'; img-src 'none'; upgrade-insecure-requests";
        assert_eq!(
            suggested_policy(narrow_policy, &[REQUIREMENTS[0], REQUIREMENTS[3]]).unwrap(),
            "default-src 'self'; img-src data:; upgrade-insecure-requests; script-src 'self' 'unsafe-inline'"
        );
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn the_suggested_policy_blocks_nothing(
            policy in "((default-src|script-src|img-src|child-src|frame-ancestors)( 'self'| 'none'| data:| https:){0,2}; ){0,4}",
            requirements in prop::sample::subsequence(&REQUIREMENTS[..], 0..=REQUIREMENTS.len()),
        ) {
            let first_suggestion = suggested_policy(&policy, &requirements);
            let second_suggestion = first_suggestion.and_then(|policy| suggested_policy(&policy, &requirements));
            prop_assert_eq!(second_suggestion, None);
        }
    }
}
