//! Evaluates the preconditions of a conditional GET or HEAD request, in the order of RFC 9110 §13.2.2.

use std::cmp::Ordering;
use std::time::UNIX_EPOCH;

use http::header::{HeaderMap, HeaderName, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE};

use super::fields::{single_value, split_once};

/// The validators (RFC 9110 §8.8) of the representation that the server would send.
pub struct Validators<'a> {
    /// A strong entity tag, including its quotes.
    pub etag: &'a [u8],
    /// The time of the last modification, in seconds since 1970.
    pub modified: Option<u64>,
}

#[derive(Debug, PartialEq)]
pub enum PreconditionOutcome {
    /// The request is answered as if it had no preconditions.
    Proceed,
    /// The response is a 304.
    NotModified,
    /// The response is a 412.
    Failed,
}

/// The two ways to compare entity tags (RFC 9110 §8.8.3.2). In the strong one, a tag with `W/` matches nothing.
#[derive(Clone, Copy, PartialEq)]
enum Comparison {
    Strong,
    Weak,
}

/// The result of searching `If-Match` or `If-None-Match` for an entity tag.
enum TagSearch {
    FieldAbsent,
    Match,
    NoMatch,
}

/// Evaluates all preconditions but `If-Range`. A date field counts only if the matching entity tag field is absent.
pub fn evaluate(headers: &HeaderMap, validators: &Validators) -> PreconditionOutcome {
    let has_changed = match search_tags(headers, IF_MATCH, validators.etag, Comparison::Strong) {
        TagSearch::Match => false,
        TagSearch::NoMatch => true,
        TagSearch::FieldAbsent => {
            compare_modified(validators, headers, IF_UNMODIFIED_SINCE).is_some_and(Ordering::is_gt)
        }
    };
    if has_changed {
        return PreconditionOutcome::Failed;
    }
    let client_is_up_to_date = match search_tags(headers, IF_NONE_MATCH, validators.etag, Comparison::Weak) {
        TagSearch::Match => true,
        TagSearch::NoMatch => false,
        TagSearch::FieldAbsent => compare_modified(validators, headers, IF_MODIFIED_SINCE).is_some_and(Ordering::is_le),
    };
    if client_is_up_to_date { PreconditionOutcome::NotModified } else { PreconditionOutcome::Proceed }
}

/// Returns true if the request's `Range` applies, which it does if `If-Range` is absent or matches (RFC 9110 §13.1.5).
pub fn range_applies(headers: &HeaderMap, validators: &Validators) -> bool {
    if !headers.contains_key(IF_RANGE) {
        return true;
    }
    let Some(condition) = single_value(headers, IF_RANGE) else { return false };
    condition == validators.etag || parse_date(condition).is_some_and(|date| Some(date) == validators.modified)
}

/// Compares the modification time with the date in the field `name`. `Greater` means modified after that date. The
/// result is None if either time is missing or invalid.
fn compare_modified(validators: &Validators, headers: &HeaderMap, name: HeaderName) -> Option<Ordering> {
    let modified = validators.modified?;
    let date = parse_date(single_value(headers, name)?)?;
    Some(modified.cmp(&date))
}

fn search_tags(headers: &HeaderMap, name: HeaderName, etag: &[u8], comparison: Comparison) -> TagSearch {
    let mut result = TagSearch::FieldAbsent;
    for line in headers.get_all(name) {
        if line_matches(line.as_bytes(), etag, comparison) {
            return TagSearch::Match;
        }
        result = TagSearch::NoMatch;
    }
    result
}

/// Returns true if `line` is `*` or lists `etag`. A tag may hold commas, so the line is split at quotes, not at commas.
fn line_matches(mut line: &[u8], etag: &[u8], comparison: Comparison) -> bool {
    if line.trim_ascii() == b"*" {
        return true;
    }
    let etag_without_quotes = etag.get(1..etag.len().saturating_sub(1));
    while let Some((before_tag, after_opening_quote)) = split_once(line, b'"')
        && let Some((tag, after_tag)) = split_once(after_opening_quote, b'"')
    {
        let is_weak_tag = before_tag.ends_with(b"W/");
        let may_match = comparison == Comparison::Weak || !is_weak_tag;
        if may_match && etag_without_quotes == Some(tag) {
            return true;
        }
        line = after_tag;
    }
    false
}

/// Converts an HTTP date to seconds since 1970.
fn parse_date(field: &[u8]) -> Option<u64> {
    let text = std::str::from_utf8(field).ok()?;
    let time = httpdate::parse_http_date(text).ok()?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;
    use crate::http::fields::header_map;

    const CURRENT: Validators = Validators { etag: b"\"v\"", modified: Some(1000) };

    /// A value for `If-Match` or `If-None-Match`, and whether it matches the tag of [`CURRENT`].
    #[derive(Clone, Debug)]
    struct TagList {
        text: String,
        matches_strongly: bool,
        matches_weakly: bool,
    }

    fn tag_list() -> impl Strategy<Value = TagList> {
        let tags = prop::sample::select(&["\"v\"", "W/\"v\"", "\"other\"", "\"a,v\"", "\"\"", "v"][..]);
        let list = prop::collection::vec(tags, 1..4).prop_map(|tags| {
            let matches_strongly = tags.contains(&"\"v\"");
            let matches_weakly = matches_strongly || tags.contains(&"W/\"v\"");
            TagList { text: tags.join(" , "), matches_strongly, matches_weakly }
        });
        let wildcard = TagList { text: "*".into(), matches_strongly: true, matches_weakly: true };
        prop_oneof![9 => list, 1 => Just(wildcard)]
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn conditions_are_evaluated_in_the_order_of_the_rfc(
            if_match in prop::option::of(tag_list()),
            if_none_match in prop::option::of(tag_list()),
            unmodified_since in prop::option::of(999_u64..1002),
            modified_since in prop::option::of(999_u64..1002),
        ) {
            let date = |second| httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(second));
            let fields = [
                ("if-match", if_match.clone().map(|list| list.text)),
                ("if-none-match", if_none_match.clone().map(|list| list.text)),
                ("if-unmodified-since", unmodified_since.map(date)),
                ("if-modified-since", modified_since.map(date)),
            ];
            let lines: Vec<_> = fields.iter().filter_map(|(name, value)| Some((*name, value.as_deref()?))).collect();
            let fails = match if_match {
                Some(list) => !list.matches_strongly,
                None => unmodified_since == Some(999),
            };
            let is_not_modified = match if_none_match {
                Some(list) => list.matches_weakly,
                None => matches!(modified_since, Some(1000..)),
            };
            let expected = if fails {
                PreconditionOutcome::Failed
            } else if is_not_modified {
                PreconditionOutcome::NotModified
            } else {
                PreconditionOutcome::Proceed
            };
            prop_assert_eq!(evaluate(&header_map(&lines), &CURRENT), expected);
        }

        #[test]
        fn junk_never_validates(junk in "[ -)+-uw-~]{0,40}") {
            let lines = [("if-modified-since", &*junk), ("if-unmodified-since", &junk), ("if-range", &junk)];
            prop_assert_eq!(evaluate(&header_map(&lines), &CURRENT), PreconditionOutcome::Proceed);
            prop_assert_eq!(evaluate(&header_map(&[("if-none-match", &junk)]), &CURRENT), PreconditionOutcome::Proceed);
            prop_assert!(!range_applies(&header_map(&lines), &CURRENT));
        }
    }
}
