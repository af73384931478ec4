//! Conditional requests, in the order of RFC 9110 §13.2.2.

use std::time::UNIX_EPOCH;

use http::header::{HeaderMap, HeaderName, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE};

use super::fields::{single, split_once};

pub struct Validators<'a> {
    /// Strong, with its quotes.
    pub etag: &'a [u8],
    /// Seconds since 1970.
    pub modified: Option<u64>,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Proceed,
    NotModified,
    Failed,
}

#[derive(Clone, Copy, PartialEq)]
enum Comparison {
    Strong,
    Weak,
}

/// For GET and HEAD.
pub fn evaluate(headers: &HeaderMap, current: &Validators) -> Verdict {
    let modified_since = |name| Some(current.modified? > parse_date(single(headers, name)?)?);
    let unchanged = lists(headers, IF_MATCH, current.etag, Comparison::Strong);
    if unchanged.or_else(|| modified_since(IF_UNMODIFIED_SINCE).map(|modified| !modified)) == Some(false) {
        return Verdict::Failed;
    }
    let cached = lists(headers, IF_NONE_MATCH, current.etag, Comparison::Weak);
    if cached.or_else(|| modified_since(IF_MODIFIED_SINCE).map(|modified| !modified)) == Some(true) {
        return Verdict::NotModified;
    }
    Verdict::Proceed
}

/// Whether If-Range lets a Range apply (§13.1.5).
pub fn range_applies(headers: &HeaderMap, current: &Validators) -> bool {
    !headers.contains_key(IF_RANGE)
        || single(headers, IF_RANGE).is_some_and(|condition| {
            condition == current.etag || parse_date(condition).is_some_and(|date| Some(date) == current.modified)
        })
}

/// Whether the field lists `etag`; None if it is absent.
fn lists(headers: &HeaderMap, name: HeaderName, etag: &[u8], comparison: Comparison) -> Option<bool> {
    let mut lines = headers.get_all(name).into_iter().peekable();
    lines.peek()?;
    Some(lines.any(|line| line_lists(line.as_bytes(), etag, comparison)))
}

/// A tag may hold commas, so the line cannot simply be split.
fn line_lists(mut line: &[u8], etag: &[u8], comparison: Comparison) -> bool {
    if line.trim_ascii() == b"*" {
        return true;
    }
    while let Some((before, rest)) = split_once(line, b'"')
        && let Some((opaque, rest)) = split_once(rest, b'"')
    {
        let comparable = comparison == Comparison::Weak || !before.ends_with(b"W/");
        if comparable && etag.get(1..etag.len().saturating_sub(1)) == Some(opaque) {
            return true;
        }
        line = rest;
    }
    false
}

fn parse_date(field: &[u8]) -> Option<u64> {
    let time = httpdate::parse_http_date(std::str::from_utf8(field).ok()?).ok()?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;
    use crate::http::fields::headers;

    const CURRENT: Validators = Validators { etag: b"\"v\"", modified: Some(1000) };

    /// A list of tags, and whether it holds ours strongly and weakly.
    fn tag_list() -> impl Strategy<Value = (String, bool, bool)> {
        let tags = prop::sample::select(&["\"v\"", "W/\"v\"", "\"other\"", "\"a,v\"", "\"\"", "v"][..]);
        let list = prop::collection::vec(tags, 1..4).prop_map(|tags| {
            let strong = tags.contains(&"\"v\"");
            (tags.join(" , "), strong, strong || tags.contains(&"W/\"v\""))
        });
        prop_oneof![9 => list, 1 => Just(("*".into(), true, true))]
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn conditions_are_weighed_in_the_rfcs_order(
            if_match in prop::option::of(tag_list()),
            if_none_match in prop::option::of(tag_list()),
            unmodified_since in prop::option::of(999_u64..1002),
            modified_since in prop::option::of(999_u64..1002),
        ) {
            let date = |second| httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(second));
            let fields = [
                ("if-match", if_match.clone().map(|list| list.0)),
                ("if-none-match", if_none_match.clone().map(|list| list.0)),
                ("if-unmodified-since", unmodified_since.map(date)),
                ("if-modified-since", modified_since.map(date)),
            ];
            let lines: Vec<_> = fields.iter().filter_map(|(name, value)| Some((*name, value.as_deref()?))).collect();
            let expected = match (if_match, unmodified_since, if_none_match, modified_since) {
                (Some((_, false, _)), ..) | (None, Some(999), ..) => Verdict::Failed,
                (_, _, Some((_, _, true)), _) | (_, _, None, Some(1000..)) => Verdict::NotModified,
                _ => Verdict::Proceed,
            };
            prop_assert_eq!(evaluate(&headers(&lines), &CURRENT), expected);
        }

        #[test]
        fn junk_never_validates(junk in "[ -)+-uw-~]{0,40}") {
            let lines = [("if-modified-since", &*junk), ("if-unmodified-since", &junk), ("if-range", &junk)];
            prop_assert_eq!(evaluate(&headers(&lines), &CURRENT), Verdict::Proceed);
            prop_assert_eq!(evaluate(&headers(&[("if-none-match", &junk)]), &CURRENT), Verdict::Proceed);
            prop_assert!(!range_applies(&headers(&lines), &CURRENT));
        }
    }
}
