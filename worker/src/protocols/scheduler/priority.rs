//! Parses a response's priority (RFC 9218 §4). A client sends it in the `priority` header of the request, or in a
//! PRIORITY_UPDATE frame. Both use the same syntax, such as `u=1, i`.

use http::{HeaderMap, HeaderValue};
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use crate::http::fields::PRIORITY;

/// The urgency of a request that names none (RFC 9218 §4.1).
const DEFAULT_URGENCY: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Priority {
    /// The urgency goes from 0, which is sent first, to 7.
    pub urgency: u8,
    /// Whether the client can use a part of the body before the rest arrives. Incremental bodies of one urgency share
    /// the connection. The other bodies of that urgency are sent one after another.
    pub is_incremental: bool,
}

/// A client's change to the priority of a stream.
pub enum PriorityChange {
    /// Replaces the whole priority. If the stream's body has not started yet, the change applies when it starts.
    Replace(Priority),
    /// Changes only the urgency. It is ignored unless the stream's body is being sent.
    SetUrgency(u8),
}

impl Priority {
    pub const URGENCY_COUNT: usize = 8;
    /// A longer field value is ignored.
    pub const MAX_FIELD_LENGTH: usize = 128;
    /// The priority of a request without a valid `priority` header. It is incremental, unlike the default of RFC 9218,
    /// because a client that gives no signal may be waiting for any of its responses.
    const WITHOUT_SIGNAL: Self = Self { urgency: DEFAULT_URGENCY, is_incremental: true };

    pub fn from_request_headers(headers: &HeaderMap) -> Self {
        let mut lines = headers.get_all(PRIORITY).into_iter().map(HeaderValue::as_bytes);
        let Some(first_line) = lines.next() else { return Self::WITHOUT_SIGNAL };
        let parsed = match lines.next() {
            None => Self::parse(first_line),
            Some(second_line) => {
                // Several lines of one header mean the same as one line with commas (RFC 9110 §5.3).
                let all_lines: Vec<&[u8]> = [first_line, second_line].into_iter().chain(lines).collect();
                Self::parse(&all_lines.join(&b','))
            }
        };
        parsed.unwrap_or(Self::WITHOUT_SIGNAL)
    }

    /// Returns None if the value is too long, or is not a dictionary of Structured Fields. A parameter that is unknown,
    /// out of range or of the wrong type is ignored (RFC 9218 §4).
    pub fn parse(field_value: &[u8]) -> Option<Self> {
        // The forms that browsers send are parsed without allocating.
        if let [b'u', b'=', digit @ b'0'..=b'7', rest @ ..] = field_value
            && matches!(rest, b"" | b", i" | b",i")
        {
            return Some(Self { urgency: digit - b'0', is_incremental: !rest.is_empty() });
        }
        if field_value.len() > Self::MAX_FIELD_LENGTH {
            return None;
        }
        let parameters: Dictionary = Parser::new(field_value).parse().ok()?;
        let urgency = parameter(&parameters, "u").and_then(parse_urgency).unwrap_or(DEFAULT_URGENCY);
        let is_incremental = parameter(&parameters, "i").and_then(BareItem::as_boolean).unwrap_or(false);
        Some(Self { urgency, is_incremental })
    }
}

/// Returns the value of `key`, unless the key is missing or its value is a list.
fn parameter<'a>(parameters: &'a Dictionary, key: &str) -> Option<&'a BareItem> {
    match parameters.get(key)? {
        ListEntry::Item(item) => Some(&item.bare_item),
        ListEntry::InnerList(_) => None,
    }
}

fn parse_urgency(value: &BareItem) -> Option<u8> {
    let number = i64::from(value.as_integer()?);
    let urgency = u8::try_from(number).ok()?;
    (usize::from(urgency) < Priority::URGENCY_COUNT).then_some(urgency)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::http::fields::header_map;

    #[test]
    fn what_is_missing_or_wrong_has_its_default() {
        for (lines, urgency, is_incremental) in [
            (&[][..], 3, true),
            (&["u=("], 3, true),
            (&["u=1"], 1, false),
            (&["i"], 3, true),
            (&["u=8, i=1"], 3, false),
            (&["u=-1, i=?0"], 3, false),
            (&["u=5", "i", "u=6"], 6, true),
        ] {
            let lines: Vec<_> = lines.iter().map(|line| ("priority", *line)).collect();
            let priority = Priority::from_request_headers(&header_map(&lines));
            assert_eq!(priority, Priority { urgency, is_incremental }, "{lines:?}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn other_parameters_change_nothing(
            urgency in 0_u8..8,
            incremental in "(, ?i)?",
            other_parameter in "(, x=\"u=0\"|, [a-h]=\\(1 2\\))?",
        ) {
            let field_value = format!("u={urgency}{incremental}{other_parameter}");
            let expected = Priority { urgency, is_incremental: !incremental.is_empty() };
            prop_assert_eq!(Priority::parse(field_value.as_bytes()), Some(expected));
        }
    }
}
